"""Guards around what Dask does not promise to keep. If it changes, a job loses a convenience."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

_logger = logging.getLogger("h2dask")
_lost: set[str] = set()


@contextmanager
def convenience(name: str, on_loss: Callable[[], None] | None = None) -> Iterator[None]:
    """Go on after any error in this block, and log once what has been lost. A broken connection is
    no change in Dask, and is raised."""
    try:
        yield
    except OSError:
        raise
    except Exception as error:
        if name not in _lost:
            _lost.add(name)
            _logger.warning("h2dask: going on without %s, since Dask has changed (%r)", name, error)
        if on_loss is not None:
            on_loss()


def internal(module: str, name: str) -> Any:
    """A name from one of Dask's modules. Call it inside `convenience`, not on import."""
    return getattr(import_module(module), name)
