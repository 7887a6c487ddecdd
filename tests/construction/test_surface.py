"""`from_surface` and `potential` against their formulas."""

import pickle

import numpy as np
import pytest
from numpy.linalg import norm
from numpy.testing import assert_allclose
from scipy import sparse

import h2dask
from h2dask import kernels as k
from h2dask._cli.bench.jobs import ellipsoid
from h2dask.bem._sources import Layers, Surface, SurfaceSource

rng = np.random.default_rng(0)
KERNELS = [k.Laplace2D(), k.Laplace3D(), k.Wave2D(6), k.Wave3D(4), k.Wave3D(3 + 1j)]


def starfish(n):
    t = 2 * np.pi * np.arange(n) / n
    z = (1 + 0.2 * np.cos(5 * t)) * np.exp(1j * t)
    velocity = 1j * z - np.sin(5 * t) * np.exp(1j * t)
    normals = -1j * velocity / abs(velocity)
    return Surface(*(v.view(float).reshape(n, 2) for v in (z, normals)), abs(velocity) * t[1])


def surface_for(kernel, n):
    return starfish(n) if "2D" in repr(kernel) else ellipsoid(n)


def source_of(surface, layers):
    options = {"layers": layers, "symmetric": False, "is_complex": layers.is_complex}
    return SurfaceSource(np.arange(len(surface.points)), **surface._asdict(), **options)


def dense(surface, kernel, single=0, double=0, adjoint=0):
    """By the compiled code, which the first test checks, since SciPy's Hankel function is slow."""
    source = source_of(surface, Layers(kernel, single, double, adjoint))
    return source.block(source.order, source.order)


@pytest.mark.parametrize("kernel", [*KERNELS, -2 * k.Wave2D(2 + 3j)], ids=str)
@pytest.mark.parametrize("terms", [(2, 0, 0), (0, 1, 0), (0, 0, 1), (1, -2, 3), (2j, 1 - 1j, 3j)])
def test_entries_are_the_kernel_and_its_derivatives(kernel, terms):
    x, normals, weights = surface = surface_for(kernel, 43)
    step = 1e-6 * normals
    along_cols = (kernel(x, x + step) - kernel(x, x - step)) / 2e-6
    along_rows = (kernel(x + step, x) - kernel(x - step, x)) / 2e-6
    expected = np.tensordot(terms, [kernel(x, x), along_cols, along_rows], 1) * weights
    np.fill_diagonal(expected, 0)
    source, rows, cols = source_of(surface, Layers(kernel, *terms)), np.arange(43), np.arange(5, 18)
    formula = source._call(rows, rows)
    assert_allclose(formula, expected, atol=1e-7 * abs(expected).max())

    object.__setattr__(source, "_call", None)  # no falling back
    for transposed, block in (False, formula[:, cols]), (True, formula[cols].T):
        assert_allclose(source.block(rows, cols, transposed), block, 0, 1e-14 * abs(block).max())


def test_distances_beyond_the_table_are_still_right():
    source, everyone = source_of(starfish(20), Layers(k.Wave2D(1e-15), 1, 1, 0)), np.arange(20)
    assert_allclose(source.block(everyone, everyone), source._call(everyone, everyone), rtol=1e-14)


@pytest.mark.parametrize("store", [True, False])
@pytest.mark.parametrize("kernel", KERNELS[:4], ids=str)
def test_products_and_solves_with_corrections_anywhere(kernel, store):
    n, terms = 1500, {"single": 0.5, "double": 1, "adjoint": -0.3}
    surface, b = surface_for(kernel, n), rng.standard_normal((n, 2))
    odd = 0.1 * sparse.random_array((n, n), density=20 / n**2, random_state=1)
    correction = odd + sparse.diags_array([0.02, 1, -0.05], offsets=[-1, 0, 1], shape=(n, n))
    A = h2dask.from_surface(
        *surface, kernel, **terms, correction=correction, leaf_size=32, store=store
    )
    true, F = dense(surface, kernel, **terms) + correction.toarray(), h2dask.factorize(A)
    assert A.dtype == true.dtype and 0 < A.max_rank < 200
    assert norm(A @ b - true @ b) < 1e-4 * norm(true @ b)
    assert norm(true @ F.solve(b) - b) < 1e-4 * norm(b)
    assert norm(true.conj().T @ F.solve(b, trans="H") - b) < 1e-4 * norm(b)
    assert norm(pickle.loads(pickle.dumps(A)) @ b - A @ b) < 1e-12 * norm(A @ b)


def test_weights_of_any_sign_and_a_complex_diagonal():
    points, _, weights = starfish(900)
    weights, diagonal = weights * rng.choice([-1, 0, 1, 1], 900), 1 + 1j * rng.random(900)
    A = h2dask.from_surface(points, None, weights, k.Laplace2D(), single=1, correction=diagonal)
    true, b = k.Laplace2D()(points, points) * weights + np.diag(diagonal), rng.standard_normal(900)
    assert norm(true @ h2dask.factorize(A).solve(b) - b) < 1e-4 * norm(b)


def exact_potential(surface, kernel, density, targets, **terms):
    n, padding = len(density), ((0, len(targets)), (0, 0))
    points, normals = np.vstack([surface.points, targets]), np.pad(surface.normals, padding)
    source = source_of(
        Surface(points, normals, surface.weights), Layers(kernel, **terms, adjoint=0)
    )
    return source.block(source.order[n:], source.order[:n]) @ density


@pytest.mark.parametrize("kernel", KERNELS[:4], ids=str)
@pytest.mark.parametrize("spread", [1, 300])
def test_the_fast_potential_meets_its_tolerance(kernel, spread, tune):
    surface, terms = surface_for(kernel, 1200), {"single": -2, "double": 1}
    targets = spread * rng.standard_normal((1500, surface.points.shape[1]))
    targets[:50], targets[50:60] = surface.points[:50], targets[60]
    density = rng.standard_normal((1200, 3)) * [1, 0, 1e-9j]
    exact = exact_potential(surface, kernel, density, targets, **terms)
    direct = h2dask.potential(*surface, kernel, density, targets, **terms)
    assert (norm(direct - exact, axis=0) <= 1e-11 * norm(exact, axis=0)).all()
    tune(direct_potential=0)
    fast = h2dask.potential(*surface, kernel, density, targets, **terms, rtol=1e-5)
    assert (norm(fast - exact, axis=0) <= 1e-5 * norm(exact, axis=0)).all()
    assert norm(fast - exact) > 1e-12 * norm(exact), "it fell back on the plain sum"


def test_a_potential_that_cancels_or_vanishes(tune):
    tune(direct_potential=0)
    surface, outside = starfish(1000), 2 + rng.random((600, 2))
    for density in np.ones(1000), np.zeros(1000):
        values = h2dask.potential(*surface, k.Laplace2D(), density, outside, double=1)
        assert values.shape == (600,) and abs(values).max() < 1e-14


POINTS, NORMALS, WEIGHTS = ellipsoid(30)
GOOD = {
    "points": POINTS,
    "normals": NORMALS,
    "weights": WEIGHTS,
    "kernel": k.Wave3D(1),
    "double": 1,
}


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"normals": NORMALS.T}, ValueError, "one for each point"),
        ({"normals": NORMALS * WEIGHTS[:, None]}, ValueError, "divide each normal"),
        ({"normals": None}, TypeError, "normals"),
        ({"normals": NORMALS * np.nan}, ValueError, "not finite"),
        ({"weights": WEIGHTS[:, None]}, ValueError, r"of shape \(30,\)"),
        ({"weights": 1j * WEIGHTS}, TypeError, "weights is complex"),
        ({"weights": 0}, ValueError, "all 0"),
        ({"double": 0}, ValueError, "single=1"),
        ({"double": WEIGHTS}, ValueError, "one number"),
        ({"single": np.inf}, ValueError, "single is inf"),
        ({"adjoint": "1"}, TypeError, "adjoint"),
        ({"kernel": k.Laplace2D()}, ValueError, "in 2D"),
        ({"kernel": k.Helmholtz3D(1)}, TypeError, "Wave3D"),
        ({"kernel": k.Wave3D(1) + k.Laplace3D()}, TypeError, "from_entries"),
        ({"points": POINTS[[*range(29), 4]]}, ValueError, "points 4 and 29"),
        ({"points": [*POINTS[:29], np.nextafter(POINTS[4], 1)]}, ValueError, "points 4 and 29"),
        ({"correction": sparse.eye_array(29)}, ValueError, "correction"),
    ],
)
def test_bad_surfaces(changes, error, message):
    with pytest.raises(error, match=message):
        h2dask.from_surface(**GOOD | changes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"density": np.ones(29)}, "density"),
        ({"targets": [[1, 2]]}, "in 3D"),
        ({"rtol": 2}, "rtol"),
    ],
)
def test_bad_potentials(changes, message):
    with pytest.raises(ValueError, match=message):
        h2dask.potential(**GOOD | {"density": WEIGHTS, "targets": 2 * POINTS} | changes)


@pytest.mark.parametrize("dtype", [int, np.float32, np.longdouble, np.clongdouble])
def test_a_density_of_any_type_has_the_same_potential(dtype):
    t = np.arange(200) * np.pi / 100
    circle, weights = np.c_[np.cos(t), np.sin(t)], np.full(200, np.pi / 100)
    kernel, density = h2dask.kernels.Laplace2D(), np.ones(200, dtype)
    inside = h2dask.potential(circle, circle, weights, kernel, density, [[0.1, 0.2]], double=1)
    assert abs(inside[0] + 1) < 1e-6
