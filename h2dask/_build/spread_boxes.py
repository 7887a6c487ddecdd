"""Bounding boxes, of which the workers hold the finest, and the client only the top levels'.

To any other code they act as the list of each level's `Boxes`, which is then fetched.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from h2dask._batch.blocks import Array, Bundle
from h2dask._runtime.arguments import Argument
from h2dask._runtime.field import Field, Shard
from h2dask._runtime.graph import Graph
from h2dask._runtime.records import Stage
from h2dask._runtime.remote import RemoteArray, covered, rows_bundle
from h2dask._structure.regions import Region
from h2dask._structure.subdomains import clusters_within, subdomain_bounds, subdomain_level
from h2dask._structure.tree import Boxes, all_levels


def _joined(corners: Array, up: int) -> Boxes:
    """The boxes `up` levels above those whose rows have their low and their high corner."""
    low, high = np.hsplit(corners, 2)
    starts = np.arange(0, len(corners), 1 << up)
    return Boxes(np.minimum.reduceat(low, starts), np.maximum.reduceat(high, starts))


@dataclass(frozen=True, eq=False)
class SpreadBoxes(Sequence[Boxes]):
    top: list[Boxes]
    corners: RemoteArray  # a row for each cluster of the leaves' level, or of one below it
    depth: int

    def __len__(self) -> int:
        return self.depth + 1

    def __getitem__(self, level: Any) -> Any:
        chosen = range(len(self))[level]
        if isinstance(chosen, range):
            assert chosen == range(len(chosen))
            return replace(self, depth=len(chosen) - 1)
        return self.top[chosen] if chosen < len(self.top) else self.fetched[chosen]

    def __reduce__(self) -> tuple[Any, ...]:
        return list, (self.fetched,)

    def height(self, level: int) -> int:
        """How many levels this one lies above the rows of `corners`."""
        return len(self.corners).bit_length() - 1 - level

    @cached_property
    def fetched(self) -> list[Boxes]:
        return all_levels([_joined(np.asarray(self.corners), self.height(self.depth))])


def _corners(_: Any, coordinates: Array, span: slice, n: int, level: int, up: int) -> Bundle:
    """A block for each subdomain, whose level lies `up` above this one."""
    first, offsets = clusters_within(span, 1 << level, n)
    boxes = Boxes.around(coordinates, offsets[:-1])
    bounds = np.arange(0, len(offsets), 1 << up)
    return rows_bundle(np.hstack([boxes.low, boxes.high]), first >> up, bounds)


def _above(_: Any, corners: Bundle, up: int) -> Boxes:
    (batch,) = corners["rows"]
    return _joined(batch.data.reshape(-1, batch.rows[0]), up)


def boxes_of(coordinates: RemoteArray, depth: int, top: int) -> SpreadBoxes:
    """From coordinates in the tree's order. The levels down to `top` come to the client."""
    (n, dimension), graph = coordinates.shape, Graph("summary", coordinates.engine)
    subdomains, bounds = subdomain_level(n), subdomain_bounds(n)
    level, shares, tops = max(depth, subdomains), [], []
    for shard in coordinates.field.shards():
        ends = [coordinates.layout.start(end) for end in (shard.start, shard.stop)]
        first, last = bounds.searchsorted(ends).tolist()
        run = shard._replace(start=first, stop=last)
        own = coordinates.read(graph, run, *ends), slice(*ends), n, level, level - subdomains
        piece = graph.add(Stage("boxes", subdomains), run, _corners, *own)
        up = level - min(max(top, subdomains), level)
        tops.append(graph.add(Stage("pick", subdomains), run, _above, graph.whole(piece), up))
        shares.append((run.clusters, piece))
    outcome = graph.run([field := Field.of(1 << subdomains, shares)], tops)
    corners = RemoteArray(graph.engine, outcome.kept(field), (1 << level, 2 * dimension), float)
    return SpreadBoxes(all_levels([*map(outcome.value, tops)]), corners, depth)


def leaves_of(graph: Graph, boxes: Sequence[Boxes], region: Region, shard: Shard) -> Argument:
    """The boxes of a region's leaves as an argument, wherever they are."""
    if not isinstance(boxes, SpreadBoxes):
        return graph.constant(region.leaves(boxes), shard.worker)
    runs = (ends << boxes.height(region.level) for ends in covered(region.held, region.held + 1))
    return graph.record(_joined, boxes.corners.read(graph, shard, *runs), boxes.height(boxes.depth))


def box_of(boxes: Sequence[Boxes], level: int, cluster: int) -> Boxes:
    """One cluster's, which is picked where it lies."""
    if not isinstance(boxes, SpreadBoxes) or level < len(boxes.top):
        return Boxes(boxes[level].low[[cluster]], boxes[level].high[[cluster]])
    up = boxes.height(level)
    return _joined(boxes.corners[np.arange(cluster << up, cluster + 1 << up)], up)
