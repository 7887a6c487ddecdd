"""The promise on drawn geometries, for every construction, in the norm and on each body's rows.

`H2DASK_DRAWS=120` runs it at length. Draw 49 of `from_entries` then fails: its b is 137 times
smaller on one body, whose columns' units hide that from the matrix. For a plain b, it has 2e-6.
"""

import os
from itertools import product

import numpy as np
import pytest
from numpy.linalg import norm
from odd_geometries import by_place, drawn, joined, layers, looked_up, rows_of, units

import h2dask
from h2dask import kernels

DRAWS = int(os.environ.get("H2DASK_DRAWS", 2))
PROMISE = 1e-4


def operator(rng, surface):
    """The layers of an equation of the first or second kind, and its diagonal."""
    terms = [{"single": 1}, {"double": 1}, {"adjoint": 1}][rng.integers(3)]
    if "single" not in terms:
        return terms, np.full(len(surface.points), 0.75)
    # The second term keeps thin cells from making it indefinite.
    rows = layers(surface, surface, single=1)
    return terms, np.sqrt(surface.weights / np.pi) / 2 + 4 * rows.max(1)


def from_surface(rng, bodies, surface):
    terms, diagonal = operator(rng, surface)
    A = h2dask.from_surface(
        *surface, kernels.Laplace3D(), **terms, correction=diagonal, leaf_size=24
    )
    return h2dask.factorize(A).solve, layers(surface, surface, **terms) + np.diag(diagonal), 1.0


def in_units(rng, bodies, surface):
    terms, diagonal = operator(rng, surface)
    rows, cols = units(rng, bodies)[:, None], units(rng, bodies)
    return rows * (layers(surface, surface, **terms) + np.diag(diagonal)) * cols, rows


def from_entries(rng, bodies, surface):
    matrix, rows = in_units(rng, bodies, surface)
    store = [None, False][rng.integers(2)]  # without a table, samples are thinned
    A = h2dask.from_entries(
        surface.points, looked_up(matrix), symmetric=False, store=store, leaf_size=24
    )
    return h2dask.factorize(A).solve, matrix, rows


def from_callable(rng, bodies, surface):
    matrix, rows = in_units(rng, bodies, surface)
    kernel = by_place(surface.points, matrix)
    A = h2dask.from_kernel(surface.points, kernel, symmetric=False, leaf_size=24)
    return h2dask.factorize(A).solve, matrix, rows


def covariance(rng, points):
    kernel = [kernels.Exponential(0.3), kernels.Matern(0.5, 1.5), kernels.Gaussian(0.2)][
        rng.integers(3)
    ]
    return kernel, kernel(points, points) + 0.01 * np.eye(len(points))


def from_kernel(rng, bodies, surface):
    kernel, matrix = covariance(rng, surface.points)
    A = h2dask.from_kernel(surface.points, kernel, nugget=0.01, leaf_size=24)
    return h2dask.factorize(A).solve, matrix, 1.0


def by_products(rng, bodies, surface):
    matrix, rows = in_units(rng, bodies, surface)
    products = {"matvec": matrix.__matmul__, "rmatvec": matrix.T.__matmul__}
    A = h2dask.from_entries(
        surface.points, looked_up(matrix), **products, symmetric=False, leaf_size=24
    )
    return h2dask.factorize(A).solve, matrix, rows


def in_one_call(rng, bodies, surface):
    kernel, matrix = covariance(rng, surface.points)
    return lambda b: h2dask.solve(surface.points, kernel, b, nugget=0.01, rtol=1e-5), matrix, 1.0


EVERY = from_surface, from_entries, from_callable, from_kernel, by_products, in_one_call
HARDEST = (81, from_kernel), (94, from_entries)  # which fail unless their small bodies are found
WITH_OUTLIERS = (102, from_callable), (115, from_callable)  # whose ends can pass for a period's


@pytest.mark.filterwarnings("error:.*periodic")
@pytest.mark.parametrize(
    ("seed", "construct"), dict.fromkeys([*product(range(DRAWS), EVERY), *HARDEST, *WITH_OUTLIERS])
)
def test_the_promise(seed, construct, monkeypatch, tune):
    tune(pairwise=False)
    monkeypatch.setattr("h2dask._matrix.exact.ALL_ROWS_UP_TO", 0)  # as at a larger size
    monkeypatch.setattr("h2dask._policy.sampling.CHEAP_ENTRIES", 0)
    rng = np.random.default_rng([seed, *construct.__name__.encode()])
    bodies = drawn(rng, 1500)
    solve, matrix, row_units = construct(rng, bodies, joined(bodies))
    b = rng.standard_normal((len(matrix), 4))
    left = matrix @ solve(row_units * b) / row_units - b
    worst = max(np.sqrt((left[rows] ** 2).mean()) for rows in rows_of(bodies))
    assert norm(left) < PROMISE * norm(b)
    assert worst < PROMISE
