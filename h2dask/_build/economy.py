"""Asking `entries` for no more than is needed, since they may be a code's whole cost.

A build asks for many entries twice or more. Where it would ask for more than the matrix has, each
is computed once instead, and looked up from then on.
"""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from h2dask._batch.blocks import Array
from h2dask._batch.workspace import Phase, Workspace
from h2dask._build.axes import notice_period
from h2dask._build.geometry import Geometry
from h2dask._matrix.exact import spread
from h2dask._matrix.memory import free_memory
from h2dask._matrix.source import EntrySource, Source
from h2dask._runtime.engine import Engine
from h2dask._runtime.field import Shard
from h2dask._runtime.graph import Graph
from h2dask._runtime.records import Stage

# What a build asks for on each side, in multiples of the near field: with thinned rings, and not.
_THINNED, _IN_FULL = 4.0, 10.0
_MOST_BYTES = 2e9
_TILE = 512
_LEAVES, _STEEPEST = 8, 4  # to probe; the power of the distance by which entries may fall


@dataclass(frozen=True, eq=False)
class _Lookup:
    table: Array

    def __call__(self, rows: Array, cols: Array) -> Array:
        return self.table[rows[:, None], cols]


def _tile(workspace: Workspace, source: Source, rows: Array, cols: Array) -> Array:
    with workspace.phase(Phase.EVALUATE):
        return source._checked(rows, cols).copy()  # the callable may use its array again


def _sites(points: Array) -> Array:
    """A number for each point, which is the same for the same place and follows the order."""
    _, firsts, sites = np.unique(points, axis=0, return_index=True, return_inverse=True)
    return firsts[sites.ravel()]


def _tabulated(source: EntrySource, sites: Array, engine: Engine) -> EntrySource:
    """The unknowns of a site share their tile, since a code computes them together."""
    n, by_site = len(sites), np.argsort(sites, kind="stable")
    cuts = np.searchsorted(sites[by_site], sites[by_site[_TILE::_TILE]])
    runs = [run for run in np.split(by_site, cuts) if len(run)]
    graph, pairs = Graph("entries", engine), [*product(runs, runs)]
    entries = graph.constant(replace(source, is_complex=True))  # so that it takes either kind
    pieces = [
        graph.add(Stage("exact", 0), Shard(s, 0, 0, None), _tile, entries, rows, cols)
        for s, (rows, cols) in enumerate(pairs)
    ]
    tiles = [*map(graph.run(fetch=pieces).value, pieces)]
    table = np.empty((n, n), np.result_type(*{tile.dtype for tile in tiles}))
    for (rows, cols), tile in zip(pairs, tiles, strict=True):
        table[source.order[rows, None], source.order[cols]] = tile
    return replace(source, entries=_Lookup(table))


def _reaches_far(geometry: Geometry, source: Source) -> bool:
    """Whether entries fall as a low power of the distance, as a Green's function's do. Then no few
    of them hold a far field."""
    leaves, offsets = geometry.boxes[-1], geometry.tree.leaf_offsets
    everything, verdicts = np.arange(len(offsets) - 1), []
    for own in spread(len(everything), _LEAVES):
        distances = leaves.center_distances(np.full_like(everything, own), everything)
        apart = np.flatnonzero(distances > leaves.diameters[own])
        if not len(apart):
            return False
        pair = apart[[distances[apart].argmin(), distances[apart].argmax()]]
        rows, *others = (np.arange(*offsets[leaf : leaf + 2]) for leaf in (own, *pair))
        close, distant = (abs(source.block(rows, cols)).max() for cols in others)
        if close or distant:
            verdicts.append(distant > close * np.divide(*distances[pair]) ** _STEEPEST)
    return bool(verdicts and np.mean(verdicts) >= 0.75)  # a double layer is 0 in its own plane


def economical(
    geometry: Geometry, source: EntrySource, may_tabulate: bool, engine: Engine
) -> EntrySource:
    """The source with a table of all entries, or else marked for sparing use."""
    n, sites = geometry.tree.size, np.zeros(0)
    if may_tabulate and 16 * n * n < min(_MOST_BYTES, free_memory(engine) / 4):
        sites = _sites(geometry.points)
    # Samples take single unknowns, and each costs its whole site.
    per_site = n / len(np.unique(sites)) if len(sites) else 0.0
    share = per_site * source.sides * geometry.partition.near_entries / n**2
    if is_tabulated := share * _THINNED > 1:
        source = _tabulated(source, sites, engine)
    typed = replace(source, is_complex=source.gives_complex())
    is_periodic = notice_period(typed, geometry.coordinates)
    if is_tabulated:
        return source
    is_thinned = not is_periodic and _reaches_far(geometry, typed)
    if (is_periodic and len(sites)) or (not is_thinned and share * _IN_FULL > 1):
        return _tabulated(source, sites, engine)
    return replace(source, is_costly=True, reaches_far=is_thinned)
