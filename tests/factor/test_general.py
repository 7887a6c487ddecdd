"""Complex and nonsymmetric matrices, from every construction, against dense algebra."""

import pickle
from functools import cache

import numpy as np
import pytest
from hard_cases import dense, normal, residual, uniform
from numpy.linalg import LinAlgError
from scipy.sparse import csr_array
from scipy.sparse.linalg import gmres
from scipy.spatial.distance import cdist

import h2dask
from h2dask import AccuracyWarning
from h2dask._matrix.h2matrix import data_of

N = 1100
POINTS, B = uniform(N), normal(N, 2) + 1j * normal(2, N).T


def kernel_of(kind):
    """Defined inside, so that it reaches workers by value."""

    def kernel(X, Y):
        r = cdist(X, Y)
        values = np.exp((6j - 3) * r) if "complex" in kind else np.exp(-3 * r)
        return values * (1 + X[:, :1] - 2 * Y[:, 1]) if "nonsymmetric" in kind else values

    return kernel


KINDS = ["real nonsymmetric", "complex symmetric", "complex nonsymmetric"]
EVERY_KIND = pytest.mark.parametrize("kind", KINDS)
NUGGET = 3.0


@cache
def true(kind):
    matrix = dense(POINTS, kernel_of(kind), NUGGET)
    matrix.flags.writeable = False
    return matrix


def build(kind, construction="kernel", **options):
    matrix = true(kind)
    options |= {"symmetric": "nonsymmetric" not in kind, "leaf_size": 40}
    if construction in ("kernel", "on demand", "chebyshev"):
        options |= {"method": "chebyshev"} if construction == "chebyshev" else {}
        options |= {"store": False} if construction == "on demand" else {}
        return h2dask.from_kernel(POINTS, kernel_of(kind), nugget=NUGGET, **options)
    if construction == "products":
        options |= {"matvec": lambda X: matrix @ X, "rmatvec": lambda X: matrix.conj().T @ X}
    return h2dask.from_entries(POINTS, lambda i, j: matrix[np.ix_(i, j)], **options)


def orientations(matrix):
    return {"N": matrix, "T": matrix.T, "H": matrix.conj().T}


def assert_matches(A, matrix, within=1e-4, rtol=1e-11):
    F = h2dask.factorize(A)
    for (trans, oriented), operator in zip(
        orientations(matrix).items(), (A, A.T, A.H), strict=True
    ):
        assert residual(operator, B, oriented @ B) < within
        assert residual(oriented, F.solve(B, trans=trans), B) < within
        assert residual(oriented, F.solve(B, rtol, trans=trans), B) < rtol
    sign, value = np.linalg.slogdet(matrix)
    assert F.slogdet() == pytest.approx((sign, value), abs=1e-6 * N)
    return F


@pytest.mark.parametrize(
    "construction", ["kernel", "on demand", "entries", "products", "chebyshev"]
)
@EVERY_KIND
def test_matches_dense(kind, construction):
    A = build(kind, construction, **({"tol": 1e-8} if construction == "chebyshev" else {}))
    assert A.dtype == (np.complex128 if "complex" in kind else np.float64)
    assert A.max_rank > 0
    assert_matches(A, true(kind), rtol=1e-4 if construction == "chebyshev" else 1e-11)


@pytest.mark.parametrize("construction", ["kernel", "on demand", "products"])
@EVERY_KIND
def test_workers_give_the_same_bits(kind, construction, client):
    here, there = (build(kind, construction, scheduler=where) for where in ("sync", client))
    np.testing.assert_array_equal(there.H @ B, here.H @ B)
    solves = (h2dask.factorize(A).solve(B, trans="T") for A in (there, here))
    np.testing.assert_array_equal(*solves)


@pytest.mark.slow
@pytest.mark.parametrize("construction", ["kernel", "on demand", "products"])
@EVERY_KIND
def test_single_precision(kind, construction):
    A = build(kind, construction, tol=1e-6, dtype=np.float32)
    assert A.dtype == (np.complex64 if "complex" in kind else np.float32)
    assert residual(true(kind), h2dask.factorize(A, 1e-6).solve(B), B) < 2e-3
    F = h2dask.factorize(build(kind, tol=1e-12), 1e-6, dtype=np.float32)
    assert F.dtype == A.dtype
    assert residual(true(kind).T, F.solve(B, 1e-10, trans="T"), B) < 1e-8


@EVERY_KIND
def test_compress_and_update(kind):
    A, U = build(kind, tol=1e-11), B[::-1] if "complex" in kind else B.real
    smaller = A.compress(1e-6)
    assert smaller.max_rank < 0.7 * A.max_rank
    assert residual(smaller.T, B, true(kind).T @ B) < 1e-4
    assert_matches(A.update(U), true(kind) + U @ U.T, rtol=1e-4)


@EVERY_KIND
def test_whole_solves(kind, tune):
    for pairwise in False, True:
        tune(pairwise=pairwise)
        options = {"nugget": NUGGET, "rtol": 1e-9, "symmetric": "nonsymmetric" not in kind}
        for b in B, B.real[:, 0]:
            assert (
                residual(true(kind), h2dask.solve(POINTS, kernel_of(kind), b, **options), b) < 1e-9
            )


@EVERY_KIND
def test_estimates_operators_and_refusals(kind):
    F, matrix = h2dask.factorize(build(kind), 1e-4), true(kind)
    error = residual(matrix, F.solve(B), B)
    assert error / 3 < F.estimate_error() < 3 * error
    assert F.estimate_condition() == pytest.approx(np.linalg.cond(matrix), rel=0.3)
    np.testing.assert_array_equal(F.inverse.H @ B, F.solve(B, trans="H"))
    x, failed = gmres(matrix + 0j, B[:, 0], rtol=1e-10, M=F.inverse, restart=10, maxiter=2)
    assert not failed
    for use in (lambda: F.inertia), (lambda: F.sqrt), F.sample:
        with pytest.raises(LinAlgError, match="only a real symmetric matrix"):
            use()
    with pytest.raises(ValueError, match="trans"):
        F.solve(B, trans="C")


@pytest.mark.parametrize("construction", ["kernel", "on demand"])
@EVERY_KIND
def test_saving_and_pickling(kind, construction, tmp_path):
    F = h2dask.factorize(build(kind, construction))
    h2dask.save(F, tmp_path)
    for copy in h2dask.load(tmp_path), pickle.loads(pickle.dumps(F)):
        np.testing.assert_array_equal(copy.solve(B, trans="H"), F.solve(B, trans="H"))
        assert copy.slogdet() == F.slogdet()
        assert residual(true(kind), copy.solve(B, 1e-4), B) < 1e-4


@pytest.mark.parametrize("symmetric", [True, False])
def test_complex_blocks_with_complex_bases(symmetric):
    rng = np.random.default_rng(0)

    def random(*shape):
        return rng.standard_normal(shape) + 1j * rng.standard_normal(shape)

    bases, transfers = [random(9, 2) for _ in range(4)], {(2, i): random(2, 3) for i in range(4)}
    halves = [np.vstack([bases[i] @ transfers[2, i] for i in pair]) for pair in ((0, 1), (2, 3))]
    far, matrix = {(1, 0, 1): random(3, 3), (1, 1, 0): random(3, 3)}, random(36, 36)
    if symmetric:
        far[1, 1, 0], matrix = far[1, 0, 1].T, matrix + matrix.T
    matrix[:18, 18:] = halves[0] @ far[1, 0, 1] @ halves[1].T
    matrix[18:, :18] = halves[1] @ far[1, 1, 0] @ halves[0].T
    leaves = np.arange(36).reshape(4, 9)
    pairs = [(i, j) for i in range(4) for j in range(4) if i // 2 == j // 2]
    near = {(i, j): matrix[np.ix_(leaves[i], leaves[j])] for i, j in pairs}
    A = h2dask.from_blocks(leaves, bases, transfers, far, near, symmetric=symmetric)
    np.testing.assert_allclose(A @ np.eye(36), matrix, atol=1e-12)
    assert residual(matrix.T, h2dask.factorize(A).solve(B[:36], trans="T"), B[:36]) < 1e-9
    if not symmetric:
        with pytest.raises(ValueError, match="symmetric=False"):
            h2dask.from_blocks(leaves, bases, transfers, far, near)
        del far[1, 1, 0]
        with pytest.raises(ValueError, match=r"couplings\[1, 1, 0\] is missing"):
            h2dask.from_blocks(leaves, bases, transfers, far, near, symmetric=False)


@pytest.mark.parametrize("kind", KINDS[1:] + KINDS[:1])
def test_redundant_blocks_that_are_singular_pass_their_directions_on(kind):
    """Each point is tied to one a leaf or so away, and to nothing else that matters."""
    points, smooth = np.linspace(0, 1, 1024), kernel_of(kind)
    matrix = 1e-6 * smooth(*[np.c_[points, points]] * 2)
    matrix[np.arange(1024), np.arange(1024) ^ 64] += 1j if "complex" in kind else 1
    entries, b = lambda i, j: matrix[np.ix_(i, j)], B[:1024]
    A = h2dask.from_entries(points, entries, symmetric="nonsymmetric" not in kind, tol=1e-13)
    F = h2dask.factorize(A, 1e-13)
    assert residual(matrix, F.solve(b), b) < 1e-10
    assert F.slogdet() == pytest.approx(tuple(np.linalg.slogdet(matrix)), abs=1e-8)


@EVERY_KIND
def test_a_singular_matrix_is_named(kind):
    points = np.vstack([POINTS[:300], POINTS[:1]])
    matrix = kernel_of(kind)(points, points)
    A = h2dask.from_entries(points, lambda i, j: matrix[np.ix_(i, j)], symmetric="nons" not in kind)
    with pytest.raises(LinAlgError, match="singular"):
        h2dask.factorize(A)


def test_asymmetry_is_refused_with_the_way_out():
    hermitian = lambda X, Y: np.exp(-cdist(X, Y) + 1j * (X[:, :1] - Y[:, 0]))  # noqa: E731
    for kernel in kernel_of("real nonsymmetric"), hermitian:
        with pytest.raises(ValueError, match="symmetric=False"):
            h2dask.from_kernel(POINTS, kernel)
    with pytest.raises(TypeError, match="rmatvec"):
        h2dask.from_entries(POINTS, np.add.outer, matvec=abs, symmetric=False)
    matrix = true("complex nonsymmetric")
    with pytest.raises(ValueError, match="`rmatvec` and `entries` differ.*conjugate"):
        options = {"matvec": matrix.dot, "rmatvec": matrix.T.dot, "symmetric": False}
        h2dask.from_entries(POINTS, lambda i, j: matrix[np.ix_(i, j)], **options)


@pytest.mark.parametrize("construction", ["kernel", "on demand", "chebyshev"])
@pytest.mark.parametrize("kind", ["real symmetric", *KINDS])
def test_corrections_are_kept_wherever_they_fall(kind, construction):
    rng = np.random.default_rng(1)
    i, j = rng.integers(N, size=(2, 25))
    extra = csr_array((rng.standard_normal(27), (np.r_[i, 5, 5], np.r_[j, 5, 5])), (N, N))
    extra = extra if "nonsymmetric" in kind else extra + extra.T
    options = {"tol": 1e-8} if construction == "chebyshev" else {}
    A, matrix = build(kind, construction, correction=extra, **options), true(kind) + extra.toarray()
    assert residual(A.T, B, matrix.T @ B) < 1e-5
    assert residual(matrix, h2dask.factorize(A).solve(B), B) < 1e-4


@pytest.mark.parametrize(
    "correction, error, message",
    [
        (csr_array(([1.0], ([3], [900])), (N, N)), ValueError, r"correction\[.*symmetric=False"),
        (csr_array((N, 3)), ValueError, "shape"),
        (np.eye(N), TypeError, "csr_array"),
        (csr_array(([np.nan], ([3], [3])), (N, N)), ValueError, "finite"),
    ],
)
def test_bad_corrections(correction, error, message):
    with pytest.raises(error, match=message):
        build("real symmetric", correction=correction)


def test_a_complex_shift_of_a_built_in_kernel():
    kernel = h2dask.kernels.Exponential(0.2)
    assert_matches(h2dask.from_kernel(POINTS, kernel, nugget=0.1j), dense(POINTS, kernel, 0.1j))


def test_uneven_weights_are_balanced(tmp_path):
    weights = 10 ** np.random.default_rng(0).uniform(-1, 0, N)
    even = dense(POINTS, kernel_of("real symmetric"))
    matrix = even * weights + np.eye(N)
    A, like = (
        h2dask.from_entries(POINTS, lambda i, j, m=m: m[np.ix_(i, j)], symmetric=False, tol=1e-8)
        for m in (matrix, even + np.eye(N))
    )
    assert data_of(A).scaling is not None and A.max_rank < 1.3 * like.max_rank
    h2dask.save(assert_matches(A, matrix, rtol=1e-4), tmp_path)
    assert residual(matrix.T, h2dask.load(tmp_path).solve(B, trans="T"), B) < 1e-4
    assert_matches(A.update(B.real), matrix + B.real @ B.real.T, rtol=1e-4)
    options = {"matvec": matrix.dot, "rmatvec": matrix.T.dot, "symmetric": False}
    assert_matches(
        h2dask.from_entries(POINTS, lambda i, j: matrix[np.ix_(i, j)], **options), matrix
    )


@pytest.mark.parametrize("kind", ["real symmetric", "real nonsymmetric"])
def test_unknowns_in_different_units(kind, tmp_path):
    points, units = POINTS[:600].repeat(2, 0), np.tile([1, 1e4], 600)
    plain = np.kron(dense(POINTS[:600], kernel_of(kind)), [[2, 1], [1, 2]]) + 0.01 * np.eye(1200)
    matrix, b, symmetric = units[:, None] * plain * units, normal(1200), kind == "real symmetric"
    A = h2dask.from_entries(points, lambda i, j: matrix[np.ix_(i, j)], symmetric=symmetric)
    F = h2dask.factorize(A)
    h2dask.save(F, tmp_path)
    assert residual(matrix, F.solve(b), b) < 1e-4
    assert max(residual(A, F.solve(other), other) for other in normal(20, 1200)) < 1e-4
    assert residual(matrix.T, h2dask.load(tmp_path).solve(b, trans="T"), b) < 1e-4
    assert F.slogdet() == pytest.approx(tuple(np.linalg.slogdet(matrix)), abs=1e-3)
    assert residual(A.update(units), b, (matrix + np.outer(units, units)) @ b) < 1e-7
    if symmetric:
        np.testing.assert_allclose(F.sqrt @ (F.sqrt.T @ (b / units)) / units, plain @ b, atol=1e-4)


@pytest.mark.parametrize("relative", [True, False])
@pytest.mark.parametrize("kind", ["real symmetric", "complex nonsymmetric"])
def test_noisy_entries_stop_at_their_floor_and_say_so(kind, relative):
    n = 1600
    points, b, noise = uniform(n), normal(n), 1e-5 * normal(n, n)
    clean = dense(points, kernel_of(kind), 0.1)
    noisy = clean + (noise + noise.T) * (clean if relative else 1)
    options = {"symmetric": "nonsymmetric" not in kind}
    A = h2dask.from_entries(points, lambda i, j: noisy[np.ix_(i, j)], **options)
    assert A.max_rank <= h2dask.from_kernel(points, kernel_of(kind), nugget=0.1, **options).max_rank
    with pytest.warns(AccuracyWarning, match="residual of about.*entries are noisy") as caught:
        F = h2dask.factorize(A)
    said = float(str(caught[0].message).split("about ")[1].split(",")[0])
    assert said == pytest.approx(residual(noisy, F.inverse @ b, b), rel=0.6)
    with pytest.warns(AccuracyWarning, match="was asked for; the entries are noisy"):
        h2dask.from_entries(points, lambda i, j: noisy[np.ix_(i, j)], tol=1e-10, **options)
