"""`h2dask krige`: from files to files."""

import logging
import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
import pandas as pd

from h2dask._batch.blocks import Array
from h2dask._cli import maps
from h2dask._cli.krige import ORDERS
from h2dask._tables.read import read_table
from h2dask._tables.table import Format, Table
from h2dask._tables.write import staged, write_table
from h2dask.gp import GaussianProcess
from h2dask.gp._optimize import Search
from h2dask.gp._parameters import PARAMETERS, Parameters
from h2dask.gp._process import default_simulations, sampling_error
from h2dask.gp._trend import Trend
from h2dask.kernels import Matern

_log = logging.getLogger("h2dask.gp")
_EARTH_RADIUS = 6371.0  # km


@contextmanager
def _progress() -> Iterator[None]:
    handler, level = logging.StreamHandler(sys.stderr), _log.level
    _log.addHandler(handler)
    _log.setLevel(logging.INFO)
    try:
        yield
    finally:
        _log.removeHandler(handler)
        _log.setLevel(level)


def _check_arguments(arguments: Namespace) -> None:
    inputs = [arguments.data, arguments.at]
    for path in filter(None, [arguments.output, arguments.plot]):
        if path.is_file() and any(other.exists() and path.samefile(other) for other in inputs):
            raise ValueError(f"{path} is an input, and would be overwritten; choose another name")
    if arguments.output.suffix.lower() in (".xlsx", ".xls", ".gz", ".json", ".parquet", ".html"):
        raise ValueError(f"--output cannot be {arguments.output.suffix}; use .csv, .npy or .npz")
    if arguments.plot:
        maps.check_format(arguments.plot)
        if arguments.plot.resolve() == arguments.output.resolve():
            raise ValueError("--plot and --output name one file; give each its own")
    if len({*arguments.coords, *arguments.value}) < len(arguments.coords + arguments.value):
        raise ValueError("--coords and --value name a column twice; name each once")
    if not 0 <= (arguments.nugget or 0) < np.inf:
        raise ValueError(f"--nugget is {arguments.nugget}; it is a variance, so give 0 or more")
    if (arguments.simulations or 0) < 0:
        raise ValueError(f"--simulations is {arguments.simulations}; give 0 or more")
    if arguments.sphere and len(arguments.length or ()) > 1:
        raise ValueError("--sphere takes one --length, with a decimal point")


def _complete_rows(path: Path, table: Table, what: str, fate: str) -> Array:
    """Reports what the reader noted, and the rows that have a gap."""
    complete = np.asarray(~np.isnan(table.numbers).any(axis=1))
    if not complete.any():
        raise ValueError(f"{path}: every row lacks one of {', '.join(table.names)}")
    for note in table.notes:
        print(f"h2dask: note: {path}: {note}", file=sys.stderr)
    summary = f"{complete.sum():,} {what}"
    if not complete.all():
        count = (~complete).sum()
        summary += f"; {count:,} row(s) with missing values {fate}, first {table.first(~complete)}"
    print(summary, flush=True)
    return complete


def _on_sphere(path: Path, table: Table, coordinates: Array) -> Array:
    """Points of the unit sphere, between which straight distance is chordal."""
    if coordinates.shape[1] != 2:
        raise ValueError("--sphere needs two --coords: longitude, then latitude")
    if (beyond := np.abs(coordinates[:, 1]) > 90).any():
        raise ValueError(
            f"{path}: {table.first(beyond)} has the latitude {coordinates[beyond, 1][0]:g}, which "
            "is past a pole; --coords must name longitude first, in degrees"
        )
    lon, lat = np.radians(coordinates[:, 0] % 360), np.radians(coordinates[:, 1])
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def _fit(arguments: Namespace, sites: Array, values: Array) -> tuple[GaussianProcess, list[str]]:
    """The process, and the parameters that were estimated from a subset only."""
    lengths, trend = (
        arguments.length or [1.0],
        None if arguments.trend == "none" else arguments.trend,
    )
    variance = 1.0 if arguments.variance is None else arguments.variance
    kernel = Matern(lengths if len(lengths) > 1 else lengths[0], ORDERS[arguments.kernel], variance)
    nugget = np.array(0.01 * variance if arguments.nugget is None else arguments.nugget)
    unknown = [name for name in PARAMETERS if getattr(arguments, name) is None]
    if arguments.optimize or not unknown:
        return GaussianProcess(kernel, nugget, trend, arguments.optimize).fit(sites, values), []
    _log.info("estimating %s", ", ".join(unknown))
    search = Search(Parameters(kernel, nugget, unknown), sites, Trend.of(trend, sites), values)
    model, _ = search.pilot()
    return GaussianProcess(model.kernel, model.nugget, trend).fit(sites, values), unknown


def _summary(
    arguments: Namespace, gp: GaussianProcess, rough: list[str], simulations: int | None
) -> dict[str, str]:
    def listed(numbers: Array | float) -> str:
        return ",".join(f"{number:.6g}" for number in np.ravel(numbers))

    assert isinstance(gp.kernel_, Matern)
    lines = {
        "kernel": arguments.kernel,
        "length": listed(gp.kernel_.length),
        "variance": listed(gp.kernel_.variance),
        "nugget": listed(gp.nugget_),
        "trend": arguments.trend,
        "log-likelihood": f"{gp.log_marginal_likelihood():.3f}",
        "residual": f"{gp.residual_:.1e} (checked on exact rows of the covariance matrix)",
    }
    if arguments.sphere:
        lines["length"] += f" radii, or {gp.kernel_.length * _EARTH_RADIUS:.5g} km on Earth"
    for name in rough:
        lines[name] += " (a quick estimate; --optimize fits it to all observations)"
    if arguments.trend != "none":
        lines["trend"] += f", intercept {listed(gp.intercept_)}"
    if arguments.trend == "linear":
        lines["trend"] += f", slopes {listed(gp.coef_)}"
    if simulations:
        lines["std"] = (
            f"{simulations} simulations, sampling error {sampling_error(simulations):.1%}"
        )
    elif simulations == 0:
        lines["std"] = "exact"
    return lines


def _krige(arguments: Namespace, output: Path, plot: Path | None) -> dict[str, str]:
    form = Format(arguments.encoding, arguments.decimal, tuple(arguments.missing))
    data = read_table(arguments.data, arguments.coords + arguments.value, form)
    d = int((data.owners < len(arguments.coords)).sum())
    at = read_table(arguments.at, arguments.at_coords or arguments.coords, form, targets_of=d)
    if len(at.names) != d:
        raise ValueError(f"the data has {d} coordinate(s), but the targets have {len(at.names)}")
    sites, targets = data.numbers[:, :d], at.numbers
    if arguments.sphere:
        sites, targets = (
            _on_sphere(arguments.data, data, sites),
            _on_sphere(arguments.at, at, targets),
        )
    observed = _complete_rows(arguments.data, data, "observations", "left out")
    located = _complete_rows(arguments.at, at, "targets", "left empty")

    gp, rough = _fit(arguments, sites[observed], data.numbers[observed, d:])
    simulations = arguments.simulations
    if simulations is None and arguments.std:
        simulations = default_simulations(observed.sum(), located.sum())
    if simulations is None:
        results = {"mean": gp.predict(targets[located])}
    else:
        mean, std = gp.predict(targets[located], return_std=True, n_simulations=simulations)
        results = {"mean": mean, "std": std}

    columns = {
        f"{name}_{kind}": values[:, number]
        for number, name in enumerate(data.names[d:])
        for kind, values in results.items()
    }
    predicted = pd.DataFrame(columns, np.flatnonzero(located))
    parts = [
        pd.DataFrame(at.numbers, columns=at.names),
        at.others.reset_index(drop=True),
        predicted,
    ]
    _log.info("writing the results")
    write_table(output, pd.concat(parts, axis=1))
    if plot:
        known = data.numbers[observed]
        layers = [maps.Layer(f"{data.names[d]}, observed", known[:, :d], known[:, d])]
        layers += [maps.Layer(name, at.numbers[located], columns[name]) for name in columns]
        maps.draw(plot, layers[: 1 + len(results)], data.names[:d], sphere=arguments.sphere)
    return _summary(arguments, gp, rough, simulations)


def run(arguments: Namespace) -> None:
    _check_arguments(arguments)
    with ExitStack() as stack:
        output = stack.enter_context(staged(arguments.output))
        plot = stack.enter_context(staged(arguments.plot)) if arguments.plot else None
        if not arguments.quiet:
            stack.enter_context(_progress())
        summary = _krige(arguments, output, plot)
    for name, text in summary.items():
        print(f"{name:16}{text}")
