"""Means on targets that far outnumber the sites, as a map's do.

Within a cell of targets, the field of all but the nearby sites is smooth. So it is computed only
at Chebyshev nodes and interpolated, and the nearby sites are summed directly. A few targets of
each cell check the result, and a cell that fails is computed in full.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander
from scipy.spatial import KDTree

from h2dask._batch.blocks import Array
from h2dask._batch.workspace import Workspace
from h2dask._build.api import KernelFunction
from h2dask._policy import kriging
from h2dask._runtime.engine import Engine
from h2dask._structure.tree import kd_tree
from h2dask.gp._tasks import in_shards
from h2dask.gp.predict.sums import SECONDS_PER_ENTRY, cross_product, product_in_task
from h2dask.kernels import Kernel
from h2dask.kernels._terms import has_kink, is_numbered, tree_metric

_ORDERS = {1: 16, 2: 11, 3: 8}  # nodes along each axis, by dimension
_CHECKS = 8  # targets of a cell
_NEARBY = 2.2  # radii of a cell
_MOST_NEARBY = 4000  # sites, which take as long as the hierarchy does for a target
_ENTRIES_PER_NODE = 20_000  # that take as long as a node does in the hierarchy


class _Cell(NamedTuple):
    """The box center + [-1, 1]ᵈ @ axes, in the caller's coordinates."""

    center: Array
    axes: Array
    orders: list[int]
    rows: Array  # of its targets; the first few are the checks
    nearby: Array

    def nodes(self) -> Array:
        grid = np.meshgrid(*map(chebpts1, self.orders), indexing="ij")
        return self.center + np.stack(grid, -1).reshape(-1, len(grid)) @ self.axes

    def interpolate(self, values: Array, points: Array) -> Array:
        """Interpolate (nodes, k) values at the points, by contracting one axis at a time."""
        places = np.linalg.solve(self.axes.T, (points - self.center).T)
        bases = [
            chebvander(x, order - 1) @ np.linalg.inv(chebvander(chebpts1(order), order - 1))
            for x, order in zip(places, self.orders, strict=True)
        ]
        values = bases[0] @ values.reshape(self.orders[0], -1)
        for basis in bases[1:]:
            values = np.einsum("ij,ijk->ik", basis, values.reshape(*basis.shape, -1))
        return values


def _cells(kernel: Kernel, targets: Array, sites: Array, columns: int) -> list[_Cell]:
    """The cells of targets in which interpolating the far field is cheaper than summing it."""
    (m, d), rng = targets.shape, np.random.default_rng(0)
    nodes = _ORDERS[d] ** d
    # Larger cells have fewer nodes in all, and more nearby sites each. This balances the two.
    balance = _ENTRIES_PER_NODE / (1 + columns / 24) / (2 * _NEARBY) ** d
    size = int(max(8 * nodes, 2 * math.sqrt(balance * nodes * m / len(sites))))
    metric, origin = tree_metric(kernel._terms(), d), targets[0]
    tree, boxes = kd_tree((targets - origin) @ metric, size)
    centers, halves = (boxes[-1].high + boxes[-1].low) / 2, (boxes[-1].high - boxes[-1].low) / 2
    radii, back = np.linalg.norm(halves, axis=1), np.linalg.inv(metric)
    around = KDTree((sites - origin) @ metric)
    counts = around.query_ball_point(centers, _NEARBY * radii, return_length=True)
    cells = []
    for i in np.flatnonzero((counts <= _MOST_NEARBY) & (tree.sizes(tree.depth) > 3 * nodes)):
        rows = rng.permutation(tree.order[tree.leaf_offsets[i] : tree.leaf_offsets[i + 1]])
        nearby = around.query_ball_point(centers[i], _NEARBY * radii[i], return_sorted=True)
        wide = halves[i] > 1e-12 * radii[i]
        axes, orders = np.where(wide, halves[i], 1)[:, None] * back, np.where(wide, _ORDERS[d], 1)
        center = origin + centers[i] @ back
        cells.append(_Cell(center, axes, orders.tolist(), rows, np.array(nearby, np.int64)))
    return cells


def _fill_cells(
    workspace: Workspace,
    cells: list[tuple[_Cell, Array, Array]],
    kernel: Kernel,
    sites: Array,
    weights: Array,
) -> list[Array]:
    """The field at each cell's targets. A cell comes with those, and the field at its nodes."""
    fields = []
    for cell, targets, at_nodes in cells:
        points = np.concatenate([cell.nodes(), targets])
        near = product_in_task(workspace, kernel, points, sites[cell.nearby], weights[cell.nearby])
        far = cell.interpolate(at_nodes - near[: len(at_nodes)], targets)
        fields.append(near[len(at_nodes) :] + far)
    return fields


def field_at(
    kernel: KernelFunction,
    targets: Array,
    sites: Array,
    weights: Array,
    threshold: float,
    engine: Engine,
) -> Array:
    """kernel(targets, sites) @ weights, as `cross_product`, by whichever way is cheaper."""

    def in_full(points: Array) -> Array:
        return cross_product(kernel, points, sites, weights, threshold, engine)

    # A callable may mean nothing between the user's own points.
    many = len(targets) > 2 * len(sites) > 1000 and sites.shape[1] in _ORDERS
    if not (many and isinstance(kernel, Kernel)):
        return in_full(targets)
    is_smooth = not (has_kink(kernel._terms()) or is_numbered(kernel._terms()))
    if not (cells := is_smooth and _cells(kernel, targets, sites, weights.shape[1])):
        return in_full(targets)
    probes = [part for cell in cells for part in (cell.nodes(), targets[cell.rows[:_CHECKS]])]
    known = np.split(in_full(np.concatenate(probes)), np.cumsum([*map(len, probes)]))
    work = [(cell, targets[cell.rows], known[2 * i]) for i, cell in enumerate(cells)]
    seconds = sum(len(cell.rows) * len(cell.nearby) for cell in cells) * SECONDS_PER_ENTRY
    task = partial(_fill_cells, kernel=kernel)
    parts = in_shards("interpolate", task, work, seconds, engine, sites=sites, weights=weights)
    fields = [field for part in parts for field in part]
    out, left = np.empty((len(targets), weights.shape[1])), np.ones(len(targets), bool)
    allowed = kriging.INTERPOLATION_SLACK * threshold * np.sqrt((weights**2).mean(axis=0))
    for cell, field, checks in zip(cells, fields, known[1::2], strict=True):
        errors = np.sqrt(((field[:_CHECKS] - checks) ** 2).mean(axis=0))
        out[cell.rows], left[cell.rows] = field, not (errors <= allowed).all()
    if left.any():
        out[left] = in_full(targets[left])
    return out
