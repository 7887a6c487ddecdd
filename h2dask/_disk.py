"""Making sure that what was written is on the disk."""

import errno
import os
import sys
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
