"""`h2dask krige`: its arguments."""

import argparse
import math
from pathlib import Path
from typing import Any

ORDERS = {"exponential": 0.5, "matern32": 1.5, "matern52": 2.5, "gaussian": math.inf}


def _names(text: str) -> list[str]:
    names = [name.strip() for name in text.split(",")]
    if not all(names):
        raise argparse.ArgumentTypeError(f"{text!r} has an empty name; write it as in lon,lat")
    return names


def _lengths(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number, or one per axis") from None


def _run(arguments: argparse.Namespace) -> None:
    from h2dask._cli.krige_job import run  # pandas and scikit-learn would slow every command

    run(arguments)


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "krige",
        help="predict values at targets from scattered observations",
        description="Predict values at targets from scattered observations, by kriging. Files are "
        "CSV or other delimited text, .npy or .npz.",
        epilog="example: h2dask krige data.csv --coords lon,lat --value temp --sphere "
        "--at targets.csv --output out.csv --optimize --std --plot map.html",
    )
    parser.set_defaults(run=_run)
    parser.add_argument("data", type=Path, help="the observations")
    names = {"type": _names, "metavar": "NAMES"}
    add = parser.add_argument_group("input").add_argument
    add("--coords", required=True, **names, help="columns of coordinates, by name or from 0")
    add("--value", required=True, **names, help="the column to predict; several share one model")
    add("--at", required=True, type=Path, metavar="FILE", help="the targets")
    add("--at-coords", **names, help="the targets' coordinates, if their names differ")
    add("--sphere", action="store_true", help="coordinates are longitude and latitude in degrees")
    add("--missing", action="append", default=[], metavar="TEXT", help="as in --missing=-9999")
    add("--decimal", choices=[".", ","], metavar="MARK", help="'.' or ','; detected by default")
    add("--encoding", help="of text with no byte-order mark, such as cp1251")

    about = "Parameters that are left out are estimated from a subset of the observations."
    add = parser.add_argument_group("model", about).add_argument
    add("--kernel", choices=list(ORDERS), type=str.lower, default="matern32", help="(%(default)s)")
    add("--length", type=_lengths, help="one, or one per axis; with --sphere, in sphere radii")
    add("--variance", type=float, help="of the field")
    add("--nugget", type=float, help="the variance of the noise")
    add("--trend", choices=["none", "constant", "linear"], default="constant", help="(%(default)s)")
    add("--optimize", action="store_true", help="fit all three to all observations")

    add = parser.add_argument_group("output").add_argument
    add("--output", required=True, type=Path, metavar="FILE", help=".csv, .tsv, .npy or .npz")
    add("--std", action="store_true", help="add standard deviations")
    add("--simulations", type=int, metavar="N", help="estimate them from N draws; 0 for exact")
    add("--plot", type=Path, metavar="FILE", help="draw a map, as .html, .png, .pdf or .svg")
    add("--quiet", action="store_true", help="show no progress")
