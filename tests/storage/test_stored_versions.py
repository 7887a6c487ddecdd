"""Stores that releases wrote. They are never made again: each must open, whole, for good."""

import pickle
import pickletools
from pathlib import Path

import numpy as np
import pytest
from hard_cases import dense, normal, residual, uniform
from scipy import sparse
from scipy.spatial.distance import cdist

import h2dask
from h2dask.gp import GaussianProcess
from h2dask.kernels import Exponential

DATA = Path(__file__).parents[1] / "data"
POINTS, B = uniform(64, 1), normal(64)
UNITS = np.tile([1, 1e3], 32)
MATRICES = {
    "on-demand": dense(POINTS, h2dask.kernels.Matern(0.3, 1.5), 0.1),
    "general": UNITS[:, None] * (np.exp(3j * cdist(POINTS, POINTS)) * POINTS + np.eye(64)) * UNITS,
}


@pytest.mark.parametrize("name", MATRICES)
def test_version_2(name):
    F, matrix = h2dask.load(DATA / f"version-2-{name}.zarr"), MATRICES[name]
    assert residual(matrix, F.solve(B), B) < 1e-4
    assert residual(matrix.T, F.solve(B, 1e-4, trans="T"), B) < 1e-4
    assert F.slogdet() == pytest.approx(tuple(np.linalg.slogdet(matrix)), abs=1e-4)


def test_version_3():
    F = h2dask.load(DATA / "version-3-wave.zarr")
    matrix = dense(uniform(64, 3), h2dask.kernels.Wave3D(2 + 1j), 1.0) + np.eye(64)[::-1] / 9
    assert residual(matrix, F.solve(B, 1e-10), B) < 1e-10  # so it has kept the true matrix
    gp, both = h2dask.load(DATA / "version-3-estimator.zarr"), np.exp(np.sin([6, 7] * POINTS))
    assert gp.transform == "log" and gp.coregionalization_.shape[1:] == (2, 2)
    mean, std = gp.predict(POINTS, return_std=True)  # the second was seen at every other site
    assert abs(mean - both).max() < 0.1 and 0 < std.max() < 0.1


def test_pickles_of_an_earlier_release_open():
    points, kernel, nugget = np.random.default_rng(0).random((100, 2)), Exponential(0.1), 0.01
    F, gp = pickle.loads((DATA / "version-2.pickle").read_bytes())
    K, b = kernel(points, points) + nugget * np.eye(100), points[:, 0]
    np.testing.assert_allclose(F.solve(b, rtol=1e-5), np.linalg.solve(K, b), atol=1e-4)
    assert F.logdet() == pytest.approx(np.linalg.slogdet(K)[1]) and F.estimate_error() < 1e-4
    assert "eliminate" in str(F.profile) and pickle.loads(pickle.dumps(F)).logdet() == F.logdet()
    again = GaussianProcess(kernel, nugget=nugget).fit(points, b)
    expected = again.predict(points + 0.01, return_std=True)
    np.testing.assert_allclose(gp.predict(points + 0.01, return_std=True), expected, atol=1e-5)


def check_objects(objects):
    """All that a release's pickle holds, against dense algebra."""
    points = np.random.default_rng(0).random((64, 1))
    K, y = dense(points, Exponential(0.3), 0.1), np.sin(6 * points[:, 0])
    corrected = K + (0.1j - 0.1) * np.eye(64) + np.eye(64, k=1) / 100
    for name, matrix in {"plain": K, "on demand": K, "callable": K, "corrected": corrected}.items():
        if F := objects.get(name):
            assert residual(matrix, F.solve(y), y) < 1e-4 and "eliminate" in str(F.profile)
    np.testing.assert_allclose(objects["updated"] @ y, (K + points @ points.T) @ y, atol=1e-5)
    kernels = h2dask.kernels
    assert objects["kernel"] == 2 * kernels.Matern(0.3, 1.5) * kernels.Gaussian(
        [2.0]
    ) + Exponential(0.3)
    fits = {"fit": Exponential(0.3), "intrinsic fit": kernels.Power(1)}
    for name in fits.keys() & objects.keys():
        expected = GaussianProcess(fits[name], nugget=0.1).fit(points, y).predict(points / 2, True)
        np.testing.assert_allclose(objects[name].predict(points / 2, True), expected, atol=1e-5)
    assert objects["unfitted"].fit(points, y).kernel_ == Exponential(0.3)
    if "mesh" in objects:
        again = h2dask.from_mesh(objects["mesh"], kernels.Laplace3D(), single=1)
        np.testing.assert_allclose(objects["layers"] @ np.eye(4), again @ np.eye(4))
        assert objects["mesh"].groups["base"].tolist() == [0] and objects["forecast"].fits
        assert objects["problem"].build().shape == (16, 16)
        assert objects["kernels"][4] == kernels.Wave3D(2 + 1j)


@pytest.mark.parametrize("release", ["5897920", "58a3e2c"])
def test_each_public_class_opens_and_pickles_again_without_a_private_name(release):
    objects = pickle.loads((DATA / f"release-{release}.pickle").read_bytes())
    check_objects(objects)
    assert "eliminate" in str(objects.pop("profile", "eliminate"))
    again = pickle.dumps(objects)
    words = [word for _, word, _ in pickletools.genops(again) if isinstance(word, str)]
    assert not [word for word in words if word.startswith("h2dask") and "._" in word]
    check_objects(pickle.loads(again))


def test_a_copy_keeps_any_built_in_kernel_for_its_checks(tmp_path):
    points, kernel, ties = (
        uniform(600, 2),
        h2dask.kernels.Wave2D(3 + 1j),
        sparse.eye_array(600, k=9),
    )
    A = h2dask.from_kernel(points, kernel, nugget=9j, correction=ties, symmetric=False, store=False)
    for matrix in A, A.update(points / 9):
        h2dask.save(F := h2dask.factorize(matrix), tmp_path, overwrite=True)
        for copy in h2dask.load(tmp_path), pickle.loads(pickle.dumps(F)):
            assert copy.estimate_error() == pytest.approx(F.estimate_error(), rel=1e-6)


def test_a_mesh_that_had_been_oriented_before_it_was_pickled():
    mesh = pickle.loads((DATA / "oriented-mesh-58a3e2c.pickle").read_bytes())
    assert (mesh.oriented().normals == mesh.normals).all() and len(mesh) == 4
