"""One question to the scheduler: which workers there are, and where the pieces lie."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple
from weakref import WeakSet

from distributed import Client, Future

from h2dask._runtime.field import Piece
from h2dask._runtime.handover import install

_prepared: WeakSet[Client] = WeakSet()


class Capacity(NamedTuple):
    threads: int
    memory: int  # bytes, or 0 for no limit


def survey(
    client: Client, pieces: Sequence[Piece], moves: Mapping[Piece, str] | None = None
) -> dict[str, Capacity]:
    """The workers, after any `moves`. The pieces' homes are brought up to date."""
    if client not in _prepared:
        client.run_on_scheduler(install)
        _prepared.add(client)
    held = [piece for piece in pieces if isinstance(piece.value, Future)]
    targets = {piece.key: home for piece, home in (moves or {}).items()}
    keys = [piece.key for piece in held]
    answer = client.sync(client.scheduler.h2dask_survey, keys=keys, moves=list(targets.items()))
    for piece, holders in zip(held, answer["holders"], strict=True):
        wanted = targets.get(piece.key, piece.home)
        if holders:
            piece.home = wanted if wanted in holders else min(holders)
    return {address: Capacity(*each) for address, each in answer["workers"].items()}
