"""Writing files whole or not at all."""

import errno
import os
import shutil
import sys
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_NOT_SUPPORTED = {errno.EINVAL, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP}


def flush(path: Path, name: Path | None = None) -> None:
    """Sync a file or folder. A full disk or a lost server may show only now, so nothing passes but
    a system that cannot sync. The error calls the file `name`."""
    folder, windows = path.is_dir(), sys.platform == "win32"
    if folder and (windows or not os.access(path, os.R_OK)):  # it cannot be opened
        return
    descriptor = os.open(path, os.O_RDWR if windows else os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in _NOT_SUPPORTED:
            remedy = "free some space or choose another disk, and write it again"
            raise OSError(error.errno, f"{error.strerror}; {remedy}", str(name or path)) from None
    finally:
        os.close(descriptor)


@contextmanager
def staged(path: Path) -> Iterator[Path]:
    """A scratch file that becomes `path` if the block succeeds. It is made at once, so that a
    place that cannot be written is reported before any work is done."""
    if path.is_dir():
        raise ValueError(f"{path} is a folder; name a file in it")
    if path.exists() and not path.is_file():  # a pipe or a device cannot be replaced
        yield path
        return
    final = path.resolve()
    scratch = final.with_name(f".h2dask-{uuid.uuid4().hex[:8]}{path.suffix}")
    try:
        if final.exists():
            final.open("ab").close()
        scratch.touch()
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    try:
        with suppress(OSError):  # the file is new, or its file system has no modes
            shutil.copymode(final, scratch)
        yield scratch
        flush(scratch, name=path)
        os.replace(scratch, final)
    finally:
        scratch.unlink(missing_ok=True)
