"""How a benchmark's case is run: in a fresh process, with the compiled code loaded, and timed in
units of the machine's own speed."""

import argparse
import multiprocessing
import os
import statistics
import sys
import time
import timeit
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import dask
import numpy as np
import psutil

import h2dask
from h2dask._batch.blocks import Array
from h2dask._native.process import one_blas_thread

Result = TypeVar("Result")
LOOPBACK: dict[str, Any] = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
_WARM_UP_SIZE, _CHECKED_ROWS = 4000, 512
_ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "RAYON_NUM_THREADS"], "1")  # for the peers


class Job(NamedTuple):
    """What is timed, and what puts the quality of its result in words."""

    work: Callable[[], Any]
    judge: Callable[[Any], str] = lambda _: ""


class Case(NamedTuple):
    """`make(n)` prepares the job. It is left out unless the package that it `needs` is there."""

    title: str
    make: Callable[..., Job]
    n: int
    needs: str = "h2dask"

    def shrunk(self, halvings: int) -> "Case":
        return self._replace(n=max(self.n >> halvings, 64))


class Outcome(NamedTuple):
    seconds: float
    units: float
    peak_bytes: int  # of the process
    result: str


def apart(function: Callable[..., Result], *args: Any) -> Result:
    """Call in a fresh process, whose memory and caches no earlier run has touched."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


@contextmanager
def on_threads(threads: int | None = 1) -> Iterator[None]:
    with dask.config.set(num_workers=threads), one_blas_thread:
        yield


def timed(function: Callable[[], Result]) -> tuple[Result, float]:
    start = time.perf_counter()
    result = function()
    return result, time.perf_counter() - start


def gemm_unit() -> float:
    """The unit of time: seconds for one thread to multiply 1,000 distinct pairs of 100 x 100
    doubles. It is the paper's GEMM (L) batch, which took 0.04647 s on its machine."""
    batch = partial(np.matmul, *np.random.default_rng(0).random((3, 1000, 100, 100)))
    with one_blas_thread:
        return statistics.median(timeit.repeat(batch, number=1, repeat=9))


def peak_bytes() -> int:
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset
    if sys.platform == "linux":  # ru_maxrss would include what the parent held before exec
        with open("/proc/self/status") as status:
            return next(int(x.split()[1]) for x in status if x.startswith("VmHWM")) * 1024
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def relative(found: Array, wanted: Array) -> float:
    return float(np.linalg.norm(found - wanted) / np.linalg.norm(wanted))


def checked_rows(n: int, count: int = _CHECKED_ROWS) -> Array:
    return np.random.default_rng(2).permutation(n)[:count]


def sampled_residual(
    points: Array, kernel: Any, nugget: float, x: Array, b: Array, count: int = _CHECKED_ROWS
) -> float:
    """The relative residual on so many exact rows of the true matrix."""
    rows = checked_rows(len(x), count)
    chunks = np.array_split(rows, max(len(rows) * len(points) >> 22, 1))
    product = np.concatenate([kernel(points[some], points) @ x for some in chunks])
    return relative(product + nugget * x[rows], b[rows])


def load_code() -> None:
    """Call what a large `solve` does and a small one does not: its factor is in single
    precision."""
    matrix = h2dask.from_kernel(np.arange(1000.0), h2dask.kernels.Exponential(1), store=False)
    for dtype in (np.float64, np.float32):
        h2dask.factorize(matrix, 1e-3, dtype=dtype).solve(np.ones(1000))


def _measure(case: Case) -> Outcome:
    os.environ.update(_ONE_THREAD)
    with on_threads():
        load_code()
        case.make(min(case.n, _WARM_UP_SIZE)).work()
        job = case.make(case.n)
        result, seconds = timed(job.work)
        peak = peak_bytes()  # before the yardstick's own arrays
        return Outcome(seconds, seconds / gemm_unit(), peak, job.judge(result))


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]], title: str = "") -> None:
    """As Markdown. Rows appear as they come, so that an interrupted run leaves its figures."""
    print(f"### {title}\n\n" * bool(title) + f"| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
    print()


def run_cases(title: str, cases: Iterable[Case], repeats: int = 1) -> None:
    """Print each case's median run, on one thread."""

    def row(case: Case) -> list[str]:
        if not find_spec(case.needs):
            return [case.title, f"{case.n:,}", "", "", "", f"left out, without {case.needs}"]
        x = sorted(apart(_measure, case) for _ in range(repeats))[(repeats - 1) // 2]
        figures = f"{x.seconds:.2f}", f"{x.units:,.0f}", f"{x.peak_bytes / 1e9:.2f}"
        return [case.title, f"{case.n:,}", *figures, x.result]

    print_table(["Case", "n", "Seconds", "Units", "Peak GB", "Result"], map(row, cases), title)


def positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive whole number")
    return int(text)


def output(text: str) -> Path:
    path = Path(text)
    if path.is_dir() or not path.parent.is_dir():  # say so now, not after a long run
        raise argparse.ArgumentTypeError(
            f"cannot write {text!r}; name a file in a folder that exists"
        )
    if path.suffix == ".png" and not find_spec("matplotlib"):
        raise argparse.ArgumentTypeError("it needs matplotlib; install that, or leave it out")
    return path


# Options that several benchmarks have.
OPTIONS: dict[str, dict[str, Any]] = {
    "--n": {"type": positive, "help": "unknowns (default: %(default)s)"},
    "--threads": {"type": positive, "metavar": "T", "help": "default: all cores"},
    "--repeats": {"type": positive, "metavar": "R", "help": "runs of each (default: %(default)s)"},
    "--shrink": {"type": int, "choices": range(15), "metavar": "K", "help": "divide n by 2**K"},
    "--data": {"type": Path, "metavar": "FOLDER", "help": "of the data sets in docs/accuracy.md"},
    "--plot": {"type": output, "metavar": "F.png", "help": "draw the figures"},
}


def add_options(parser: argparse.ArgumentParser, **defaults: Any) -> None:
    for name, default in defaults.items():
        parser.add_argument(f"--{name}", default=default, **OPTIONS[f"--{name}"])


def add_groups(parser: argparse.ArgumentParser, groups: Iterable[str], default: Any) -> None:
    about = f"some of: {', '.join(groups := list(groups))}"
    parser.add_argument(
        "--only", nargs="+", choices=groups, default=default, metavar="NAME", help=about
    )
