"""Compiled code on disk. Whatever happens to it costs a compilation and nothing more.

Numba's own files trust their contents, and share an index that two processes can each rewrite, so
that one signature ends up with the code of another. Here each signature has a file to itself, named
by a hash and checked by one. It relies on Numba's private classes, so importing it may fail.
"""

import hashlib
import inspect
import logging
import pickle
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple, cast

import numba
from numba.core.caching import CompileResultCacheImpl, FunctionCache
from numba.core.serialize import dumps

from h2dask._batch.fingerprint import fingerprint
from h2dask._disk import staged

_DIGEST = hashlib.sha256().digest_size
_logger = logging.getLogger("h2dask")


def _beside(source: str) -> Path:
    return Path(source).with_name("__pycache__")


class _Files:
    """In the place of Numba's index and data files."""

    def __init__(self, folder: str, function: Callable[..., Any], options: Any) -> None:
        self._folder, self._function, self._options = Path(folder), function, options
        self._stem = f"{function.__module__.rpartition('.')[2]}.{function.__name__}"

    def _path(self, key: Any) -> Path:
        name = fingerprint((numba.__version__, sys.version, self._options, self._function, key))
        return self._folder / f"{self._stem}.{name}.nbc"

    def load(self, key: Any) -> Any:
        path = self._path(key)
        if not path.exists():  # a read-only installation may have come with it
            path = _beside(inspect.getfile(self._function)) / path.name
        try:
            stored = path.read_bytes()
        except FileNotFoundError:
            return None
        if hashlib.sha256(stored[_DIGEST:]).digest() != stored[:_DIGEST]:
            raise ValueError("its checksum is wrong")
        stored_key, code = pickle.loads(stored[_DIGEST:])
        return code if stored_key == key else None

    def save(self, key: Any, code: Any) -> None:
        data = dumps((key, code))
        with staged(self._path(key)) as scratch:
            scratch.write_bytes(hashlib.sha256(data).digest() + data)

    def flush(self) -> None:
        for path in self._folder.iterdir():
            if path.name.startswith(self._stem + "."):
                path.unlink(missing_ok=True)


class _ReadOnly(NamedTuple):
    """The last of Numba's locators, whose own take only a folder that they can write to."""

    folder: Path

    @classmethod
    def from_function(cls, _: Any, source: str) -> "_ReadOnly":
        return cls(_beside(source))

    def get_cache_path(self) -> str:
        return str(self.folder)

    def get_source_stamp(self) -> None:
        """Our files' names have no use for this, or for the next."""

    def get_disambiguator(self) -> None: ...

    def ensure_cache_path(self) -> None:
        raise PermissionError("no folder is writable")


class _Located(CompileResultCacheImpl):
    _locator_classes: Any = [*CompileResultCacheImpl._locator_classes, cast(Any, _ReadOnly)]  # noqa: RUF012


@cache
def _say_once_that_nothing_is_kept() -> None:
    _logger.warning(
        "h2dask: compiled code cannot be kept, so every process will compile it again; set "
        "NUMBA_CACHE_DIR to a writable folder, or run your program once while installing"
    )


class CheckedCache(FunctionCache):
    """Raises AttributeError if Numba has changed."""

    _impl_class = _Located

    def __init__(self, function: Callable[..., Any], options: Any) -> None:
        super().__init__(function)
        del self._cache_file  # fails if Numba has renamed it, and would pass over ours
        self._cache_file = _Files(self.cache_path, function, options)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception as error:
            _logger.info("h2dask: ignoring compiled code in %s: %s", self.cache_path, error)
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except Exception as error:
            _logger.info("h2dask: cannot keep compiled code in %s: %s", self.cache_path, error)
            if isinstance(error, OSError):
                _say_once_that_nothing_is_kept()


def remembered(function: Callable[..., str], *args: int) -> str:
    """`function(*args)`, kept beside the compiled code, and like it under a hash of the source."""
    result = None
    with suppress(Exception):
        files = CheckedCache(function, ())._cache_file
        result = files.load(args)
    if result is None:
        result = function(*args)
        with suppress(Exception):
            files.save(args, result)
    return result
