"""A cheap likelihood with its gradient and information, to steer the search on the true one.

The sites are shuffled and cut into runs, each at most as long as all before it. The first run is
taken whole. In each later one, small groups are conditioned on their neighbors among the earlier
runs, as in Vecchia's approximation, so every scale has its say. Of a long run only a sample of the
groups is read, so the cost does not grow with n. If the first run has all the sites, it is the true
likelihood.

A group's sites are its neighbors and then its own members, with the covariance K = L Lᵀ. The own
rows of L⁻¹ Z are independent given the neighbors. If K changes by dK, then with B = L⁻¹ dK L⁻ᵀ,
L⁻¹ changes by minus B's lower half times L⁻¹.
"""

import math
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
from numpy.linalg import LinAlgError
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dpotrf, dtrtri
from scipy.spatial import KDTree

from h2dask._batch.blocks import Array, native
from h2dask._batch.workspace import Workspace
from h2dask._entries.evaluator import Request
from h2dask._entries.source import KernelFunction, KernelSource, is_plain
from h2dask._runtime.engine import Engine
from h2dask.gp._model import Model, Observations, log_density
from h2dask.gp._tasks import each
from h2dask.gp.fit.parameters import Parameters
from h2dask.kernels import Kernel
from h2dask.kernels._derived import lifted

_GROUP = 16
_NEAREST = 12  # neighbors that each member proposes
_BATCH_ENTRIES = 1 << 17  # of the groups that NumPy takes at once, so that they stay in cache
_MOST_TASKS = 16
_STEP = 1e-4  # of a parameter, for the covariance's derivative
_EVALUATIONS = 200  # that a search makes, roughly


class Sizes(NamedTuple):
    first_run: int  # at most
    neighbors: int
    groups: float  # that are read of a run of half the sites; each shorter one gives some fewer


class Score(NamedTuple):
    """The log-likelihood at the best `scale`, and its derivatives in the parameters."""

    value: float
    scale: float
    gradient: Array
    information: Array


class _Sums(NamedTuple):
    """log det K and Zᵀ K⁻¹ Z, their changes for each parameter's step, and ½ tr(Bᵢ Bⱼ). The change
    of Zᵀ K⁻¹ Z is `halves` plus its transpose."""

    logdet: float
    gram: Array
    traces: Array
    halves: Array
    information: Array

    @classmethod
    def total(cls, parts: "list[_Sums]") -> "_Sums":
        return cls._make(sum(terms) for terms in zip(*parts, strict=True))


def _first_distinct(ranked: Array, count: int) -> Array:
    """The first `count` different entries of each row."""
    order = ranked.argsort(axis=1, kind="stable")
    is_first = np.empty(ranked.shape, bool)
    changes = np.diff(np.take_along_axis(ranked, order, 1), prepend=-1) != 0
    np.put_along_axis(is_first, order, changes, 1)
    return ranked[is_first & (is_first.cumsum(axis=1) <= count)].reshape(-1, count)


def _groups(points: Array, sizes: Sizes, _: Workspace, run: range) -> tuple[Array, Array]:
    """The rows of a run's groups, neighbors first, and how many groups each stands for."""
    halved = KDTree(points[run.start : run.stop], _GROUP).indices  # at medians, so into groups
    members = np.random.default_rng(run.stop).permutation(run.start + halved.reshape(-1, _GROUP))
    members = members[: int(min(max(sizes.groups * (2 * len(run) / len(points)) ** 0.5, 8), 1e9))]
    earlier = KDTree(points[: run.start], balanced_tree=False)
    # Every member's nearest, then every member's second nearest, and so on; then the center's.
    near = earlier.query(points[members], _NEAREST)[1].transpose(0, 2, 1).reshape(len(members), -1)
    central = earlier.query(points[members].mean(axis=1), sizes.neighbors)[1]
    rows = np.hstack([_first_distinct(np.hstack([near, central]), sizes.neighbors), members])
    return rows, np.full(len(rows), len(run) / members.size)


@lru_cache(maxsize=4)
def _pairs(size: int) -> tuple[Array, Array, Array]:
    """The two ends of each pair among so many sites, and the pair of each entry of their matrix."""
    (i, j), pair = np.tril_indices(size), np.empty((size, size), np.intp)
    pair[i, j] = pair[j, i] = np.arange(len(i))
    return i, j, pair


class _Batch(NamedTuple):
    """Groups of one size, whose last `own` sites are their members."""

    rows: Array
    own: int
    weights: Array
    steps: Array | None  # between the sites of each pair, if NumPy evaluates the kernel

    def entries(self, work: Workspace, kernel: KernelFunction, sites: Array) -> Array:
        """For each group, the kernel at its pairs, or else its whole block."""
        (count, size), source = self.rows.shape, KernelSource(np.arange(len(sites)), sites, kernel)
        if self.steps is not None:
            return kernel(np.zeros((1, sites.shape[1])), self.steps).reshape(count, -1)
        if not source.is_compiled:
            return np.array([source.by_python(rows, rows) for rows in self.rows], float)
        blocks, offsets = np.empty((count, size, size)), size * np.arange(count + 1)
        source.fill(work, Request(*[self.rows.ravel(), offsets] * 2), blocks.reshape(-1))
        return blocks

    def blocks(self, entries: Array) -> Array:
        """A new array of whole blocks."""
        size = self.rows.shape[1]
        return entries.copy() if self.steps is None else entries.take(_pairs(size)[2], axis=1)


def _invert_roots(blocks: Array, *, invert: bool = True) -> Array:
    """Overwrite each K with L⁻¹, or with L."""
    for block in blocks:
        failed = dpotrf(block.T, overwrite_a=True)[1]
        if failed or (invert and dtrtri(block.T, overwrite_c=True)[1]):
            raise LinAlgError("a block of the covariance matrix is singular")
    return blocks


class Vecchia:
    def __init__(
        self,
        data: Observations,
        model: Model,
        metric: Array,
        sizes: Sizes,
        engine: Engine | None,
        count: int | None = None,
    ) -> None:
        """Neighbors are the nearest in `sites @ metric`. Without an `engine`, all work is done in
        the calling thread. `count` is the number of sites of which `data` is a sample."""
        n, self.metric, self.engine = len(data.sites), metric, engine
        self.data = data.take(np.random.default_rng(0).permutation(n))
        self.sites, self.extents = native(self.data.sites), np.ptp(data.sites, axis=0)
        self.Z, runs, first = np.hstack([self.data.H, self.data.detrended()]), [], n
        while first > sizes.first_run:  # a run is a group's size times a power of two
            runs.append(range(first - (1 << (first // 2).bit_length() - 1), first))
            first = runs[-1].start
        points = (self.sites - self.sites[0]) @ metric
        groups = [(np.arange(first)[None], first, np.ones(1))]
        if found := each("neighbors", partial(_groups, points, sizes), runs, engine):
            rows, weights = map(np.concatenate, zip(*found, strict=True))
            # The cut does not follow the threads, so neither does the order of the sums.
            parts = np.array_split(
                np.arange(len(rows)), rows.size * rows.shape[1] // _BATCH_ENTRIES + 1
            )
            groups += [(rows[some], _GROUP, weights[some]) for some in parts]
        self.is_sampled = any((weights > 1).any() for _, _, weights in groups)
        is_stationary = isinstance(model.kernel, Kernel) and model.sills is None
        entries = _EVALUATIONS * min(n, _GROUP * sizes.neighbors / 8) * n / 2
        by_pairs = is_stationary and is_plain(model.kernel, count or n, entries)
        batches = [_Batch(*group, self._steps(group[0]) if by_pairs else None) for group in groups]
        self._parts = [batches[k::_MOST_TASKS] for k in range(min(len(batches), _MOST_TASKS))]

    def _steps(self, rows: Array) -> Array:
        i, j, _ = _pairs(rows.shape[1])
        return self.sites.take(rows[:, i].ravel(), 0) - self.sites.take(rows[:, j].ravel(), 0)

    def _sums(
        self, work: Workspace, batch: _Batch, kernels: list[KernelFunction | None], nuggets: Array
    ) -> _Sums:
        """The sums for the first model, and their changes toward each other one. A kernel that
        is None equals the first."""
        (rows, own, weights, _), steps, width = batch, len(kernels) - 1, self.Z.shape[1]
        (count, size), noise = rows.shape, self.data.noise[rows]
        assert kernels[0] is not None
        entries = batch.entries(work, kernels[0], self.sites)
        blocks = batch.blocks(entries)
        blocks.reshape(count, -1)[:, :: size + 1] += self.data.known[rows] + noise @ nuggets[0]
        if count == 1 and not steps:  # a large block, whose inverse is not needed
            root = _invert_roots(blocks, invert=False)[0]
            white = solve_triangular(root, self.Z[rows[0]], lower=True, check_finite=False)[None]
            logs = np.log(root.diagonal()[None, -own:])
        else:
            inverse = _invert_roots(blocks)
            white, logs = inverse @ self.Z[rows], -np.log(inverse.diagonal(0, 1, 2)[:, -own:])
        weighted = (white[:, -own:] * weights[:, None, None]).reshape(-1, width)
        first = 2 * logs.sum(axis=1) @ weights, weighted.T @ white[:, -own:].reshape(-1, width)
        if not steps:
            return _Sums(*first, np.zeros(0), np.zeros((0, width, width)), np.zeros((0, 0)))
        last, changes = inverse[:, -own:], np.empty((steps, count, own, size))
        for change, kernel, more in zip(
            changes, kernels[1:], nuggets[1:] - nuggets[0], strict=True
        ):
            if kernel is None:
                left = last * (noise @ more)[:, None]
            else:
                other = batch.entries(work, kernel, self.sites)
                other -= entries
                left = last @ (other if batch.steps is None else batch.blocks(other))
            np.matmul(left, inverse.transpose(0, 2, 1), out=change)
        changes[..., -own:] *= np.tri(own) - np.eye(own) / 2
        halves = -weighted.T @ (changes @ white).reshape(steps, -1, width)
        changes *= np.sqrt(weights)[:, None, None]
        diagonals = changes[..., -own:].diagonal(0, 2, 3)
        flat, squeezed = changes.reshape(steps, -1), diagonals.reshape(steps, -1)
        traces = 2 * diagonals.sum(axis=2) @ np.sqrt(weights)
        information = flat @ flat.T + squeezed @ squeezed.T
        return _Sums(*first, traces / _STEP, halves / _STEP, information / _STEP**2)

    def _all_sums(self, models: list[Model]) -> _Sums:
        covariances = [model.covariance for model in models]
        kernels = [None if p and k == covariances[0] else k for p, k in enumerate(covariances)]
        kernels = [lifted(k, self.extents) if isinstance(k, Kernel) else k for k in kernels]
        nuggets = np.array([model.nuggets for model in models])

        def of_part(work: Workspace, part: list[_Batch]) -> _Sums | None:
            try:
                return _Sums.total([self._sums(work, batch, kernels, nuggets) for batch in part])
            except LinAlgError:
                return None

        parts = [part for part in each("likelihood", of_part, self._parts, self.engine) if part]
        if len(parts) < len(self._parts):
            raise LinAlgError("a block of the covariance matrix is singular")
        return _Sums.total(parts)

    def score(self, parameters: Parameters, x: Array, *, derivatives: bool = True) -> Score:
        """The likelihood at x; it raises `LinAlgError` if the covariance is singular there. If the
        scale is profiled, each output has its own, and their mean is returned."""
        (n, p), outputs = self.data.H.shape, self.data.y.shape[1]
        steps = _STEP * np.eye(len(x) if derivatives else 0, len(x))
        sums = self._all_sums([parameters.at(point) for point in (x, *(x + steps))])
        grams = sums.halves + sums.halves.transpose(0, 2, 1)
        trend = sums.gram[:p, :p]  # the sample may miss all that a rare covariate marks
        trend = trend + (1e-13 * np.trace(trend) + 1e-300) * np.eye(p)
        inverse = np.linalg.inv(trend)
        detrend = np.vstack([-inverse @ sums.gram[:p, p:], np.eye(outputs)])
        squares = (detrend * (sums.gram @ detrend)).sum(axis=0)
        logdet, traces, count = sums.logdet, sums.traces, n - p * self.data.restricted
        if self.data.restricted:
            logdet += np.linalg.slogdet(trend / n)[1]
            traces = traces + (inverse * grams[:, :p, :p]).sum(axis=(1, 2))
        scales = squares / count if parameters.profiled else np.ones(outputs)
        if not ((scales > 0).all() and math.isfinite(logdet)):
            raise LinAlgError("the values have no variance left")
        changes = (detrend * (grams @ detrend)).sum(axis=1) @ (1 / scales)
        information = sums.information
        if parameters.profiled:  # less what the scale can take up
            information = information - np.outer(sums.traces, sums.traces) / (2 * n)
        return Score(
            log_density(logdet, squares, count, scales),
            float(scales.mean()),
            -0.5 * (changes + outputs * traces),
            outputs * information,
        )
