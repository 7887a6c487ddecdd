"""Whole jobs on a device, against dense algebra on the true matrix."""

import gc
import json
import pickle
import subprocess
import sys
import weakref
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import dask
import numpy as np
import pytest
from devices import CUDA, has_card
from scipy import sparse
from scipy.spatial.distance import cdist

import h2dask
from h2dask import kernels
from h2dask._cli import main
from h2dask._runtime.devices import open_device
from h2dask.gp import GaussianProcess

N, RNG = 700, np.random.default_rng(0)
PLANE, SPACE, B = RNG.random((N, 2)), RNG.random((N, 3)), RNG.standard_normal((N, 3))
KERNEL, SMALL = kernels.Exponential(0.1), {"leaf_size": 24}
TRUE = KERNEL(PLANE, PLANE) + 0.01 * np.eye(N)


@pytest.fixture(params=["replay", CUDA])
def device(request):
    return request.param


@cache
def factored(device):
    A = h2dask.from_kernel(PLANE, KERNEL, nugget=0.01, device=device, **SMALL)
    return A, h2dask.factorize(A)


def residual(true, x, b=B):
    return np.linalg.norm(true @ x - b) / np.linalg.norm(b)


def drifting(x, y):
    return np.exp(-cdist(x, y) / 0.3) * (1 + 0.5 * np.sin(x[:, :1] - 2 * y[:, 1]))


def turning(x, y):
    return drifting(x, y) * np.exp(2j * (x[:, :1] + y[:, 0] ** 2))


WIRES = sparse.coo_array(([0.3, 0.3], ([3, 600], [600, 3])), (N, N))
CASES = {
    "plane": (PLANE, KERNEL, {"nugget": 0.01}),
    "space, on demand": (SPACE, kernels.Matern(0.3, 0.8), {"nugget": 0.01, "store": False}),
    "single": (PLANE, KERNEL, {"nugget": 1.0, "dtype": np.float32, "store": False}),
    "indefinite": (PLANE, kernels.Laplace2D(), {"nugget": 0.1}),
    "callable": (PLANE, lambda x, y: KERNEL(x, y), {"nugget": 0.01}),
    "corrected": (PLANE, KERNEL, {"nugget": 0.5, "correction": WIRES}),
    "scaled": (PLANE, KERNEL, {"nugget": np.where(PLANE[:, 0] < 0.1, 1e8, 0.01)}),
    "nonsymmetric": (PLANE, drifting, {"nugget": 0.5, "symmetric": False}),
    "complex": (PLANE, kernels.Wave2D(5), {"nugget": 1.0}),
    "complex nonsymmetric": (PLANE, turning, {"nugget": 1.0, "symmetric": False, "store": False}),
    "chebyshev": (PLANE, KERNEL, {"nugget": 0.1, "method": "chebyshev"}),
}


@pytest.mark.parametrize("name", CASES)
def test_matches_dense(device, name):
    points, kernel, options = CASES[name]
    true = kernel(points, points) + np.diag(np.broadcast_to(options["nugget"], N))
    true = true + options["correction"].toarray() if "correction" in options else true
    A = h2dask.from_kernel(points, kernel, device=device, **options, **SMALL)
    F, (sign, logdet) = h2dask.factorize(A), np.linalg.slogdet(true)
    assert A.device == F.device == device and device in repr(A) and device in repr(F)
    assert residual(true, B, A @ B) < 1e-5 and residual(true.T.conj(), B, A.H @ B) < 1e-5
    for trans, matrix in ("N", true), ("T", true.T):
        assert residual(matrix, F.solve(B, trans=trans)) < 1e-4
    assert F.slogdet() == (pytest.approx(sign, abs=1e-3), pytest.approx(logdet, abs=1e-2))


@pytest.mark.parametrize("augment", ["qr", "gram", "randomized"])
def test_the_papers_augmentations(device, augment):
    assert residual(TRUE, h2dask.factorize(factored(device)[0], augment=augment).solve(B)) < 1e-4


def test_solve_and_its_forecast(device):
    points, b = np.random.default_rng(1).random((2, 2500, 2))
    x = h2dask.solve(points, KERNEL, b, nugget=0.01, rtol=1e-9, device=device)
    assert residual(KERNEL(points, points) + 0.01 * np.eye(len(b)), x, b) < 1e-9
    assert h2dask.forecast(points, KERNEL, nugget=0.01, rtol=1e-9, device=device).fits


def test_a_square_root_and_refinement(device):
    F = factored(device)[1]
    assert residual(TRUE, B, F.sqrt @ (F.sqrt.T @ B)) < 1e-4
    assert residual(TRUE, F.solve(B, rtol=1e-10)) < 1e-10
    assert F.estimate_error() < 1e-4 and F.sample(2, rng=0).shape == (2, N)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_the_bits_do_not_depend_on_the_run_or_the_threads(device, dtype, monkeypatch):
    def answer(threads):
        with dask.config.set(num_workers=threads):
            options = {"nugget": 1.0, "dtype": dtype, "device": device}
            F = h2dask.factorize(h2dask.from_kernel(PLANE, KERNEL, **options, **SMALL))
            return np.append(F.solve(B), F.logdet())

    first = answer(1)
    monkeypatch.setattr("h2dask._runtime.engine._DEVICE_OVERHEAD", 1e-7)  # many shards
    assert np.array_equal(answer(4), first)


def test_saved_launches_serve_any_vectors_from_any_thread(device):
    A, F = factored(device)
    vectors = np.random.default_rng(2).standard_normal((9, N))
    wide = F.solve(vectors.T), A @ vectors.T
    with ThreadPoolExecutor(3) as pool:
        for apply, wanted in zip((F.solve, A.matvec), wide, strict=True):
            found = np.transpose([*pool.map(apply, vectors)])
            assert np.abs(found - wanted).max() < 1e-12 * np.abs(wanted).max()
    F.solve(vectors[0])
    assert "saved" in {stage.name for stage in F._latest_solve[0].joined().planned}


def test_objects_move_and_open_on_either_device(device, tmp_path):
    A, F = factored(device)
    x, here = F.solve(B), F.to_device("cpu")
    h2dask.save(F, tmp_path / "store")
    back = h2dask.load(tmp_path / "store", device=device)
    with dask.config.set({"h2dask.device": device}):
        assert h2dask.load(tmp_path / "store").device == device
    assert F.to_device(device) is F and back.device == device and back.nbytes == F.nbytes
    for there in here.to_device(device), back, F.to_local():
        assert there.device == device and np.array_equal(there.solve(B), x)
    for copy in here, h2dask.load(tmp_path / "store"), pickle.loads(pickle.dumps(F)):
        assert copy.device == "cpu" and np.allclose(copy.solve(B), x, rtol=0, atol=1e-9)
    assert residual(TRUE, h2dask.factorize(A.to_device("cpu")).solve(B)) < 1e-4


def test_other_constructions_end_on_the_device(device):
    A, u = factored(device)[0], B[:, 0] / 30
    entries = lambda i, j: TRUE[np.ix_(i, j)]  # noqa: E731
    for matrix, true in [
        (A.compress(1e-9), TRUE),
        (A.update(u), TRUE + np.outer(u, u)),
        (h2dask.from_entries(PLANE, entries, matvec=TRUE.__matmul__, device=device), TRUE),
    ]:
        assert matrix.device == device and residual(true, h2dask.factorize(matrix).solve(B)) < 1e-4
    t = np.linspace(0, 2 * np.pi, 300, endpoint=False)
    circle = np.c_[np.cos(t), np.sin(t)]
    mesh = h2dask.Mesh(circle, np.c_[np.arange(300), np.roll(np.arange(300), -1)])
    D = h2dask.from_mesh(mesh, kernels.Laplace2D(), double=1, correction=-0.5, device=device)
    assert D.device == device and np.allclose(
        h2dask.factorize(D).solve(np.ones(300)), -1, atol=1e-4
    )


def test_kriging(device, tmp_path, tune):
    tune(dense_points=0)
    y, targets = np.sin(5 * PLANE[:, 0]), SPACE[:20, :2]
    with h2dask.profile() as profile:
        gp = GaussianProcess(KERNEL, 0.01, trend=None, device=device).fit(PLANE, y)
    assert "marshal" in str(profile)
    across = KERNEL(targets, PLANE)
    mean, std = gp.predict(targets, return_std=True)
    assert np.allclose(mean, across @ np.linalg.solve(TRUE, y), atol=1e-5)
    assert np.allclose(std**2, 1 - (across * np.linalg.solve(TRUE, across.T).T).sum(1), atol=1e-5)
    h2dask.save(gp, tmp_path / "model")
    assert h2dask.load(tmp_path / "model", device=device).get_params()["device"] == device
    np.savetxt(tmp_path / "data.csv", np.c_[PLANE, y], delimiter=",", header="x,y,z", comments="")
    given = f"--coords x,y --value z --at {tmp_path}/data.csv --out {tmp_path}/out.csv --device"
    with h2dask.profile() as profile:
        main(["krige", f"{tmp_path}/data.csv", *given.split(), device])
    assert "marshal" in str(profile) and (tmp_path / "out.csv").exists()


def test_two_workers_share_a_device(device, client, tmp_path, monkeypatch):
    monkeypatch.setattr("h2dask._runtime.engine._WORTH_SPREADING", 1000)
    options = {"nugget": 0.01, "device": device, "scheduler": client, **SMALL}
    F = h2dask.factorize(h2dask.from_kernel(PLANE, KERNEL, **options))
    x = F.solve(B)
    assert np.array_equal(x, factored(device)[1].solve(B))
    F.profile.to_json(tmp_path / "profile.json")
    tasks = json.loads((tmp_path / "profile.json").read_text())["runs"][1]["tasks"]
    assert len({task["worker"] for task in tasks if "marshal" in task["phases"]}) == 2
    h2dask.save(F, tmp_path / "store")
    there = h2dask.load(tmp_path / "store", scheduler=client, device=device)
    assert np.array_equal(there.solve(B), x)
    for moved in F.to_local(), F.to_device("cpu"):
        assert moved.device == "cpu" and np.allclose(moved.solve(B), x, rtol=0, atol=1e-9)
    x = h2dask.solve(PLANE, KERNEL, B, nugget=0.01, device=device, scheduler=client)
    assert residual(TRUE, x) < 1e-6


def test_the_profile_tells_the_device_from_the_host(device, tmp_path):
    profile = factored(device)[1].profile
    profile.to_json(tmp_path / "profile.json")
    profile.to_html(tmp_path / "profile.html")
    run = json.loads((tmp_path / "profile.json").read_text())["runs"][1]
    assert run["device"] == device and f" and {device}, " in str(profile)
    assert all(run["phases"][name]["seconds"] > 0 for name in ("marshal", "augment", "merge"))
    assert run["phases"]["merge"]["flops"] and not run["phases"]["marshal"]["flops"]
    assert run["phases"]["overhead"]["seconds"] >= 0
    if device == "cuda":
        assert run["ceilings"]["place"] == open_device(device).model


def test_errors_come_through_and_leave_the_device_usable(device):
    def failing(x, y):
        if len(x) * len(y) > 100 * 24 and len(x) != len(y) and min(len(x), len(y)) < 24:
            raise KeyError("the user's own")
        return KERNEL(x, y)

    with pytest.raises(KeyError, match="user's own"):
        h2dask.from_kernel(PLANE, failing, nugget=0.01, device=device, store=False, **SMALL)
    flat = h2dask.from_kernel(PLANE, lambda x, y: np.ones((len(x), len(y))), device=device, **SMALL)
    with pytest.raises(np.linalg.LinAlgError, match="singular"):
        h2dask.factorize(flat)
    assert residual(TRUE, h2dask.factorize(factored(device)[0]).solve(B)) < 1e-4


def test_a_job_that_cannot_fit_is_refused_with_its_size(device, monkeypatch):
    monkeypatch.setattr(type(open_device(device)), "free_bytes", lambda _: 1e7)
    points = np.random.default_rng(0).random((30_000, 3))
    assert not h2dask.forecast(points, KERNEL, nugget=0.01, device=device).fits
    with pytest.raises(MemoryError, match=r"needs about [\d.]+ GB, and 0.01 GB are free"):
        h2dask.from_kernel(points, KERNEL, nugget=0.01, device=device)


def test_memory_is_freed_with_its_objects(device, monkeypatch):
    made, allocate = [], open_device(device)._new
    h2dask.factorize(factored(device)[0]).solve(B)

    def noted(*args):
        made.append(weakref.ref(array := allocate(*args)))
        return array

    monkeypatch.setattr(open_device(device), "_new", noted)
    with dask.config.set(num_workers=1):
        A = h2dask.from_kernel(PLANE, KERNEL, nugget=0.01, device=device, store=False, **SMALL)
        h2dask.factorize(A).solve(B)
    del A
    gc.collect()
    assert len(made) > 50 and sum(each().nbytes for each in made if each()) < 1000


@pytest.mark.parametrize(
    ("given", "error"), [("gpu", ValueError), ("cuda:-1", ValueError), (0, TypeError)]
)
def test_a_bad_name_is_refused(given, error):
    with pytest.raises(error, match="'cuda:1'"):
        h2dask.solve(PLANE, KERNEL, B, device=given)


def test_what_is_missing_is_named():
    with pytest.raises(RuntimeError, match="is not there" if has_card() else "needs"):
        h2dask.from_kernel(PLANE, KERNEL, device="cuda:99")
    program = """
import sys; sys.modules["cupy"] = None
import h2dask
assert not [name for name in sys.modules if name.startswith("h2dask._gpu")]
h2dask.from_kernel([0.0], h2dask.kernels.Gaussian(1), device="cuda")
"""
    error = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stderr
    assert "needs CuPy" in error and "pip install '.[gpu]'" in error


@pytest.mark.parametrize("device", [CUDA])
def test_cupy_in_gives_cupy_out(device):
    import cupy

    points, b = cupy.asarray(PLANE), cupy.asarray(B)
    A = h2dask.from_kernel(points, KERNEL, nugget=0.01)
    F = h2dask.factorize(A)
    assert A.device == device and isinstance(F.solve(B), np.ndarray)
    for x in F.solve(b), F.solve(b, rtol=1e-8), h2dask.solve(points, KERNEL, b, nugget=0.01):
        assert residual(TRUE, x.get()) < 1e-4
    assert residual(TRUE, B, (A @ b).get()) < 1e-5
    gp = GaussianProcess(KERNEL, 0.01).fit(points, b[:, 0])
    assert all(isinstance(x, cupy.ndarray) for x in gp.predict(points[:5], return_std=True))
