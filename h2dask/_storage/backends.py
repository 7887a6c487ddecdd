"""Zarr's stores, mended where they would lose data or ask too much of a file system."""

import asyncio
from contextlib import suppress
from pathlib import Path

from zarr.abc.buffer import Buffer
from zarr.storage import FsspecStore, LocalStore

from h2dask._disk import staged

_ROOT = "zarr.json"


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
