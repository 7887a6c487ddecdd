"""One save's group of arrays, and the tasks that write and read its segments of blocks.

A store holds no offsets. Compiled code reads blocks by address, so every index and layout is made
here from a structure that has been checked, and cannot disagree with it.
"""

import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, NamedTuple, Protocol, TypedDict

import numpy as np
from numpy.typing import DTypeLike

from h2dask._batch.blocks import (
    ID,
    OFFSET,
    ROW_SHIFT,
    Array,
    Batches,
    Blocks,
    Bundle,
    block_ids,
    prefix_sum,
    sorted_by_id,
)
from h2dask._batch.workspace import Workspace
from h2dask._matrix.algebra.graph import basis_rows
from h2dask._profile.records import Stage
from h2dask._profile.reporting import current_worker
from h2dask._runtime.field import Field, Piece, Shard
from h2dask._runtime.graph import Graph
from h2dask._structure.lists import Lists
from h2dask._structure.partition import Partition
from h2dask._structure.schedule import Schedule

VERSION = 3
MALFORMED = (LookupError, TypeError, ValueError, AttributeError, OverflowError)
_SEGMENT = 16 << 20  # bytes, about; a segment is written, read and checked whole
_SECONDS_PER_BYTE = 1e-9


class Damage(Exception):
    """What is wrong with a store. `load` words it for the user."""


class Entry(TypedDict):
    """What a stored array must turn out to be."""

    shape: list[int]
    crc32: int


def require(condition: Any, complaint: str) -> None:
    if not condition:
        raise Damage(complaint)


@contextmanager
def well_formed() -> Iterator[None]:
    """Report errors in reading a description, which may hold anything, as damage to the store."""
    try:
        yield
    except MALFORMED as error:
        raise Damage(f"its description is malformed ({error!r})") from error


class Arrays(Protocol):
    """Where a save's arrays are: a store's `Place`, or a pickle."""

    @property
    def name(self) -> str: ...
    def has_group(self, name: str) -> bool: ...
    def write(self, name: str, array: Array) -> Entry: ...
    def read(self, name: str, entry: Entry, dtype: DTypeLike) -> Array: ...


class Shapes(NamedTuple):
    """Blocks in the order of their ids, which is the order in which they are stored."""

    ids: Array
    rows: Array
    cols: Array

    @classmethod
    def of_pairs(cls, pairs: Lists, sizes: Array, sides: int) -> "Shapes":
        i, j = pairs.upper().pairs()
        return cls(block_ids(i, j), sizes[i], sides * sizes[j])

    @classmethod
    def of_clusters(cls, rows: Array, cols: Array) -> "Shapes":
        return cls(block_ids(np.arange(len(rows))), rows, cols)

    @property
    def entries(self) -> int:
        return int(self.rows @ self.cols)

    def between(self, start: int, stop: int) -> "Shapes":
        """The shapes of the blocks of the clusters from `start` to `stop`."""
        chosen = slice(*np.searchsorted(self.ids, [start << ROW_SHIFT, stop << ROW_SHIFT]))
        return Shapes(self.ids[chosen], self.rows[chosen], self.cols[chosen])


def matrix_shapes(
    partition: Partition, ranks: Mapping[int, Array], basis_parts: Collection[str], sides: int
) -> dict[tuple[str, int], Shapes]:
    """The shapes of the blocks, by name and level. If the bases have weights, only they are
    stored."""
    depth, levels, shapes = partition.tree.depth, partition.basis_levels, {}
    on_demand = "weights" in basis_parts
    if not on_demand:
        shapes["near", depth] = Shapes.of_pairs(
            partition.near[depth], partition.tree.sizes(depth), sides
        )
    for level in levels:
        k = ranks[level]
        shapes["bases", level] = Shapes.of_clusters(basis_rows(partition, ranks, level), k)
        if "strengths" in basis_parts:
            shapes["strengths", level] = Shapes.of_clusters(k, np.ones_like(k))
        if on_demand:
            shapes["weights", level] = Shapes.of_clusters(k, k)
        else:
            shapes["couplings", level] = Shapes.of_pairs(partition.far[level], k, sides)
    return shapes


class Pivots(NamedTuple):
    """For each cluster of a factor's level: its unknowns, and how they divide."""

    sizes: Array
    skeleton_sizes: Array
    positive: Array


def layouts(schedule: Schedule, pivots: Pivots, start: int, stop: int) -> Blocks:
    """The layouts of a run of clusters, as `_factor.layout` describes them."""
    clusters = np.arange(start, stop)
    i, j = schedule.near.pairs(clusters)
    j = j[np.lexsort((schedule.ordinals_of(j), i != j, i))]
    later = schedule.colors[j] > schedule.colors[i]
    ends = prefix_sum(np.where(later, pivots.sizes[j], pivots.skeleton_sizes[j]))
    bounds = schedule.near.offsets[start : stop + 1] - schedule.near.offsets[start]
    parts = np.stack([schedule.ordinals_of(j), ends[:-1] - ends[bounds[i - start]]], axis=1)
    closing = np.stack([pivots.positive[clusters], np.diff(ends[bounds])], axis=1)
    columns = np.insert(parts, bounds[1:], closing, axis=0)
    return Blocks.over(columns.ravel(), block_ids(clusters), 2, np.diff(bounds) + 1)


def factor_shapes(
    schedule: Schedule, sizes: Array, skeleton_sizes: Array, sides: int
) -> dict[str, Shapes]:
    i, j = schedule.near.pairs()
    parts = np.where(schedule.colors[j] > schedule.colors[i], sizes[j], skeleton_sizes[j])
    widths = np.diff(prefix_sum(parts)[schedule.near.offsets])
    return {
        "transforms": Shapes.of_clusters(sizes, sides * sizes),
        "panels": Shapes.of_clusters(sizes - skeleton_sizes, sides * widths),
    }


class _Segment(NamedTuple):
    """A stored array, and the blocks that a shard takes from it."""

    name: str
    entry: Entry
    skipped: int  # entries before the first of these blocks
    shapes: Shapes


def _check_reach(place: Arrays, group: str, otherwise: str) -> None:
    if not place.has_group(group):
        worker = current_worker()
        raise FileNotFoundError(
            f"worker {worker.address} does not find the store at {place.name}. On a cluster, a "
            "store must be on a file system that the client and all workers share, or at an "
            "fsspec URL such as s3://…, and a loaded one must stay there while it is in use. "
            f"Or else {otherwise}"
            if worker
            else f"the store at {place.name} was removed or replaced meanwhile; try again"
        )


def in_order(batches: Batches, shapes: Shapes) -> Array:
    """The entries of these blocks, one block after another."""
    tagged = [np.insert(b.index, OFFSET + 1, number, axis=1) for number, b in enumerate(batches)]
    index = sorted_by_id(np.concatenate([np.empty((0, OFFSET + 2), np.int64), *tagged]))
    index = index[np.isin(index[:, ID], shapes.ids)]
    assert np.array_equal(index[:, :OFFSET].T, shapes), "the blocks are not those of the structure"
    batches = [batch.on(None) for batch in batches]
    blocks = (batches[b].data[at : at + m * n] for _, m, n, at, b in index.tolist())
    return np.concatenate([batches[0].data[:0], *blocks])


def _write(
    _: Workspace, *, place: Arrays, group: str, name: str, batches: Batches, shapes: Shapes
) -> Entry:
    _check_reach(place, group, "save `obj.to_local()`")
    return place.write(f"{group}/{name}", in_order(batches, shapes))


def _read(
    _: Workspace,
    *,
    place: Arrays,
    group: str,
    dtype: np.dtype,
    parts: Mapping[str, Sequence[_Segment]],
    given: Mapping[str, Blocks],
) -> Bundle:
    def blocks(segment: _Segment) -> Blocks:
        data = place.read(f"{group}/{segment.name}", segment.entry, dtype)
        if segment.shapes.entries < len(data):
            data = data[segment.skipped :][: segment.shapes.entries].copy()
        return Blocks.over(data, *segment.shapes)

    _check_reach(place, group, "load it with `scheduler='threads'`")
    return Bundle(**given, **{part: map(blocks, segments) for part, segments in parts.items()})


@dataclass
class Content:
    """`arrays` and `segments` are the two tables of the description."""

    place: Arrays
    group: str
    graph: Graph
    arrays: dict[str, Entry] = field(default_factory=dict)
    segments: dict[str, list[int]] = field(default_factory=dict)
    writes: dict[str, Piece] = field(default_factory=dict)  # whose results will join `arrays`

    @property
    def tables(self) -> dict[str, Any]:
        return {"segments": self.segments, "arrays": self.arrays}

    def put(self, name: str, array: Array, dtype: DTypeLike = np.int64) -> None:
        self.arrays[name] = self.place.write(f"{self.group}/{name}", np.asarray(array, dtype))

    def get(self, name: str, *shape: int | None, dtype: DTypeLike = np.int64) -> Array:
        """An array of this shape, where None stands for any length."""
        entry = self.arrays[name]
        fits = all(n in (None, m) for n, m in zip(shape, entry["shape"], strict=True))
        require(fits, f"the array {name} has the wrong shape")
        return self.place.read(f"{self.group}/{name}", entry, dtype)

    def put_blocks(
        self, name: str, level: int, shapes: Shapes, dtype: np.dtype, source: Field, part: str
    ) -> None:
        """Add the tasks that write them. The segments depend on the structure alone."""
        count, wanted = 1 << level, max(shapes.entries * dtype.itemsize / _SEGMENT, 1)
        number = min(2 ** math.ceil(math.log2(wanted)), count)
        bounds = self.segments[f"{name}.{level}"] = list(range(0, count + 1, count // number))
        for s, (start, stop) in enumerate(pairwise(bounds)):
            shard = Shard(s, start, stop, source.pieces[source.owner[start]].worker)
            array = f"{name}.{level}.{s}"
            self.writes[array] = self.graph.add(
                Stage(f"save_{name}", level),
                shard,
                _write,
                place=self.place,
                group=self.group,
                name=array,
                batches=self.graph.read(source, part, shard),
                shapes=shapes.between(start, stop),
            )

    def get_blocks(
        self,
        level: int,
        dtype: np.dtype,
        parts: Mapping[str, tuple[str, Shapes]],
        given: Callable[[Shard], Mapping[str, Blocks]] = lambda shard: {},
    ) -> Field:
        """Add the tasks that read a field. Each part has a stored name and shapes, and
        `given(shard)` has the parts that are not stored."""
        nbytes = sum(shapes.entries for _, shapes in parts.values()) * dtype.itemsize
        stage, shares = Stage(f"load_{next(iter(parts.values()))[0]}", level), []
        for shard in self.graph.engine.shards(1 << level, nbytes * _SECONDS_PER_BYTE, nbytes):
            wanted = {part: self._overlapping(level, *each, shard) for part, each in parts.items()}
            piece = self.graph.add(
                stage,
                shard,
                _read,
                place=self.place,
                group=self.group,
                dtype=dtype,
                parts=wanted,
                given=given(shard),
            )
            shares.append((shard.clusters, piece))
        return Field.of(1 << level, shares)

    def _overlapping(self, level: int, name: str, shapes: Shapes, shard: Shard) -> list[_Segment]:
        bounds, segments = self.segments[f"{name}.{level}"], []
        covering = bounds[0] == 0 and bounds[-1] == 1 << level and (np.diff(bounds) > 0).all()
        require(covering, f"the segments of {name}.{level} do not cover the level")
        for s, (start, stop) in enumerate(pairwise(bounds)):
            first = max(start, shard.start)
            last = min(stop, shard.stop)
            array = f"{name}.{level}.{s}"
            if first < last:
                entry, entries = self.arrays[array], shapes.between(start, stop).entries
                require(entry["shape"] == [entries], f"{array} does not fit the structure")
                skipped = shapes.between(start, first).entries
                segments.append(_Segment(array, entry, skipped, shapes.between(first, last)))
        return segments
