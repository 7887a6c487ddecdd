"""Compression and the low-rank update, from one matrix to another."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from h2dask._batch.blocks import Array
from h2dask._batch.workspace import Phase, Workspace
from h2dask._matrix.algebra.couplings import add_products
from h2dask._matrix.algebra.graph import FarPart, Rebasing, around, each_shard, orthonormal_ranks
from h2dask._matrix.data import BUILD_SHARE, H2Data
from h2dask._matrix.finish import finish_matrix, recast
from h2dask._matrix.matvec import matvec
from h2dask._matrix.source import Request, Source
from h2dask._matrix.stages import stored
from h2dask._matrix.vectors import give_vectors
from h2dask._runtime.engine import Engine
from h2dask._runtime.field import Shard
from h2dask._runtime.graph import Graph
from h2dask._runtime.records import Stage
from h2dask._runtime.task import one_blas_thread

_KRYLOV_STEPS = 4


@dataclass(frozen=True, eq=False)
class UpdatedSource(Source):
    """Another source plus U Uᵀ."""

    base: Source
    factor: Array  # U, in the tree's order

    @property
    def name(self) -> str:
        return self.base.name

    @property
    def kernel(self) -> Any:
        """What `Truth` looks at to tell whether this source can be pickled."""
        return getattr(self.base, "kernel", None)

    def _call(self, rows: Array, cols: Array) -> Any:
        return self.base._checked(rows, cols) + self.factor[rows] @ self.factor[cols].T

    def fill(self, workspace: Workspace, request: Request, out: Array) -> None:
        self.base.fill(workspace, request, out)
        offsets = request.offsets
        with workspace.phase(Phase.EVALUATE, flops=2 * self.factor.shape[1] * offsets[-1]):
            for job in np.flatnonzero(np.diff(offsets)).tolist():
                rows, cols = request.job(job)
                product = self.factor[cols] @ self.factor[rows].T
                out[offsets[job] : offsets[job + 1]] += product.ravel()


def spectral_norm(apply: Callable[[Array], Array], n: int) -> float:
    """‖A‖₂ of a symmetric matrix, erring low, from a few products with pairs of vectors."""
    block = np.column_stack([np.ones(n), np.random.default_rng(0).standard_normal(n)])
    basis, images = np.empty((n, 0)), np.empty((n, 0))
    with one_blas_thread:
        for _ in range(min(_KRYLOV_STEPS, (n + 1) // 2)):
            fresh = np.linalg.qr(np.hstack([basis, block]))[0][:, basis.shape[1] :]
            block = apply(fresh)
            basis, images = np.hstack([basis, fresh]), np.hstack([images, block])
        return float(np.linalg.norm(images, 2))


def _finish(graph: Graph, like: H2Data, far: FarPart) -> H2Data:
    """Run the graph, for a matrix that is `like` in all but its far part and its runs."""
    data = finish_matrix(
        graph,
        like.partition,
        near=like.near,
        bases=far.bases,
        couplings=far.couplings,
        dtype=like.dtype,
        scales=like.scales,
        threshold=like.threshold,
    )
    return replace(data, runs=(*like.runs, *data.runs), truth=like.truth, singular=like.singular)


def compress(data: H2Data, threshold: float, engine: Engine) -> H2Data:
    """The matrix without the singular values below `threshold`."""
    graph, data = Graph("compress", engine), stored(data, engine)
    assert data.near is not None
    rebasing = Rebasing(graph, data.partition, data.ranks, data.dtype)
    far = rebasing.compress(FarPart(data.bases, data.couplings), threshold, data.dtype)
    near = recast(graph, Stage("near", data.partition.tree.depth), data.near, "blocks", data.dtype)
    return _finish(graph, replace(data, near=near, threshold=max(data.threshold, threshold)), far)


def update(data: H2Data, factor: Array, tol: float | None, engine: Engine) -> H2Data:
    """A + U Uᵀ, for an (n, r) `factor` of doubles in the caller's order."""
    data = stored(data, engine)
    partition, dtype, added, old_near = data.partition, data.dtype, factor.shape[1], data.near
    assert old_near is not None
    tree, upper = partition.tree, partition.near[-1].upper()

    def apply(x: Array) -> Array:
        return matvec(data, x.astype(dtype), engine) + factor @ (factor.T @ x)

    scales = data.scales._replace(norm=spectral_norm(apply, tree.size))
    threshold = scales.threshold(tol, BUILD_SHARE, dtype)

    graph, shards = Graph("update", engine), old_near.shards()
    factors = give_vectors(graph, tree, factor.astype(dtype, copy=False), shards)
    sizes = {level: ranks + added for level, ranks in data.ranks.items()}
    old = FarPart(data.bases, data.couplings)
    wide = Rebasing(graph, partition, sizes, dtype).orthogonalize(old, dtype, factors, added)
    rebasing = Rebasing(graph, partition, orthonormal_ranks(partition, sizes), dtype)
    far = rebasing.compress(wide, threshold, dtype)

    def near_task(shard: Shard) -> tuple:
        known = graph.read(factors, "vectors", shard, around(upper, shard))
        return add_products, graph.read(old_near, "blocks", shard), known

    near, truth = each_shard(graph, Stage("near", tree.depth), shards, near_task), data.truth
    if truth is not None:
        truth = truth._replace(source=UpdatedSource(tree.order, truth.source, factor[tree.order]))
    threshold = max(data.threshold, threshold)
    like = replace(data, near=near, scales=scales, threshold=threshold, truth=truth, singular=None)
    return _finish(graph, like, far)
