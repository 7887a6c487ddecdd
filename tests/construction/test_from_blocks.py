"""H² matrices made by other code, with bases that are neither orthonormal nor independent."""

import copy

import numpy as np
import pytest

import h2dask

DEPTH = 4


def foreign(reach=1, shift=400.0, empty=(), sizes=(10, 30)):
    """Random blocks on a chain of clusters, which are near if at most `reach` apart, and the
    dense matrix that they stand for."""
    rng = np.random.default_rng(0)
    counts = rng.integers(*sizes, 1 << DEPTH)
    counts[list(empty)] = 0
    n = counts.sum()
    leaves = np.split(rng.permutation(n), counts.cumsum()[:-1])
    bases = [rng.standard_normal((count, rng.integers(2, 7))) for count in counts]
    bases[1][:, 1] = bases[1][:, 0]
    transfers, couplings, dense = {}, {}, {}
    matrix, indices, expanded = np.zeros((n, n)), leaves, bases
    for level in range(DEPTH, 0, -1):
        for i, j in zip(*np.triu_indices(1 << level), strict=True):
            if j - i > reach and j // 2 - i // 2 <= reach:
                couplings[level, i, j] = rng.standard_normal(
                    (expanded[i].shape[1], expanded[j].shape[1])
                )
                block = expanded[i] @ couplings[level, i, j] @ expanded[j].T
            elif j - i <= reach and level == DEPTH:
                block = rng.standard_normal((counts[i], counts[j]))
                block = dense[i, j] = (
                    block + block.T + shift * np.eye(len(block)) if i == j else block
                )
            else:
                continue
            matrix[np.ix_(indices[i], indices[j])] = block
            matrix[np.ix_(indices[j], indices[i])] = block.T
        if level > 1 + reach:
            for i, basis in enumerate(expanded):
                transfers[level, i] = rng.standard_normal((basis.shape[1], 3 + i // 2 % 3)) / 3
            halves = [basis @ transfers[level, i] for i, basis in enumerate(expanded)]
            expanded = [np.vstack(halves[i : i + 2]) for i in range(0, len(halves), 2)]
            indices = [np.concatenate(indices[i : i + 2]) for i in range(0, len(halves), 2)]
    parts = {"leaves": leaves, "bases": bases, "transfers": transfers, "couplings": couplings}
    return {**parts, "dense": dense}, matrix


@pytest.mark.parametrize("dtype, tol", [(np.float64, 1e-12), (np.float32, 1e-6)])
@pytest.mark.parametrize(
    "shape",
    [{}, {"reach": 0}, {"shift": 0}, {"empty": (0, 6, 7, 15)}, {"sizes": (1, 5)}],
    ids=["strong", "weak", "indefinite", "empty leaves", "more columns than rows"],
)
def test_it_multiplies_and_factors_like_the_dense_matrix(shape, dtype, tol):
    blocks, matrix = foreign(**shape)
    untouched, values = copy.deepcopy(blocks), np.linalg.eigvalsh(matrix)
    A, norm, b = h2dask.from_blocks(**blocks, dtype=dtype), abs(values).max(), np.ones(len(matrix))
    np.testing.assert_equal(blocks, untouched)
    assert A.dtype == dtype
    assert np.linalg.norm(A @ np.eye(len(matrix)) - matrix, 2) <= tol * norm
    assert 0.7 * norm < A._data.scales.norm < 1.001 * norm
    F = h2dask.factorize(A, tol)
    x = F.solve(b)
    assert np.linalg.norm(matrix @ x - b) <= 30 * tol * norm * np.linalg.norm(x)
    assert F.inertia == ((values > 0).sum(), (values < 0).sum())


def test_defaults_either_triangle_and_a_cluster(client):
    blocks, matrix = foreign()
    blocks["couplings"] = {(at, j, i): s.T for (at, i, j), s in blocks["couplings"].items()}
    blocks["dense"] |= {(j, i): d.T for (i, j), d in blocks["dense"].items()}
    A, b = h2dask.from_blocks(**blocks, scheduler=client), np.ones(len(matrix))
    x = h2dask.factorize(A.update(b).compress(None)).solve(b)
    assert np.linalg.norm(matrix @ x + b * x.sum() - b) < 1e-4 * np.linalg.norm(b)


def test_one_dense_block():
    A = h2dask.from_blocks([[1, 0]], [np.empty((2, 0))], {}, {}, {(0, 0): [[2, 1], [1, 4]]})
    np.testing.assert_allclose(h2dask.factorize(A).solve([5, 3]), [1, 1])


GONE = object()


@pytest.mark.parametrize(
    "part, key, change, words",
    [
        ("leaves", 15, GONE, "15 leaves"),
        ("leaves", 3, lambda x: x * 0 + x[0], r"leaves\[3\] has the index"),
        ("leaves", 3, lambda x: x + 1000, r"leaves\[3\] has the index"),
        ("leaves", 3, lambda x: x / 1, r"leaves\[3\] must be"),
        ("bases", 15, GONE, "list of 16 arrays"),
        ("bases", 2, lambda x: x[1:], r"bases\[2\] has shape"),
        ("bases", 2, lambda x: x * np.nan, r"bases\[2\]\[0, 0\] is nan"),
        ("transfers", (4, 5), lambda x: x[1:], r"transfers\[4, 5\] has shape"),
        ("transfers", (4, 5), lambda x: x[:, 1:], r"transfers\[4, 5\] has shape"),
        ("transfers", (4, 5), GONE, r"transfers\[4, 5\] is missing"),
        ("transfers", (5, 0), lambda _: [[1]], r"transfers\[5, 0\] is outside the tree"),
        ("couplings", (3, 0, 2), lambda x: x[1:], r"couplings\[3, 0, 2\] has shape"),
        ("couplings", (3, 0, 2), GONE, r"dense\[0, 4\] is missing"),
        ("couplings", (3, 2, 0), lambda _: np.ones((5, 3)), r"couplings\[3, 0, 2\] differs"),
        ("couplings", (3, 0, 6), lambda _: np.ones((3, 3)), r"couplings\[3, 0, 6\] .* inside"),
        ("couplings", (3, 0, 0), lambda _: np.ones((3, 3)), r"couplings\[3, 0, 0\] is on the"),
        ("couplings", (0, 2), lambda _: [[1]], r"the key \(0, 2\)"),
        ("dense", (2, 2), np.triu, r"dense\[2, 2\] differs"),
        ("dense", (2, 3), lambda x: x[1:], r"dense\[2, 3\] has shape"),
        ("dense", (2, 3), GONE, r"dense\[2, 3\] is missing"),
    ],
)
def test_errors_name_the_block(part, key, change, words):
    blocks, _ = foreign()
    changed = blocks[part]
    if change is GONE:
        del changed[key]
    else:
        changed[key] = change(changed.get(key) if isinstance(changed, dict) else changed[key])
    with pytest.raises((TypeError, ValueError), match=words):
        h2dask.from_blocks(**blocks)
