"""A level's blocks, spread over the results of many tasks."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from dask.typing import Key
from distributed import Future

from h2dask._batch.blocks import Array, Blocks, Bundle
from h2dask._profile.records import Run


class Shard(NamedTuple):
    """A run of a level's clusters, and the worker that it keeps to (None without a cluster)."""

    number: int
    start: int
    stop: int
    worker: str | None
    weight: float = 0.0  # about the bytes of a stage's results for each cluster, if that is known

    @property
    def clusters(self) -> Array:
        return np.arange(self.start, self.stop)


def by_weight(shards: list[Shard], weights: Array) -> list[Shard]:
    """The same shards, with their bounds moved to give each an equal weight of clusters."""
    middles = np.cumsum(weights) - weights / 2
    bounds = middles.searchsorted(np.linspace(0, weights.sum(), len(shards) + 1)).tolist()
    moved = (
        s._replace(start=a, stop=b) for s, a, b in zip(shards, bounds, bounds[1:], strict=False)
    )
    return [shard for shard in moved if shard.start < shard.stop]


@dataclass(eq=False)
class Piece:
    """One task's result. Once it is computed, `value` holds it or a future of it.

    Only `worker` ever changes, when the piece is found on or moved to another worker.
    """

    key: Key
    worker: str | None
    value: Any = None
    nbytes: int = 0

    def bundle(self) -> Bundle:
        """The result, in this process."""
        return self.value.result() if isinstance(self.value, Future) else self.value


@dataclass(frozen=True, eq=False)
class Field:
    """Blocks (i, j) of one level. All blocks of row i are in `pieces[owner[i]]`."""

    owner: Array
    pieces: tuple[Piece, ...]

    @classmethod
    def of(cls, count: int, shares: Iterable[tuple[Array, Piece]]) -> "Field":
        """From each piece with its clusters. Clusters that have no piece yet get owner -1."""
        owner = np.full(count, -1, np.int32)
        pieces: list[Piece] = []
        for clusters, piece in shares:
            owner[clusters] = len(pieces)
            pieces.append(piece)
        # The least signed type that can also count the pieces, since a client keeps many of these.
        return cls(owner.astype(np.min_scalar_type(-1 - len(pieces))), tuple(pieces))

    @property
    def nbytes(self) -> int:
        return sum(piece.nbytes for piece in self.pieces)

    @property
    def width(self) -> int:
        """On how many workers it lies."""
        return len({piece.worker for piece in self.pieces})

    @property
    def futures(self) -> list[Future]:
        return [piece.value for piece in self.pieces if isinstance(piece.value, Future)]

    def among(self, clusters: Array) -> Array:
        """Those of these clusters that have a piece."""
        return clusters[self.owner[clusters] >= 0]

    def shards(self) -> list[Shard]:
        """One shard for each piece, of a field whose pieces are runs of clusters."""
        bounds = np.searchsorted(self.owner, np.arange(len(self.pieces) + 1)).tolist()
        return [Shard(s, bounds[s], bounds[s + 1], p.worker) for s, p in enumerate(self.pieces)]

    def to_local(self) -> "Field":
        pieces = (replace(piece, worker=None, value=piece.bundle()) for piece in self.pieces)
        return Field(self.owner, tuple(pieces))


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
