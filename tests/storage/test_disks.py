"""A store survives odd names, failing disks, and file systems that can do little."""

import errno
import itertools
import os
import shutil
import uuid
from pathlib import Path

import fsspec
import numpy as np
import pytest

import h2dask

VERSION_1 = Path(__file__).parents[1] / "data" / "version-1.zarr"


@pytest.fixture(scope="module")
def F():
    return h2dask.load(VERSION_1, scheduler="synchronous")


def failing(code):
    def fail(*_, **__):
        raise OSError(code, os.strerror(code))

    return fail


@pytest.mark.parametrize("name", ["run[1]", "run?", "r*"])
@pytest.mark.parametrize("kind", ["memory", "file"])
def test_no_character_of_a_path_is_a_pattern(F, tmp_path, kind, name):
    top = {"memory": f"/{uuid.uuid4().hex}", "file": str(tmp_path)}[kind]
    system = fsspec.filesystem(kind)
    files = {p.relative_to(VERSION_1): p.read_bytes() for p in VERSION_1.rglob("*") if p.is_file()}
    for copy, (path, data) in itertools.product(["run1", name], files.items()):
        system.makedirs(f"{top}/{copy}/{path.parent}".removesuffix("/."), exist_ok=True)
        system.pipe_file(f"{top}/{copy}/{path}", data)
    h2dask.save(F._matrix, f"{kind}://{top}/{name}", overwrite=True)
    assert {path: system.cat_file(f"{top}/run1/{path}") for path in files} == files
    assert len(system.ls(f"{top}/{name}")) == 2  # the root, and the new content alone
    loaded = h2dask.load(f"{kind}://{top}/{name}")
    assert np.array_equal(loaded @ np.ones(96), F._matrix @ np.ones(96))


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EIO])
@pytest.mark.parametrize("where", ["near", "description", "root"])
def test_a_failed_sync_is_an_error_and_keeps_the_old_store(F, tmp_path, monkeypatch, code, where):
    store, opened, real_open = shutil.copytree(VERSION_1, tmp_path / "store"), {}, os.open

    def remembering(path, *args, **named):
        opened[descriptor := real_open(path, *args, **named)] = Path(path)
        return descriptor

    def sync(descriptor):
        folder = opened[descriptor].parent
        is_root = folder == store and opened[descriptor].is_file()
        if is_root if where == "root" else folder.name.startswith(where):
            failing(code)()

    with monkeypatch.context() as patch:
        patch.setattr(os, "open", remembering)
        patch.setattr(os, "fsync", sync)
        with pytest.raises(OSError, match="another disk") as caught:
            h2dask.save(F._matrix, store, overwrite=True, scheduler="synchronous")
    assert caught.value.errno == code
    assert h2dask.load(store).slogdet() == F.slogdet()


@pytest.mark.parametrize(("call", "code"), [("fsync", errno.EINVAL), ("link", errno.EPERM)])
def test_a_file_system_may_lack_syncs_and_hard_links(F, tmp_path, monkeypatch, call, code):
    monkeypatch.setattr(os, call, failing(code))
    h2dask.save(F, tmp_path / "store")
    assert h2dask.load(tmp_path / "store").slogdet() == F.slogdet()
