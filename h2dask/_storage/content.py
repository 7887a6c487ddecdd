"""One save's group of arrays, and the tasks that write and read its segments of blocks."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from h2dask._batch.blocks import ID, OFFSET, Array, Batches, Blocks, Bundle, sorted_by_id
from h2dask._batch.workspace import Workspace
from h2dask._runtime.field import Field, Piece, Shard
from h2dask._runtime.graph import Graph
from h2dask._runtime.records import Stage
from h2dask._runtime.reporting import current_worker
from h2dask._storage.place import Entry, Place, require
from h2dask._storage.shapes import Shapes

_SEGMENT = 16 << 20  # bytes, about; a segment is written, read and checked whole
_SECONDS_PER_BYTE = 1e-9


class _Segment(NamedTuple):
    """A stored array, and the blocks that a shard takes from it."""

    name: str
    entry: Entry
    skipped: int  # entries before the first of these blocks
    shapes: Shapes


def _check_reach(place: Place, group: str, otherwise: str) -> None:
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
    _: Workspace, *, place: Place, group: str, name: str, batches: Batches, shapes: Shapes
) -> Entry:
    _check_reach(place, group, "save `obj.to_local()`")
    return place.write(f"{group}/{name}", in_order(batches, shapes))


def _read(
    _: Workspace,
    *,
    place: Place,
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

    place: Place
    group: str
    graph: Graph
    arrays: dict[str, Entry] = field(default_factory=dict)
    segments: dict[str, list[int]] = field(default_factory=dict)
    writes: dict[str, Piece] = field(default_factory=dict)  # whose results will join `arrays`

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
