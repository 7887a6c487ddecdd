"""Both ends of the spectrum, estimated from a few small blocks, and the threshold they imply."""

import numpy as np

from h2dask._batch.blocks import Array
from h2dask._matrix.data import Scales
from h2dask._matrix.source import Source
from h2dask._runtime.task import one_blas_thread
from h2dask._structure.tree import Tree

_SAMPLE = 192
_SPREAD = 12  # points that must share an eigenvector before it speaks for those not sampled
_LEAVES = 16
_MOST_ASYMMETRY = 1e-6  # relative; more than a callable in single precision makes


def _norm(source: Source, n: int, nugget: Array, rng: np.random.Generator) -> float:
    """‖A‖₂, erring low, from samples of ever shorter runs of the tree's order."""
    norm, length = 0.0, n
    while True:
        count = min(length, _SAMPLE)
        start = int(rng.integers(n - length + 1))
        chosen = start + rng.choice(length, count, replace=False)
        block = source.block(chosen, chosen)
        _check_symmetric(source, block, chosen)
        diagonal = block.diagonal() + nugget[chosen]
        block = block * ((length - 1) / max(count - 1, 1))
        np.fill_diagonal(block, diagonal)
        values, vectors = np.linalg.eigh(block)
        top = np.abs(values).argmax()
        if count == length or 1 / (vectors[:, top] ** 4).sum() > _SPREAD:
            return max(norm, abs(values[top]), np.abs(diagonal).max())
        norm, length = max(norm, np.abs(diagonal).max()), max(length // 8, _SAMPLE)


def _check_symmetric(source: Source, block: Array, chosen: Array) -> None:
    difference = np.abs(block - block.T)
    if difference.max() > _MOST_ASYMMETRY * np.abs(block).max():
        p, q = np.unravel_index(difference.argmax(), block.shape)
        i, j = source.order[chosen[[q, p]]]
        raise ValueError(
            f"{source.name} is not symmetric: it gives {block[p, q]:.9g} for points {i} and {j}, "
            f"but {block[q, p]:.9g} the other way round. h2dask handles symmetric matrices only; "
            "symmetrize it, for instance by splitting quadrature weights over both sides"
        )


def estimate_scales(source: Source, tree: Tree, nugget: Array, *, semidefinite: bool) -> Scales:
    """`nugget` is in the tree's order; `semidefinite` says that the source is known to be."""
    rng, offsets = np.random.default_rng(0), tree.leaf_offsets
    leaves = np.unique(np.linspace(0, len(offsets) - 2, _LEAVES).astype(int))
    spectra = []
    with one_blas_thread:
        norm = _norm(source, tree.size, nugget, rng)
        for leaf in leaves:
            points = np.arange(offsets[leaf], offsets[leaf + 1])[:_SAMPLE]
            block = source.block(points, points)
            _check_symmetric(source, block, points)
            spectra.append(np.linalg.eigvalsh(block + np.diag(nugget[points])))
    values = np.concatenate(spectra)
    least, norm = float(np.abs(values).min()), float(max(norm, np.abs(values).max()))
    if values.min() < 0 < values.max():
        return Scales(norm, least / 1000)  # eigenvalues cross zero, so nothing bounds them
    # A leaf's least eigenvalue bounds A's from above, and the nugget from below.
    smallest = max(least / 10, min(float(nugget.min()), least) if semidefinite else 0.0)
    if semidefinite and nugget.min() >= 0:
        return Scales(norm, smallest, True)
    return Scales(norm, smallest, None if values.min() > 0 else False)
