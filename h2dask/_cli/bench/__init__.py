"""`h2dask bench`. Each benchmark is a function that adds its options to a parser, and returns the
function that runs it."""

import argparse
from functools import partial
from importlib import import_module
from typing import Any

from h2dask import gallery

# They are imported only when they are run.
_BENCHMARKS = {
    **dict.fromkeys(gallery.RECIPES, ("paper.one", "build, factor and solve it as in the paper")),
    "suite": ("suite.speed", "whole jobs, beside other solvers"),
    "accuracy": ("suite.accuracy", "what the default tolerances deliver"),
    "kriging": ("suite.kriging", "fits and maps, beside other packages"),
    "calls": ("calls.table", "each public call, at two sizes"),
    "paper": ("paper.tables", "the paper's experiments"),
    "gpu": ("gpu.tables", "whole jobs on a GPU, beside its ceilings and other methods"),
    "cluster": ("cluster.tables", "two workers against two threads"),
    "projection": ("projection.tables", "large clusters, in a simulation of Dask"),
    "metering": ("metering.table", "what the meters cost"),
}


def _run(name: str, arguments: argparse.Namespace) -> None:
    (module, function), about = _BENCHMARKS[name][0].split("."), _BENCHMARKS[name][1]
    parser = argparse.ArgumentParser(f"h2dask bench {name}", description=about)
    parser.set_defaults(benchmark=name)
    run = getattr(import_module(f"{__name__}.{module}"), function)(parser)
    run(parser.parse_args(arguments.options))


def add_parser(subparsers: Any) -> None:
    bench = subparsers.add_parser("bench", help="measure the figures in the manual")
    choices = bench.add_subparsers(metavar="BENCHMARK", required=True)
    for name, (_, about) in _BENCHMARKS.items():
        # With no prefix of its own, argparse leaves the benchmark's options alone.
        parser = choices.add_parser(name, help=about, add_help=False, prefix_chars="\0")
        parser.add_argument("options", nargs=argparse.REMAINDER)
        parser.set_defaults(run=partial(_run, name))
