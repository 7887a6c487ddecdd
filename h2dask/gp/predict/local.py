"""Variances in linear time: from the nearby sites exactly, and what the rest add from draws.

With m the prediction from all sites, and m_local that from the nearby ones,

    Var = Var_local - E[(m - m_local)²].

The last term is small, so a few draws of the observations give it well enough, and their
spread tells how well. Where that is not enough, the neighborhood grows. It may be made
of averages of sites, which tell as much as the sites do if the field is smooth and the noise
large. diag(K⁻¹) goes alike.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.linalg import LinAlgError
from scipy.linalg.blas import dtrsm
from scipy.linalg.lapack import dpotrf
from scipy.spatial import KDTree

from h2dask._batch.blocks import Array
from h2dask._batch.workspace import Workspace
from h2dask._build.api import KernelFunction
from h2dask._policy.costs import SECONDS_PER_FLOP
from h2dask._runtime.engine import Engine
from h2dask._structure.lists import children
from h2dask._structure.tree import kd_tree
from h2dask.gp._matrix import Covariance
from h2dask.gp._tasks import in_shards
from h2dask.gp.predict.sums import TILE, block_in_task
from h2dask.gp.predict.targets import Targets
from h2dask.kernels import Kernel
from h2dask.kernels._terms import tree_metric

# Neighborhoods to try in turn, as so many averages of so many sites each.
_NEIGHBORS = ((192, 1), (384, 8), (640, 1), (1024, 8))
_LARGEST_GROUP, _SPAN = 2048, 1.15  # points; a group's diameter over its neighborhood's radius
_FLOPS_PER_ENTRY = 50


class Group(NamedTuple):
    """Points that share a neighborhood, and what all sites give there for each draw."""

    targets: Targets
    nearby: Array  # averages
    drawn: Array


class Averages(NamedTuple):
    """Weighted means of the observations at s close sites each, where s may be 1."""

    kernel: KernelFunction
    sites: Array  # (s, count, d)
    weights: Array  # (s, count)
    nugget: Array
    draws: Array

    @classmethod
    def of(cls, covariance: Covariance, draws: Array, metric: Array, size: int) -> "Averages":
        sites, nugget = covariance.sites, covariance.nugget
        if size == 1:
            return cls(covariance.kernel, sites[None], np.ones((1, len(sites))), nugget, draws)
        tree, _ = kd_tree((sites - sites[0]) @ metric, size)
        sizes = tree.sizes(tree.depth)
        places = np.arange(sizes.max())[:, None]
        members = tree.order[tree.leaf_offsets[:-1] + places % sizes]
        weights = (places < sizes) / (nugget[members] + covariance.scales.smallest + 1e-100)
        weights /= weights.sum(axis=0)
        noise = (weights**2 * nugget[members]).sum(axis=0)
        drawn = np.einsum("sl,slk->lk", weights, draws[members])
        return cls(covariance.kernel, sites[members], weights, noise, drawn)

    def with_points(self, workspace: Workspace, chosen: Any, points: Array) -> Array:
        """The covariance of the chosen averages with the field at these points, column-major."""
        sites, weights = np.concatenate(self.sites[:, chosen]), self.weights[:, chosen]
        if weights.size == weights.sum():
            return block_in_task(workspace, self.kernel, sites, points)
        out, step = np.empty((len(points), weights.shape[1])), max(TILE // len(sites), 32)
        for first in range(0, len(points), step):
            block = block_in_task(workspace, self.kernel, sites, points[first : first + step]).T
            out[first : first + step] = np.einsum(
                "jsl,sl->jl", block.reshape(-1, *weights.shape), weights
            )
        return out.T

    def root(self, workspace: Workspace, chosen: Array) -> Array:
        """L, for the covariance L Lᵀ of the chosen averages."""
        sites, weights = self.sites[:, chosen], self.weights[:, chosen]
        if len(sites) == 1:
            block = block_in_task(workspace, self.kernel, sites[0], sites[0])
        else:  # by symmetry, each layer of members needs only those up to itself
            half = np.zeros((len(chosen), len(chosen)))
            for last, (at, own) in enumerate(zip(sites, weights, strict=True)):
                shares = np.vstack([weights[:last], own / 2])
                earlier = self._replace(sites=sites[: last + 1], weights=shares)
                half += earlier.with_points(workspace, slice(None), at).T * own[:, None]
            block = half + half.T
        diagonal = block.diagonal().copy()
        for jitter in (0, 1e-14, 1e-12):  # the whole matrix is definite, but may be only just
            np.fill_diagonal(block, diagonal * (1 + jitter) + self.nugget[chosen])
            root, failed = dpotrf(block, lower=True)
            if not failed:
                return root
        raise LinAlgError("the covariance matrix is singular at some close sites; raise `nugget`")


class Estimate(NamedTuple):
    values: Array
    errors: Array  # relative standard errors of their roots

    @property
    def error(self) -> float:
        return float(np.sqrt((self.errors**2).mean()))


def _in_two_parts(workspace: Workspace, averages: Averages, group: Group, k: Array) -> Array:
    """kᵀ K⁻¹ k for each column of k, as two columns: from the nearby sites, and from the rest."""
    root, draws = averages.root(workspace, group.nearby), averages.draws[group.nearby]
    white = dtrsm(1.0, root, k.T, side=1, lower=True, trans_a=True, overwrite_b=True)
    rest = group.drawn - white @ dtrsm(1.0, root, draws.T, side=1, lower=True, trans_a=True).T
    return np.column_stack([np.einsum("ij,ij->i", white, white), (rest**2).mean(axis=1)])


def explained(workspace: Workspace, averages: Averages, group: Group) -> Array:
    """The variance that the observations explain at each target."""
    k = group.targets.summed(partial(averages.with_points, workspace, group.nearby))
    return _in_two_parts(workspace, averages, group, k)


def precision(workspace: Workspace, averages: Averages, group: Group) -> Array:
    """diag(K⁻¹), at the single sites that lead `nearby`."""
    return _in_two_parts(workspace, averages, group, np.eye(len(group.nearby), len(group.drawn)))


Part = Callable[[Workspace, Averages, Group], Array]


def _for_groups(workspace: Workspace, groups: list[Group], part: Part, averages: Averages) -> Array:
    return np.concatenate([part(workspace, averages, group) for group in groups])


def _groups(points: Array, around: Array, size: int, most: int) -> list[tuple[Array, Array]]:
    """Rows of the points, with the `size` nearest of `around`. A cluster is split until its
    neighborhood reaches well past it, or in a gap, until it is small beside the gap."""
    (tree, boxes), nearest, size = kd_tree(points, 1), KDTree(around), min(size, len(around))
    clusters, found = np.zeros(1, np.int64), []
    for level, box in enumerate(boxes):
        centers, offsets = (box.low[clusters] + box.high[clusters]) / 2, tree.offsets(level)
        distances, nearby = nearest.query(centers, range(1, size + 1))
        reach = np.maximum(distances[:, -1] - distances[:, 0], distances[:, 0] / 2)
        fits = (box.diameters[clusters] <= _SPAN * reach) | (size == len(around))
        fits = fits & (np.diff(offsets)[clusters] <= most) | (level == tree.depth)
        for i, near in zip(clusters[fits], nearby[fits], strict=True):
            found.append((tree.order[offsets[i] : offsets[i + 1]], near))
        if fits.all():
            break
        clusters = children(clusters[~fits])
    return found


def metric_of(covariance: Covariance) -> Array:
    kernel, d = covariance.kernel, covariance.sites.shape[1]
    return tree_metric(kernel._terms(), d) if isinstance(kernel, Kernel) else np.eye(d)


class Neighborhoods:
    """The sites near groups of points, in the kernel's own metric."""

    def __init__(self, covariance: Covariance, draws: Array, engine: Engine) -> None:
        self.metric = metric_of(covariance)
        self.covariance, self.draws, self.engine = covariance, draws, engine

    def _parts(
        self, part: Part, targets: Targets, rows: Array, drawn: Array, size: int, each: int
    ) -> Array:
        """`part` at these rows of the targets, from `size` averages of `each` sites."""
        averages = Averages.of(self.covariance, self.draws, self.metric, each)
        origin, most = averages.sites[0, 0], size if part is precision else _LARGEST_GROUP * each
        around = (averages.sites.mean(axis=0) - origin) @ self.metric
        groups, found = (
            [],
            _groups((targets.centers[rows] - origin) @ self.metric, around, size, most),
        )
        for own, nearby in found:
            chosen = rows[own]
            if part is precision:
                nearby = np.concatenate([chosen, nearby[~np.isin(nearby, chosen)]])
            groups.append(Group(targets.take(chosen), nearby, drawn[chosen]))
        columns = len(rows) * len(targets.weights) + size * each * len(groups)
        seconds = columns * size * (size + _FLOPS_PER_ENTRY * each) * SECONDS_PER_FLOP
        task = partial(_for_groups, part=part)
        results = in_shards("local", task, groups, seconds, self.engine, averages=averages)
        out = np.empty((len(rows), 2))
        out[np.concatenate([own for own, _ in found])] = np.concatenate(results)
        return out

    def estimate(
        self, part: Part, targets: Targets, drawn: Array, base: Array, floor: float, goal: float
    ) -> Estimate:
        """|base - part| at the targets, to a root mean square error of `goal` if it can be had.
        An error is relative to the value, or to `floor` if that is more."""
        count, sign = len(drawn), 1 if part is explained else -1
        near, rest, averaged = np.full(count, -np.inf), np.zeros(count), np.zeros(count, bool)
        wanting = np.ones(count, bool)
        for step, (size, each) in enumerate(_NEIGHBORS):
            # Both kinds are tried small, and a point goes on with the kind that served it better.
            rows = np.flatnonzero(wanting & ((step < 2) | (averaged == (each > 1))))
            if not len(rows) or (each > 1 and part is precision):
                continue
            local, left = self._parts(part, targets, rows, drawn, size, each).T
            better = local > near[rows]  # judged by the exact part, so that luck has no say
            near[rows[better]], rest[rows[better]] = local[better], left[better]
            averaged[rows[better]] = each > 1
            values = np.maximum(sign * (base - near - rest), 0)
            spread = rest / np.sqrt(2 * drawn.shape[1])
            estimate = Estimate(values, spread / np.maximum(values, np.maximum(spread, floor)))
            # The few worst always go on, and the many that are a little off only if they must.
            met = estimate.error <= (0.8 if step else 0.5) * goal
            wanting = estimate.errors > (4 if met else 0.4) * goal
        return estimate


def variance_from_neighbors(covariance: Covariance, targets: Targets, engine: Engine) -> Array:
    """Each target's variance given only the sites near it, which is a little too large."""
    around = Neighborhoods(covariance, np.zeros((len(covariance.sites), 1)), engine)
    rows, none = np.arange(len(targets.H)), np.zeros((len(targets.H), 1))
    parts = [around._parts(explained, targets, rows, none, *each)[:, 0] for each in _NEIGHBORS[:2]]
    return np.maximum(targets.prior_variance(covariance.kernel) - np.maximum(*parts), 0)
