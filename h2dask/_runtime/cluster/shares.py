"""Where finished blocks lie, and where they should: in even shares, and on as few workers as pays.

By the projection, it makes a solve 1.2 to 1.5 times as fast on 16 workers, and 2.4 times on 64.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import groupby
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

from distributed import Client, Future

from h2dask._runtime.cluster.handover import install, wants_hooks
from h2dask._runtime.field import Field, Piece
from h2dask._runtime.internals import convenience

_has_survey: WeakKeyDictionary[Client, bool] = WeakKeyDictionary()
MOST_SHARE = 1.35  # of the even one
_NEGLIGIBLE = 16 << 20  # bytes, which any worker can hold
_Run = Sequence[Piece]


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


def _bytes(run: _Run) -> int:
    return sum(piece.nbytes for piece in run)


def _runs(field: Field, width: int | None) -> list[_Run]:
    """`width` equal runs of the pieces, or else those that lie together now."""
    pieces = field.pieces
    if width is None:
        return [list(run) for _, run in groupby(pieces, lambda piece: piece.worker)]
    width = min(width, len(pieces))
    return [pieces[r * len(pieces) // width : (r + 1) * len(pieces) // width] for r in range(width)]


def _assign(
    runs: list[_Run], loads: Counter[str], room: float, beside: str
) -> tuple[list[str], bool]:
    """A worker for each run of one field, and whether all have room. If it can, a run goes `beside`
    another, or stays where most of it is, or joins the same clusters of other levels."""
    workers, owners, taken, fits = list(loads), [], Counter[str](), True
    for number, run in enumerate(runs):
        held, size = Counter[str](), _bytes(run)
        for piece in run:
            held[piece.worker or ""] += piece.nbytes
        choices = [beside, held.most_common(1)[0][0], workers[number * len(workers) // len(runs)]]
        free = (w for w in choices if w in loads and not taken[w] and loads[w] + size <= room)
        chosen = next(free, None) or min(workers, key=lambda w: loads[w] + taken[w] * len(runs))
        taken[chosen] += size
        fits &= loads[chosen] + taken[chosen] <= room
        owners.append(chosen)
    return owners, fits


def _halved(runs: list[_Run]) -> list[_Run]:
    return [half for run in runs for half in (run[: len(run) // 2], run[len(run) // 2 :]) if half]


def plan_moves(
    fields: Sequence[Field], workers: Sequence[str], widths: Mapping[Field, int]
) -> dict[Piece, str]:
    """The pieces to move, so that no worker has much more than its share, and the fields in
    `widths` lie on so many workers as far as that allows. A second call moves nothing."""
    before = Counter[str | None]()
    for field in fields:
        for piece in field.pieces:
            before[piece.worker] += piece.nbytes
    room = max(MOST_SHARE * before.total() / len(workers), _NEGLIGIBLE)
    crowded = max(before.values(), default=0) > room
    if not crowded and not widths:
        return {}
    loads, moves = Counter(dict.fromkeys(workers, 0)), dict[Piece, str]()
    last = ""  # the worker of the latest field that lies on one worker
    for field in sorted(fields, key=lambda field: -field.nbytes):
        runs = _runs(field, widths.get(field))
        # Levels that follow each other on one worker are swept in one task.
        joins = len(runs) == 1 and (field in widths or field.nbytes < _NEGLIGIBLE)
        owners, fits = _assign(runs, loads, room, last if joins else "")
        while not fits and len(runs) < min(len(field.pieces), len(workers)):
            runs = _halved(runs)
            owners, fits = _assign(runs, loads, room, "")
        last = owners[0] if len(runs) == 1 else last
        for run, chosen in zip(runs, owners, strict=True):
            loads[chosen] += _bytes(run)
            moves |= {piece: chosen for piece in run if piece.worker != chosen}
    if max(loads.values()) <= room or max(loads.values()) < 0.9 * max(before.values()):
        return moves
    return _narrowed(fields, workers, widths, before, room)


def _narrowed(
    fields: Sequence[Field],
    workers: Sequence[str],
    widths: Mapping[Field, int],
    before: Counter[str | None],
    room: float,
) -> dict[Piece, str]:
    """If not all can be as they should: those of the smallest fields that fit beside the rest."""
    loads, moves = Counter({worker: before[worker] for worker in workers}), dict[Piece, str]()
    for field in sorted(widths.keys() & set(fields), key=lambda field: field.nbytes):
        without, runs = loads.copy(), _runs(field, widths[field])
        for piece in (piece for piece in field.pieces if piece.worker in without):
            without[piece.worker or ""] -= piece.nbytes
        owners, fits = _assign(runs, without, room, "")
        for run, chosen in zip(runs, owners, strict=True) if fits else ():
            without[chosen] += _bytes(run)
            moves |= {piece: chosen for piece in run if piece.worker != chosen}
        loads = without if fits else loads
    return moves
