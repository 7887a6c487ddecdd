"""Compressed files, whose size says little of what they hold."""

import gzip
import io
import zipfile
import zlib
from contextlib import suppress

_MOST_BYTES = 2 * 10**9  # some 50 million rows of text


def check_unpacked(nbytes: int, packed: int = 0) -> None:
    if nbytes > max(_MOST_BYTES, packed):
        raise ValueError(
            f"it holds over {_MOST_BYTES / 1e9:.0f} GB, the most that is read from a compressed "
            "file; cut it to the rows and columns that you need, or save them as .npy"
        )


def unpacked(data: bytes) -> bytes:
    """What a gzip file holds, and any other file as it is. Nothing large is unpacked to be kept."""
    if data.startswith(b"PK"):  # .npz and .xlsx, whose own readers say if they are damaged
        with suppress(zipfile.BadZipFile):
            members = zipfile.ZipFile(io.BytesIO(data)).infolist()
            check_unpacked(sum(member.file_size for member in members), len(data))
    if not data.startswith(b"\x1f\x8b"):
        return data
    try:
        with gzip.open(io.BytesIO(data)) as file:
            size = 0
            while part := file.read(1 << 20):
                check_unpacked(size := size + len(part))
        return gzip.decompress(data)
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise ValueError(f"the compressed file is damaged ({error}); copy it again") from None
