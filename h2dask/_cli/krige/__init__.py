"""`h2dask krige`: its arguments."""

import argparse
import re
from pathlib import Path
from typing import Any

from h2dask._cli.krige.kernels import KERNELS


def _names(text: str) -> list[str]:
    names = [name.strip() for name in text.split(",")]
    if not all(names):
        raise argparse.ArgumentTypeError(f"{text!r} has an empty name; write it as in lon,lat")
    return names


def _numbers(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number, or one per axis") from None


def _kernels(text: str) -> list[list[str]]:
    """The names of each term's factors."""
    names = [[name.strip() for name in term.split("*")] for term in text.lower().split("+")]
    if unknown := [name for name in sum(names, []) if name not in KERNELS]:
        raise argparse.ArgumentTypeError(f"{unknown[0]!r} is none of {', '.join(KERNELS)}")
    return names


def _terms(text: str) -> list[list[float]]:
    """The numbers of each kernel of a sum. The + of 1e+3 joins nothing."""
    return [*map(_numbers, re.split(r"(?<=[\d.fy ])\+", text))]


def _variances(text: str) -> list[float]:
    if any(len(term) > 1 for term in _terms(text)):
        raise argparse.ArgumentTypeError(f"{text!r} has a comma; write 0.5, or for a sum 0.5+2")
    return [variance for (variance,) in _terms(text)]


def _edges(text: str) -> list[float]:
    """Numbers or dates."""
    import pandas as pd  # which would slow every command

    def days(date: str) -> float:
        return float(pd.to_datetime(date, format="ISO8601", utc=True).timestamp()) / 86_400

    return [days(x) if re.match(r"\d{4}[-/]", x) else _numbers(x)[0] for x in text.split(",")]


class _Joined(argparse.Action):
    """Numbers apart by commas or by spaces. Only spaces let the first be negative."""

    def __call__(self, parser: Any, namespace: Any, values: Any, _: Any = None) -> None:
        setattr(namespace, self.dest, sum(values, []))


def _run(arguments: argparse.Namespace) -> None:
    from h2dask._cli.krige.job import run  # pandas and scikit-learn would slow every command

    run(arguments)


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "krige",
        help="predict values at targets from scattered observations",
        description="Predict values at targets from scattered observations, by kriging. Files are "
        "CSV or other delimited text, GeoEAS, .npy, .npz, Parquet or Excel.",
        epilog="example: h2dask krige data.csv --coords lon,lat --value temp --sphere "
        "--cell-size 0.5 --output map.tif --optimize --std --leave-one-out",
    )
    parser.set_defaults(run=_run)
    parser.add_argument("data", type=Path, help="the observations, or a model from --save")
    names = {"type": _names, "default": [], "metavar": "NAMES"}
    file = {"type": Path, "metavar": "FILE"}
    signed = {"type": _numbers, "nargs": "+", "action": _Joined}
    edges = signed | {"type": _edges, "metavar": "EDGE"}
    add = parser.add_argument_group("input").add_argument
    add("--coords", **names, help="columns of coordinates, by name or from 0")
    add("--value", **names, help="the columns to predict")
    add("--covariates", **names, help="columns of the trend, numbers or labels")
    add("--noise", metavar="NAME", help="a column of known variances, which add to the nugget")
    add("--sphere", action="store_true", help="longitude and latitude in degrees, then any time")
    add("--crs", help="the coordinates' system, as in EPSG:32633; degrees imply --sphere")
    add("--missing", action="append", default=[], metavar="TEXT", help="as in --missing=-9999")
    add("--keep-fills", action="store_true", help="read a lone -999 and the like as numbers")
    add("--dates", choices=["day-first", "month-first"], help="if the dates do not show it")
    add("--decimal", choices=[".", ","], metavar="MARK", help="'.' or ','; detected by default")
    add("--encoding", help="of text that is neither Unicode nor cp1252, such as cp1251")

    group = parser.add_argument_group("targets")
    add = group.add_mutually_exclusive_group().add_argument
    add("--at", **file, help="a table, or a GeoTIFF whose bands are the covariates")
    add("--cell-size", type=_numbers, metavar="SIZE", help="a grid; one size, or one per axis")
    add("--shape", type=_numbers, metavar="NX,NY", help="a grid of so many cells")
    add = group.add_argument
    add("--bounds", **edges, help="the grid's, as xmin ymin xmax ymax")
    add("--at-coords", **names, help="the targets' coordinates, if their names differ")

    about = (
        "What is left out is chosen, or gets a quick estimate. A sum takes a length and a variance "
        "for each term: --kernel spherical+gaussian --length 50+300. A product is of a kernel in "
        "space and one in time, the last coordinate: --kernel matern32*exponential --length 50,3."
    )
    add = parser.add_argument_group("model", about).add_argument
    add("--kernel", type=_kernels, help=f"{', '.join(KERNELS)}; + and * join them")
    add("--length", type=_terms, help="one, or one per axis; with --sphere, in sphere radii")
    add("--angles", **signed, metavar="DEGREES", help="turn the lengths' axes; 1 in 2D, 3 in 3D")
    add("--nu", type=float, help="the order of --kernel matern")
    add("--exponent", type=float, help="of --kernel power")
    add("--variance", "--scale", type=_variances, help="of the field, or a variogram's factor")
    add("--nugget", type=float, help="the variance of the noise")
    add("--trend", choices=["none", "constant", "linear"], help="(constant; thinplate: linear)")
    add("--optimize", action="store_true", help="fit to all data, from the given values")
    add("--fit", **names, help="fit these: length, variance, nugget, angles, nu, exponent")
    add("--transform", choices=["log", "normal-score"], help="for skewed values")
    add("--cokrige", action="store_true", help="fit the values together, so that each helps")
    add("--restricted", action="store_true", help="use the restricted likelihood")

    add = parser.add_argument_group("output").add_argument
    formats = ".csv, .tsv, .npy, .npz, .parquet or .xlsx; for a grid, also .tif or .nc"
    add("--output", **file, help=formats)
    add("--std", action="store_true", help="add standard deviations")
    add("--with-noise", action="store_true", help="deviations and quantiles of a new observation")
    add("--quantiles", type=_numbers, metavar="LEVELS", help="add these, as in 0.05,0.95")
    add("--draws", type=int, metavar="N", help="add N conditional simulations")
    add("--block", type=_numbers, metavar="SIZE", help="predict the mean over a cell of this size")
    add(
        "--simulations", type=int, metavar="N", help="estimate deviations from N draws; 0 for exact"
    )
    add("--slopes", action="store_true", help="add the slope along each coordinate")
    add("--plot", **file, help="draw a map, as .html, .png, .pdf or .svg")
    add("--variogram", **file, help="draw the empirical variogram and the model's, likewise")
    add("--leave-one-out", nargs="?", const=True, **file, help="cross-validate; FILE lists it all")
    add("--groups", **names, help="cross-validate by these columns, such as a hole's name")
    add("--blocks", type=_numbers, metavar="SIZE", help="or by blocks; one size, or one per axis")
    add("--save", type=Path, metavar="FOLDER", help="keep the fitted model, to predict later")

    add = parser.add_argument_group("running").add_argument
    add("--forecast", action="store_true", help="print the fit's time and memory, and stop")
    add("--scheduler", metavar="ADDRESS", help="of a Dask cluster; by default, threads")
    add("--device", help="cuda for a GPU, or cuda:1 for the second; by default, cpu")
    add("--quiet", action="store_true", help="show no progress")
