"""Where graphs run, and how finely work is cut for it."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import dask
import dask.local
import dask.threaded
import numpy as np
from dask.base import get_scheduler
from dask.system import CPU_COUNT
from distributed import Client

from h2dask._native.process import most_callers
from h2dask._profile.recorder import announce_call
from h2dask._profile.reporting import current_worker
from h2dask._runtime.cluster.shares import plan_moves, survey
from h2dask._runtime.cluster.waiting import check_alive, check_running, wait_for
from h2dask._runtime.devices import CPU, open_device
from h2dask._runtime.field import Field, Shard

# The seconds for which a task on threads holds the GIL: to be wired, scheduled and set up.
_THREAD_OVERHEAD = 0.0004
_DEVICE_OVERHEAD = 0.002  # likewise on a GPU, with the launches that threads take turns at
_LARGEST_DEVICE_PIECE = 2 << 30
_SHARDS_PER_THREAD = 4  # at most, to even out the threads, and only while the overhead is slight
# Seconds of work that pay for a task on a cluster, and the most that keep Ctrl-C prompt here.
_CLUSTER_GRAIN, _LONGEST_TASK = 0.05, 0.25
_MAPPED_PER_THREAD = 150e6  # bytes of address space: a stack, a heap, a workspace, BLAS's buffer
_USUAL_PIECE = 128 << 20  # bytes; a worker spills and loads whole pieces, so its room counts too
# On a cluster a task costs milliseconds, and Ctrl-C does not wait for it.
_LONGEST_REMOTE_TASK = 2.0
_SHARD_OVERHEAD = 0.003  # seconds of the scheduler for one shard's task and its halos
_WORTH_SPREADING = 8 << 20  # bytes that are given to another worker for balance alone
_FEW_WORKERS = 4  # whose overhead is too small to weigh against balance
_LEAST_CLUSTERS = 4  # of a level, for each worker that eliminates in it
_GROWTH = 4  # how many times as many workers a cluster that may grow is cut for
HOP, TASK_OVERHEAD = 0.008, 0.001  # seconds from a task to one on another worker; of the scheduler
_SECONDS_PER_MOVED_BYTE = 1e-9
_SHARING = 20  # times its bytes that a shared halo costs: to each neighbor, and not in idle time
_LITTLE = 4 << 20  # bytes of a piece that a worker may hold in vain
_THE_CLUSTER = (None, "distributed", "dask.distributed")  # as Dask's setting "scheduler"


@dataclass(frozen=True)
class Engine:
    """A local Dask scheduler `get`, or a `client` with its `workers`."""

    get: Callable[..., Any]
    client: Client | None
    threads: int
    workers: tuple[str | None, ...] = (None,)
    room: float = math.inf  # bytes of blocks that one task may need in memory at once
    is_capped: bool = False  # whether `threads` is fewer than Dask's pool would have
    may_grow: bool = False  # whether more workers are likely to come
    device: str = CPU  # where tasks keep their blocks, and do their arithmetic
    recording: Any = None  # to which a GPU's commands are saved

    @classmethod
    def choose(
        cls, scheduler: Any = None, inputs: Iterable[Field] = (), device: str = CPU
    ) -> "Engine":
        """The cluster that holds `inputs`, if one does; else what `scheduler` means to Dask."""
        return cls._chosen(scheduler, list(inputs)).on(device)

    @classmethod
    def _chosen(cls, scheduler: Any, inputs: list[Field]) -> "Engine":
        holder = _holder(inputs)
        if holder is not None and scheduler is None:
            return cls._on(holder, inputs)
        get = _resolve(scheduler)
        client = getattr(get, "__self__", None)
        if holder is not None and client is not holder:
            raise ValueError(
                "this object is on a cluster, and `scheduler` names another place; "
                "leave `scheduler` out, or call `.to_local()` first"
            )
        return cls._on(client, inputs) if isinstance(client, Client) else cls._local(get)

    @classmethod
    def beside(cls, scheduler: Any, inputs: Iterable[Field], device: str = CPU) -> "Engine":
        """As `choose`, for products and solves: blocks in this process are not sent away."""
        inputs = list(inputs)
        if scheduler is None and _holder(inputs) is None:
            get = _resolve(None)
            remote = isinstance(getattr(get, "__self__", None), Client)
            return cls._local(dask.threaded.get if remote else get).on(device)
        engine = cls.choose(scheduler, inputs, device)
        engine.settle(inputs)  # workers may have come and gone
        return engine

    @classmethod
    def _local(cls, get: Callable[..., Any]) -> "Engine":
        serial = get is dask.local.get_sync
        engine = cls(get, None, 1 if serial else dask.config.get("num_workers", None) or CPU_COUNT)
        if get is dask.threaded.get and engine.threads > most_callers():
            engine = dataclasses.replace(engine, threads=most_callers(), is_capped=True)
        return engine.within(_address_space() / 4, _MAPPED_PER_THREAD)

    def on(self, device: str) -> "Engine":
        """This engine with another device. A cluster's client needs none of its own."""
        if self.client is None:
            open_device(device)
        return dataclasses.replace(self, device=device)

    def within(self, nbytes: float, per_thread: float) -> "Engine":
        """This engine, with fewer of Dask's threads if they would take more than these bytes. Two
        are always allowed."""
        if (
            self.get is not dask.threaded.get
            or max(nbytes, 2 * per_thread) >= self.threads * per_thread
        ):
            return self
        power = int(max(nbytes / per_thread, 2)).bit_length() - 1  # Dask keeps a pool for each size
        return dataclasses.replace(self, threads=1 << power, is_capped=True)

    @classmethod
    def _on(cls, client: Client, inputs: Sequence[Field]) -> "Engine":
        if client.asynchronous and _holder(inputs):
            raise TypeError(
                "this object's blocks are spread over a cluster, and cannot be fetched while Dask "
                "sends it; in a task, return `obj.to_local()`, or leave `scheduler` out"
            )
        if client.asynchronous:
            raise TypeError("h2dask waits for its results; pass a Client that is not asynchronous")
        check_running(client)
        announce_call(client)  # so that the page shows it from its start
        wait_for(client, [f for field in inputs for f in field.futures])  # if any were lost
        return cls(client.get, client, 1).renewed(inputs)

    def renewed(self, inputs: Sequence[Field] = ()) -> "Engine":
        """This engine with the workers that are there now, and the `inputs` found among them."""
        if self.client is None:
            return self
        check_running(self.client)
        workers, may_grow = survey(self.client, [p for field in inputs for p in field.pieces])
        # Those that hold the inputs keep their order, so that new shards fall where the old lie.
        widest = max(inputs, key=lambda field: (field.width, field.nbytes), default=None)
        known = *(piece.worker for piece in (widest.pieces if widest else ())), *self.workers
        assigned = tuple(dict.fromkeys(w for w in (*known, *sorted(workers)) if w in workers))
        rooms = (w.memory / w.threads / 4 for w in workers.values() if w.memory)
        return dataclasses.replace(
            self,
            threads=max(sum(worker.threads for worker in workers.values()), 1),
            workers=assigned or (None,),  # none may be there yet
            room=min(rooms, default=math.inf),
            may_grow=may_grow,
        )

    @property
    def remote(self) -> bool:
        """Whether work is cut for workers. Workers without a client rehearse a cluster's graph."""
        return self.client is not None or self.workers != (None,)

    @property
    def shares_memory(self) -> bool:
        """Whether tasks read each other's results where they lie, without a copy."""
        return not self.remote and getattr(self.get, "__module__", "") != "dask.multiprocessing"

    def _on_threads(self, seconds: float) -> float:
        """How many tasks a stage of this much work should have. Threads pay their overhead in turn,
        so p tasks take seconds / p + p * overhead. That is least at the root below."""
        if self.device != CPU:  # spare tasks would only make the batches smaller
            paying = math.sqrt(seconds / _DEVICE_OVERHEAD / 2)
            return max(min(paying, self.threads), seconds / _LONGEST_REMOTE_TASK / 4, 1)
        spare = min(_SHARDS_PER_THREAD * self.threads, seconds / (200 * _THREAD_OVERHEAD))
        paying = math.sqrt(seconds / _THREAD_OVERHEAD / 2)  # halved, since callers round up to 2**k
        useful = min(paying, max(self.threads, spare)) if self.threads > 1 else 1
        return max(useful, seconds / _LONGEST_TASK, 1)

    def with_share(self, share: float) -> "Engine":
        """For cutting a stage that runs beside others, and has this share of their work. Twice
        its share of the threads is enough to even them out."""
        threads = min(math.ceil(2 * share * self.threads), self.threads)
        return self if self.remote else dataclasses.replace(self, threads=max(threads, 1))

    def narrowed(self, count: int) -> "Engine":
        """For a level of so many clusters, whose results go to all their neighbors' workers. With
        only a few clusters each, workers would spend more on sending than they gain."""
        workers = len(self.workers)
        width = min(max(count // _LEAST_CLUSTERS, _FEW_WORKERS), workers)
        assigned = tuple(self.workers[number * workers // width] for number in range(width))
        return dataclasses.replace(self, workers=assigned, threads=self.threads * width // workers)

    def step_seconds(self, width: int) -> float:
        """What one more stage in sequence costs, if it has up to so many tasks."""
        return (1 + min(width, self.threads) / 2) * _THREAD_OVERHEAD

    @property
    def _largest_piece(self) -> float:
        if self.device != CPU:
            return _LARGEST_DEVICE_PIECE
        if not self.remote:
            return _USUAL_PIECE
        return min(max(self.room / 8, _USUAL_PIECE / 16), 4 * _USUAL_PIECE)

    def shards(self, count: int, seconds: float, nbytes: float = 0) -> list[Shard]:
        """Cut `count` clusters for a stage of about `seconds`, whose results take `nbytes`."""
        workers = len(self.workers)
        if self.remote:
            # One scheduler hears of all shards in turn: a stage takes seconds / p + p * overhead.
            # Spare shards even out the threads of one worker; between workers nothing is stolen.
            growth = _GROWTH if self.may_grow else 1
            useful = min(
                growth * (2 * self.threads - workers), math.sqrt(seconds / _SHARD_OVERHEAD)
            )
            # Balance pays that too: past a few workers, twice as many take 4 times the bytes.
            portions = nbytes / _WORTH_SPREADING
            balanced = min(portions, max(math.sqrt(portions), _FEW_WORKERS), growth * workers)
            wanted = max(seconds / _LONGEST_REMOTE_TASK, balanced)
            if growth * self.threads > 1:
                wanted = max(wanted, min(seconds / _CLUSTER_GRAIN, useful))
        else:
            wanted = self._on_threads(seconds)
        wanted = max(wanted, nbytes / self._largest_piece, 1)
        number = 2 ** math.ceil(math.log2(wanted))
        if number > workers:  # the same number on each
            number = workers * 2 ** math.ceil(math.log2(max(wanted / workers, 1)))
        return self._cut(count, min(number, count), nbytes)

    def runs(self, count: int, nbytes: float) -> list[Shard]:
        """Cut `count` subdomains for vectors of `nbytes`: a run for each worker, if that fits."""
        workers = len(self.workers)
        number = min(workers * math.ceil(max(nbytes / workers / _USUAL_PIECE, 1)), count)
        return self._cut(count, number, nbytes)

    def _cut(self, count: int, number: int, nbytes: float) -> list[Shard]:
        bounds, workers = (np.arange(number + 1) * count // number).tolist(), len(self.workers)
        return [
            Shard(s, bounds[s], bounds[s + 1], self.workers[s * workers // number], nbytes / count)
            for s in range(number)
        ]

    def is_worth_cutting(self, wanted: float, spare: float) -> bool:
        """Whether a task should cut `wanted` bytes out of a piece, or `spare` ones travel along.
        All workers send at once, but the scheduler hears of their tasks in turn."""
        seconds = HOP / 2 + len(self.workers) * TASK_OVERHEAD
        return spare * _SECONDS_PER_MOVED_BYTE > seconds or spare > max(1.5 * wanted, _LITTLE)

    def is_worth_sharing(self, nbytes: float) -> bool:
        """Whether a halo of this size should go to all of a worker's neighbors, to spare a task."""
        spared = (len(self.workers) - _FEW_WORKERS) * TASK_OVERHEAD
        return _SHARING * nbytes * _SECONDS_PER_MOVED_BYTE < spared

    def follow(self, field: Field, seconds: float) -> list[Shard]:
        """Shards for a stage of about `seconds` that works where `field` lies: its pieces,
        joined while they are on one worker and the stage has tasks to spare."""
        stored = field.shards()
        if self.client is not None and not field.futures:
            return self.shards(len(field.owner), seconds, field.nbytes)
        if self.remote:
            useful = min(seconds / _CLUSTER_GRAIN, 2 * self.threads - 1)
            wanted = max(
                useful,
                seconds / _LONGEST_TASK,
                field.nbytes / min(self._largest_piece, _USUAL_PIECE),
                1,
            )
        else:
            wanted = self._on_threads(seconds)
        return _joined(stored, len(field.owner) / 2 ** math.ceil(math.log2(wanted)))

    def strips(self, field: Field, seconds: float, steps: int) -> list[Shard]:
        """As `follow`, for work of about `seconds` in which shards wait `steps` times for each
        other: on a worker, at most one for each thread, unless it would not fit in memory."""
        if not self.remote or field.pieces[0].worker is None:
            return self.follow(field, seconds / steps)
        threads = self.threads * field.width / len(self.workers)
        wanted = max(min(seconds / (steps * HOP), threads), field.nbytes / self.room, 1)
        if wanted <= field.width:
            return by_worker(field)
        return _joined(field.shards(), len(field.owner) / 2 ** math.ceil(math.log2(wanted)))

    def best_width(self, field: Field, seconds: float, steps: int, uses: int) -> int | None:
        """On how many workers `field` should lie for such work, if `uses` pay for the move."""
        if not self.remote or field.pieces[0].worker is None:
            return None

        def cost(width: int) -> float:
            waiting = steps * (HOP + width * TASK_OVERHEAD) if width > 1 else 0
            return seconds / (width * self.threads / len(self.workers)) + waiting

        most = min(len(field.pieces), len(self.workers))
        best = min({most, *(1 << power for power in range(most.bit_length()))}, key=cost)
        moving = field.nbytes * _SECONDS_PER_MOVED_BYTE * abs(1 / best - 1 / field.width)
        return best if uses * (cost(field.width) - cost(best)) > moving else None

    def settle(self, fields: Sequence[Field], widths: Mapping[Field, int] | None = None) -> None:
        """Even out the workers' shares of these finished fields, and give some other `widths`."""
        workers = [worker for worker in self.workers if worker]
        held = [field for field in fields if all(piece.worker for piece in field.pieces)]
        if not workers or not (moves := plan_moves(held, workers, widths or {})):
            return
        if self.client is not None:
            survey(self.client, list(moves), moves)
            return
        for piece, worker in moves.items():
            piece.worker = worker


def _address_space() -> float:
    """The bytes that `ulimit` lets this process map."""
    with suppress(ImportError):  # not on Windows
        import resource

        limits = (
            resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)
        )
        return min((x for x in limits if x != resource.RLIM_INFINITY), default=math.inf)
    return math.inf


def by_worker(field: Field) -> list[Shard]:
    """Shards for a stage of next to no work where `field` lies: its pieces, joined by worker."""
    return _joined(field.shards(), math.inf)


def _joined(stored: list[Shard], most_clusters: float) -> list[Shard]:
    shards: list[Shard] = []
    for shard in stored:
        last = shards[-1] if shards else None
        if last and last.worker == shard.worker and shard.stop - last.start <= most_clusters:
            shards[-1] = last._replace(stop=shard.stop)
        else:
            shards.append(shard._replace(number=len(shards)))
    return shards


def _resolve(scheduler: Any) -> Callable[..., Any]:
    """What `scheduler` means to Dask. But a task keeps to its own thread unless it is told
    otherwise, so that what it makes is a value that it can return. So does the event loop that
    pickles this value, since it cannot wait for a cluster."""
    if scheduler is None and dask.config.get("scheduler", None) in _THE_CLUSTER:
        with suppress(ValueError):  # there is no client
            if current_worker() or Client.current().asynchronous:
                return dask.local.get_sync
    return get_scheduler(scheduler=scheduler) or dask.threaded.get


def _holder(fields: Iterable[Field]) -> Client | None:
    """The client whose cluster holds these fields."""
    futures = [future for field in fields for future in field.futures]
    check_alive(futures)
    if any(future.client is not futures[0].client for future in futures):
        raise ValueError("these objects are on different clusters; call `.to_local()` on one")
    return futures[0].client if futures else None
