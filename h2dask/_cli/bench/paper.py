"""The paper's problems with its parameters: one in detail, or all of them as tables and plots."""

import argparse
import json
import statistics
import sys
from collections.abc import Callable, Iterator
from concurrent.futures.process import BrokenProcessPool
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import dask
import numpy as np
from distributed import Client

import h2dask
from h2dask import gallery
from h2dask._cli.bench.harness import (
    LOOPBACK,
    OPTIONS,
    add_groups,
    add_options,
    apart,
    gemm_unit,
    on_threads,
    output,
    peak_bytes,
    positive,
    print_table,
    relative,
    timed,
)
from h2dask._cli.bench.jobs import normal
from h2dask._profile.summary import Summary
from h2dask._runtime.devices import device_name
from h2dask._solve.factorization import parts_of

# The paper's Table 2: the largest rank before the factorization, and the sparsity constant.
_PUBLISHED = {
    "covariance-2d": (39, 11),
    "covariance-3d": (111, 77),
    "laplace-2d": (23, 11),
    "helmholtz-3d": (86, 77),
    "update-3d": (190, 39),
}
_POWERS = {2: (14, 16, 18, 20), 3: (14, 15, 16, 17)}  # of two, by dimension
_AUGMENTATIONS = "augmentations"
_MILLION = "million"  # on demand, and in single precision
_COMPARED_POWER = 14
# The paper's partial LU both eliminates and applies the Schur updates, which we gather later.
_PHASES = {
    "partial LU": ("gather", "eliminate", "merge"),
    "augment": ("augment",),
    "project": ("project", "couple"),
}
_PANELS = {
    "factorization, seconds": ("factor", 1.0),
    "solve, seconds": ("solve", 1.0),
    "factor, GB": ("factor_bytes", 1e-9),
    "true residual for b = Ax": ("residual", 1.0),
}
_METHODS = "qr", "gram", "randomized", "auto"
_SETTINGS = (
    *((np.float64, x) for x in (1e-6, 1e-10, 1e-12, 1e-14)),
    (np.float32, 1e-5),
    (np.float32, 1e-7),
)
# Fine bases hold nearly all of the fill already, which leaves the Gram matrix little to lose.
BUILD_TOL = 1e-4


class Figures(NamedTuple):
    """Times are in seconds. Residuals are relative, and against the true matrix."""

    problem: str
    n: int
    build: float
    factor: float
    solve: float
    residual: float  # for b = A x with a random x, as in the paper
    random_residual: float  # for a random b, which is harder and more like data
    backward_error: float  # the paper's measure: b = A x, against the H² matrix
    allowed: float  # threshold ‖x‖ / ‖A x‖: the backward error of a perturbation of that size
    matrix_bytes: int
    factor_bytes: int
    peak_bytes: int  # of this process, up to the end of the factorization
    max_rank: int
    sparsity_constant: int


def measure(
    name: str, n: int, *, store: bool = True, dtype: Any = None
) -> tuple[Figures, h2dask.Factorization]:
    """Without `store`, the default construction takes the place of the paper's."""
    recipe = gallery.RECIPES[name]
    lean: Any = {
        "tol": recipe.build_tol,
        "eta": recipe.eta,
        "store": False,
    }
    for size in min(n, 2048), n:  # the first loads the compiled code
        problem, x = gallery.problem(name, size), normal(size)
        on_demand = partial(
            h2dask.from_kernel, problem.points, recipe.kernel, nugget=problem._diagonal, **lean
        )
        A, building = timed(problem.build if store else on_demand)
        F, factoring = timed(partial(h2dask.factorize, A, recipe.factor_tol, dtype=dtype))
        peak, product, b = peak_bytes(), A @ x, problem.matvec(x)
        solving = statistics.median(timed(partial(F.solve, b))[1] for _ in range(5))
    threshold = recipe.factor_tol * parts_of(F).matrix.scales.norm
    errors = (
        *(relative(problem.matvec(F.solve(each)), each) for each in (b, x)),
        relative(A @ F.solve(product), product),
        threshold * float(np.linalg.norm(x) / np.linalg.norm(product)),
    )
    sizes = A.nbytes, F.nbytes, peak, A.max_rank, A.sparsity_constant
    return Figures._make((name, n, building, factoring, solving, *errors, *sizes)), F


def one(parser: argparse.ArgumentParser) -> Callable[[argparse.Namespace], None]:
    add, where = parser.add_argument, parser.add_mutually_exclusive_group().add_argument
    add_options(parser, n=65536)
    where("--threads", **OPTIONS["--threads"])
    where("--workers", type=positive, metavar="W", help="one-thread processes on loopback")
    where("--scheduler", metavar="ADDRESS", help="a running Dask cluster")
    add("--device", help="cuda for a GPU; by default, cpu")
    add("--json", type=output, metavar="F", help="write the figures")
    add("--report", type=output, metavar="F.html", help="write the profile's plots")
    return _run_one


def _run_one(o: argparse.Namespace) -> None:
    unit = gemm_unit()
    with ExitStack() as stack, on_threads(o.threads):
        stack.enter_context(dask.config.set({"h2dask.device": device_name(o.device)}))
        if o.workers or o.scheduler:
            local = {"n_workers": o.workers, "threads_per_worker": 1, **LOOPBACK}
            stack.enter_context(Client(**local) if o.workers else Client(o.scheduler))
        x, F = measure(o.benchmark, o.n)
    print(
        f"{x.problem}, n = {x.n:,}",
        h2dask.H2Matrix(parts_of(F).matrix),
        F,
        F.profile,
        "",
        sep="\n\n",
    )
    for name in "build", "factor", "solve":
        print(f"{name:9}{getattr(x, name):8.3f} s {getattr(x, name) / unit:9.1f} units")
    print(
        f"unit     {unit:8.4f} s, for 1,000 products of 100 x 100 doubles on one thread\n"
        f"memory   matrix {x.matrix_bytes / 1e9:.2f} GB, factor {x.factor_bytes / 1e9:.2f} GB, "
        f"peak of this process {x.peak_bytes / 1e9:.2f} GB\n"
        f"residual against the true matrix: {x.residual:.1e} for b = Ax, "
        f"{x.random_residual:.1e} for a random b\n"
        f"backward error against the H2 matrix: {x.backward_error:.1e}"
    )
    if o.json:
        o.json.write_text(json.dumps(x._asdict() | {"unit": unit}, indent=2) + "\n")
    if o.report:
        F.profile.to_html(o.report)


class _Result(NamedTuple):
    figures: Figures
    shares: list[float]  # of the factorization's task time, by the paper's phases
    levels: list[list[Any]]


def _measure(name: str, n: int, is_lean: bool, threads: int | None) -> _Result:
    with on_threads(threads):
        figures, F = measure(name, n, store=not is_lean, dtype=np.float32 if is_lean else None)
    matrix, factor = parts_of(F)
    summary, before = Summary(F._calls[-1]), matrix.facts()
    shares = {phase: summary.share(cost) for phase, cost in summary.phases.items()}
    levels = [
        [
            at,
            x.sparsity_constant,
            before[at].max_rank,
            x.max_rank,
            f"{summary.level(at).seconds:.2f}",
        ]
        for at, x in factor.facts.items()
    ]
    return _Result(
        figures, [sum(shares.get(x, 0) for x in own) for own in _PHASES.values()], levels
    )


def _draw(results: list[Figures], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 7), layout="constrained")
    for axes, (label, (field, scale)) in zip(
        figure.subplots(2, 2).flat, _PANELS.items(), strict=True
    ):
        for name in dict.fromkeys(x.problem for x in results):
            own = [(x.n, scale * getattr(x, field)) for x in results if x.problem == name]
            axes.loglog(*zip(*own, strict=True), "o-", label=name)
        if field != "residual":
            sizes, least = axes.get_xlim(), axes.get_ylim()[0]
            axes.loglog(sizes, [least * n / sizes[0] for n in sizes], "k:", label="linear")
        axes.set_xscale("log", base=2)
        axes.set(xlabel="n", title=label)
        axes.grid(alpha=0.3)
    figure.axes[0].legend(fontsize="small")
    figure.savefig(path, dpi=90)


def _problems(cases: list[tuple[str, int, bool]], o: argparse.Namespace) -> None:
    def rows() -> Iterator[list[str]]:
        for name, power, is_lean in cases:
            try:
                results.append(apart(_measure, name, 1 << power, is_lean, o.threads))
            except (BrokenProcessPool, MemoryError) as error:
                print(f"{name} at n = 2^{power} did not finish: {error}", file=sys.stderr)
                continue
            m, (rank, sparsity) = results[-1].figures, _PUBLISHED[name]
            yield [
                *(
                    name,
                    f"2^{power}",
                    f"{m.max_rank} ({rank})",
                    f"{m.sparsity_constant} ({sparsity})",
                ),
                *(f"{x:.1e}" for x in (m.backward_error, m.allowed, m.residual)),
                *(f"{x:.3f}" for x in (m.build, m.factor, m.solve)),
                *(f"{x / 1e9:.2f}" for x in (m.matrix_bytes, m.factor_bytes, m.peak_bytes)),
            ]

    results: list[_Result] = []
    columns = (
        "problem, n, largest rank (paper), sparsity constant (paper), backward error, allowed by "
        "threshold, true residual, build s, factor s, solve s, matrix GB, factor GB, peak GB"
    )
    print_table(columns.split(", "), rows(), "Ranks, errors, time and memory")
    if o.plot:
        _draw([x.figures for x in results], o.plot)
    largest = {x.figures.problem: x for x in results}.values()
    shares = (
        [*x.figures[:2], *map("{:.0%}".format, (*x.shares, 1 - sum(x.shares)))] for x in largest
    )
    print_table(["problem", "n", *_PHASES, "other"], shares, "Shares of the factorization")
    for figures, _, levels in largest:
        if figures.problem.startswith("covariance"):  # the two that the paper shows
            header = ["level", "sparsity constant", "largest rank", "with fill", "task seconds"]
            print_table(header, levels, f"Levels of {figures.problem}, n = {figures.n:,}")


def backward_errors(A: h2dask.H2Matrix, tol: float, dtype: Any) -> dict[str, float]:
    """The paper's measure for each augmentation. The Gram matrix loses accuracy where QR does
    not."""
    b = A @ normal(A.shape[0])
    factors = (h2dask.factorize(A, tol, augment=method, dtype=dtype) for method in _METHODS)
    return {
        method: relative(A @ F.solve(b), b) for method, F in zip(_METHODS, factors, strict=True)
    }


def _augmentations(n: int) -> Iterator[list[str]]:
    for name in "covariance-2d", "laplace-2d":
        A = gallery.problem(name, n).build().compress(BUILD_TOL)
        for dtype, tol in _SETTINGS:
            errors = backward_errors(A, tol, dtype).values()
            yield [name, dtype.__name__, f"{tol:.0e}", *map("{:.1e}".format, errors)]


def tables(parser: argparse.ArgumentParser) -> Callable[[argparse.Namespace], None]:
    add_groups(parser, [*_PUBLISHED, _AUGMENTATIONS, _MILLION], [*_PUBLISHED, _AUGMENTATIONS])
    add_options(parser, threads=None, plot=None)
    about = "run at n = 2**K (default: 14 16 18 20 in 2D, and 14 15 16 17 in 3D)"
    parser.add_argument(
        "--powers", nargs="+", type=int, choices=range(8, 25), metavar="K", help=about
    )
    return _run_tables


def _run_tables(o: argparse.Namespace) -> None:
    print(f"One unit is {gemm_unit():.4f} s here, and 0.0465 s on the paper's machine.\n")
    cases = [
        (name, power, False)
        for name in filter(_PUBLISHED.get, o.only)
        for power in sorted(o.powers or _POWERS[gallery.RECIPES[name].dimension])
    ]
    if cases := cases + [("covariance-3d", max(o.powers or [20]), True)] * (_MILLION in o.only):
        _problems(cases, o)
    if _AUGMENTATIONS in o.only:
        n = 1 << min([*(o.powers or ()), _COMPARED_POWER])
        header = ["problem", "precision", "tol", *_METHODS]
        print_table(header, _augmentations(n), f"Backward error by augmentation, n = {n:,}")
