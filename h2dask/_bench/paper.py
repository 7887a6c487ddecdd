"""`h2dask bench paper`: the paper's experiments, as Markdown tables."""

import argparse
import sys
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path
from typing import NamedTuple

import numpy as np

from h2dask import gallery
from h2dask._bench import augmentations, plots
from h2dask._bench.running import apart
from h2dask._bench.single import Case, Measurement, measure
from h2dask._bench.yardstick import gemm_unit
from h2dask._factor.factorization import parts_of
from h2dask._matrix.h2matrix import H2Matrix
from h2dask._profile.summary import Summary

# The paper's Table 2: the largest rank before the factorization, and the sparsity constant.
_PUBLISHED = {
    "covariance-2d": (39, 11),
    "covariance-3d": (111, 77),
    "laplace-2d": (23, 11),
    "helmholtz-3d": (86, 77),
    "update-3d": (190, 39),
}
_POWERS = {2: (14, 16, 18, 20), 3: (14, 15, 16, 17)}  # of two, by dimension
_AUGMENTATIONS, _MILLION = "augmentations", "million"  # the second in 3D and single precision
_COMPARED_POWER = 14
# The paper's partial LU both eliminates and applies the Schur updates, which we gather later.
_PHASES = {
    "partial LU": ("gather", "eliminate", "merge"),
    "augment": ("augment",),
    "project": ("project", "couple"),
}


class _Level(NamedTuple):
    level: int
    sparsity_constant: int
    rank: int
    skeleton: int
    seconds: float


class _Result(NamedTuple):
    figures: Measurement
    allowed: float  # threshold ‖x‖ / ‖A x‖: the backward error of a perturbation of that size
    shares: dict[str, float]  # of the factorization's task time, by phase
    levels: list[_Level]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parts = [*_PUBLISHED, _AUGMENTATIONS, _MILLION]
    parser.add_argument(
        "--only",
        nargs="+",
        choices=parts,
        default=parts[:-1],
        metavar="NAME",
        help=f"{', '.join(parts)} (14 GB, and not run by default)",
    )
    parser.add_argument(
        "--powers",
        nargs="+",
        type=int,
        choices=range(8, 25),
        metavar="K",
        help="run at n = 2**K (default: 14 16 18 20 in 2D, and 14 15 16 17 in 3D)",
    )


def _measure(case: Case) -> _Result:
    figures, F = measure(case)
    matrix, factor, _ = parts_of(F)
    summary, before, after = Summary(factor.runs[-1]), matrix.facts(), factor.facts
    shares = {phase: summary.share(cost) for phase, cost in summary.phases.items()}
    levels = [
        _Level(at, x.sparsity_constant, before[at].max_rank, x.max_rank, summary.level(at).seconds)
        for at, x in after.items()
    ]
    x = np.random.default_rng(1).standard_normal(case.n)  # the x of `measure`
    threshold = gallery.RECIPES[case.problem].factor_tol * matrix.scales.norm
    allowed = threshold * float(np.linalg.norm(x) / np.linalg.norm(H2Matrix(matrix) @ x))
    return _Result(figures, allowed, shares, levels)


def _table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Rows appear as they come, so that an interrupted run leaves its figures."""
    print(f"### {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
    print()


def _size(case: Case) -> str:
    return f"2^{case.n.bit_length() - 1}"


def _measured_rows(cases: list[Case], results: dict[Case, _Result]) -> Iterator[list[str]]:
    for case in cases:
        try:
            result = apart(_measure, case)
        except (BrokenProcessPool, MemoryError) as error:
            print(f"{case.problem} at n = {_size(case)}: {error}", file=sys.stderr)
            yield [case.problem, _size(case), "did not finish"]
            continue
        results[case] = result
        m, (rank, sparsity) = result.figures, _PUBLISHED[case.problem]
        yield [
            case.problem,
            _size(case),
            f"{m.max_rank} ({rank})",
            f"{m.sparsity_constant} ({sparsity})",
            *(f"{x:.1e}" for x in (m.backward_error, result.allowed, m.residual)),
            *(f"{x:.3f}" for x in (m.build, m.factor, m.solve)),
            *(f"{x / 1e9:.2f}" for x in (m.matrix_bytes, m.factor_bytes, m.peak_bytes)),
        ]


def _shares(case: Case, result: _Result) -> list[str]:
    shares = [sum(result.shares.get(phase, 0) for phase in group) for group in _PHASES.values()]
    return [case.problem, _size(case), *(f"{x:.0%}" for x in (*shares, 1 - sum(shares)))]


def _problems(cases: list[Case], plot: Path | None) -> None:
    results: dict[Case, _Result] = {}
    columns = (
        "problem, n, largest rank (paper), sparsity constant (paper), backward error, allowed by "
        "threshold, true residual, build s, factor s, solve s, matrix GB, factor GB, peak GB"
    )
    measured = _measured_rows(cases, results)
    _table("Ranks, errors, time and memory", columns.split(", "), measured)
    largest = {case.problem: (case, result) for case, result in results.items()}
    if plot:
        series = {
            x: {c.n: r.figures for c, r in results.items() if c.problem == x} for x in largest
        }
        plots.draw(series, plot)
    shares = (_shares(*each) for each in largest.values())
    _table("Shares of the factorization", ["problem", "n", *_PHASES, "other"], shares)
    for name, (case, result) in largest.items():
        if name.startswith("covariance"):  # the two that the paper shows
            header = ["level", "sparsity constant", "largest rank", "with fill", "task seconds"]
            rows = ([*x[:-1], f"{x.seconds:.2f}"] for x in result.levels)
            _table(f"Levels of {name}, n = {_size(case)}", header, rows)


def _augmentations(power: int) -> None:
    rows = (
        [name, dtype, f"{tol:.0e}", *(f"{x:.1e}" for x in each.values())]
        for (name, dtype, tol), each in apart(augmentations.compare, 1 << power).items()
    )
    title = f"Backward error by augmentation, n = 2^{power}"
    _table(title, ["problem", "precision", "tol", *augmentations.METHODS], rows)


def run(args: argparse.Namespace) -> None:
    """Print the tables. Each problem and size is measured in a fresh process."""
    print(f"One unit is {gemm_unit():.4f} s here, and 0.0465 s on the paper's machine.\n")
    cases = [
        Case(name, 1 << power, args.threads)
        for name in args.only
        if name in _PUBLISHED
        for power in sorted(args.powers or _POWERS[gallery.RECIPES[name].dimension])
    ]
    if cases:
        _problems(cases, args.plot)
    if _MILLION in args.only:
        n = 1 << max(args.powers or [20])
        _problems([Case("covariance-3d", n, args.threads, is_lean=True)], None)
    if _AUGMENTATIONS in args.only:
        _augmentations(min([*(args.powers or ()), _COMPARED_POWER]))
