"""The speed table: every row measured in one run, each in a fresh process."""

import json
from collections.abc import Iterator
from dataclasses import asdict, replace
from importlib.util import find_spec
from pathlib import Path
from statistics import fmean
from typing import Any, NamedTuple

from h2dask._bench import peers, plots, probes
from h2dask._bench.single import Case, Measurement, apart, measure_apart
from h2dask._bench.yardstick import gemm_unit, read_bandwidth

# Build and factor tolerances for the rows that are held to a residual, by dimension and log2 n.
_TOLERANCES = {(2, 14): (3e-8, 3e-8), (2, 18): (7e-8, 5e-8), (3, 15): (1e-7, 1e-7)}
_GEORGE_TOL = 1e-6
_COLUMNS = 64


class Row(NamedTuple):
    """A figure and its target, which is a ceiling unless `at_least`."""

    what: str
    value: float
    unit: str = ""
    target: float | None = None
    at_least: bool = False

    def __str__(self) -> str:
        target = verdict = ""
        if self.target is not None:
            met = self.value >= self.target if self.at_least else self.value <= self.target
            target = f"{'>=' if self.at_least else '<='} {self.target:,g}"
            verdict = "met" if met else "MISSED"
        value = f"{self.value:,.0f}" if self.value >= 100 else f"{self.value:.3g}"
        return f"| {self.what:66} | {f'{value} {self.unit}':14} | {target:10} | {verdict:6} |"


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

    def case(self, dimension: int, power: int, **changes: Any) -> Case:
        case = Case(f"covariance-{dimension}d", 1 << power - self.shrink, 1, self.repeats)
        return replace(case, **changes)

    def measure(self, dimension: int, power: int, **changes: Any) -> Measurement:
        case = self.case(dimension, power, **changes)
        if case not in self.measured:
            # A shared machine drifts, so each case has the mean of the probes around it.
            before, result = self.latest, measure_apart(case)
            self.latest, self.measured[case] = _Machine.now(), result
            self.machine[result] = _Machine(*map(fmean, zip(before, self.latest, strict=True)))
        return self.measured[case]

    def units(self, what: str, result: Measurement, seconds: float, most: float | None) -> Row:
        return Row(what, seconds / self.machine[result].unit, "units", most)

    def name(self, dimension: int, power: int) -> str:
        return f"{dimension}D 2^{power - self.shrink}"

    def defaults(self, dimension: int, power: int) -> str:
        return f"Build + factor, {self.name(dimension, power)}, defaults"

    def paper_rows(self) -> Iterator[Row]:
        big, name = self.measure(2, 20), self.name(2, 20)
        yield self.units(f"Factor, {name}, paper's parameters", big, big.factor, 300)
        yield Row("  true residual", big.residual, "", 1e-4)
        yield Row("  peak process memory", big.peak_bytes / 1e9, "GB", 6)
        yield self.units("  solve, one right-hand side", big, big.solve, 6)
        rate = 2 * big.factor_bytes / big.solve  # both sweeps read the factor
        share = rate / self.machine[big].bandwidth
        yield Row("  solve, share of the read bandwidth", share, "", 0.5, at_least=True)
        many = self.measure(2, 20, columns=_COLUMNS, repeats=1)
        yield Row(
            f"  {_COLUMNS} right-hand sides over one",
            (many.solve_columns or 0) / many.solve,
            "x",
            12,
        )
        small, over = self.measure(2, 16), f"per unknown, over {self.name(2, 16)}"
        yield Row(f"  build + factor time {over}", _total(big) / _total(small) / 16, "x", 1.2)
        yield Row(f"  matrix + factor memory {over}", _stored(big) / _stored(small) / 16, "x", 1.2)
        ratio = apart(probes.parallelism, self.case(2, 20, threads=None), 16)
        yield Row("  work over critical path, factor graph for 16 threads", ratio, "x", 12, True)
        big = self.measure(3, 17)
        yield self.units(f"Factor, {self.name(3, 17)}, paper's parameters", big, big.factor, 1140)
        yield Row("  true residual", big.residual)
        yield Row("  peak process memory", big.peak_bytes / 1e9, "GB", 12)

    def default_rows(self) -> Iterator[Row]:
        for size, units, residual in (((2, 18), 160, 4.3e-6), ((3, 15), 430, 4e-6)):
            grid = self.measure(*size, tols=_TOLERANCES[size])
            yield self.units(self.defaults(*size), grid, _total(grid), units)
            yield Row("  true residual", grid.residual, "", residual)
            scattered = self.measure(*size, tols=_TOLERANCES[size], scattered=True)
            yield Row(
                "  uniform random points over the grid", _total(scattered) / _total(grid), "x", 1.5
            )
            yield Row("  their true residual, on sampled rows", scattered.residual)

    def peer_rows(self) -> Iterator[Row]:
        ours = self.measure(2, 14, tols=_TOLERANCES[2, 14])
        yield self.units(self.defaults(2, 14), ours, _total(ours), None)
        yield Row("  true residual", ours.residual, "", 1e-6)
        seconds, _ = apart(peers.dense_cholesky, self.case(2, 14))
        yield Row("  dense Cholesky's time over ours", seconds / _total(ours), "x", 30, True)
        if george := apart(peers.george_hodlr, self.case(2, 14), _GEORGE_TOL):
            yield Row("  george's time over ours", george[0] / _total(ours), "x")
            yield Row("  george's true residual", george[1])

    def thread_rows(self) -> Iterator[Row]:
        for size in ((2, 20), (3, 16)):
            build, factor, control = apart(probes.second_thread_gains, self.case(*size))
            name = f"Two threads over one, {self.name(*size)}"
            yield Row(f"{name}, build", build, "x", 1.7, at_least=True)
            yield Row(f"{name}, factor", factor, "x", 1.7, at_least=True)
            yield Row("  the machine's own, on independent GEMM batches", control, "x")

    def start_rows(self) -> Iterator[Row]:
        cold, warm = probes.start_up(self.repeats)
        yield Row("First solve after install, n = 4,096, whole process", cold, "s", 45)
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


def run(repeats: int, shrink: int, json_path: Path | None, plot_path: Path | None) -> None:
    """Print the table as it is measured. The targets are for `shrink` 0."""
    if plot_path and not find_spec("matplotlib"):
        raise ValueError("--plot needs matplotlib; install it, or leave the option out")
    suite, rows = _Suite(repeats, shrink), []
    unit, bandwidth = suite.latest
    machine = f"At the start: unit {unit:.4f} s, read bandwidth {bandwidth / 1e9:.1f} GB/s"
    print(f"{machine}. Medians of {repeats}.\n")
    print(f"| {'One thread unless said':66} | {'Measured':14} | {'Target':10} | {'':6} |")
    print(f"|{'-' * 68}|{'-' * 16}|{'-' * 12}|{'-' * 8}|")
    groups = (
        suite.paper_rows,
        suite.default_rows,
        suite.peer_rows,
        suite.thread_rows,
        suite.start_rows,
    )
    for group in groups:
        for row in group():
            rows.append(row._replace(target=None) if shrink else row)
            print(rows[-1], flush=True)
    if plot_path:
        plots.draw(suite.series(), plot_path)
    if json_path:
        cases = [
            {**asdict(case), **asdict(result), **suite.machine[result]._asdict()}
            for case, result in suite.measured.items()
        ]
        figures = {"cases": cases, "rows": [row._asdict() for row in rows]}
        json_path.write_text(json.dumps(figures, indent=2) + "\n")
