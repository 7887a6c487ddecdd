"""What many cores could gain on a whole job, as bounds that one core can measure.

The job runs once as on one thread, and once with its graphs cut for many but run a task at a time.
The second run gives the time for which the GIL is held, and the length of an ideal schedule of its
tasks plus all the rest. Memory bandwidth and the cost of passing the GIL on are left out, so a real
machine does worse than either bound.
"""

import ctypes
import heapq
import signal
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from statistics import median
from typing import Any

import dask
import dask.local
import numba

from h2dask._cli.bench.harness import (
    Case,
    apart,
    on_threads,
    print_table,
    timed,
)
from h2dask._profile.calls import collecting_calls
from h2dask._profile.graphs import seconds_to_end, task_graph
from h2dask._profile.records import Run

_INTERVAL = 0.004  # CPU seconds between two looks at the GIL
_THREADS = 16


def schedule_length(run: Run, threads: int) -> float:
    """The seconds that a run's measured tasks would take if a free thread always took the ready
    task with the longest path after it."""
    graph = task_graph(run)
    after = seconds_to_end(graph)
    missing, now = dict(graph.in_degree), 0.0
    ready = sorted((-after[task], task) for task in graph if not missing[task])
    running: list[tuple[float, Any]] = []
    while ready or running:
        if ready and len(running) < threads:
            task = heapq.heappop(ready)[1]
            heapq.heappush(running, (now + graph.nodes[task]["seconds"], task))
            continue
        now, done = heapq.heappop(running)
        for task in graph[done]:
            missing[task] -= 1
            if not missing[task]:
                heapq.heappush(ready, (-after[task], task))
    return now


@contextmanager
def gil_samples() -> Iterator[list[bool]]:
    """Whether the thread that was computing held the GIL, at even steps of CPU time. The list is
    filled when the block ends. It needs POSIX, and the main thread."""
    libc, digits, samples = ctypes.CDLL(None), ctypes.create_string_buffer(b"01"), list[bool]()
    word, integer = ctypes.c_ssize_t, ctypes.c_int
    write = ctypes.CFUNCTYPE(word, integer, word, word)(("write", libc))
    is_held = ctypes.CFUNCTYPE(integer)(("PyGILState_Check", ctypes.pythonapi))
    with tempfile.TemporaryFile(buffering=0) as log:
        descriptor, start = log.fileno(), ctypes.addressof(digits)

        @numba.cfunc("void(intc)")  # Python's own handlers would wait for the GIL
        def note(_: int) -> None:
            write(descriptor, start + is_held(), 1)

        before = signal.signal(signal.SIGPROF, signal.SIG_IGN)
        libc.signal(signal.SIGPROF, note.ctypes)
        signal.setitimer(signal.ITIMER_PROF, _INTERVAL, _INTERVAL)
        try:
            yield samples
        finally:
            signal.setitimer(signal.ITIMER_PROF, 0)
            signal.signal(signal.SIGPROF, before)
        log.seek(0)
        samples += [digit == ord("1") for digit in log.read()]


def _seconds(work: Callable[[], Any], threads: int, scheduler: Any = "threads") -> float:
    with dask.config.set(scheduler=scheduler), on_threads(threads):
        return timed(work)[1]


def _in_turn(graph: Any, keys: Any, **_: Any) -> Any:
    """Dask's synchronous scheduler under another name, so that graphs are still cut for threads."""
    return dask.local.get_sync(graph, keys)


def _cpu_seconds(work: Callable[[], Any], threads: int, scheduler: Any = "threads") -> float:
    start = time.process_time()
    _seconds(work, threads, scheduler)
    return time.process_time() - start


def _bounds(work: Callable[[], Any]) -> list[float]:
    """Times are CPU times, which leave out what a shared host takes away."""
    one = _cpu_seconds(work, 1)
    with collecting_calls() as calls, gil_samples() as held:
        whole, passed = timed(lambda: _cpu_seconds(work, _THREADS, _in_turn))
    runs = [run for call in calls for run in call.runs]
    in_tasks = sum(record.seconds for run in runs for record in run.records.values())
    ideal = passed - in_tasks + sum(schedule_length(run, _THREADS) for run in runs)
    return [
        one / (whole * share) for share in (max(sum(held), 1) / max(len(held), 1), ideal / passed)
    ]


def _gains(work: Callable[[], Any]) -> list[float]:
    one, two, crowd = (_seconds(work, threads) for threads in (1, 2, 64))
    return [one / two, crowd / two]


def _row(measure: Callable[[Any], list[float]], repeats: int, case: Case) -> list[str]:
    """Each figure's median over rounds, so that a drifting machine slows all sides of a ratio."""
    _seconds(work := case.make(case.n).work, _THREADS)  # to compile
    rounds = zip(*(measure(work) for _ in range(repeats)), strict=True)
    return [case.title, f"{case.n:,}", *(f"{median(each):.2f}" for each in rounds)]


def print_bounds(title: str, cases: list[Case], repeats: int) -> None:
    header = (
        "Case",
        "n",
        "Speed-up that the GIL allows",
        f"That the graphs allow on {_THREADS} threads",
    )
    print_table(header, (apart(_row, _bounds, repeats, case) for case in cases), title)


def print_gains(title: str, cases: list[Case], repeats: int) -> None:
    header = "Case", "n", "Speed-up on two threads", "Time on 64 threads, over that on two"
    print_table(header, (apart(_row, _gains, repeats, case) for case in cases), title)
