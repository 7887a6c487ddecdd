"""Whether a person reads what this process prints."""

import sys

import dask


def is_watched() -> bool:
    """True on a terminal or in a notebook, unless Dask's setting `h2dask.progress` decides."""
    wanted = dask.config.get("h2dask.progress", None)
    if sys.stderr is None or wanted is not None:
        return sys.stderr is not None and bool(wanted)
    if type(sys.stderr).__module__.startswith("ipykernel."):
        return True
    try:
        return sys.stderr.isatty()
    except (AttributeError, ValueError):  # a bare writer, or a closed file
        return False
