"""What one worker needs of another's pieces, and the tasks that cut it out."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from dask.typing import Key

from h2dask._batch.blocks import Array, Blocks, Bundle
from h2dask._batch.workspace import Workspace
from h2dask._profile.records import Stage
from h2dask._runtime.field import Piece

_TOUCHED = 0.3  # of the blocks of a row that has any
# Parts that are little of their piece.
_SLIGHT = {"sizes", "layouts", "maps", "weighted_maps", "skeletons", "scales", "sites"}


class Want(NamedTuple):
    """Blocks (i, j) with i in `rows`, and if `touching` is given, with i or j in that."""

    rows: Array
    touching: Array | None

    def share(self, rows: int) -> float:
        """About how much that is of a part with so many rows."""
        return min(len(self.rows) / rows, 1) * (1 if self.touching is None else _TOUCHED)


@dataclass(eq=False)
class Need:
    """All that the tasks of `worker` want of `source`, by part."""

    source: Piece
    rows: int  # that the source has
    worker: str | None
    level: int
    stand_in: Key  # which the readers refer to, until it is settled how the blocks travel
    wants: dict[str, list[Want]] = field(default_factory=dict)
    is_small: bool = False  # so that it may travel to other workers too, and spare a task

    def united(self) -> dict[str, Want]:
        return {part: _union(wants) for part, wants in self.wants.items()}


def share(wants: Mapping[str, Want], rows: int) -> float:
    """About how much of a piece with so many rows is wanted."""
    bulk = [want.share(rows) for part, want in wants.items() if part not in _SLIGHT]
    return sum(bulk) / max(len(bulk), 1)


def distinct(lists: list[Array]) -> Array:
    """All that is in these lists, in order. Sorting would take several times as long."""
    joined = np.concatenate(lists)
    first = joined.min(initial=np.iinfo(np.int32).max)
    return (np.bincount(joined - first).nonzero()[0] + first).astype(np.int32)


def _union(wants: list[Want]) -> Want:
    if len(wants) == 1:
        return wants[0]
    rows = distinct([want.rows for want in wants])
    touching = {id(w.touching): w.touching for w in wants if w.touching is not None}
    if any(want.touching is None for want in wants):
        return Want(rows, None)
    return Want(rows, distinct([*touching.values()]))


def shipments(
    needs: Iterable[tuple[Need, int, Stage]], positions: Mapping[Key, int]
) -> list[list[Need]]:
    """Needs that can be cut by one task: those between two workers that one stage is first to have.
    Small ones go together, whichever workers they are for.

    Each comes with the position and stage of its first reader, in the order of these positions.
    Only what was there before a shipment's first reader joins it, so no cycle can form.
    """
    loading: dict[tuple[str | None, str | None, Stage], tuple[int, list[Need]]] = {}
    loads: dict[int, list[Need]] = defaultdict(list)
    for need, position, stage in needs:
        route = need.source.worker, None if need.is_small else need.worker, stage
        if route not in loading or positions.get(need.source.key, -1) >= loading[route][0]:
            loading[route] = position, loads[len(loads)]
        loading[route][1].append(need)
    return list(loads.values())


@dataclass(frozen=True)
class Unpacked:
    """What a halo has of its source with this number. It reads as a bundle does."""

    halo: Bundle
    number: int

    def __getitem__(self, part: str) -> tuple[Blocks, ...]:
        return self.halo[f"{self.number}.{part}"]


def cut(_: Workspace, bundles: Sequence[Bundle], wants: Sequence[Mapping[str, Want]]) -> Bundle:
    def some(batch: Blocks, want: Want) -> Blocks:
        chosen = np.isin(batch.i, want.rows)
        if want.touching is not None:
            chosen &= np.isin(batch.i, want.touching) | np.isin(batch.j, want.touching)
        return batch if chosen.all() else batch.select(chosen)

    return Bundle(
        **{
            f"{number}.{part}": [some(batch, want) for batch in bundle[part]]
            for number, (bundle, own) in enumerate(zip(bundles, wants, strict=True))
            for part, want in own.items()
        }
    )
