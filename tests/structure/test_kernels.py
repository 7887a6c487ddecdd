"""The compiled kernels against their formulas in extended precision."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation
from scipy.special import gamma, kv

import h2dask
from h2dask import kernels as k
from h2dask._batch.blocks import prefix_sum
from h2dask._batch.workspace import thread_workspace
from h2dask._entries.evaluator import Request
from h2dask._entries.source import KernelSource
from h2dask.kernels._terms import tree_metric

EPS = np.finfo(float).eps
rng = np.random.default_rng(0)


def compiled(kernel, X, Y):
    source = KernelSource(np.arange(len(X) + len(Y)), np.vstack([X, Y]), kernel)
    return source.block(np.arange(len(X)), len(X) + np.arange(len(Y)))


@pytest.fixture(autouse=True)
def no_falling_back(monkeypatch):
    monkeypatch.setattr(KernelSource, "_call", None)


@pytest.mark.parametrize(
    ("kernel", "formula", "slack"),
    [
        (k.Exponential(1), lambda r: np.exp(-r), lambda r: r * np.exp(-r) + 1e-18),
        (k.Gaussian(1), lambda r: np.exp(-r * r / 2), lambda r: r * r * np.exp(-r * r / 2) + 1e-18),
        (k.Matern(3**0.5, 1.5), lambda r: (1 + r) * np.exp(-r), lambda r: 0.5),
        (k.Matern(5**0.5, 2.5), lambda r: (1 + r + r * r / 3) * np.exp(-r), lambda r: 0.5),
        (k.Spherical(2, 3), lambda r: 3 * (1 - 0.75 * r + r**3 / 16) * (r < 2), lambda r: 1),
        (k.Laplace2D(), lambda r: -np.log(r) / (2 * np.pi), lambda r: 0.1),
        (k.Laplace3D(), lambda r: 1 / (4 * np.pi * r), lambda r: 0),
        (k.Helmholtz3D(7), lambda r: np.cos(7 * r) / r, lambda r: 7),
        (k.Power(1, 2), lambda r: -2 * r, lambda r: 0),
        (k.Power(0.25), lambda r: -(r**0.25), lambda r: 0),
        (k.Power(1.875), lambda r: -(r**1.875), lambda r: 0),
        (k.ThinPlate(2), lambda r: 2 * r * r * np.log(r), lambda r: r * r),
    ],
    ids=lambda value: str(value) if isinstance(value, k.Kernel) else "",
)
def test_values_are_right_to_a_few_roundings(kernel, formula, slack):
    """`slack` is what the rounding of r itself does."""
    r = np.concatenate([np.geomspace(1e-12, 1e4, 4000), rng.uniform(0, 3, 4000)])
    exact = formula(r.astype(np.longdouble))
    for values in compiled(kernel, r[:, None], [[0.0]]), kernel(r, [0.0]):
        assert (abs(values[:, 0] - exact) <= 4 * EPS * (abs(exact) + slack(r))).all()
    assert compiled(kernel, [[1.0]], [[1.0]]) == kernel([1.0], [1.0])


@pytest.mark.parametrize("nu", [0.1, 0.8, 1, 1.3, 2, 3.5, 11.2, 50])
def test_matern_of_any_order(nu):
    r = np.concatenate([[0], np.geomspace(1e-100, 1e5, 3000), rng.uniform(0, 6, 3000)])
    values, x = compiled(k.Matern(1, nu, 3), r[:, None], [[0.0]])[:, 0] / 3, np.sqrt(2 * nu) * r
    assert values[0] == 1 and values[3000] == 0
    assert_allclose(values, k.Matern(1, nu)(r, [0.0])[:, 0], rtol=0, atol=2e-14)
    x, values = x[(x > 1e-3) & (x < 100)], values[(x > 1e-3) & (x < 100)]
    assert_allclose(values, 2 / gamma(nu) * (x / 2) ** nu * kv(nu, x), rtol=0, atol=2e-13)


@pytest.mark.parametrize("dimension", [1, 2, 3, 5])
def test_an_entry_has_the_same_bits_in_any_block_and_nothing_else_is_written(dimension):
    points = rng.random((3000, dimension))
    kernel = k.Matern(rng.uniform(0.2, 2, dimension), 0.8) * k.Gaussian(2) + 2 * k.Exponential(1)
    source, everyone = KernelSource(np.arange(3000), points, kernel), np.arange(3000)
    whole = source.block(everyone, everyone[:70])
    assert_allclose(whole, kernel(points, points[:70]), rtol=1e-12)
    assert (whole[:70] == whole[:70].T).all()
    heights, widths = [1, 0, 7, 9, 2500, 33, 4, 3], [70, 5, 300, 0, 2, 65, 1, 2]
    rows, cols = rng.integers(3000, size=sum(heights)), rng.integers(70, size=sum(widths))
    request = Request(rows, prefix_sum(heights), cols, prefix_sum(widths))
    out = np.full(request.entries + 64, -1.0)
    source.fill(thread_workspace(), request, out)
    runs = np.split(rows, np.cumsum(heights)), np.split(cols, np.cumsum(widths))
    blocks = [whole[np.ix_(i, j)].ravel("F") for i, j in zip(*runs, strict=True)]
    assert (out == np.concatenate([*blocks, [-1] * 64])).all()


@pytest.mark.parametrize(
    ("lengths", "angles", "axes"),
    [
        ((3, 0.5), 30, np.array([[3**0.5, -1], [1, 3**0.5]]) / 2),
        ((3, 1, 0.2), (20, -50, 70), Rotation.from_euler("ZYX", (20, -50, 70), True).as_matrix()),
    ],
)
def test_angles_turn_the_axes(lengths, angles, axes):
    X, kernel = (1024 * rng.random((50, len(axes)))).round() / 1024, k.Spherical(lengths, 2, angles)
    expected = k.Spherical(1, 2)(X @ axes / lengths, X @ axes / lengths)
    far = X + 5e6
    assert_allclose((kernel(far, far), compiled(kernel, far, far)), [expected] * 2, atol=1e-14)
    level = X @ tree_metric(kernel._terms(), len(axes))
    assert_allclose(k.Spherical(min(lengths), 2)(level, level), expected, atol=1e-13)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: k.Exponential(1, angles=30), "two lengths"),
        (lambda: k.Matern((1, 2, 3), 1.5, angles=30), "three of each"),
        (lambda: k.Gaussian((1, 2), angles=np.nan), "finite"),
        (lambda: k.Power(2), "below 2"),
        (lambda: k.Spherical(1)(np.ones((2, 4)), np.ones((2, 4))), "up to 3 dimensions"),
    ],
)
def test_bad_parameters(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_new_kernels_are_saved(tmp_path):
    kernel = k.Spherical((1, 2), 3, 40) + k.Matern((1, 2), 0.7, 1, -5) + k.Power() + k.ThinPlate()
    h2dask.save(h2dask.from_kernel(rng.random((50, 2)), kernel), tmp_path)
    assert h2dask.load(tmp_path)._data.exact.source.kernel == kernel
