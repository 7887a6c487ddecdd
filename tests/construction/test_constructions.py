"""Chebyshev interpolation, sketching, compression and updates against the true dense matrix."""

import pickle
from functools import cache

import dask
import numpy as np
import pytest
from scipy.spatial.distance import cdist

import h2dask
from h2dask import AccuracyWarning, gallery, kernels
from h2dask._build.chebyshev.grids import Grids
from h2dask._build.geometry import Geometry
from h2dask._entries.source import KernelSource

RNG = np.random.default_rng(0)
SQUARE = RNG.random((1501, 2))
POINTS = {
    "line": RNG.random((701, 1)),
    "square": SQUARE,
    "cube": RNG.random((1203, 3)),
    "clumps": RNG.random((6, 2)).repeat(200, 0) + 0.03 * RNG.standard_normal((1200, 2)),
    "flat": np.column_stack([SQUARE, np.full(len(SQUARE), 0.7)]),
    "repeats": np.vstack([SQUARE[:900], SQUARE[:1].repeat(150, 0)]),
}
KERNEL, NUGGET = kernels.Exponential(0.3), 0.1
TOLS = {np.float64: 1e-7, np.float32: 1e-5}
CASES = [(name, np.float64) for name in POINTS] + [("square", np.float32), ("cube", np.float32)]


@cache
def dense(name):
    return KERNEL(POINTS[name], POINTS[name]) + NUGGET * np.eye(len(POINTS[name]))


def norm(matrix, minus=None):
    """The 2-norm of a symmetric matrix or of a difference, by subspace iteration."""
    image = np.random.default_rng(2).standard_normal((len(matrix), 8))
    for _ in range(4):
        basis = np.linalg.qr(image)[0]
        image = matrix @ basis - (0 if minus is None else minus @ basis)
    return np.linalg.norm(image, 2)


def error(A, matrix):
    """The relative error in the 2-norm."""
    return norm(matrix, minus=A) / norm(matrix)


def check(A, matrix, tol, dtype=np.float64):
    assert A.dtype == dtype
    assert error(A, matrix) <= 10 * tol
    b = np.cos(np.arange(len(matrix)))
    x = h2dask.factorize(A, tol).solve(b)
    assert np.linalg.norm(matrix @ x - b) <= 5 * tol * norm(matrix) * np.linalg.norm(x)


def chebyshev(points, kernel=KERNEL, **options):
    options = {"nugget": NUGGET, "leaf_size": 32, **options}
    return h2dask.from_kernel(points, kernel, method="chebyshev", **options)


def sketched(points, matrix, **options):
    options = {"matvec": lambda x: matrix @ x, "leaf_size": 32, **options}
    return h2dask.from_entries(points, lambda i, j: matrix[np.ix_(i, j)], **options)


def plain(name, **options):
    return h2dask.from_kernel(POINTS[name], KERNEL, nugget=NUGGET, leaf_size=32, **options)


@pytest.mark.parametrize("name, dtype", CASES)
def test_chebyshev_meets_the_tolerance(name, dtype):
    tol = 1e-5 if name == "cube" else TOLS[dtype]
    check(chebyshev(POINTS[name], tol=tol, dtype=dtype), dense(name), tol, dtype)


def test_chebyshev_converges_with_the_order_and_takes_callables():
    def kernel(x, y):
        return np.exp(-cdist(x, y) / 0.3)

    errors = [
        error(chebyshev(SQUARE, kernel, order=p, tol=1e-12), dense("square")) for p in (2, 4, 8)
    ]
    assert errors[1] < errors[0] / 20
    assert errors[2] < errors[1] / 100


def test_a_low_order_is_not_taken_for_an_accurate_matrix():
    with pytest.warns(AccuracyWarning):
        h2dask.factorize(chebyshev(SQUARE, order=3, tol=1e-12))


def test_chebyshev_is_exact_for_polynomials():
    def kernel(x, y):
        return (1 + x @ y.T) ** 2

    A = chebyshev(SQUARE, kernel, order=3, tol=1e-12, nugget=0)
    assert error(A, kernel(SQUARE, SQUARE)) < 1e-13
    assert A.max_rank == 6


def test_the_order_grows_every_other_level_and_flat_axes_have_one_node():
    geometry = Geometry.of(POINTS["flat"], 32, 0.9)
    grids = Grids.of(geometry, KernelSource(geometry.tree.order, geometry.points, KERNEL), 4)
    sizes = [grids.sizes(grids.depth - up, np.array([0]))[0] for up in range(5)]
    assert sizes == [16, 16, 25, 25, 36]


def test_chebyshev_warns_if_no_order_is_enough():
    def kinked(x, y):
        return np.maximum(1 - cdist(x, y) / 0.3, 0)

    with pytest.warns(AccuracyWarning, match="Chebyshev interpolation of order 32 leaves"):
        chebyshev(POINTS["line"], kinked, tol=1e-10)


@pytest.mark.parametrize(
    "options, kind, words",
    [
        ({"order": 4}, ValueError, "belongs to"),
        ({"method": "chebyshev", "order": 0}, ValueError, "at least 1"),
        ({"method": "chebyshev", "order": 2.5}, TypeError, "whole number"),
        ({"method": "chebyshev", "order": 70}, ValueError, "lower `order`"),
    ],
)
def test_bad_orders(options, kind, words):
    with pytest.raises(kind, match=words):
        plain("square", **options)


@pytest.mark.parametrize("name, dtype", CASES)
def test_sketching_meets_the_tolerance(name, dtype):
    tol = TOLS[dtype]
    check(sketched(POINTS[name], dense(name), tol=tol, dtype=dtype), dense(name), tol, dtype)


def test_sketching_asks_for_linearly_many_entries_and_few_products():
    def cost(n):
        problem, counts = gallery.problem("laplace-2d", n), [0, 0]

        def entries(i, j):
            counts[0] += len(i) * len(j)
            return kernels.Laplace2D()(problem.points[i], problem.points[j]) + problem._diagonal * (
                i[:, None] == j
            )

        def matvec(x):
            counts[1] += x.shape[1]
            return problem.matvec(x)

        h2dask.from_entries(problem.points, entries, matvec=matvec, tol=1e-7, scheduler="sync")
        return counts

    small, large = cost(4096), cost(16384)
    assert large[0] < 4.5 * small[0]
    assert 0 < small[1] <= large[1] <= 64


def test_sketching_adds_samples_for_a_tighter_tolerance():
    def columns(tol):
        seen = []
        A = sketched(
            SQUARE,
            dense("square"),
            tol=tol,
            matvec=lambda x: seen.append(x.shape[1]) or dense("square") @ x,
        )
        assert error(A, dense("square")) <= 10 * tol
        return sum(seen)

    assert columns(1e-3) < columns(1e-11)


def test_sketching_checks_the_product_against_the_entries():
    matrix = dense("square")
    with pytest.raises(ValueError, match="not one matrix"):
        sketched(SQUARE, matrix, matvec=lambda x: matrix[::-1] @ x)
    with pytest.warns(AccuracyWarning, match="same diagonal"):
        sketched(SQUARE, matrix, matvec=lambda x: matrix @ x - NUGGET * x)
    with pytest.raises(ValueError, match="every column"):
        sketched(SQUARE, matrix, matvec=lambda x: matrix @ x[:, 0])
    with pytest.raises(TypeError, match="pass a function"):
        sketched(SQUARE, matrix, matvec=matrix)


def test_an_h2_matrix_can_be_the_product():
    A = sketched(SQUARE, dense("square"), matvec=plain("square", tol=1e-10), tol=1e-6)
    assert error(A, dense("square")) <= 1e-5


@pytest.mark.parametrize("dtype", TOLS)
@pytest.mark.parametrize("name", ["square", "cube", "repeats"])
def test_compress(name, dtype):
    A = plain(name, tol=1e-10, dtype=dtype)
    before, B = A @ np.ones(A.shape[0]), A.compress(1e-5)
    check(B, dense(name), 1e-5, dtype)
    assert error(B, dense(name)) > 1e-6
    assert B.max_rank < A.max_rank and B.nbytes < A.nbytes
    np.testing.assert_array_equal(A @ np.ones(A.shape[0]), before)


@pytest.mark.parametrize("dtype", TOLS)
@pytest.mark.parametrize("name, rank", [("square", 5), ("square", 40), ("cube", 1), ("clumps", 3)])
def test_update(name, rank, dtype):
    U, tol = np.random.default_rng(1).standard_normal((len(POINTS[name]), rank)), TOLS[dtype]
    B = plain(name, tol=tol, dtype=dtype).update(U.squeeze(), tol)
    check(B, dense(name) + U @ U.T, tol, dtype)


def test_an_update_inside_the_bases_adds_little_rank():
    A = plain("square", tol=1e-7).compress(1e-7)
    assert A.update(np.ones((len(SQUARE), 20)) / 10, 1e-7).max_rank <= A.max_rank + 2


def test_the_true_matrix_follows_updates_and_compression():
    U = np.random.default_rng(1).standard_normal((len(SQUARE), 3))
    matrix, A = dense("square") + U @ U.T, plain("square").update(U).compress(1e-4)
    U[:] = 0
    source, nugget, *_ = pickle.loads(pickle.dumps(A))._data.exact
    rows = np.arange(100)
    block = source.block(rows, rows) + np.diag(nugget[rows])
    np.testing.assert_allclose(
        block, matrix[np.ix_(source.order[rows], source.order[rows])], atol=1e-12
    )


def test_bad_updates():
    A = plain("line")
    with pytest.raises(ValueError, match=r"U has shape \(3, 701\)"):
        A.update(np.ones((3, 701)))
    with pytest.raises(TypeError, match="complex"):
        A.update(np.ones(701) * 1j)
    with pytest.raises(ValueError, match="not finite"):
        A.update(np.full(701, np.nan))


@pytest.mark.parametrize("n", [1, 2, 40])
def test_matrices_without_a_far_field(n):
    points, matrix, U = SQUARE[:n], dense("square")[:n, :n], np.ones((n, 2))
    for A in chebyshev(points), sketched(points, matrix):
        B = A.update(U).update(U[:, :0]).compress(None)
        np.testing.assert_allclose(B @ np.eye(n), matrix + U @ U.T, atol=1e-5)


def test_default_tolerances_give_accurate_solves():
    b, U = np.cos(np.arange(len(SQUARE))), np.sin(np.arange(len(SQUARE)))
    for A in chebyshev(SQUARE), sketched(SQUARE, dense("square")):
        x = h2dask.factorize(A.update(U)).solve(b)
        assert np.linalg.norm(dense("square") @ x + U * (U @ x) - b) < 1e-4 * np.linalg.norm(b)


def test_every_scheduler_gives_the_same_bits(client):
    problem = gallery.problem("covariance-2d", 1500)
    points, x = problem.points, np.random.default_rng(0).standard_normal((1500, 2))

    def entries(i, j):
        return kernels.Exponential(0.1)(points[i], points[j]) + 1e-2 * (i[:, None] == j)

    def job(**where):
        A = problem.build(**where)
        B = h2dask.from_entries(problem.points, entries, matvec=problem.matvec, tol=1e-4, **where)
        return [M @ x for M in (A, B, A.compress(1e-5, **where), A.update(x, 1e-7, **where))]

    expected = job(scheduler="synchronous")
    with dask.config.set(scheduler="threads", num_workers=5):
        np.testing.assert_equal(job(), expected)
    np.testing.assert_equal(job(scheduler=client), expected)
