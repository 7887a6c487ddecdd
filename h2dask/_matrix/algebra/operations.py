"""Compression and the low-rank update, from one matrix to another."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from h2dask._batch.blocks import Array, Blocks, real_dtype
from h2dask._entries.source import Source
from h2dask._matrix.algebra.couplings import Kind, add_products
from h2dask._matrix.algebra.graph import FarPart, Rebasing, Update, orthonormal_ranks
from h2dask._matrix.data import H2Data
from h2dask._matrix.matvec import matvec
from h2dask._matrix.stored import stored
from h2dask._matrix.wiring import around, recast, stage_of
from h2dask._policy.thresholds import BUILD_RATIO
from h2dask._profile.records import Stage
from h2dask._runtime.engine import Engine
from h2dask._runtime.field import Shard
from h2dask._runtime.graph import Graph
from h2dask._runtime.task import one_blas_thread
from h2dask._vectors.columns import Operator
from h2dask._vectors.graphs import give

_KRYLOV_STEPS = 4


@dataclass(frozen=True, eq=False)
class UpdatedSource(Source):
    """Another source plus U Uᵀ."""

    base: Source
    factor: Array  # U, in the tree's order

    @classmethod
    def of(cls, base: Source, factor: Array) -> "UpdatedSource":
        return cls(
            base.order,
            base,
            factor,
            symmetric=base.symmetric,
            is_complex=base.is_complex,
            balance=base.balance,
            scale=base.scale,
            correction=base.correction,
        )

    @property
    def name(self) -> str:
        return self.base.name

    @property
    def is_smooth(self) -> bool:
        return self.base.is_smooth

    def _call(self, rows: Array, cols: Array) -> Any:
        return self.base.by_python(rows, cols) + self.factor[rows] @ self.factor[cols].T

    @cached_property
    def _plain(self) -> Source:
        return replace(self.base, balance=None, scale=None, correction=None)

    def _unscaled(self, rows: Array, cols: Array, side: int) -> Array:
        return self._plain.block(rows, cols, side) + self.factor[rows] @ self.factor[cols].T


def spectral_norm(apply: Operator, n: int) -> float:
    """‖A‖₂, erring low, from a few products with pairs of vectors."""
    block = np.column_stack([np.ones(n), np.random.default_rng(0).standard_normal(n)])
    basis, images = np.empty((n, 0)), np.empty((n, 0))
    with one_blas_thread:
        for _ in range(min(_KRYLOV_STEPS, (n + 1) // 2)):
            fresh = np.linalg.qr(np.hstack([basis, block]))[0][:, basis.shape[1] :]
            block = apply(fresh)
            basis, images = np.hstack([basis, fresh]), np.hstack([images, block])
        return float(np.linalg.norm(images, 2))


def _real_form(left: Array, right: Array) -> tuple[Array, Array]:
    """A real X and a C with X C Xᵀ = left rightᵀ."""
    core: Array = np.eye(left.shape[1])
    columns = left
    if right is not left:
        columns, core = np.hstack([left, right]), np.kron([[0, 1], [0, 0]], core)
    if np.iscomplexobj(columns):
        return np.hstack([columns.real, columns.imag]), np.kron([[1, 1j], [1j, -1]], core)
    return columns, core


def _derived(new: H2Data, old: H2Data) -> H2Data:
    """The new matrix, with the old one's runs, scaling and exact operator."""
    return replace(new, exact=old.exact, singular=old.singular, scaling=old.scaling)


def compress(data: H2Data, threshold: float, engine: Engine) -> H2Data:
    """The matrix without the singular values below `threshold`."""
    graph, data = Graph("compress", engine), stored(data, engine)
    assert data.near is not None
    rebasing = Rebasing(graph, data.partition, data.ranks, Kind(data.dtype, data.sides))
    far = rebasing.compress(FarPart(data.bases, data.couplings), threshold, data.dtype)
    near = recast(graph, Stage("near", data.partition.tree.depth), data.near, "blocks", data.dtype)
    threshold = max(data.threshold, threshold)
    return _derived(rebasing.finish(near, far, data.dtype, data.scales, threshold), data)


def update(data: H2Data, factor: Array, tol: float | None, engine: Engine) -> H2Data:
    """A + U Uᵀ, for an (n, r) `factor` in double precision and the caller's order."""
    data, left, right = stored(data, engine), factor, factor
    if data.scaling is not None:
        left = factor * data.scaling[0, :, None]
        right = left if data.sides == 1 else factor * data.scaling[1, :, None]
    columns, core = _real_form(left, right)
    partition, dtype, old_near = data.partition, data.dtype, data.near
    tree, upper, kind = partition.tree, partition.near[-1].upper(), Kind(dtype, data.sides)
    assert old_near is not None

    def apply(x: Array) -> Array:
        return matvec(data, x.astype(dtype), engine) + left @ (right.T @ x)

    scales = data.scales._replace(norm=spectral_norm(apply, tree.size))
    threshold = scales.threshold(tol, BUILD_RATIO, dtype)

    graph, shards, rank = Graph("update", engine), old_near.shards(), len(core)
    factors = give(graph, tree, columns.astype(real_dtype(dtype), copy=False), shards)
    cores = [Blocks.of({(0, 0): np.hstack([core, core.T][: data.sides])}, dtype)]
    sizes = {level: ranks + rank for level, ranks in data.ranks.items()}
    old, change = FarPart(data.bases, data.couplings), Update(factors, rank, cores)
    wide = Rebasing(graph, partition, sizes, kind).orthogonalize(old, dtype, change)
    rebasing = Rebasing(graph, partition, orthonormal_ranks(partition, sizes), kind)
    far = rebasing.compress(wide, threshold, dtype)

    def inputs(shard: Shard) -> dict[str, Any]:
        known = graph.read(factors, "vectors", shard, around(upper, shard))
        return {"near": graph.read(old_near, "blocks", shard), "factors": known}

    stage = Stage("near", tree.depth)
    near = stage_of(graph, stage, shards, add_products, inputs, core=cores, kind=kind)
    if (exact := data.exact) is not None:
        exact = exact._replace(source=UpdatedSource.of(exact.source, factor[tree.order]))
    updated = rebasing.finish(near, far, dtype, scales, max(data.threshold, threshold))
    return replace(_derived(updated, data), exact=exact, singular=None)
