"""What the meters cost: build, factor and solve with them, and with them taken out.

Two processes run at once on one core, so that a drifting machine slows both alike, and their CPU
times are compared. Before one of them compiles anything, it swaps each clock and counter for an
empty function, and drops the records. Pinning to a core needs Linux.
"""

import argparse
import multiprocessing
import os
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext
from typing import Any
from unittest import mock

import numba
import numpy as np

import h2dask
from h2dask._batch import workspace
from h2dask._cli.bench.harness import (
    add_options,
    on_threads,
    print_table,
)
from h2dask._native.jit import inner
from h2dask._runtime import graph, launch


@inner
def _skip_two(work: Any, amount: Any) -> None:
    pass


@inner
def _skip_three(work: Any, start: Any, count: Any) -> None:
    pass


def _unmetered(
    _: str, stage: Any, shard: int, device: str, function: Any, /, *args: Any, **named: Any
) -> Any:
    return workspace.thread_workspace().attempt(function, *args, **named)


def _strip_meters(cache: str) -> None:
    if getattr(numba.config, "CACHE_DIR", None) != cache:
        raise RuntimeError("kernels without meters must never reach the real cache")
    for name, empty in {
        "lap": _skip_two,
        "count_flops": _skip_two,
        "count_traffic": _skip_three,
    }.items():
        original = getattr(workspace, name)
        for module in [x for key, x in sys.modules.items() if key.startswith("h2dask.")]:
            if getattr(module, name, None) is original:
                setattr(module, name, empty)
    mock.patch.object(graph, "perform", _unmetered).start()
    mock.patch.object(launch, "recording", lambda *_: nullcontext()).start()
    mock.patch.object(workspace.Workspace, "phase", lambda *_, **__: nullcontext()).start()


def _round(name: str, n: int) -> tuple[np.ndarray, bytes, bool]:
    """The CPU seconds of each step, the answer, and whether any task was recorded."""
    problem, times = h2dask.gallery.problem(name, n), [time.process_time()]
    with on_threads():
        A = problem.build()
        times.append(time.process_time())
        F = h2dask.factorize(A, problem.factor_tol)
        times.append(time.process_time())
        x = F.solve(np.ones(n))
    seconds = np.diff([*times, time.process_time()])
    return np.append(seconds, seconds.sum()), x.tobytes(), any(call.runs for call in F._calls)


def _run(o: argparse.Namespace) -> None:
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})  # which both sides inherit
    sides, pairs = [ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) for _ in "ab"], []
    with sides[0], sides[1], tempfile.TemporaryDirectory() as cache:
        with mock.patch.dict(os.environ, {"NUMBA_CACHE_DIR": cache}):  # Numba reads it on import
            sides[1].submit(_strip_meters, cache).result()
        for _ in range(2 + o.repeats):  # the first two compile, and settle
            metered, bare = (x.result() for x in [s.submit(_round, o.problem, o.n) for s in sides])
            if metered[1] != bare[1] or bare[2] or not metered[2]:
                sys.exit("the two sides differ in more than their meters, or not in those")
            pairs.append((metered[0], bare[0]))
    costs = np.quantile(np.divide(*np.swapaxes(pairs[2:], 0, 1)) - 1, [0.5, 0.25, 0.75], axis=0)
    steps = zip(("build", "factor", "solve", "all"), costs.T, strict=True)
    rows = ([step, *map("{:+.1%}".format, own)] for step, own in steps)
    print_table(["Step", "Median cost", "Lower quartile", "Upper quartile"], rows)


def table(parser: argparse.ArgumentParser) -> Callable[[argparse.Namespace], None]:
    parser.add_argument("--problem", choices=h2dask.gallery.RECIPES, default="covariance-2d")
    add_options(parser, n=1 << 18, repeats=12)
    return _run
