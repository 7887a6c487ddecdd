"""The speed table: every row measured in one run, each in a fresh process."""

import argparse
import json
from collections.abc import Callable, Iterator
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import Any, NamedTuple

from h2dask._bench import cores, jobs, meshes, peers, plots, probes, surfaces
from h2dask._bench.jobs import Job
from h2dask._bench.rows import Row
from h2dask._bench.running import apart
from h2dask._bench.single import Case, Measurement, measure_only
from h2dask._bench.yardstick import gemm_unit, read_bandwidth

# Each job with the most units and GB that it should take. Sizes are before `shrink`.
_JOBS = {
    Job("covariance-2d", 1 << 18, 1e-6): (150, 1.5),
    Job("covariance-3d", 1 << 15, 1e-6): (85, 0.7),
    Job("covariance-2d", 1 << 18): (260, 2.8),
    Job("covariance-3d", 1 << 15): (450, 2.6),
    Job("distance-3d", 1 << 15, 1e-4): (600, 3),
    Job("spherical-2d", 30_000, 1e-4): (1000, 3),
}
_LARGE_JOBS = {
    Job("covariance-3d", 1 << 20, 1e-4): (18_000, 20),
    Job("covariance-2d", 1 << 22, 1e-4): (3000, 20),
}
_SERIES = [
    Job("covariance-2d", 1 << 15, 1e-6),
    Job("covariance-3d", 1 << 13, 1e-6),
    Job("covariance-2d", 1 << 15),
]
# The least speed-ups that the GIL should allow, and the graphs on 16 threads.
_BOUNDED_JOBS = {
    Job("covariance-2d", 1 << 20, 1e-6): (25, 11),
    Job("covariance-2d", 1 << 18, 1e-6): (12, 8),
    Job("covariance-3d", 1 << 15, 1e-6): (8, 5),
    Job("covariance-3d", 1 << 15): (25, 8),
    Job("sphere", 20_000): (8, 5),
    Job("heaton", 105_569): (10, 6),
}
_CALLS = {"sphere": "from_surface + factorize", "heaton": "optimize=True"}
_PEERS_TOLS = 3e-8, 3e-8  # for the residual that george reaches
GROUPS = ("jobs", "scaling", "paper", "peers", "surfaces", "meshes", "cores", "threads", "start")
_GEORGE_TOL = 1e-6
_COLUMNS = 64


class _Machine(NamedTuple):
    unit: float
    bandwidth: float

    @classmethod
    def now(cls) -> "_Machine":
        return cls(gemm_unit(), read_bandwidth())


class _Suite:
    def __init__(self, repeats: int, shrink: int) -> None:
        self.repeats, self.shrink = repeats, shrink
        self.latest = _Machine.now()
        self.measured: dict[Case, Measurement] = {}
        self.machine: dict[Measurement, _Machine] = {}

    def probed(self, work: Callable[[], Any]) -> tuple[Any, _Machine]:
        """A shared machine drifts, so each result comes with the mean of the probes around it."""
        before, result, self.latest = self.latest, work(), _Machine.now()
        return result, _Machine(*map(fmean, zip(before, self.latest, strict=True)))

    def case(self, dimension: int, power: int, **changes: Any) -> Case:
        case = Case(f"covariance-{dimension}d", 1 << power - self.shrink, 1, self.repeats)
        return replace(case, **changes)

    def measure(self, dimension: int, power: int, **changes: Any) -> Measurement:
        case = self.case(dimension, power, **changes)
        if case not in self.measured:
            result, machine = self.probed(lambda: apart(measure_only, case))
            self.measured[case], self.machine[result] = result, machine
        return self.measured[case]

    def units(self, what: str, result: Measurement, seconds: float, most: float | None) -> Row:
        return Row(what, seconds / self.machine[result].unit, "units", most)

    def name(self, dimension: int, power: int) -> str:
        return f"{dimension}D 2^{power - self.shrink}"

    def job(
        self, job: Job, run: Callable[[Job], Any] = jobs.run, repeats: int | None = None
    ) -> Any:
        """The median run, with its time in units. A peer that is not installed gives None."""
        job, outcomes = replace(job, n=job.n >> self.shrink), []
        for _ in range(repeats or self.repeats):
            outcome, machine = self.probed(partial(apart, run, job))
            if outcome is None:
                return None
            outcomes.append((outcome.seconds / machine.unit, outcome))
        return sorted(outcomes)[(len(outcomes) - 1) // 2]

    def title(self, job: Job) -> str:
        what = "from_kernel + factorize" if job.rtol is None else f"solve(rtol={job.rtol:.0e})"
        return f"{_CALLS.get(job.problem, what)}, {job.problem}, n = {job.n >> self.shrink:,}"

    def job_rows(self, large: bool) -> Iterator[Row]:
        for job, (most_units, most_gb) in (_LARGE_JOBS if large else _JOBS).items():
            units, outcome = self.job(job, repeats=1 if large else None)
            yield Row(self.title(job), units, "units", most_units)
            yield Row("  wall time", outcome.seconds, "s")
            yield Row("  peak process memory", outcome.peak_bytes / 1e9, "GB", most_gb)
            yield Row("  true residual", outcome.residual, "", job.rtol or 1e-4)
            if job.problem == "distance-3d" and (peer := self.job(job, jobs.ferreus)):
                yield Row("  ferreus_rbf", peer[0], "units")
                yield Row("  its peak process memory", peer[1].peak_bytes / 1e9, "GB")
                yield Row("  its true residual", peer[1].residual)

    def scaling_rows(self) -> Iterator[Row]:
        for first in _SERIES:
            for job in (replace(first, n=first.n << power) for power in (0, 2, 4)):
                (units, outcome), n = self.job(job), job.n >> self.shrink
                yield Row(f"{self.title(job)}, per million", 1e6 * units / n, "units")
                yield Row("  peak process memory, per million", outcome.peak_bytes / n / 1e3, "GB")

    def paper_rows(self) -> Iterator[Row]:
        big, name = self.measure(2, 20), self.name(2, 20)
        yield self.units(f"Factor, {name}, paper's parameters", big, big.factor, 300)
        yield Row("  true residual", big.residual, "", 1e-4)
        yield Row("  peak process memory", big.peak_bytes / 1e9, "GB", 6)
        yield self.units("  solve, one right-hand side", big, big.solve, 6)
        rate = 2 * big.factor_bytes / big.solve  # both halves of a sweep read the factor
        share = rate / self.machine[big].bandwidth
        yield Row("  solve, share of the read bandwidth", share, "", 0.5, at_least=True)
        many = self.measure(2, 20, columns=_COLUMNS, repeats=1)
        ratio = (many.solve_columns or 0) / many.solve
        yield Row(f"  {_COLUMNS} right-hand sides over one", ratio, "x", 12)
        small, over = self.measure(2, 16), f"per unknown, over {self.name(2, 16)}"
        yield Row(f"  build + factor time {over}", _total(big) / _total(small) / 16, "x", 1.2)
        yield Row(f"  matrix + factor memory {over}", _stored(big) / _stored(small) / 16, "x", 1.2)
        ratio = apart(probes.parallelism, self.case(2, 20, threads=None), 16)
        yield Row("  work over critical path, factor graph for 16 threads", ratio, "x", 12, True)
        big = self.measure(3, 17)
        yield self.units(f"Factor, {self.name(3, 17)}, paper's parameters", big, big.factor, 1140)
        yield Row("  true residual", big.residual)
        yield Row("  peak process memory", big.peak_bytes / 1e9, "GB", 12)

    def peer_rows(self) -> Iterator[Row]:
        ours = self.measure(2, 14, tols=_PEERS_TOLS)
        yield self.units(f"Build + factor, {self.name(2, 14)}", ours, _total(ours), None)
        yield Row("  true residual", ours.residual, "", 1e-6)
        seconds, _ = apart(peers.dense_cholesky, self.case(2, 14))
        yield Row("  dense Cholesky's time over ours", seconds / _total(ours), "x", 30, True)
        if george := apart(peers.george_hodlr, self.case(2, 14), _GEORGE_TOL):
            yield Row("  george's time over ours", george[0] / _total(ours), "x")
            yield Row("  george's true residual", george[1])

    def core_rows(self, data: Path | None) -> Iterator[Row]:
        for job, (gil, graphs) in _BOUNDED_JOBS.items():
            shrunk = replace(job, n=job.n >> self.shrink, data=data)
            found = apart(cores.bounds, shrunk, 16, self.repeats)
            is_simulated = job.problem == "heaton" and data is None
            title = self.title(job).replace("heaton", "like Heaton" if is_simulated else "Heaton")
            yield Row(f"{title}: GIL allows", found.gil, "x", gil, at_least=True)
            yield Row("  its graphs allow, on 16 threads", found.graphs, "x", graphs, at_least=True)

    def thread_rows(self) -> Iterator[Row]:
        for job in Job("covariance-2d", 1 << 18, 1e-6), Job("covariance-3d", 1 << 15, 1e-6):
            shrunk = replace(job, n=job.n >> self.shrink)
            second, crowding, control = apart(cores.real_gains, shrunk, 64, self.repeats)
            yield Row(f"{self.title(job)}: two threads gain", second, "x", 1.8, at_least=True)
            yield Row("  the machine's own gain, on independent GEMM batches", control, "x")
            yield Row("  time on 64 threads, over that on two", crowding, "x", 1.3)

    def start_rows(self) -> Iterator[Row]:
        (cold, warm), (unit, _) = self.probed(lambda: probes.start_up(self.repeats))
        yield Row("First solve after install, n = 4,096, whole process", cold / unit, "units", 550)
        yield Row("  wall time", cold, "s")
        yield Row("  later processes", warm, "s", 4)

    def series(self) -> dict[str, dict[int, Measurement]]:
        powers = {2: range(14, 21, 2), 3: range(14, 18)}
        return {
            f"{d}D covariance, paper's parameters": {
                1 << p - self.shrink: self.measure(d, p) for p in each
            }
            for d, each in powers.items()
        }


def _total(measurement: Measurement) -> float:
    return measurement.build + measurement.factor


def _stored(measurement: Measurement) -> int:
    return measurement.matrix_bytes + measurement.factor_bytes


def run(args: argparse.Namespace) -> None:
    """Print the table as it is measured. The targets are for `--shrink 0`."""
    repeats, shrink, data = args.repeats, args.shrink, args.data
    if data and not (data / "heaton_simulated.npz").is_file():
        raise ValueError(f"{data} has no heaton_simulated.npz; leave --data out to simulate one")
    suite, rows = _Suite(repeats, shrink), []
    unit, bandwidth = suite.latest
    machine = f"At the start: unit {unit:.4f} s, read bandwidth {bandwidth / 1e9:.1f} GB/s"
    print(f"{machine}. Medians of {repeats}.\n")
    print(f"| {'One thread unless said':66} | {'Measured':14} | {'Target':10} | {'':6} |")
    print(f"|{'-' * 68}|{'-' * 16}|{'-' * 12}|{'-' * 8}|")
    groups: dict[str, Callable[[], Iterator[Row]]] = {
        "jobs": partial(suite.job_rows, large=False),
        "large": partial(suite.job_rows, large=True),
        "scaling": suite.scaling_rows,
        "paper": suite.paper_rows,
        "peers": suite.peer_rows,
        "surfaces": partial(surfaces.rows, shrink),
        "meshes": partial(meshes.rows, shrink),
        "cores": partial(suite.core_rows, data),
        "threads": suite.thread_rows,
        "start": suite.start_rows,
    }
    chosen = [*args.only, *["large"] * args.large]
    for group in (rows_of for name, rows_of in groups.items() if name in chosen):
        for row in group():
            rows.append(row._replace(target=None) if shrink else row)
            print(rows[-1], flush=True)
    if args.plot:
        plots.draw(suite.series(), args.plot)
    if args.json:
        released = {"scattered": False}  # a key that readers may expect; all cases are on grids
        cases = [
            asdict(case) | released | asdict(result) | suite.machine[result]._asdict()
            for case, result in suite.measured.items()
        ]
        figures = {"cases": cases, "rows": [row._asdict() for row in rows]}
        args.json.write_text(json.dumps(figures, indent=2) + "\n")
