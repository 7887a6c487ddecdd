"""Asking `entries` for no more than is needed, since they may be a code's whole cost.

A build asks for many entries twice or more. Where it would ask for more than the matrix has, each
is computed once instead, and looked up from then on. For a Green's function on a sphere, that takes
3.9 times fewer entries at 2,000 points. At 8,000, sparing samples take 1.2 times fewer.
"""

from collections import defaultdict
from dataclasses import dataclass, field, replace
from itertools import product

import numpy as np

from h2dask._batch.blocks import Array
from h2dask._batch.workspace import Phase, Workspace
from h2dask._build.anomalies import notice_period
from h2dask._build.geometry import Geometry
from h2dask._build.probe import RankProbe
from h2dask._build.scales import estimate_scales
from h2dask._entries.source import EntrySource, Source
from h2dask._matrix.exact import stratified
from h2dask._policy.sampling import REACH_LEAVES, STEEPEST
from h2dask._policy.thresholds import BUILD_RATIO
from h2dask._policy.tuning import tuning
from h2dask._profile.records import Stage
from h2dask._runtime.engine import Engine
from h2dask._runtime.field import Shard
from h2dask._runtime.graph import Graph

_PER_NEAR_ENTRY = 4.0  # what a build asks for on each side, at the ranks of a Green's function
_PROBED_LEVELS = 3
_THINNED = 0.75  # what sparing samples take of the usual, with the retries that they cause
_TILE = 512


@dataclass(frozen=True, eq=False)
class _Lookup:
    table: Array

    def __call__(self, rows: Array, cols: Array) -> Array:
        return self.table[rows[:, None], cols]


@dataclass(frozen=True, eq=False)
class _Remembering:
    """Entries that are never asked for twice. `known` has the rows, columns and values so far."""

    source: EntrySource  # in the caller's order
    known: list[tuple[Array, Array, Array]] = field(default_factory=list)
    is_learning: bool = True

    def __call__(self, rows: Array, cols: Array) -> Array:
        places, parts = np.full((2, len(self.source.order)), -1), []
        places[0, rows], places[1, cols] = np.arange(len(rows)), np.arange(len(cols))
        is_missing = np.ones((len(rows), len(cols)), bool)
        for known_rows, known_cols, values in self.known:
            i, j = places[0, known_rows], places[1, known_cols]
            if i.max() >= 0 and j.max() >= 0:
                parts.append((np.ix_(i[i >= 0], j[j >= 0]), values[i >= 0][:, j >= 0]))
                is_missing[parts[-1][0]] = False
        alike = defaultdict(list)  # rows that lack the same columns share a call
        for i, pattern in enumerate(np.packbits(is_missing, axis=1)):
            alike[pattern.tobytes()].append(i)
        for some in alike.values():
            if len(j := is_missing[some[0]].nonzero()[0]):
                parts.append((np.ix_(some, j), self.source.by_python(rows[some], cols[j]).copy()))
        block = np.empty(is_missing.shape, np.result_type(*{values.dtype for _, values in parts}))
        for where, values in parts:
            block[where] = values
        if self.is_learning:
            self.known.append((rows, cols, block))
        return block


def _tile(workspace: Workspace, source: Source, rows: Array, cols: Array) -> Array:
    with workspace.phase(Phase.EVALUATE):
        return source.by_python(rows, cols).copy()  # the callable may use its array again


def _sites(points: Array) -> Array:
    """A number for each point, which is the same for the same place and follows the order."""
    _, firsts, sites = np.unique(points, axis=0, return_index=True, return_inverse=True)
    return firsts[sites.ravel()]


def _tabulated(source: EntrySource, sites: Array, engine: Engine) -> EntrySource:
    """The source with a table of all its entries. The unknowns of a site share their tile, since
    a code computes them together."""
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
    for own in stratified(len(everything), REACH_LEAVES):
        distances = leaves.center_distances(np.full_like(everything, own), everything)
        apart = np.flatnonzero(distances > leaves.diameters[own])
        if not len(apart):
            return False
        by_distance = apart[np.argsort(distances[apart], kind="stable")]
        others = by_distance[[0, 3 * len(apart) // 4, -1]]  # layers may cancel at one distance
        rows, *cols = (np.arange(*offsets[leaf : leaf + 2]) for leaf in (own, *others))
        sizes = np.array([abs(source.block(rows, each)).max() for each in cols])
        if sizes.any():
            sizes *= (distances[others] / distances[others[0]]) ** STEEPEST
            verdicts.append(sizes[1:].max() > sizes[0])
    return bool(verdicts and np.mean(verdicts) >= 0.75)  # a double layer is 0 in its own plane


def _examined(geometry: Geometry, source: EntrySource, diagonal: Array) -> tuple[EntrySource, bool]:
    """The source with its type and its reach, and whether it is periodic."""
    source = replace(source, is_complex=source.gives_complex() or np.iscomplexobj(diagonal))
    if notice_period(source, geometry.coordinates):
        return source, True
    return replace(source, reaches_far=_reaches_far(geometry, source)), False


def _predicted(
    geometry: Geometry, source: EntrySource, diagonal: Array, tol: float | None
) -> float:
    """The entries that a build would ask for, if ranks go on growing as on the lowest levels."""
    scales = estimate_scales(source, geometry.tree, diagonal, semidefinite=False)
    threshold = scales.threshold(tol, BUILD_RATIO, source.dtype)
    levels, costs = geometry.partition.basis_levels, geometry.partition.costs(source.sides)
    ranks = RankProbe(geometry, source, threshold).ranks(threshold, levels[:_PROBED_LEVELS])
    for level in levels[_PROBED_LEVELS:]:
        ranks[level] = ranks[level + 1] * min(ranks[level + 1] / max(ranks[level + 2], 1), 2)
    samples = costs.samples(ranks, source.reaches_far) * (_THINNED if source.reaches_far else 1)
    return source.sides * samples + costs.blocks(ranks)


def tabulated_if_cheaper(
    geometry: Geometry,
    source: EntrySource,
    diagonal: Array,
    tol: float | None,
    room: float,
    engine: Engine,
) -> EntrySource:
    """The source with a table of all entries, if that pays and takes at most `room` bytes; or else
    marked for sparing use. Probes are entries too, so the plain cases are decided without any."""
    n, near = geometry.tree.size, source.sides * geometry.partition.near_entries
    nbytes = 2 * 16 * n * n  # of complex tiles, and the table that they are joined into
    if nbytes >= room:
        reaches_far = _examined(geometry, source, diagonal)[0].reaches_far
        return replace(source, is_costly=True, reaches_far=reaches_far)
    sites = _sites(geometry.points)
    affordable = n * len(np.unique(sites))  # samples take single unknowns, and each costs its site
    if nbytes < 2 * tuning().guessed_table_bytes and _PER_NEAR_ENTRY * near > affordable:
        source = _tabulated(source, sites, engine)
        notice_period(replace(source, is_complex=True), geometry.coordinates)
        return source
    probed = _Remembering(replace(source, order=np.arange(n), is_complex=True))
    typed, is_periodic = _examined(geometry, replace(source, entries=probed), diagonal)
    if is_periodic or _predicted(geometry, typed, diagonal[source.order], tol) > affordable:
        the_rest = replace(probed, is_learning=False)
        return _tabulated(replace(source, entries=the_rest), sites, engine)
    return replace(source, is_costly=True, reaches_far=typed.reaches_far)
