"""Each compiled block operation against a naive NumPy twin."""

import pickle
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from h2dask._batch import linalg, lowrank, mat, products
from h2dask._batch.blocks import Blocks, block_ids, runs
from h2dask._batch.table import Writer, emit, find, get, join_members, table
from h2dask._batch.workspace import Phase, Workspace, begin, lap, take
from h2dask._native.intrinsics import pointer
from h2dask._native.jit import compiled

(NN, TN, NT, ADD, ADD_T, GRAM, CHOLESKY, DIVIDE, DIVIDE_T) = range(9)
(PIVOTED, QR, TRIANGLE, EIGH, SVD, SCHMIDT, FOLD, JOIN, FIND, HUGE) = range(9, 19)

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=25)
sizes, some = st.integers(0, 40), st.integers(1, 40)
precisions = st.sampled_from([np.float64, np.float32])


@compiled
def _apply(state, like, operation, slots, writer):
    """Run one operation on blocks 0, 1 and 2, which it may overwrite, and emit any new block."""
    work, blocks = begin(state, like), pointer(slots)
    a, b, c = get(work, blocks, 0, 0), find(work, blocks, 1, 0), find(work, blocks, 2, 0)
    order, new = take(work, work.state, 100), mat.scratch(work, 0, 0)
    if operation == NN:
        linalg.gemm(work, -2.0, a, b, 1.0, c)
    elif operation == TN:
        linalg.gemm_tn(work, -2.0, a, b, 0.0, c)
    elif operation == NT:
        linalg.gemm_nt(work, -2.0, a, b, 1.0, c)
    elif operation == ADD:
        mat.add(work, a, mat.window(b, 1, 2, b.rows - 1, b.cols - 2))
    elif operation == ADD_T:
        mat.add_transposed(work, a, mat.window(b, 1, 2, b.rows - 1, b.cols - 2))
    elif operation == GRAM:
        new = linalg.gram(work, mat.transposed(work, a))
    elif operation == CHOLESKY:
        new = a if linalg.cholesky(work, a) else new
    elif operation in (DIVIDE, DIVIDE_T):
        linalg.divide_right(work, a, b, operation == DIVIDE_T)
    elif operation == PIVOTED:
        lower = linalg.pivoted_cholesky(work, a, 1.0 * b.start[0], order)
        new = lowrank.unpermuted(work, lower, order)
    elif operation == QR:
        linalg.qr(work, a, b, c)
    elif operation == TRIANGLE:
        new = linalg.triangular_factor(work, a)
    elif operation == EIGH:
        linalg.eigh(work, a, b.start)
    elif operation == SVD:
        new = linalg.left_singular(work, a, b.start)
    elif operation == SCHMIDT:
        lower = lowrank.pivoted_gram_schmidt(work, a, 1.0 * b.start[0], order)
        new = lowrank.unpermuted(work, lower, order)
    elif operation == FOLD:
        lowrank.fold(work, a, b, 0, 7, c)
    elif operation == JOIN:
        new = join_members(work, blocks, 0, 2, a.rows, a.cols + b.cols)
    elif operation == FIND:
        new = get(work, blocks, int(a.start[0]), int(a.start[1]))
    else:
        new = mat.window(mat.scratch(work, 1000, 1000), 0, 0, 0, 0)
    mat.copy(work, new, emit(work.real, pointer(writer), 0, 0, new.rows, new.cols))
    lap(work, Phase.MULTIPLY.value)


def run(operation, dtype, *operands, more=None, workspace=None):
    """The operands afterwards, and then the new block."""
    batches = [Blocks.of({(i, 0): x for i, x in enumerate(operands)}, dtype), *(more or [])]

    def task(workspace):
        writer = Writer(1, 10_000, dtype)
        workspace.call(_apply, dtype, operation, table(batches, dtype), writer.state)
        return writer.finish()

    new = (workspace or Workspace(1 << 22)).attempt(task)
    return [block for batch in (batches[0], new) for _, block in batch.items()]


def normal(*shape):
    return np.random.default_rng(shape).standard_normal(shape)


def assert_close(actual, expected, dtype):
    scale = np.abs(expected).max(initial=1)
    np.testing.assert_allclose(actual, expected, rtol=0, atol=300 * np.finfo(dtype).eps * scale)


@seeded
@given(st.one_of(st.just(1), sizes), sizes, sizes, precisions)
def test_products(m, n, k, dtype):
    a, b, c = normal(m, k), normal(k, n) + 1, normal(m, n) - 1
    assert_close(run(NN, dtype, a, b, c)[2], c - 2 * a @ b, dtype)
    assert_close(run(TN, dtype, a.T, b, c * np.nan)[2], -2 * a @ b, dtype)
    assert_close(run(NT, dtype, a, b.T, c)[2], c - 2 * a @ b, dtype)
    if m and k:
        assert_close(run(GRAM, dtype, a)[-1], a @ a.T, dtype)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_products_of_every_height_and_width_of_the_last_tile(dtype):
    for m, k in [*((m, 5) for m in range(1, 140)), (100, 1200)]:  # the last outgrows the cache
        a, b, c = normal(m, k), normal(k, 1 + m % 13), normal(m, 1 + m % 13)
        assert_close(run(NN, dtype, a, b, c)[2], c - 2 * a @ b, dtype)
        assert_close(run(NT, dtype, a, b.T, c)[2], c - 2 * a @ b, dtype)
        assert_close(run(GRAM, dtype, a[:100])[-1], a[:100] @ a[:100].T, dtype)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(("m", "k"), [(1, 1), (9, 9), (33, 6), (70, 31), (200, 171), (280, 260)])
def test_qr_of_graded_repeated_and_zero_columns(m, k, dtype):
    a = normal(m, k) * np.logspace(0, -12, k)
    a[:, k // 2], a[:, k // 3] = a[:, 0], 0
    _, q, r = run(QR, dtype, a, np.empty((m, m)), np.full((k, k), np.nan))[:3]
    assert_close(q.T @ q, np.eye(m), dtype)
    sizes = np.linalg.norm(a, axis=0) + 1e-30
    assert_close(q[:, :k] @ r / sizes, a / sizes, dtype)
    assert not np.tril(r, -1).any()


def test_a_product_whose_loading_was_interrupted_is_loaded_by_the_next_call(monkeypatch):
    a, b = normal(9, 4), normal(4, 5)
    products._words[: len(products._NUMBERS)] = 0
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(products, "_entry", mock.Mock(side_effect=KeyboardInterrupt))
        run(NN, np.float64, a, b, np.zeros((9, 5)))
    for dtype in np.float32, np.float64:
        assert_close(run(NN, dtype, a, b, np.zeros((9, 5)))[2], -2 * a @ b, dtype)


def test_a_product_of_unequal_shapes_is_refused():
    with pytest.raises(IndexError, match="shapes"):
        run(NN, np.float64, normal(2, 3), normal(4, 2), normal(2, 2))


@seeded
@given(sizes, sizes, st.integers(0, 2), precisions)
def test_sums_touch_only_their_corner(m, n, spare, dtype):
    a, b = normal(m, n), normal(m + 1 + spare, n + 2 + spare)
    expected = b.copy()
    expected[1 : 1 + m, 2 : 2 + n] += a
    assert_close(run(ADD, dtype, a, b)[1], expected, dtype)
    assert_close(run(ADD_T, dtype, a.T, b)[1], expected, dtype)
    assert_close(run(JOIN, dtype, a, normal(m, spare))[-1], np.c_[a, normal(m, spare)], dtype)


@seeded
@given(some, some, precisions)
def test_cholesky_and_triangular_solves(m, n, dtype):
    definite = normal(n, n) @ normal(n, n).T + n * np.eye(n)
    lower, b = np.linalg.cholesky(definite), normal(m, n)
    assert_close(np.tril(run(CHOLESKY, dtype, definite)[-1]), lower, dtype)
    assert run(CHOLESKY, dtype, -definite)[-1].size == 0
    assert_close(run(DIVIDE, dtype, b, lower)[0], b @ np.linalg.inv(lower), dtype)
    assert_close(run(DIVIDE_T, dtype, b, lower)[0], b @ np.linalg.inv(lower).T, dtype)


@seeded
@given(some, some, precisions)
def test_orthogonal_decompositions(m, n, dtype):
    a, k = normal(m, n), min(m, n)
    _, q, r, _ = run(QR, dtype, a[:, :k], np.zeros((m, m)), np.zeros((k, k)))
    assert_close(q.T @ q, np.eye(m), dtype)
    assert_close(q[:, :k] @ np.triu(r), a[:, :k], dtype)
    r = run(TRIANGLE, dtype, a)[-1]
    assert_close(r.T @ r, a.T @ a, dtype)
    _, values, u = run(SVD, dtype, a, np.zeros((k, 1)))
    assert_close(values[:, 0], np.linalg.svdvals(a), dtype)
    assert_close(u * values.T**2 @ u.T, a @ a.T, dtype)
    vectors, values, _ = run(EIGH, dtype, a @ a.T - 1, np.zeros((m, 1)))
    assert_close(values[:, 0], np.linalg.eigvalsh(a @ a.T - 1), dtype)
    assert_close(vectors * values.T @ vectors.T, a @ a.T - 1, dtype)


@seeded
@given(st.integers(12, 40), st.integers(0, 6), precisions)
def test_pivoting_finds_the_rank(n, rank, dtype):
    a, small = normal(50, rank) @ normal(rank, n), np.array([[0.01]])
    for lower in (run(PIVOTED, dtype, a.T @ a, small)[-1], run(SCHMIDT, dtype, a, small)[-1]):
        assert lower.shape == (n, rank)
        assert_close(lower @ lower.T, a.T @ a, dtype)


def test_a_sketch_has_four_signs_for_each_column():
    def fold(a, weights):
        return run(FOLD, np.float64, a, weights, np.zeros((len(a), 32)))[2]

    signs = fold(np.eye(60), np.ones((60, 1)))
    assert (np.abs(signs).reshape(60, 4, 8).sum(axis=2) == 0.5).all()
    assert abs(np.sign(signs).sum()) < 60
    assert len(np.unique(signs, axis=0)) == 60
    a, weights = normal(37, 60), normal(60, 1)
    assert_close(fold(a, weights), a * weights.T @ signs, np.float64)


shapes = st.dictionaries(
    st.tuples(st.integers(3, 12), st.integers(0, 12)),
    st.tuples(st.integers(0, 5), st.integers(0, 5)),
    min_size=1,
)


@seeded
@given(shapes)
def test_a_table_finds_every_block_of_its_batches(shapes):
    blocks = {key: normal(*shape) + sum(key) for key, shape in shapes.items()}
    whole = pickle.loads(pickle.dumps(Blocks.of(blocks, np.float64)))
    halves = [whole.select(whole.i % 2 == parity) for parity in (0, 1)]
    assert whole.data.size == sum(block.size for block in blocks.values())
    for key, block in blocks.items():
        np.testing.assert_array_equal(
            run(FIND, np.float64, np.array([key]), more=halves)[-1], block
        )
    with pytest.raises(LookupError):
        run(FIND, np.float64, np.array([[key[0], 13]]), more=halves)


def test_unaligned_buffers_are_realigned():
    data = np.frombuffer(b"x" + np.arange(6.0).tobytes(), np.float64, offset=1)
    batch = Blocks.over(data, block_ids([0]), 2, 3)
    assert not data.flags.aligned and batch.data.flags.aligned
    assert batch.data.tolist() == data.tolist()


def test_runs():
    assert runs(np.array([5, 0, 2]), np.array([2, 0, 3])).tolist() == [5, 6, 2, 3, 4]


def test_the_workspace_grows_and_meters():
    workspace = Workspace(1 << 12)
    assert run(HUGE, np.float64, normal(1, 1), workspace=workspace)[-1].size == 0
    run(NN, np.float64, normal(3, 4), normal(4, 5), normal(3, 5), workspace=workspace)
    assert workspace.meter[Phase.MULTIPLY, 1:].tolist() == [2 * 3 * 4 * 5, 8 * (12 + 20 + 15)]


@compiled
def _complex_products(state, like, a, b, out):
    work, (k, m), n = begin(state, like), a.shape, len(b)
    left, right = mat.block_in(a, 0, m, k), mat.block_in(b, 0, k, n)
    linalg.gemm(work, 2.0, left, right, 0.0, mat.block_in(out, 0, m, n))
    linalg.gemm_nt(work, -1.0, left, mat.transposed(work, right), 1.0, mat.block_in(out, 0, m, n))
    linalg.gemm_tn(work, 1.0, mat.transposed(work, left), right, 1.0, mat.block_in(out, 0, m, n))


def test_complex_products():
    for m, k, n in (1, 3, 2), (2, 2, 2), (3, 7, 5), (17, 40, 13), (70, 600, 9):
        a, b = (normal(rows, 2 * k).view(complex) for rows in (m, n))
        out = np.full((n, m), np.nan, complex)
        Workspace().call(_complex_products, complex, a.T.copy(), b, out)
        assert_close(out, 2 * b @ a.T, complex)
