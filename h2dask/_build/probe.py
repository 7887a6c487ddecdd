"""Ranks and noise before any build, from the singular values of a few sampled far blocks.

Tabulated Green's functions, adaptive quadrature and single precision all leave one. A build that
took it for rank would climb to full rank, and gain nothing.
"""

import math
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from h2dask._batch.blocks import Array
from h2dask._batch.lowrank import pivoted_gram_schmidt
from h2dask._batch.mat import block_in, copy, epsilon, sum_of_squares
from h2dask._batch.workspace import begin, take, thread_workspace
from h2dask._build.geometry import Geometry
from h2dask._entries.source import Source
from h2dask._native.jit import compiled
from h2dask._native.process import one_blas_thread
from h2dask._policy.sampling import FLAT_TAIL, NOISE_BLOCK, NOISE_CLUSTERS
from h2dask._policy.thresholds import MOST_NOISE, Noise
from h2dask._structure.tree import Boxes
from h2dask._vectors.partitioned import summaries

_FIRST, _MOST = 128, 768  # rows of a sample
_COLUMNS_PER_ROW, _POOL = 2, 4
_ROUNDING = 32 * np.finfo(float).eps
_SETTLED = 1.2  # the most that a rank may gain from twice the sample
_FROBENIUS = 0.4  # a build's threshold bounds all that is dropped, not each singular value
# A square block of white noise has singular values near these, at a half and at three quarters
# of the way down, in units of an entry's size times √m.
_AT_HALF, _AT_THREE_QUARTERS = 0.8, 0.39


@compiled
def _thin_root(state: Array, like: Array, rows: Array, least: float, out: Array) -> int:
    work, (count, length) = begin(state, like), rows.shape
    a = block_in(rows, 0, length, count)
    leftover = max(least**2 / 16, (4 * epsilon(work)) ** 2 * sum_of_squares(work, a))
    lower = pivoted_gram_schmidt(work, a, leftover, take(work, work.state, count))
    copy(work, lower, block_in(out, 0, count, lower.cols))
    return lower.cols


def _singular_values(block: Array, least: float) -> Array:
    """The block's singular values, with 0 for those well below `least`. That spares most of an
    SVD."""
    values, root = np.zeros(min(block.shape)), np.empty((min(block.shape), len(block)))
    rank = thread_workspace().attempt(  # on a copy, which it overwrites
        lambda space: space.call(_thin_root, np.float64, block.copy(), float(least), root)
    )
    values[:rank] = np.linalg.svdvals(root[:rank])
    return values


class _Typical(NamedTuple):
    """A cluster with a far field, and the median number of neighbors."""

    level: int
    number: int
    box: Boxes
    far: list[Array]  # its ancestors' lists from the root's on, and its own

    @classmethod
    def of(cls, geometry: Geometry, level: int) -> "_Typical":
        near, far = geometry.partition.near[level].lengths, geometry.partition.far[: level + 1]
        choices = np.flatnonzero(far[-1].lengths) if far[-1].total else np.arange(len(near))
        i = int(choices[np.argsort(near[choices], kind="stable")[len(choices) // 2]])
        lists = [x.pairs(np.array([i >> level - above]))[1] for above, x in enumerate(far)]
        boxes = geometry.boxes[level]
        return cls(level, i, Boxes(boxes.low[[i]], boxes.high[[i]]), lists)


@dataclass(frozen=True)
class RankProbe:
    """One typical cluster of each level, at thresholds from `least` up."""

    geometry: Geometry
    source: Source
    least: float
    noise: float = 0.0  # of a row, which is no part of any rank
    _spectra: dict[int, Array | None] = field(default_factory=dict)

    def ranks(self, threshold: float, levels: range | None = None) -> dict[int, float]:
        """Each level's, as a build at this threshold would find it. Where the sample is too small
        to tell, ranks grow as they did on the levels below."""
        tree, found = self.geometry.tree, {}
        size, history = tree.size / (1 << tree.depth), [0.0, 0.0]
        for level in self.geometry.partition.basis_levels if levels is None else levels:
            values = self._spectrum(level)
            if values is None:
                growth = (history[-1] / history[-3]) ** 0.5 if any(history[-3:-2]) else 2.0
                rank = history[-1] * min(max(0.9 * growth, 1.0), 2.0) or size
            else:
                rank = float((values > _FROBENIUS * threshold).sum())
            found[level] = min(rank, size)
            history.append(found[level])
            size = 2 * found[level]
        return found

    def _spectrum(self, level: int) -> Array | None:
        if level not in self._spectra:
            hopeless = level + 1 in self._spectra and self._spectra[level + 1] is None
            with one_blas_thread:
                self._spectra[level] = None if hopeless else self._settled(level)
        return self._spectra[level]

    def _settled(self, level: int) -> Array | None:
        """Double the sample until its rank stands still."""
        cluster, rng = _Typical.of(self.geometry, level), np.random.default_rng(level)
        below = self._spectra.get(level + 1)
        before, count = 0, _FIRST if below is None else max(len(below), _FIRST)
        while True:
            values, whole = self._sample(cluster, count, rng)
            rank = int((values > _FROBENIUS * self.least).sum())
            if whole or rank <= _SETTLED * before or rank < count / 8:
                return values
            if count >= _MOST:
                return values if rank < count / 2 else None
            before, count = rank, min(2 * count, _MOST)

    def _sample(
        self, cluster: _Typical, count: int, rng: np.random.Generator
    ) -> tuple[Array, bool]:
        """Singular values, and whether a larger sample could not add to their number."""
        start, stop = self.geometry.tree.offsets(cluster.level)[cluster.number :][:2]
        rows = start + rng.choice(size := stop - start, min(size, count), replace=False)
        cols, weights = self._far_points(cluster, _POOL * _COLUMNS_PER_ROW * count, rng)
        if not len(cols):
            return np.zeros(0), True
        box, x = cluster.box, self.geometry.coordinates[cols]
        gaps = np.maximum(np.maximum(box.low - x, x - box.high), 0)
        squares = (gaps**2).sum(1) + ((box.high - box.low) ** 2).sum() / 64 + 1e-300
        chances = weights * (squares.min() / squares) ** 2
        chances += chances.mean() / 4  # not by weight, or distant points would crowd out the near
        chances = np.minimum(chances * (_COLUMNS_PER_ROW * count / chances.sum()), 1)
        taken = np.diff(np.floor(np.cumsum([0.5, *chances]))) > 0
        scales = np.sqrt(weights / chances * size / len(rows))[taken]
        sides = [self.source.block(rows, cols[taken], s) * scales for s in range(self.source.sides)]
        parts = [*map(np.real, sides), *map(np.imag, sides if self.source.is_complex else [])]
        values = _singular_values(np.hstack(parts), _FROBENIUS * self.least)
        rounding = _ROUNDING * values[0] if len(values) else 0.0
        values[values < max(rounding, 3 * self.noise * (size / len(rows)) ** 0.5)] = 0
        return values, len(values) == size and bool(values[-1] > self.least)

    def _far_points(
        self, cluster: _Typical, count: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Points from the far lists of a cluster and its ancestors, with what each stands for."""
        points, weights = [np.zeros(0, np.int64)], [np.zeros(0)]
        for up, far in enumerate(reversed(cluster.far)):
            offsets = self.geometry.tree.offsets(cluster.level - up)
            if len(far):
                drawn = rng.choice(far, max(count >> up // 2, 32))
                points.append(rng.integers(offsets[drawn], offsets[drawn + 1]))
                pooled = (offsets[far + 1] - offsets[far]).sum()
                weights.append(np.full(len(drawn), pooled / len(drawn)))
        distinct, places = np.unique(np.concatenate(points), return_inverse=True)
        return distinct, np.bincount(places, np.concatenate(weights), len(distinct))


def _centers(size: int, span: slice, coordinates: Array) -> Array:
    """Of the runs of `size` points that start in a subdomain, as far as they lie in it."""
    boxes = Boxes.around(coordinates, np.arange(-span.start % size, len(coordinates), size))
    return (boxes.low + boxes.high) / 2


def find_noise(geometry: Geometry, source: Source) -> Noise:
    n, rng = geometry.tree.size, np.random.default_rng(0)
    size = min(NOISE_BLOCK, n // 16)
    if source.is_compiled or size < NOISE_BLOCK // 2:
        return Noise()
    starts = np.arange(n // size) * size
    centers = np.concatenate(summaries(partial(_centers, size), geometry.coordinates))[: n // size]
    squares, noises, tried = [], [], 0
    for own in rng.choice(len(starts), NOISE_CLUSTERS, replace=False):
        by_distance = np.argsort(((centers - centers[own]) ** 2).sum(1))
        for other in by_distance[[min(len(starts) // 2, 200), -1]]:
            block = source.block(starts[own] + np.arange(size), starts[other] + np.arange(size))
            values = np.linalg.svd(block, compute_uv=False)
            half = values[size // 2]
            late = values[3 * size // 4]
            typical = np.linalg.norm(values) / size
            noise, tried = late / _AT_THREE_QUARTERS / math.sqrt(size), tried + bool(typical)
            is_flat = half * _AT_THREE_QUARTERS < FLAT_TAIL * _AT_HALF * late
            if is_flat and 100 * np.finfo(float).eps * typical < noise < MOST_NOISE * typical:
                squares.append(typical**2)
                noises.append(noise**2)
    if len(noises) < max(tried / 3, 2):
        return Noise()
    model = np.column_stack([np.ones(len(noises)), squares]) / np.array(noises)[:, None]
    sizes = np.linalg.norm(model, axis=0)
    absolute, relative = np.sqrt(nnls(model / sizes, np.ones(len(noises)))[0] / sizes)
    rows, cols = rng.integers(n, size=(2, 4 * NOISE_BLOCK))
    typical = np.sqrt(np.median((abs(source.block(rows, cols)) ** 2).mean(1)))
    per_row = math.sqrt(n) * math.hypot(absolute, relative * typical)
    return Noise(float(absolute), float(relative), per_row)
