"""kernel(targets, sites) @ weights, in O(n + m) and with no n × m array."""

from functools import partial
from typing import NamedTuple

import numpy as np

from h2dask._batch.blocks import Array, runs
from h2dask._batch.workspace import Workspace
from h2dask._build.api import KernelFunction, kernel_geometry
from h2dask._build.sums import Sums
from h2dask._entries.evaluator import Request
from h2dask._entries.source import KernelSource, is_plain
from h2dask._matrix.exact import rows_times
from h2dask._policy.plans import SUMS_LEAF_SIZE
from h2dask._policy.thresholds import SUMS_RATIO
from h2dask._policy.tuning import tuning
from h2dask._runtime.engine import Engine
from h2dask._structure.tree import Boxes, kd_tree
from h2dask.gp._tasks import in_shards
from h2dask.kernels import Kernel
from h2dask.kernels._kernels import FromTerms
from h2dask.kernels._terms import Factor, has_kink, is_numbered

_ARITHMETIC = {1: 1, 2: 6, 3: 25}  # by dimension: its whole time over that of compiled entries
SECONDS_PER_ENTRY = 2e-9
TILE = 1 << 17  # entries that are used while they are in cache
_SITE_LEAF, _TARGET_LEAF = 32, 256


def union_source(kernel: KernelFunction, sites: Array, targets: Array) -> KernelSource:
    """Entries between all the points, numbered sites first."""
    points = np.concatenate([sites, targets])
    return KernelSource(np.arange(len(points)), points, kernel)


def _sums(kernel: KernelFunction, targets: Array, sites: Array, engine: Engine) -> Sums:
    return Sums(union_source(kernel, sites, targets), len(sites), engine, "predict")


def exact_product(
    kernel: KernelFunction, targets: Array, sites: Array, weights: Array, engine: Engine
) -> Array:
    """Multiply kernel(targets, sites) by the weights from every entry, in O(n m)."""
    if not is_plain(kernel, len(sites), len(sites) * len(targets)):
        return _sums(kernel, targets, sites, engine).exact(weights)
    strips = np.array_split(targets, 4 * len(sites) * len(targets) // TILE + 1)
    return np.vstack(
        [exact_block(kernel, x, sites, plain=True) @ weights for x in strips if len(x)]
    )


def exact_block(kernel: KernelFunction, x: Array, y: Array, *, plain: bool) -> Array:
    """kernel(x, y), by NumPy or by compiled code."""
    source, rows, cols = union_source(kernel, y, x), len(y) + np.arange(len(x)), np.arange(len(y))
    return np.asarray((source.by_python if plain else source.block)(rows, cols), np.float64)


def block_in_task(workspace: Workspace, kernel: KernelFunction, x: Array, y: Array) -> Array:
    """kernel(x, y), column-major."""
    out = np.empty(len(x) * len(y))
    request = Request.single(np.arange(len(x)), len(x) + np.arange(len(y)))
    union_source(kernel, x, y).fill(workspace, request, out)
    return out.reshape(len(y), len(x)).T


def product_in_task(
    workspace: Workspace, kernel: KernelFunction, targets: Array, sites: Array, weights: Array
) -> Array:
    """As `exact_product`, within one task."""
    if not (len(targets) and len(sites)):
        return np.zeros((len(targets), weights.shape[1]))
    source, rows = union_source(kernel, sites, targets), len(sites) + np.arange(len(targets))
    groups = np.array_split(rows, -(-len(rows) // _TARGET_LEAF))
    return np.concatenate([rows_times(workspace, source, x, None, weights, 1)[0] for x in groups])


class _Leaves(NamedTuple):
    """The sites and their weights in a tree's order, with its leaves' offsets and boxes."""

    sites: Array
    weights: Array
    offsets: Array
    boxes: Boxes


def _within_range(
    workspace: Workspace, leaves: list[tuple[Array, Boxes]], kernel: Kernel, sources: _Leaves
) -> Array:
    """Sum at each leaf of targets over the sites in range. Boxes are in units of the range."""
    (sites, weights, offsets, boxes), fields = sources, []
    for targets, box in leaves:
        gaps = np.maximum(np.maximum(boxes.low - box.high, box.low - boxes.high), 0)
        close = np.flatnonzero((gaps**2).sum(axis=1) <= 1)
        rows = runs(offsets[close], offsets[close + 1] - offsets[close])
        fields.append(product_in_task(workspace, kernel, targets, sites[rows], weights[rows]))
    return np.concatenate(fields)


def _compact_product(
    product: list[Factor], targets: Array, sites: Array, weights: Array, engine: Engine
) -> Array:
    """Sum exactly over the pairs within a spherical factor's range, whose edge would not
    compress."""
    metric = next(f for f in product if has_kink([[f]])).metric(sites.shape[1]).T
    around, boxes = kd_tree((sites - sites[0]) @ metric, _SITE_LEAF)
    sources = _Leaves(sites[around.order], weights[around.order], around.leaf_offsets, boxes[-1])
    tree, (*_, own) = kd_tree((targets - sites[0]) @ metric, _TARGET_LEAF)
    parts = np.split(targets[tree.order], tree.leaf_offsets[1:-1])
    leaves = [(part, Boxes(own.low[i], own.high[i])) for i, part in enumerate(parts)]
    in_range = np.prod(2 / np.maximum(boxes[0].high - boxes[0].low, 2))
    seconds = in_range * len(sites) * tree.size * SECONDS_PER_ENTRY
    task = partial(_within_range, kernel=FromTerms.of([product]))
    fields = in_shards("exact", task, leaves, seconds, engine, sources=sources)
    out = np.empty((len(targets), weights.shape[1]))
    out[tree.order] = np.concatenate(fields)
    return out


def cross_product(
    kernel: KernelFunction,
    targets: Array,
    sites: Array,
    weights: Array,
    threshold: float,
    engine: Engine,
) -> Array:
    """Multiply kernel(targets, sites) by (n, k) weights. Singular values below `threshold` may be
    dropped."""
    if min(len(sites), len(targets)) <= tuning().direct_prediction:
        return exact_product(kernel, targets, sites, weights, engine)
    out = np.zeros((len(targets), weights.shape[1]))
    if isinstance(kernel, Kernel) and has_kink(terms := kernel._terms()):
        for product in (each for each in terms if has_kink([each])):
            out += _compact_product(product, targets, sites, weights, engine)
        if not (smooth := [each for each in terms if not has_kink([each])]):
            return out
        kernel = FromTerms.of(smooth)
    (n, d), (m, k) = sites.shape, out.shape
    d -= isinstance(kernel, Kernel) and is_numbered(kernel._terms())
    per_point = tuning().direct_prediction * _ARITHMETIC.get(d, 200) / (1 + k / 24)
    if isinstance(kernel, Kernel) and n * m <= per_point * (n + m):
        return out + exact_product(kernel, targets, sites, weights, engine)
    sums = _sums(kernel, targets, sites, engine)
    geometry = kernel_geometry(sums.source.points, kernel, leaf_size=SUMS_LEAF_SIZE)
    return out + sums.fast(geometry, weights, 0.0, threshold / SUMS_RATIO)
