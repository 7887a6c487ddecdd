"""The complex kernels, compiled, against SciPy."""

import pickle
from contextlib import suppress
from unittest import mock

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import hankel1

import h2dask
from h2dask import kernels as k
from h2dask._batch.blocks import prefix_sum
from h2dask._batch.workspace import thread_workspace
from h2dask._entries.evaluator import Request
from h2dask._entries.source import KernelSource
from h2dask.kernels._terms import has_kink, is_definite, tree_metric

rng = np.random.default_rng(0)
FORMULAS = {
    k.Wave2D: lambda wavenumber, r: 0.25j * hankel1(0, wavenumber * r),
    k.Wave3D: lambda wavenumber, r: np.exp(1j * wavenumber * r) / (4 * np.pi * r),
}


def compiled(kernel, X, Y):
    """The block, or None where the compiled code leaves it to NumPy."""
    points = np.vstack([X, Y])
    source = KernelSource(np.arange(len(points)), points, kernel, is_complex=True)
    with suppress(LookupError), mock.patch.object(KernelSource, "_call", side_effect=LookupError):
        return source.block(*np.split(source.order, [len(X)]))
    return None


@pytest.mark.parametrize("kind", FORMULAS)
@pytest.mark.parametrize(
    "wavenumber", [1, 730.5, 1e-7, -3, 5 + 0.01j, 2 + 3j, 4j, -2 + 1j, 6 - 0.2j, -1j]
)
def test_values_are_right_to_a_few_roundings(kind, wavenumber):
    """Relative to the modulus, and allowing for what the rounding of κ r does."""
    r = np.concatenate([np.geomspace(1e-14, 1e7, 4000), rng.uniform(0, 30, 4000)]) / abs(wavenumber)
    r = r[abs(np.imag(wavenumber)) * r < 75]
    kernel, exact = kind(wavenumber), FORMULAS[kind](wavenumber, r)
    for values in compiled(kernel, r[:, None], [[0.0]]), kernel(r, [0.0]):
        assert (abs(values[:, 0] / exact - 1) <= 1e-14 + 1e-15 * abs(wavenumber) * r).all()
    assert compiled(kernel, [[1.0]], [[1.0]]) == kernel([1.0], [1.0]) == 0


def test_what_the_compiled_code_cannot_do_is_left_to_numpy():
    for kernel, r in (k.Wave2D(1), 1e-17), (k.Wave2D(1), 1e8), (k.Wave3D(-1j), 800.0):
        assert compiled(kernel, [[0.5], [r]], [[0.0]]) is None
    assert compiled(k.Wave3D(1), rng.random((3, 4)), rng.random((3, 4))) is None
    assert compiled(k.Wave3D(1j), [[1e4]], [[0.0]]) == 0


@pytest.mark.parametrize(
    "kernel",
    [k.Wave2D(9), -2 * k.Wave3D(9 + 1j), k.Wave3D(3) * k.Gaussian(1) + k.Laplace3D() + k.Wave2D(2)],
    ids=str,
)
@pytest.mark.parametrize("dimension", [2, 3])
def test_an_entry_has_the_same_bits_in_any_block_and_nothing_else_is_written(kernel, dimension):
    points = rng.random((3000, dimension))
    whole = compiled(kernel, points, points[:70])
    assert_allclose(whole, kernel(points, points[:70]), rtol=1e-12)
    assert (whole[:70] == whole[:70].T).all()
    heights, widths = [1, 0, 7, 9, 2500, 33, 4, 1], [70, 5, 300, 0, 2, 65, 1, 2]
    rows, cols = rng.integers(3000, size=sum(heights)), rng.integers(70, size=sum(widths))
    request = Request(rows, prefix_sum(heights), cols, prefix_sum(widths))
    out = np.full(request.entries + 64, -1.0, complex)
    KernelSource(np.arange(3000), points, kernel, is_complex=True).fill(
        thread_workspace(), request, out
    )
    runs = np.split(rows, np.cumsum(heights)), np.split(cols, np.cumsum(widths))
    blocks = [whole[np.ix_(i, j)].ravel("F") for i, j in zip(*runs, strict=True)]
    assert (out == np.concatenate([*blocks, [-1] * 64])).all()


@pytest.mark.parametrize("kind", FORMULAS)
def test_waves_are_kernels_but_no_covariances(kind):
    kernel = kind(np.complex64(2))
    assert repr(kernel) == f"{kind.__name__}(wavenumber=2.0)"
    assert pickle.loads(pickle.dumps(kernel)) == kind(2) != kind(2 + 1j)
    assert not is_definite(kernel._terms()) and not has_kink(kernel._terms())
    assert (tree_metric(kernel._terms(), 3) == np.eye(3)).all()
    with pytest.raises(ValueError, match="not a covariance"):
        h2dask.gp.GaussianProcess(kernel + k.Gaussian(1)).fit(rng.random((20, 2)), rng.random(20))


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: k.Wave2D(0), ValueError, "Laplace2D"),
        (lambda: k.Wave2D(-1 - 1j), ValueError, "cut"),
        (lambda: k.Wave3D(np.nan), ValueError, "finite"),
        (lambda: k.Wave3D([1, 2]), ValueError, "one finite"),
        (lambda: k.Wave3D("1"), TypeError, "complex number"),
        (lambda: 1j * k.Wave3D(1), TypeError, "real number"),
    ],
)
def test_bad_parameters(make, error, message):
    with pytest.raises(error, match=message):
        make()
