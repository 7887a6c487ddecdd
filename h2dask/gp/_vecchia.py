"""A cheap likelihood with its gradient and information, to steer the search on the true one.

The sites are shuffled, and cut into runs that double in length. The first run is taken whole. In
each later one, small groups are conditioned on their neighbors among the earlier runs, as in
Vecchia's approximation, so every scale has its say. Of a long run only a sample of the groups is
read, so the cost does not grow with n. If the first run has all the sites, it is the true
likelihood.
"""

import math
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.linalg import LinAlgError
from scipy.spatial import KDTree

from h2dask._batch.blocks import Array, native, prefix_sum
from h2dask._batch.workspace import Workspace
from h2dask._entries.evaluator import Request
from h2dask._entries.source import KernelSource
from h2dask._runtime.engine import Engine
from h2dask._structure.tree import kd_tree
from h2dask.gp._conditionals import Groups, Sums, add_groups, first_distinct
from h2dask.gp._parameters import Model, Parameters
from h2dask.gp._tasks import each
from h2dask.gp._trend import log_density
from h2dask.kernels import Kernel
from h2dask.kernels._derived import lifted

_GROUP, _NEIGHBORS = 16, 48
_NEAREST = 12  # neighbors that each member proposes
_BATCH = 128  # groups of one compiled call, which must outweigh the Python around it
_PIECE = 256  # groups whose neighbors one task finds
_MOST_TASKS = 32
_STEP = 1e-4  # of a parameter, for the covariance's derivative


class Observations(NamedTuple):
    """y = H beta + f(sites) + errors whose variances are the nugget times `noise`."""

    sites: Array
    H: Array
    y: Array
    noise: Array
    restricted: bool

    def take(self, rows: Array) -> "Observations":
        sites, H, y, noise, restricted = self
        return Observations(sites[rows], H[rows], y[rows], noise[rows], restricted)

    def detrended(self) -> Array:
        """The values less their trend by ordinary least squares."""
        return self.y - self.H @ np.linalg.lstsq(self.H, self.y)[0]


class Score(NamedTuple):
    """The log-likelihood at the best `scale`, and its derivatives in the parameters."""

    value: float
    scale: float
    gradient: Array
    information: Array


class _Run(NamedTuple):
    """Some groups of a run, before they have neighbors."""

    members: Array  # a row for each, in which a small group's repeat
    owns: Array
    weight: float
    earlier: Array
    around: KDTree  # of the earlier sites

    @classmethod
    def of(cls, points: Array, order: Array, most: int, _: Workspace, stop: int) -> "list[_Run]":
        """The run that ends at `stop`, in pieces. The longest run gives `most` groups, and each
        shorter one some fewer."""
        earlier, run = order[: stop // 2], order[stop // 2 : stop]
        tree = kd_tree(points[run], _GROUP)[0]
        leaves = np.random.default_rng(stop).permutation(1 << tree.depth)
        leaves = leaves[: max(int(most * (stop / len(order)) ** 0.5), _GROUP)]
        owns = tree.sizes(tree.depth)[leaves]
        places = np.arange(owns.max())
        members = run[tree.order[tree.leaf_offsets[leaves, None] + places % owns[:, None]]]
        shared = len(run) / owns.sum(), earlier, KDTree(points[earlier], balanced_tree=False)
        pieces = (slice(first, first + _PIECE) for first in range(0, len(owns), _PIECE))
        return [cls(members[some], owns[some], *shared) for some in pieces]


def _with_neighbors(points: Array, _: Workspace, run: _Run) -> Groups:
    members, owns, weight, earlier, around = run
    count = min(_NEIGHBORS, len(earlier))
    # Every member's nearest, then every member's second nearest, and so on; then the center's.
    near = around.query(points[members], min(_NEAREST, count))[1].transpose(0, 2, 1)
    central = around.query(points[members].mean(axis=1), count)[1]
    ranked = native(np.hstack([near.reshape(len(owns), -1), central]), np.int64)
    rows = np.hstack([earlier[first_distinct(ranked, count, len(earlier))], members])
    kept = np.arange(rows.shape[1]) < count + owns[:, None]
    return Groups(rows[kept], prefix_sum(count + owns), owns, np.full(len(owns), weight))


class _Batch(NamedTuple):
    """Groups, and their blocks as a kernel takes them."""

    groups: Groups
    request: Request
    entries: int

    @classmethod
    def of(cls, groups: Groups) -> "_Batch":
        request = Request(groups.rows, groups.offsets, groups.rows, groups.offsets)
        return cls(groups, request, request.entries)


class Vecchia:
    def __init__(
        self, data: Observations, metric: Array, first_run: int, most: int, engine: Engine | None
    ) -> None:
        """Neighbors are the nearest in `sites @ metric`. Without an `engine`, all work is done in
        the calling thread."""
        n = len(data.sites)
        self.data, self.metric, self.engine = data, metric, engine
        self.sites, self.extents = native(data.sites), np.ptp(data.sites, axis=0)
        self._numbers = np.arange(n)
        self.Z = native(np.hstack([data.H, data.detrended()]))
        order, stops = np.random.default_rng(0).permutation(n), [n]
        while stops[-1] > first_run:
            stops.append(stops[-1] // 2)
        points, last = (data.sites - data.sites[0]) @ metric, stops[-1]
        pieces = each("groups", partial(_Run.of, points, order, most), stops[:-1], engine)
        runs = each("neighbors", partial(_with_neighbors, points), sum(pieces, []), engine)
        first = Groups(order[:last], prefix_sum([last]), np.array([last]), np.ones(1))
        groups = Groups.joined([*runs, first])
        self.is_sampled = bool((groups.weights > 1).any())
        # The cut does not follow the threads, so neither does the order of the sums.
        ends = np.linspace(0, len(groups.owns), -(-len(groups.owns) // _BATCH) + 1).astype(int)
        batches = [_Batch.of(groups.run(*pair)) for pair in pairwise(ends)]
        tasks = min(len(batches), _MOST_TASKS)
        self._parts = [batches[first::tasks] for first in range(tasks)]

    def _sum_part(
        self,
        kernels: list[Kernel],
        which: Array,
        nuggets: Array,
        work: Workspace,
        part: list[_Batch],
    ) -> Sums | None:
        sums, noise = Sums.zeros(self.Z.shape[1], len(which) - 1), self.data.noise
        sources = [KernelSource(self._numbers, self.sites, kernel) for kernel in kernels]
        for groups, request, entries in part:
            blocks = work.staging(len(kernels) * entries).reshape(len(kernels), -1)
            try:
                for source, out in zip(sources, blocks, strict=True):
                    source.fill(work, request, out)
            except ValueError:  # an entry is not finite
                return None
            if not work.call(
                add_groups, float, groups, blocks, which, nuggets, noise, self.Z, sums
            ):
                return None
        return sums

    def _sums(self, models: list[Model]) -> Sums:
        """The sums for the first model, with their changes toward each other one per unit of
        step."""
        differs = np.array([model.kernel != models[0].kernel for model in models])
        which = np.cumsum(differs, dtype=np.int64) * differs
        distinct = (models[m].kernel for m in (0, *np.flatnonzero(differs)))
        kernels = [lifted(kernel, self.extents) for kernel in distinct]
        nuggets = np.array([model.nugget for model in models], float)
        summing = partial(self._sum_part, kernels, which, nuggets)
        parts = [part for part in each("likelihood", summing, self._parts, self.engine) if part]
        if len(parts) < len(self._parts):
            raise LinAlgError("a block of the covariance matrix is singular")
        logdet, gram, traces, halves, information = (
            sum(x[1:], x[0]) for x in zip(*parts, strict=True)
        )
        return Sums(logdet, gram, traces / _STEP, halves / _STEP, information / _STEP**2)

    def score(self, parameters: Parameters, x: Array, *, derivatives: bool = True) -> Score:
        """The likelihood at x; it raises `LinAlgError` if the covariance is singular there. If the
        scale is profiled, each output has its own, and their mean is returned."""
        (n, p), outputs = self.data.H.shape, self.data.y.shape[1]
        steps = _STEP * np.eye(len(x) if derivatives else 0, len(x))
        sums = self._sums([parameters.at(point) for point in (x, *(x + steps))])
        grams = sums.halves + sums.halves.transpose(0, 2, 1)
        trend = sums.gram[:p, :p]  # the sample may miss all that a rare covariate marks
        trend = trend + (1e-13 * np.trace(trend) + 1e-300) * np.eye(p)
        inverse = np.linalg.inv(trend)
        detrend = np.vstack([-inverse @ sums.gram[:p, p:], np.eye(outputs)])
        squares = (detrend * (sums.gram @ detrend)).sum(axis=0)
        logdet, traces, count = sums.logdet[0], sums.traces, n - p * self.data.restricted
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
