"""`h2dask bench`: one of the paper's problems, or a whole table of them."""

import argparse
import json
from contextlib import ExitStack
from dataclasses import asdict
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import dask
from distributed import Client, LocalCluster

from h2dask import gallery
from h2dask._bench import paper, suite
from h2dask._bench.single import Case, Measurement, measure
from h2dask._bench.yardstick import gemm_unit
from h2dask._factor.factorization import parts_of
from h2dask._matrix.h2matrix import H2Matrix
from h2dask._runtime.devices import device_name

# Benchmarks that parse their own options, and are imported only when they are run.
SCRIPTS = {
    "accuracy": "what the default tolerances deliver",
    "kriging": "fits and maps, beside other packages",
    "gpu": "whole jobs on a GPU, beside its ceilings and other methods",
    "cluster": "two workers against two threads",
    "projection": "large clusters, in a simulation of Dask",
    "metering": "what the meters cost",
}


def _positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive whole number")
    return int(text)


def _output(text: str) -> Path:
    path = Path(text)
    if path.is_dir() or not path.parent.is_dir():  # say so now, not after a long run
        raise argparse.ArgumentTypeError(
            f"cannot write {text!r}; name a file in a folder that exists"
        )
    return path


def _plot(text: str) -> Path:
    if not find_spec("matplotlib"):
        raise argparse.ArgumentTypeError("it needs matplotlib; install that, or leave it out")
    return _output(text)


_THREADS = {"type": _positive, "metavar": "T", "help": "default: all cores"}
_JSON = {"type": _output, "metavar": "F", "help": "write the figures"}
_PLOT = {"type": _plot, "metavar": "F.png", "help": "draw time, memory and error against n"}


def _add_problem(choices: Any, name: str) -> None:
    parser = choices.add_parser(name, help="build, factor and solve it with the paper's parameters")
    parser.set_defaults(run=_run_problem, problem=name)
    add, where = parser.add_argument, parser.add_mutually_exclusive_group().add_argument
    add("--n", type=_positive, default=65536, help="unknowns (default: 65536)")
    where("--threads", **_THREADS)
    where("--workers", type=_positive, metavar="W", help="one-thread processes on loopback")
    where("--scheduler", metavar="ADDRESS", help="a running Dask cluster")
    add("--device", help="cuda for a GPU; by default, cpu")
    add("--json", **_JSON)
    add("--report", type=_output, metavar="F.html", help="write the profile's plots")


def _add_suite(choices: Any) -> None:
    parser = choices.add_parser("suite", help="the speed table, beside other solvers")
    parser.set_defaults(run=suite.run)
    add, groups = parser.add_argument, suite.GROUPS
    add("--repeats", type=_positive, default=3, help="runs per median (default: 3)")
    about = "divide every n by 2**K, for a quick look"
    add("--shrink", type=int, choices=range(9), default=0, metavar="K", help=about)
    add("--json", **_JSON)
    add("--plot", **_PLOT)
    about = f"some of: {', '.join(groups)}"
    add("--only", nargs="*", choices=groups, default=groups, metavar="GROUP", help=about)
    add("--large", action="store_true", help="add a million points in 3D and four in 2D (15 GB)")
    about = "with heaton_simulated.npz; see `bench kriging`"
    add("--data", type=Path, metavar="FOLDER", help=about)


def add_parser(subparsers: Any) -> None:
    bench = subparsers.add_parser("bench", help="time the solver on the paper's problems")
    choices = bench.add_subparsers(metavar="PROBLEM", required=True)
    for name in gallery.RECIPES:
        _add_problem(choices, name)

    for name, purpose in SCRIPTS.items():
        # With no prefix of its own, argparse leaves the script's options alone.
        parser = choices.add_parser(name, help=purpose, add_help=False, prefix_chars="\0")
        parser.add_argument("options", nargs=argparse.REMAINDER)
        parser.set_defaults(run=_run_script, script=name)

    parser = choices.add_parser("paper", help="the paper's experiments, as Markdown tables")
    paper.add_arguments(parser)
    parser.add_argument("--threads", **_THREADS)
    parser.add_argument("--plot", **_PLOT)
    parser.set_defaults(run=paper.run)

    _add_suite(choices)


def _run_script(arguments: argparse.Namespace) -> None:
    is_ours = arguments.script in ("accuracy", "kriging", "gpu")
    package = "h2dask._bench" if is_ours else "h2dask_devtools"
    import_module(f"{package}.{arguments.script}").main(arguments.options)


def _run_problem(arguments: argparse.Namespace) -> None:
    case, unit = Case(arguments.problem, arguments.n, arguments.threads), gemm_unit()
    with ExitStack() as stack:
        stack.enter_context(dask.config.set({"h2dask.device": device_name(arguments.device)}))
        if arguments.workers:
            loopback: dict[str, Any] = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
            cluster = LocalCluster(n_workers=arguments.workers, threads_per_worker=1, **loopback)
            stack.enter_context(Client(stack.enter_context(cluster)))
        elif arguments.scheduler:
            stack.enter_context(Client(arguments.scheduler))
        result, F = measure(case)
    print(
        f"{case.problem}, n = {case.n:,}",
        H2Matrix(parts_of(F).matrix),
        F,
        F.profile,
        _summary(result, unit),
        sep="\n\n",
    )
    if arguments.json:
        figures = {"problem": case.problem, "n": case.n, "unit": unit, **asdict(result)}
        arguments.json.write_text(json.dumps(figures, indent=2) + "\n")
    if arguments.report:
        F.profile.to_html(arguments.report)


def _summary(result: Measurement, unit: float) -> str:
    times = {"build": result.build, "factor": result.factor, "solve": result.solve}
    return "\n".join(
        [
            *(f"{name:9}{x:8.3f} s {x / unit:9.1f} units" for name, x in times.items()),
            f"unit     {unit:8.4f} s, for 1,000 products of 100 x 100 doubles on one thread",
            f"memory   matrix {result.matrix_bytes / 1e9:.2f} GB, factor "
            f"{result.factor_bytes / 1e9:.2f} GB, "
            f"peak of this process {result.peak_bytes / 1e9:.2f} GB",
            f"residual against the true matrix: {result.residual:.1e} for b = Ax, "
            f"{result.random_residual:.1e} for a random b",
            f"backward error against the H2 matrix: {result.backward_error:.1e}",
        ]
    )
