"""The lists and colors of a tree whose points are spread over the workers.

The client makes those of the top levels, which have a few clusters for each thread. Each worker
goes on from there, for its own run of clusters. The results are those of `dual_traversal` and
`split_far_field`, so no bit depends on where the top ends.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from h2dask._batch.blocks import Array, Batches, Blocks, Bundle, block_ids
from h2dask._build.spread_boxes import SpreadBoxes, boxes_of, leaves_of
from h2dask._runtime.engine import Engine
from h2dask._runtime.field import Field, Piece, Shard
from h2dask._runtime.graph import Graph
from h2dask._runtime.records import Stage
from h2dask._runtime.remote import RemoteArray
from h2dask._runtime.spread_lists import computed_lists, part_of, runs_of, spread_among
from h2dask._structure.farfield import FarField, split_far_field, split_rings
from h2dask._structure.lists import Lists, child_pairs, first_fit
from h2dask._structure.partition import Partition, check_compresses, dual_traversal, split_pairs
from h2dask._structure.regions import Region
from h2dask._structure.tree import Boxes, Tree

_LEAST_TOP = 10  # a level whose lists cost the client less than a graph would
_TOP_PER_THREAD, _SUBDOMAINS_PER_THREAD = 64, 4  # clusters
_LEVELS_IN_A_SUBDOMAIN, _IN_A_VOLUME = 9, 6  # at most, so that one is no larger than a shard
_BYTES_PER_NEAR_PAIR = 150  # of the leaves, for the lists of all kinds and levels


def _levels(engine: Engine, depth: int, dimension: int) -> tuple[int, int]:
    """That of the subdomains by which tasks are wired, and the last one of the top."""
    inside = _IN_A_VOLUME if dimension > 2 else _LEVELS_IN_A_SUBDOMAIN
    subdomains = max(depth - inside, (_SUBDOMAINS_PER_THREAD * engine.threads - 1).bit_length())
    return subdomains, max(
        subdomains, (_TOP_PER_THREAD * engine.threads - 1).bit_length(), _LEAST_TOP
    )


def boxes_on(coordinates: RemoteArray, depth: int) -> SpreadBoxes:
    """The boxes, with those of the top's levels on the client."""
    top = _levels(coordinates.engine, depth, coordinates.shape[1])[1]
    return boxes_of(coordinates, depth, top)


def _traverse(
    _: Any, region: Region, leaves: Boxes, pairs: tuple[Array, Array], eta: float | None, check: Any
) -> Bundle:
    parts, split = dict[str, Blocks](), split_pairs(region.boxes(leaves), *child_pairs(*pairs), eta)
    for level, (near, far) in enumerate(split, region.level + 1):
        check(near.total, level)
        kinds = {"near": near, "far": far, "upper_near": near.upper(), "upper_far": far.upper()}
        parts |= {part_of(kind, level): region.blocks(level, x) for kind, x in kinds.items()}
    return Bundle(**parts)


def _color(_: Any, region: Region, levels: range, lists: Bundle, *earlier: Bundle) -> Bundle:
    """A run's colors, which go on from those of the runs before it."""
    parts = {}
    for level in levels:
        part, clusters = part_of("near", level), region.clusters(level)
        colors = np.zeros(len(clusters), np.int64)
        for (batch,) in (bundle[part] for bundle in earlier):
            own = slice(*clusters.searchsorted(batch.i + [0, batch.data.size]))
            colors[own] = batch.data[clusters[own] - batch.i]
        found = first_fit(region.lists(level, lists[part]), colors)[region.own(level)]
        parts[part] = Blocks.over(found, block_ids(region.run(level)[:1]), len(found), 1)
    return Bundle(**parts)


def partition_on(
    engine: Engine, tree: Tree, boxes: Sequence[Boxes], eta: float | None
) -> Partition:
    """What `dual_traversal` gives, with the lists of the lower levels on the workers."""
    graph, dimension = Graph("lists", engine), boxes[0].low.shape[1]
    subdomains, least = _levels(graph.engine, tree.depth, dimension)
    above = dual_traversal(tree, boxes, eta, enough=least)
    if (top := len(above.near) - 1) == tree.depth:
        return above
    check = partial(check_compresses, size=tree.size, depth=tree.depth, dimension=dimension)
    levels, near, up = range(top + 1, tree.depth + 1), above.near[top], top - subdomains
    nbytes = _BYTES_PER_NEAR_PAIR * near.total << tree.depth - top
    runs = [
        Shard(s.number, s.start << up, s.stop << up, s.worker)
        for s in graph.engine.runs(1 << subdomains, nbytes)
    ]
    pieces, coloring = list[Piece](), Stage("color", top)
    colors = Field.of(len(near), [(run.clusters, graph.piece(coloring, run)) for run in runs])
    for run in runs:
        region = Region.around(top, run.start, run.stop, near)
        own = leaves_of(graph, boxes, region, run), region.pairs(near)
        pieces.append(graph.add(Stage("traverse", top), run, _traverse, region, *own, eta, check))
        before = np.unique(colors.owner[region.held[region.held < run.start]])
        needed = map(graph.whole, [pieces[-1], *(colors.pieces[number] for number in before)])
        graph.add(coloring, run, _color, region, levels, *needed)
    lists, colored = computed_lists(graph, pieces, subdomains, colors.pieces)

    def with_upper(kind: str, level: int) -> Lists:
        vars(both := lists(kind, level))["_upper"] = lists(f"upper_{kind}", level)
        return both

    nears, fars = ([with_upper(kind, level) for level in levels] for kind in ("near", "far"))
    for level, each in zip(levels, nears, strict=True):
        check(each.total, level)
        vars(each)["colors"] = np.concatenate([x[part_of("near", level)][0].data for x in colored])
    return Partition(tree, (*above.near, *nears), (*above.far, *fars))


def _split_rings(
    _: Any, region: Region, leaves: Boxes, ring: tuple[Array, Array], *far: Batches
) -> Bundle:
    parts, first = {}, region.level + 1
    lists = (region.lists(level, batches) for level, batches in enumerate(far, first))
    for level, both in enumerate(split_rings(lists, region.boxes(leaves), *ring), first):
        for kind, each in zip(("ring", "outer"), both, strict=True):
            parts[part_of(kind, level)] = region.blocks(level, each)
    return Bundle(**parts)


def far_field_of(partition: Partition, boxes: Sequence[Boxes]) -> FarField:
    """What `split_far_field` gives, where the partition's lists lie."""
    if not (far := spread_among(partition.far)):
        return split_far_field(partition.far, boxes)
    top, leaves = min(far) - 1, far[max(far)]
    above, graph, pieces = split_far_field(partition.far[: top + 1], boxes), leaves.new_graph(), []
    around = Lists.joined(partition.near[top], above.ring[top])
    for run in runs_of(leaves, top):
        region = Region.around(top, run.start, run.stop, around)
        own = leaves_of(graph, boxes, region, run), region.pairs(above.ring[top])
        batches = (lists.read(graph, run, region.run(level)) for level, lists in far.items())
        pieces.append(graph.add(Stage("rings", top), run, _split_rings, region, *own, *batches))
    lists = computed_lists(graph, pieces, len(leaves.boundaries).bit_length() - 1)[0]
    return FarField(
        (*above.ring, *(lists("ring", level) for level in far)),
        (*above.outer, *(lists("outer", level) for level in far)),
    )
