"""What one worker needs of another's piece, and the task that cuts it out."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from h2dask._batch.blocks import Array, Blocks, Bundle
from h2dask._batch.workspace import Workspace
from h2dask._runtime.field import Piece
from h2dask._runtime.records import Stage


class Want(NamedTuple):
    """Blocks (i, j) with i in `rows`, and if `touching` is given, with i or j in that."""

    rows: Array
    touching: Array | None


@dataclass
class Halo:
    """All that the tasks of one worker want of `source`, by part."""

    source: Piece
    stage: Stage
    number: int
    wants: dict[str, list[Want]] = field(default_factory=dict)

    def united(self) -> dict[str, Want]:
        return {part: _union(wants) for part, wants in self.wants.items()}


def _union(wants: list[Want]) -> Want:
    rows = np.unique(np.concatenate([want.rows for want in wants])).astype(np.int32)
    touching = [want.touching for want in wants if want.touching is not None]
    if len(touching) < len(wants):
        return Want(rows, None)
    return Want(rows, np.unique(np.concatenate(touching)).astype(np.int32))


def cut(_: Workspace, bundle: Bundle, wants: Mapping[str, Want]) -> Bundle:
    def some(batch: Blocks, want: Want) -> Blocks:
        chosen = np.isin(batch.i, want.rows)
        if want.touching is not None:
            chosen &= np.isin(batch.i, want.touching) | np.isin(batch.j, want.touching)
        return batch if chosen.all() else batch.select(chosen)

    return Bundle(**{part: [some(b, want) for b in bundle[part]] for part, want in wants.items()})
