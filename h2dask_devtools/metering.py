"""What the meters cost: build, factor and solve with them, and with them taken out.

Two processes run at once on one core, so that a drifting machine slows both alike, and their CPU
times are compared. One runs h2dask as it is. The other, before anything is compiled, swaps each
clock and counter for an empty function, and drops the records, the plan and the calls to the
scheduler. Their answers must agree bit for bit. `--control` leaves both metered, which shows the
method's own noise. Pinning to a core needs Linux.
"""

import argparse
import hashlib
import multiprocessing
import os
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, nullcontext
from typing import Any
from unittest import mock

import dask
import numba
import numpy as np
from distributed import Client
from scipy import stats

import h2dask
from h2dask._batch import workspace
from h2dask._runtime import graph, launch, task
from h2dask._runtime.records import Run
from h2dask_devtools.unmetered import skip_three, skip_two

STEPS = ("build", "factor", "solve", "all")


def strip_meters(cache: str) -> None:
    """Take the meters out of this process, which must not have compiled a kernel yet."""
    if getattr(numba.config, "CACHE_DIR", None) != cache:
        raise RuntimeError("kernels without meters must never reach the real cache")

    swaps = {"lap": skip_two, "count_flops": skip_two, "count_traffic": skip_three}
    originals = {name: getattr(workspace, name) for name in swaps}
    for module in [m for name, m in sys.modules.items() if name.startswith("h2dask.")]:
        for name, original in originals.items():
            if getattr(module, name, None) is original:
                setattr(module, name, swaps[name])

    def perform(
        token: str, stage: Any, shard: int, device: str, function: Any, /, *args: Any, **named: Any
    ) -> Any:
        with task.one_blas_thread:
            return workspace.thread_workspace().attempt(function, *args, **named)

    def launched(self: graph.Graph, *_: Any) -> launch.Launch:
        if self._launch is None:
            self._launch = launch.Launch(Run("", self.kind, 0.0, 0, {}), self.engine)
        return self._launch

    perform.__module__, perform.__qualname__ = task.__name__, "perform"  # as workers look it up
    patches = [
        (task, "perform", perform),
        (graph, "perform", perform),
        (launch, "recording", lambda *_: nullcontext()),
        (graph.Graph, "_launched", launched),
        (workspace.Workspace, "phase", lambda *_, **__: nullcontext()),
    ]
    for owner, name, replacement in patches:
        getattr(owner, name)  # fails if the library has moved on
        setattr(owner, name, replacement)


class Side:
    """The state of one of the two processes."""

    problem: Any
    client: Any = None
    bare: bool


def prepare(options: argparse.Namespace, bare: bool, cache: str) -> None:
    dask.config.set({"num_workers": 1, "h2dask.progress": False})
    if bare:
        strip_meters(cache)
    if options.workers:
        loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
        Side.client = Client(n_workers=options.workers, threads_per_worker=1, **loopback)
        if bare:
            Side.client.run(strip_meters, cache)
    Side.problem, Side.bare = h2dask.gallery.problem(options.problem, options.n), bare


def close() -> None:
    if Side.client is not None:
        Side.client.shutdown()


def ticks(_: Any = None) -> int:
    """What this thread's meter holds; without `perform`, nothing ever clears it."""
    return int(workspace.thread_workspace().meter.sum())


def cpu_seconds() -> float:
    workers = Side.client.run(time.process_time).values() if Side.client else ()
    return time.process_time() + sum(workers)


def one_round() -> tuple[list[float], str]:
    """The CPU seconds of each step, and a digest of the answer."""
    b = np.random.default_rng(0).standard_normal(len(Side.problem.points))
    times = [cpu_seconds()]
    A = Side.problem.build()
    times.append(cpu_seconds())
    F = h2dask.factorize(A, Side.problem.factor_tol)
    times.append(cpu_seconds())
    x = F.solve(b)
    times.append(cpu_seconds())
    # The build's first kernels run on this thread, so its meter shows whether they still tick.
    if Side.bare == bool(ticks()) or Side.bare == all(run.records for run in F.profile._runs):
        raise RuntimeError("the meters are not in the state that this side should measure")
    return [*np.diff(times), times[-1] - times[0]], hashlib.sha256(x.tobytes()).hexdigest()


def measure(options: argparse.Namespace) -> np.ndarray:
    """Seconds by pair, side (metered, bare) and step."""
    spawn, seconds = multiprocessing.get_context("spawn"), np.empty((options.pairs, 2, len(STEPS)))
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})  # which the sides inherit
    with ExitStack() as stack:
        sides, answers = [], set()
        for bare in (False, not options.control):
            cache = stack.enter_context(tempfile.TemporaryDirectory())
            side = stack.enter_context(ProcessPoolExecutor(1, spawn))
            stack.callback(lambda side=side: side.submit(close).result())  # type: ignore[misc]
            # The process starts here, and Numba reads this as h2dask is imported.
            with mock.patch.dict(os.environ, {"NUMBA_CACHE_DIR": cache} if bare else {}):
                side.submit(prepare, options, bare, cache).result()
            for _ in range(2):  # to compile, and to settle
                answers.add(side.submit(one_round).result()[1])
            sides.append(side)
        for pair in range(options.pairs):
            rounds = {at: sides[at].submit(one_round) for at in (pair % 2, 1 - pair % 2)}
            for number, running in rounds.items():
                seconds[pair, number], answer = running.result()
                if len(answers | {answer}) > 1:
                    sys.exit("the answers differ, so the two sides did not do the same work")
    return seconds


def main(argv: list[str]) -> None:
    parser = argparse.ArgumentParser("h2dask bench metering", description=__doc__)
    parser.add_argument("--problem", default="covariance-2d")
    parser.add_argument("--n", type=int, default=2**18)
    parser.add_argument("--workers", type=int, help="a local cluster instead of threads")
    parser.add_argument("--pairs", type=int, default=12)
    parser.add_argument("--control", action="store_true", help="leave both sides metered")
    options = parser.parse_args(argv)
    if options.pairs < 6:
        parser.error("a 95% interval needs at least 6 pairs")
    seconds = measure(options)
    print(f"{options.problem}, n = {options.n:,}: CPU time, medians of {options.pairs} pairs")
    other = "control s" if options.control else "bare s"
    print(f"{'':8}{'metered s':>10}{other:>10}    cost  95% interval")
    for step, (metered, bare) in zip(STEPS, seconds.T, strict=True):
        costs = metered / bare - 1
        low, high = stats.quantile_test(costs).confidence_interval(0.95)
        print(
            f"{step:8}{np.median(metered):10.3f}{np.median(bare):10.3f}"
            f"{np.median(costs):+8.1%}  {low:+.1%} to {high:+.1%}"
        )
