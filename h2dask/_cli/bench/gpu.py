"""Whole jobs on a GPU, beside its ceilings, the same machine's CPU, and other methods on the card.

Jobs go from NumPy to NumPy with no options, on random points with the paper's covariances. All run
in this process. Each is run once to warm up, and the fastest of the next runs counts.
"""

import argparse
import statistics
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from typing import Any

import dask
from dask.system import CPU_COUNT

from h2dask._cli.bench import jobs, paper, peers
from h2dask._cli.bench.harness import (
    Case,
    add_groups,
    add_options,
    apart,
    print_table,
    timed,
)
from h2dask._cli.bench.suite import factoring, solving
from h2dask._profile.summary import HOST_PHASES, total
from h2dask._runtime.devices import CPU, device_name, is_card, open_device

_2D, _3D = "random covariance-2d", "random covariance-3d"
_solving = partial(solving, rtol=1e-4)
_JOBS = (
    factoring(_3D, 1 << 17),
    factoring(_2D, 1 << 22),
    _solving(_3D, 1 << 20),
    _solving(_2D, 1 << 22),
)
_SMALL_JOBS = [
    *(make(_3D, 1 << power) for make in (factoring, _solving) for power in (11, 13, 15)),
    *(factoring(_2D, 1 << power) for power in (13, 15, 17)),
    *(_solving(_2D, 1 << power) for power in (14, 16, 18)),
]
_USUAL = (
    "jobs",
    "rates",
    "heaton",
    "peers",
    "paper",
    "small",
)  # and "cpu" takes as long as all these


def _run(work: Callable[[], Any], device: str, threads: int | None = None) -> tuple[Any, float]:
    with dask.config.set({"h2dask.device": device, "num_workers": threads}):
        return timed(work)


class _Bench:
    """Each public method prints one group."""

    def __init__(self, o: argparse.Namespace) -> None:
        self._o, self._device, self._card = o, o.device, open_device(o.device)

    def _row(self, case: Case) -> list[Any]:
        job = case.make(case.n)
        self._card.peak_bytes()
        result = job.judge(_run(job.work, self._device)[0])
        seconds = min(_run(job.work, self._device)[1] for _ in range(self._o.repeats))
        return [
            case.title,
            f"{case.n:,}",
            round(seconds, 2),
            f"{self._card.peak_bytes() / 1e9:.1f}",
            result,
        ]

    def _table(self, cases: Any) -> float:
        rows = [self._row(case.shrunk(self._o.shrink)) for case in cases]
        print_table(["Case", "n", "Seconds", "Peak GB on the card", "Result"], rows)
        return rows[0][2]

    def jobs(self) -> None:
        self._table(_JOBS)

    def heaton(self) -> None:
        """The README's first example, on the training sites, or without --data on like ones."""
        cases = solving("heaton", 105_569), factoring("heaton", 105_569)
        self._table(x._replace(make=partial(x.make, folder=self._o.data)) for x in cases)

    def paper(self) -> None:
        n = 1 << max(20 - self._o.shrink, 8)
        x = _run(partial(paper.measure, "covariance-3d", n, store=False), self._device)[0][0]
        print(
            f"The paper's `covariance-3d` at n = {n:,}, with its parameters: built in "
            f"{x.build:.1f} s and factored in {x.factor:.1f} s, with a residual of "
            f"{x.residual:.1e} for b = A x.\n"
        )

    def rates(self) -> None:
        """One thread's merges have the card to themselves, and are nothing but chained products."""
        (copying, multiplying), case = self._card.ceilings(), _JOBS[0].shrunk(self._o.shrink)
        work = case.make(case.n).work
        records = _run(work, self._device, 1)[0]._calls[-1].joined().records.values()
        merges = (record.phases.items() for record in records if record.stage.name == "merge")
        cost = total(c for each in merges for name, c in each if name not in HOST_PHASES)
        F, b, flops = _run(work, self._device)[0], jobs.normal(case.n), cost.flops / cost.seconds
        seconds = statistics.median(timed(partial(F.solve, b))[1] for _ in range(21))
        print(
            f"Products of the merges: {flops / 1e12:.1f} Tflop/s, {flops / multiplying:.0%} of "
            f"cuBLAS's {multiplying / 1e12:.1f} on one large product.\nOne sweep: "
            f"{1e3 * seconds:.1f} ms, {2 * F.nbytes / seconds / 1e9:,.0f} GB/s, "
            f"{2 * F.nbytes / seconds / copying:.0%} of a copy's {copying / 1e9:,.0f}.\n"
        )

    def _on_each(self, cases: Any, places: dict[str, tuple[str, int | None, int]]) -> None:
        """A place has a device, threads, and a number of runs."""

        def row(case: Case) -> list[str]:
            work = case.make(case.n).work
            times = (min(_run(work, *x[:2])[1] for _ in range(x[2])) for x in places.values())
            return [case.title, f"{case.n:,}", *map("{:.2f}".format, times)]

        print_table(["Case", "n", *places], (row(case.shrunk(self._o.shrink)) for case in cases))

    def small(self) -> None:
        places = {"GPU": (self._device, None, 2), f"{CPU_COUNT} cores": (CPU, None, 2)}
        self._on_each(_SMALL_JOBS, {**places, "One core": (CPU, 1, 1)})

    def cpu(self) -> None:
        self._on_each(_JOBS, {f"{CPU_COUNT} cores": (CPU, None, 1)})

    def peers(self) -> None:
        if not (find_spec("torch") and find_spec("gpytorch")):
            return print("Dense Cholesky and conjugate gradients need PyTorch and GPyTorch.\n")
        ours, n = self._table([case := _solving(_3D, 1 << 18)]), case.shrunk(self._o.shrink).n
        self._card.trim()
        points, kernel, nugget, _ = jobs.Matrix.named(_3D, n)
        problem = points, kernel.length, nugget, jobs.normal(n)
        lines, most = apart(peers.on_a_card, *problem, self._device, 12 * ours)
        print(*lines, "", sep="\n")
        self._table([_solving(_3D, most << self._o.shrink)])


def tables(parser: argparse.ArgumentParser) -> Callable[[argparse.Namespace], None]:
    parser.add_argument("--device", default="cuda", help="default: cuda")
    add_groups(parser, [*_USUAL, "cpu"], _USUAL)
    add_options(parser, shrink=0, repeats=1, data=None)

    def run(o: argparse.Namespace) -> None:
        if not is_card(device := device_name(o.device)):
            parser.error(f"--device is {device}; name a GPU, such as cuda")
        print(f"{open_device(device).model}, with {CPU_COUNT} cores\n")
        for group in o.only:
            getattr(_Bench(o), group)()

    return run
