"""Stores: what comes back, what survives an interruption, and what is refused."""

import json
import pickle
import shutil
import subprocess
import sys
import uuid
import zlib
from pathlib import Path

import numpy as np
import pytest
import zarr

import h2dask
from h2dask import kernels
from h2dask._storage import content, place

VERSION_1 = Path(__file__).parents[1] / "data" / "version-1.zarr"
KERNEL = kernels.Exponential(0.2)


def factored(n=1500, kernel=KERNEL, nugget=0.1, scheduler=None, **options):
    points = np.random.default_rng(0).random((n, 2))
    A = h2dask.from_kernel(points, kernel, nugget=nugget, tol=1e-9, scheduler=scheduler, **options)
    return h2dask.factorize(A, 1e-8)


def assert_same(loaded, F):
    b = np.random.default_rng(1).standard_normal((F.shape[0], 2)).astype(F.dtype)
    assert np.array_equal(loaded.solve(b), F.solve(b))
    assert np.array_equal(loaded._matrix @ b, F._matrix @ b)
    assert (loaded.slogdet(), loaded.inertia, loaded.dtype) == (F.slogdet(), F.inertia, F.dtype)


def group_of(path):
    (group,) = path.glob("save-*")
    return group


def description_of(path):
    return json.loads((group_of(path) / "description" / "c.0").read_bytes())


@pytest.fixture
def store(tmp_path):
    return shutil.copytree(VERSION_1, tmp_path / "store")


def test_a_version_1_store_opens_without_pickle_and_solves(monkeypatch):
    """The store must never be written again: it stands for those on users' disks."""
    with monkeypatch.context() as patch:
        for name in ("load", "loads", "Unpickler"):
            patch.setattr(pickle, name, None)
        F = h2dask.load(VERSION_1)
    points = np.linspace(0, 1, 96) ** 2
    dense = np.exp(-abs(points[:, None] - points) / 0.3) - 0.5 * np.eye(96)
    b, eigenvalues = np.cos(np.arange(96)), np.linalg.eigvalsh(dense)
    assert np.allclose(dense @ F.solve(b), b, atol=1e-8)
    assert np.allclose(dense @ h2dask.factorize(F._matrix, 1e-12).solve(b), b, atol=1e-8)
    assert np.allclose(F.slogdet(), np.linalg.slogdet(dense))
    assert F.inertia == ((eigenvalues > 0).sum(), (eigenvalues < 0).sum())
    assert F._matrix._data.exact.source.kernel == kernels.Exponential(0.3)


@pytest.mark.parametrize(
    "options",
    [{"n": 1}, {"n": 100}, {"kernel": kernels.Laplace2D(), "nugget": 0.0, "leaf_size": 20}],
)
def test_a_factorization_comes_back_bit_for_bit(tmp_path, options):
    F = factored(**options)
    h2dask.save(F, tmp_path)
    assert_same(h2dask.load(tmp_path), F)


def test_single_precision_and_distant_outliers(tmp_path):
    points = np.r_[np.random.default_rng(0).random((4000, 2)), [[90, 70]]]
    A = h2dask.from_kernel(points, KERNEL, nugget=1, tol=1e-5, leaf_size=16)
    F = h2dask.factorize(A, 1e-5, dtype=np.float32)
    assert any(level.schedule.deferred.any() for level in F._data.levels)
    h2dask.save(F, tmp_path)
    assert_same(h2dask.load(tmp_path), F)


def test_a_matrix_comes_back_with_its_built_in_kernel(tmp_path):
    kernel = 2 * kernels.Matern((0.1, 0.2), np.inf) * kernels.Gaussian(1.0) + KERNEL
    F = factored(600, kernel, nugget=np.linspace(0.1, 1, 600))
    h2dask.save(F._matrix, tmp_path)
    A = h2dask.load(tmp_path)
    assert isinstance(A, h2dask.H2Matrix) and A._data.exact.source.kernel == kernel
    again = h2dask.factorize(A, 1e-8)
    assert_same(again, F)
    assert again.estimate_error() == F.estimate_error()


def test_matrices_of_other_constructions_come_back(tmp_path):
    points, x = np.random.default_rng(0).random((700, 2)), np.cos(np.arange(700))
    A = h2dask.from_kernel(points, KERNEL, method="chebyshev", order=4, tol=1e-6, leaf_size=16)
    for matrix in (A, A.compress(1e-2), A.update(points, 1e-6)):
        h2dask.save(matrix, tmp_path, overwrite=True)
        assert np.array_equal(h2dask.load(tmp_path) @ x, matrix @ x)


def test_a_callable_kernel_is_left_out(tmp_path):
    F = factored(300, lambda X, Y: KERNEL(X, Y))
    h2dask.save(F, tmp_path)
    assert description_of(tmp_path)["matrix"]["kernel"] is None
    assert_same(h2dask.load(tmp_path), F)


def test_a_store_is_the_same_whoever_wrote_it_and_loads_anywhere(tmp_path, client, monkeypatch):
    monkeypatch.setattr(content, "_SEGMENT", 3 << 20)
    F = factored(8000, scheduler=client)
    h2dask.save(F, tmp_path / "workers")
    local = h2dask.load(tmp_path / "workers", scheduler="synchronous")
    assert_same(local, F)
    h2dask.save(local, tmp_path / "threads")
    assert description_of(tmp_path / "threads") == description_of(tmp_path / "workers")
    assert max(map(len, description_of(tmp_path / "threads")["segments"].values())) > 2

    monkeypatch.setattr(content, "_SECONDS_PER_BYTE", 1e-7)  # shards that split segments
    remote = h2dask.load(tmp_path / "threads", scheduler=client)
    assert {piece.worker for piece in remote._data.fields[0].pieces} == set(client.nthreads())
    assert_same(remote, local)


def test_a_url_works_and_one_that_workers_cannot_see_is_explained(client):
    url, F = f"memory://{uuid.uuid4().hex}", factored(300, scheduler=client)  # of this process
    with pytest.raises(FileNotFoundError, match="workers share.*to_local"):
        h2dask.save(F, url)
    h2dask.save(F.to_local(), url)
    h2dask.save(F.to_local(), url, overwrite=True)
    assert len(place.Place.of(url, None).listing()) == 2
    assert_same(h2dask.load(url), F)
    with pytest.raises(FileNotFoundError, match="workers share.*threads"):
        h2dask.load(url, scheduler=client)


def test_only_a_store_is_overwritten_and_only_on_request(store, tmp_path):
    F = factored(100)
    with pytest.raises(FileExistsError, match="overwrite=True"):
        h2dask.save(F, store)
    h2dask.save(F, store, overwrite=True)
    assert_same(h2dask.load(store), F)
    assert len(list(store.iterdir())) == 2

    (tmp_path / "notes.txt").write_text("mine")
    zarr.create_group(tmp_path / "theirs.zarr")
    for path in (tmp_path, tmp_path / "notes.txt", tmp_path / "theirs.zarr"):
        with pytest.raises(FileExistsError, match="never overwritten"):
            h2dask.save(F, path, overwrite=True)
        with pytest.raises(ValueError, match="not an h2dask store"):
            h2dask.load(path)
    assert (tmp_path / "notes.txt").read_text() == "mine"


def test_paths_are_taken_literally(tmp_path):
    F, path = factored(100), tmp_path / "a [1]* é::b"
    for _ in range(2):
        h2dask.save(F, str(path), overwrite=True)
    assert_same(h2dask.load(path), F)
    assert len(list(path.iterdir())) == 2


def test_bad_arguments(tmp_path):
    with pytest.raises(TypeError, match="H2Matrix, a Factorization or"):
        h2dask.save(tmp_path, factored(1))
    with pytest.raises(FileNotFoundError, match="nothing at"):
        h2dask.load(tmp_path / "absent")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("at", ["order", "panels", "description"])
def test_an_interrupted_save_keeps_the_old_store(store, tmp_path, monkeypatch, at):
    old, write = h2dask.load(store), place.Place.write

    def interrupted(self, name, array):
        entry = write(self, name, array)
        if f"/{at}" in name:
            raise KeyboardInterrupt
        return entry

    monkeypatch.setattr(place.Place, "write", interrupted)
    for path in (store, tmp_path / "new"):
        with pytest.raises(KeyboardInterrupt):
            h2dask.save(factored(100), path, overwrite=True, scheduler="synchronous")
    assert_same(h2dask.load(store), old)
    with pytest.raises(ValueError, match="interrupted"):
        h2dask.load(tmp_path / "new")


@pytest.mark.slow
def test_a_killed_save_keeps_the_old_store_and_the_next_tidies_up(store):
    script = (
        "import os, sys, h2dask, h2dask._storage.factor as store\n"
        "store.finish_factor = lambda *_: os._exit(9)\n"
        "h2dask.save(h2dask.load(sys.argv[1]), sys.argv[1], overwrite=True)"
    )
    assert subprocess.run([sys.executable, "-c", script, store]).returncode == 9
    assert len(list(store.glob("save-*"))) == 2
    F = h2dask.load(store)
    assert_same(F, h2dask.load(VERSION_1))
    h2dask.save(F, store, overwrite=True)
    assert len(list(store.glob("save-*"))) == 1


def flip(file):
    data = bytearray(file.read_bytes())
    data[len(data) // 2] ^= 1
    file.write_bytes(data)


def truncate(file):
    file.write_bytes(file.read_bytes()[:-9])


@pytest.mark.parametrize("harm", [flip, truncate, Path.unlink])
@pytest.mark.parametrize("file", ["description/c.0", "order/c.0", "panels.3.0/c.0"])
def test_harm_to_any_kind_of_array_is_found(store, harm, file):
    harm(group_of(store) / file)
    with pytest.raises(ValueError, match=f"damaged: the array {file.split('/')[0]}"):
        h2dask.load(store)


@pytest.mark.parametrize("harm", [truncate, Path.unlink])
def test_harm_to_metadata_is_found_by_workers_too(store, harm, client):
    harm(group_of(store) / "near.3.0" / "zarr.json")
    with pytest.raises(ValueError, match="damaged: the array near.3.0"):
        h2dask.load(store, scheduler=client)


def test_a_newer_store_is_refused(store):
    root = zarr.open_group(store)
    root.attrs["h2dask"] = {"version": 99}
    with pytest.raises(ValueError, match="version 99.*upgrade"):
        h2dask.load(store)


@pytest.mark.parametrize(
    ("name", "position", "value", "complaint"),
    [
        ("order", 0, 5, "order"),
        ("leaf_offsets", 1, 900, "leaves"),
        ("leaf_offsets", 1, 11, "does not fit"),
        ("near_pairs", (-1, 2), 8, "invalid pairs"),
        ("far_pairs", (0, 0), 0, "pairs"),
        ("ranks.3", 0, 99, "ranks"),
        ("ranks.3", 0, 0, "ranks|does not fit"),
        ("clusters.3", (slice(None), 0), 0, "miscolored"),
        ("clusters.3", (0, 2), 13, "skeletons"),
        ("clusters.3", (0, 3), 13, "pivots"),
        ("neighbors", (0, 0), 7, "miscolored"),
    ],
)
def test_a_structure_that_is_wrong_under_right_checksums_is_refused(
    store, name, position, value, complaint
):
    root, description = zarr.open_group(store), description_of(store)
    group = root[group_of(store).name]
    group[name][position] = value
    description["arrays"][name]["crc32"] = zlib.crc32(group[name][...].tobytes())
    text = np.frombuffer(json.dumps(description).encode(), np.uint8)
    entry = place.Place.of(store, None).write(f"{group.basename}/description", text)
    root.attrs["h2dask"] = {**root.attrs["h2dask"], "description": entry}
    with pytest.raises(ValueError, match=f"damaged: .*({complaint})"):
        h2dask.load(store)


def test_a_loaded_matrix_is_factored_as_the_saved_one_was(tmp_path):
    rng = np.random.default_rng(0)
    points, b = rng.random((2000, 2)), rng.standard_normal(2000)
    plain = h2dask.kernels.Laplace2D()(points, points) + 0.01 * np.eye(2000)
    units = np.tile([1, 1e-9], 1000)[:, None]
    noisy = units * (plain + np.eye(2000)) * (1 + 1e-9 * rng.standard_normal(plain.shape))
    matrices = (
        h2dask.from_kernel(points, h2dask.kernels.Laplace2D(), nugget=0.01),
        h2dask.from_entries(points, lambda i, j: noisy[i[:, None], j], symmetric=False),
    )
    assert matrices[0]._data.scales.margin > 1 and matrices[1]._data.scales.noise.per_row
    for A in matrices:
        h2dask.save(A, tmp_path, overwrite=True)
        loaded = h2dask.load(tmp_path)
        assert loaded._data.scales == A._data.scales
        assert np.array_equal(*(h2dask.factorize(M, 1e-5).solve(b) for M in (A, loaded)))
