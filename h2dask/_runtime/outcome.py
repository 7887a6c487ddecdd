"""What a graph leaves behind."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from dask.typing import Key

from h2dask._batch.blocks import Blocks
from h2dask._runtime.field import Field, Piece
from h2dask._runtime.records import Run


@dataclass(frozen=True)
class Outcome:
    run: Run
    _pieces: Mapping[Key, Piece]
    _values: Mapping[Key, Any]

    def kept(self, field: Field) -> Field:
        """A field that was passed as `keep`, now computed."""
        return Field(field.owner, tuple(self._pieces[piece.key] for piece in field.pieces))

    def value(self, piece: Piece) -> Any:
        """The result of a piece that was passed as `fetch`."""
        return self._values[piece.key]

    def batches(self, pieces: Iterable[Piece], part: str) -> list[Blocks]:
        return [batch for piece in pieces for batch in self.value(piece)[part]]
