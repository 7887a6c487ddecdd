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
from typing import Any, NamedTuple

import dask
import dask.local
import numba

from h2dask._bench.jobs import Job, prepared
from h2dask._bench.running import timed, warmed_up
from h2dask._bench.yardstick import gemm_gain
from h2dask._profile.graphs import seconds_to_end, task_graph
from h2dask._runtime.recorder import collecting_runs
from h2dask._runtime.records import Run

_INTERVAL = 0.004  # CPU seconds between two looks at the GIL


class Bounds(NamedTuple):
    """Speed-ups over one thread."""

    gil: float
    graphs: float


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
    with dask.config.set(scheduler=scheduler), warmed_up(threads=threads):
        return timed(work)[1]


def _in_turn(graph: Any, keys: Any, **_: Any) -> Any:
    """Dask's synchronous scheduler under another name, so that graphs are still cut for threads."""
    return dask.local.get_sync(graph, keys)


def _cpu_seconds(work: Callable[[], Any], threads: int, scheduler: Any = "threads") -> float:
    start = time.process_time()
    _seconds(work, threads, scheduler)
    return time.process_time() - start


def _medians(measure: Callable[[], tuple[float, ...]], repeats: int) -> list[float]:
    """Each figure's median over rounds, so that a drifting machine slows all sides of a ratio."""
    return [median(each) for each in zip(*(measure() for _ in range(repeats)), strict=True)]


def bounds(job: Job, threads: int, repeats: int) -> Bounds:
    """The most that any number of threads can gain under the GIL, and that `threads` can gain on
    the job's graphs. Times are CPU times, which leave out what a shared host takes away."""
    work = prepared(job)
    _seconds(work, threads)  # to compile

    def measure() -> Bounds:
        one = _cpu_seconds(work, 1)
        with collecting_runs() as runs, gil_samples() as held:
            whole, passed = timed(lambda: _cpu_seconds(work, threads, _in_turn))
        in_tasks = sum(record.seconds for run in runs for record in run.records.values())
        ideal = passed - in_tasks + sum(schedule_length(run, threads) for run in runs)
        shares = max(sum(held), 1) / max(len(held), 1), ideal / passed
        return Bounds(*(one / (whole * share) for share in shares))

    return Bounds(*_medians(measure, repeats))


def real_gains(job: Job, many: int, repeats: int) -> list[float]:
    """One thread's time over two's, that of `many` over two's, and the first for plain GEMM."""
    work = prepared(job)
    _seconds(work, many)

    def measure() -> tuple[float, float, float]:
        one, two, crowd = (_seconds(work, threads) for threads in (1, 2, many))
        return one / two, crowd / two, gemm_gain()

    return _medians(measure, repeats)
