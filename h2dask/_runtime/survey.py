"""One question to the scheduler: which workers there are, and where the pieces lie."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

from distributed import Client, Future

from h2dask._runtime.field import Piece
from h2dask._runtime.hooks import install, wants_hooks
from h2dask._runtime.internals import convenience

_has_survey: WeakKeyDictionary[Client, bool] = WeakKeyDictionary()


class Capacity(NamedTuple):
    threads: int
    memory: int  # bytes, or 0 for no limit
    held: int  # bytes of results, in memory or spilled


class Survey(NamedTuple):
    workers: dict[str, Capacity]
    may_grow: bool  # whether the cluster is adaptive, or still waits for its first worker


def _by_public_calls(client: Client, futures: list[Future]) -> dict[str, Any]:
    holders, threads = client.who_has(futures) if futures else {}, client.nthreads()
    return {
        "holders": [holders.get(future.key, ()) for future in futures],
        "workers": {address: (count, 0, 0) for address, count in threads.items()},
        "is_adaptive": False,
    }


def survey(
    client: Client, pieces: Sequence[Piece] = (), moves: Mapping[Piece, str] | None = None
) -> Survey:
    """The workers, after any `moves`. The pieces' workers are brought up to date."""
    if client not in _has_survey:
        is_installed = False
        with convenience("the scheduler's survey"):
            client.run_on_scheduler(install, wants_hooks())
            is_installed = True
        _has_survey[client] = is_installed
    held = [piece for piece in pieces if isinstance(piece.value, Future)]
    targets = {piece.key: worker for piece, worker in (moves or {}).items()}
    keys, answer = [piece.value.key for piece in held], None
    if _has_survey[client]:
        answer = client.sync(client.scheduler.h2dask_survey, keys=keys, moves=[*targets.items()])
    answer = answer or _by_public_calls(client, [piece.value for piece in held])
    for piece, holders in zip(held, answer["holders"], strict=True):
        wanted = targets.get(piece.key, piece.worker)
        if holders:
            piece.worker = wanted if wanted in holders else min(holders)
    workers = {address: Capacity(*each) for address, each in answer["workers"].items()}
    return Survey(workers, answer["is_adaptive"] or not workers)
