"""The `h2dask` command. Each subcommand is a module with `add_parser(subparsers)`."""

import argparse
import io
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from numpy.linalg import LinAlgError

from h2dask._cli import bench, krige

_SUBCOMMANDS = (bench, krige)
_INTERRUPTED = 130  # what a shell reports for Ctrl-C


def _say(label: str, message: object) -> None:
    print(f"h2dask: {label}: {' '.join(str(message).splitlines())}", file=sys.stderr)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    _say("warning", message)


def _describe(error: Exception) -> str:
    if isinstance(error, MemoryError):
        detail = f" ({error})" if str(error) else ""
        return f"out of memory{detail}; use fewer points, or a machine with more memory"
    if isinstance(error, OSError) and error.filename and error.strerror:
        return f"{error.filename}: {error.strerror}"
    return str(error) or type(error).__name__


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command line, and return its exit status. Expected failures take one line."""
    parser = argparse.ArgumentParser(
        prog="h2dask", description="A linear-time direct solver for large dense kernel matrices."
    )
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for subcommand in _SUBCOMMANDS:
        subcommand.add_parser(subparsers)
    if isinstance(sys.stdout, io.TextIOWrapper):  # a column's name may not fit its code page
        sys.stdout.reconfigure(errors="backslashreplace")
    arguments = parser.parse_args(argv)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            return arguments.run(arguments) or 0
    except (ValueError, TypeError, OSError, LinAlgError, MemoryError) as error:
        _say("error", _describe(error))
        return 1
    except KeyboardInterrupt:
        print("h2dask: interrupted", file=sys.stderr)
        return _INTERRUPTED
