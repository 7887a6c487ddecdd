"""Where a store is, and checked arrays in it. Only this knows Zarr."""

import asyncio
import math
import os
import re
import zlib
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import fsspec
import numpy as np
import zarr
from fsspec.implementations.local import LocalFileSystem
from numpy.typing import DTypeLike
from zarr.abc.buffer import Buffer
from zarr.codecs import BytesCodec
from zarr.storage import FsspecStore, LocalStore

from h2dask._batch.blocks import Array
from h2dask._disk import flush, staged
from h2dask._storage.content import Damage, Entry, require

_ROOT = "zarr.json"
_LARGEST_CHUNK = 64 << 20  # bytes
_STORED = re.compile(r"zarr\.json|c(\.\d+)*")  # metadata and chunks, not what others are writing


def _replace(path: Path, data: bytes) -> None:
    with staged(path) as scratch:
        scratch.write_bytes(data)


class Folder(LocalStore):
    """A store on this machine's files."""

    async def set(self, key: str, value: Buffer) -> None:
        if key != _ROOT:
            return await super().set(key, value)
        # The root names the content, so the old one stays until the new one is on the disk.
        await self._ensure_open()
        self._check_writable()
        await asyncio.to_thread(_replace, self.root / key, value.to_bytes())

    async def set_if_not_exists(self, key: str, value: Buffer) -> None:
        """Without Zarr's hard link, which exFAT and many mounts lack. It writes only an array's
        parents this way, and a save has made those before."""
        if not await self.exists(key):
            await self.set(key, value)


class Remote(FsspecStore):
    """A store at a URL. It never calls fsspec's `rm`, which takes a path for a pattern."""

    async def delete(self, key: str) -> None:
        await self.delete_dir(key)

    async def delete_dir(self, prefix: str) -> None:
        self._check_writable()
        top = f"{self.path.rstrip('/')}/{prefix}".rstrip("/")
        with suppress(FileNotFoundError):
            found = await self.fs._find(top, withdirs=True, detail=True)
            folders = {path for path, info in found.items() if info["type"] == "directory"}
            await asyncio.gather(*(self.fs._rm_file(path) for path in found if path not in folders))
            for folder in sorted(folders | {top}, reverse=True) if found else ():
                self.fs.invalidate_cache()
                if hasattr(self.fs, "_rmdir") and await self.fs._isdir(folder):  # not in a bucket
                    await self.fs._rmdir(folder)


def _entry(array: Array) -> Entry:
    little_endian = np.ascontiguousarray(array, array.dtype.newbyteorder("<"))
    return {"shape": list(array.shape), "crc32": zlib.crc32(little_endian.ravel().data)}


@dataclass(frozen=True)
class Place:
    """An absolute path or an fsspec URL, which means the same to a worker as to the client."""

    name: str
    local: bool
    options: Mapping[str, Any] = field(repr=False)

    @classmethod
    def of(cls, path: Any, options: Mapping[str, Any] | None) -> "Place":
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"path is a {type(path).__name__}; pass a folder's path, or a URL")
        if isinstance(path, str) and "://" in path:
            system, inner = fsspec.url_to_fs(path, **(options or {}))
            if not isinstance(system, LocalFileSystem):
                return cls(path, False, dict(options or {}))
            path = inner
        elif options:
            raise ValueError("storage_options are for URLs; leave them out for a plain path")
        if not os.fspath(path):
            raise ValueError("path is empty; name the store's folder")
        return cls(str(Path(path).expanduser().resolve()), True, {})

    def _files(self) -> tuple[Any, str]:
        if self.local:
            return LocalFileSystem(), self.name
        return fsspec.url_to_fs(self.name, **self.options)

    def _store(self, read_only: bool) -> Any:
        if self.local:
            return Folder(self.name, read_only=read_only)
        return Remote.from_url(self.name, dict(self.options), read_only=read_only)

    def listing(self) -> list[str] | None:
        """The names in the folder, or None if nothing is at the path."""
        system, root = self._files()
        system.invalidate_cache()
        if not system.exists(root):
            return None
        return [name.rstrip("/").rpartition("/")[2] for name in system.ls(root, detail=False)]

    def has_group(self, name: str) -> bool:
        system, root = self._files()
        system.invalidate_cache()
        return system.exists(f"{root}/{name}/zarr.json")

    def remove(self, name: str) -> None:
        """Tidy up. What cannot be removed now is removed by the next save."""
        with suppress(OSError):
            del zarr.open_group(self._store(False), mode="r+", zarr_format=3)[name]

    def attributes(self) -> dict[str, Any]:
        store = self._store(True)
        return zarr.open_group(
            store, mode="r", zarr_format=3, use_consolidated=False
        ).attrs.asdict()

    def set_attributes(self, attributes: dict[str, Any], group: str = "") -> None:
        """Set them in one atomic write, which also makes the group."""
        where = zarr.open_group(
            self._store(False), path=group, zarr_format=3, attributes=attributes
        )
        if where.attrs.asdict() != attributes:
            where.attrs.put(attributes)
        self._flush(group)

    def write(self, name: str, array: Array) -> Entry:
        rows = math.ceil(len(array) / max(math.ceil(array.nbytes / _LARGEST_CHUNK), 1))
        zarr.create_array(
            self._store(False),
            name=name,
            shape=array.shape,
            dtype=array.dtype,
            chunks=(max(rows, 1), *array.shape[1:]),
            chunk_key_encoding={"name": "default", "separator": "."},
            serializer=BytesCodec(endian="little"),
            compressors=None,
            zarr_format=3,
            overwrite=True,  # the task may be run again
            config={"write_empty_chunks": True},
        )[...] = array
        self._flush(name)
        return _entry(array)

    def _flush(self, name: str) -> None:
        """Sync an array or group, lest a power cut keep the new root but not what it points to."""
        if self.local:
            folder = Path(self.name, name)
            files = [path for path in folder.iterdir() if _STORED.fullmatch(path.name)]
            for path in (*files, folder, folder.parent):
                flush(path)

    def read(self, name: str, entry: Entry, dtype: DTypeLike) -> Array:
        """Zarr's own checksums would not do: it reads a missing chunk as zeros."""
        label = f"the array {name.rpartition('/')[2]}"
        try:
            stored = zarr.open_array(self._store(True), path=name, mode="r", zarr_format=3)
            require(not stored.compressors and not stored.filters, f"{label} has been encoded")
            expected = tuple(entry["shape"]), np.dtype(dtype)
            require((stored.shape, stored.dtype) == expected, f"{label} has another shape or type")
            array = np.asarray(stored[...])
        except FileNotFoundError:
            fault = "is missing"
        except (ValueError, TypeError, KeyError, AttributeError, ArithmeticError) as error:
            fault = f"is truncated or unreadable ({error})"
        else:
            if _entry(array) == entry:
                return array
            fault = "does not match its checksum"
        raise Damage(f"{label} {fault}")  # with no context: Zarr's errors do not leave a worker
