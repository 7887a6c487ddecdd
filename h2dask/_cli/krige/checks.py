"""`h2dask krige`: what can be refused before a file is read."""

import math
from argparse import Namespace
from pathlib import Path

from h2dask._cli.krige import pictures
from h2dask._cli.krige.tables.rasters import is_raster
from h2dask._cli.krige.tables.write import check_table_format
from h2dask._policy.kriging import MOST_SIMULATIONS
from h2dask.gp._inputs import block_sizes, probabilities
from h2dask.gp.fit.parameters import PARAMETERS

_MOST_DRAWS = 10_000  # each is a column
_MODEL = (
    "kernel length angles nu exponent variance nugget noise trend optimize fit restricted save "
    "forecast transform cokrige"
)


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _given(arguments: Namespace, names: str) -> list[str]:
    """The flags that the user gave, among these options. A value of 0 counts as given."""
    values = ((name, getattr(arguments, name)) for name in names.split())
    return [_flag(name) for name, value in values if value is not False and value not in (None, [])]


def output_files(arguments: Namespace) -> dict[str, Path]:
    paths = {n: getattr(arguments, n) for n in ("output", "plot", "variogram", "leave_one_out")}
    return {name: path for name, path in paths.items() if isinstance(path, Path)}


def _check_files(arguments: Namespace) -> None:
    inputs, taken = [path for path in (arguments.data, arguments.at) if path], dict[Path, str]()
    stored = {"save": arguments.save} if arguments.save else {}
    for name, path in (output_files(arguments) | stored).items():
        if path.is_file() and any(other.exists() and path.samefile(other) for other in inputs):
            raise ValueError(f"{path} is an input, and would be overwritten; choose another name")
        if name in ("plot", "variogram"):
            pictures.check_format(path, _flag(name))
        elif name == "leave_one_out" and is_raster(path):
            raise ValueError(f"--leave-one-out writes a table, not {path.suffix}; use .csv")
        elif name != "save" and not is_raster(path):
            rasters = ", or for a grid .tif or .nc" if name == "output" else ""
            check_table_format(path, _flag(name), rasters)
        if (other := taken.setdefault(path.resolve(), name)) != name:
            raise ValueError(f"{_flag(name)} and {_flag(other)} name one file; give each its own")


def _check_targets(arguments: Namespace) -> None:
    targets = _given(arguments, "at cell_size shape")
    if targets and not arguments.output:
        raise ValueError(f"{targets[0]} needs --output, for the predictions")
    needing = _given(
        arguments, "output std simulations slopes plot bounds at_coords quantiles draws block"
    )
    if needing and not targets:
        raise ValueError(f"{needing[0]} needs targets; give --at, --cell-size or --shape")
    if arguments.bounds and arguments.at:
        raise ValueError("--bounds is for --cell-size or --shape; leave it out with --at")
    work = "save variogram leave_one_out groups blocks optimize fit forecast"
    if not (targets or _given(arguments, work)):
        raise ValueError("there is nothing to do; give targets and --output, or --save")


def check_arguments(arguments: Namespace) -> None:
    if arguments.data.is_dir():
        if changing := _given(arguments, _MODEL):
            raise ValueError(
                f"{arguments.data} is a folder, and so a model that is fitted already; leave out "
                f"{changing[0]}, or name the file of observations"
            )
    elif not (arguments.coords and arguments.value):
        arguments.data.stat()
        raise ValueError("name the columns of the observations, with --coords and --value")
    _check_targets(arguments)
    _check_files(arguments)
    columns = arguments.coords + arguments.value + arguments.covariates
    columns += [arguments.noise] if arguments.noise else []
    if len(set(columns)) < len(columns):
        raise ValueError(
            "--coords, --value, --covariates and --noise name a column twice; name each once"
        )
    if arguments.block and (others := _given(arguments, "quantiles draws slopes")):
        raise ValueError(f"--block gives means and deviations only; leave out {others[0]}")
    if arguments.slopes and arguments.transform:
        raise ValueError("--slopes are not computed under a --transform; leave one out")
    probabilities(arguments.quantiles or [0.5], "--quantiles")
    block_sizes(arguments.block, len(arguments.block or ()), "--block")
    if not 1 <= (1 if arguments.draws is None else arguments.draws) <= _MOST_DRAWS:
        raise ValueError(f"--draws is {arguments.draws}; give 1 or more, up to {_MOST_DRAWS:,}")
    if not all(size > 0 for size in arguments.blocks or ()):
        raise ValueError("--blocks takes positive sizes, and inf for an axis that is not to be cut")
    if not 0 <= (arguments.nugget or 0) < math.inf:
        raise ValueError(f"--nugget is {arguments.nugget}; it is a variance, so give 0 or more")
    if not 0 <= (count := arguments.simulations or 0) <= MOST_SIMULATIONS:
        raise ValueError(f"--simulations is {count}; give 0 or more, up to {MOST_SIMULATIONS:,}")
    if unknown := set(arguments.fit) - set(PARAMETERS):
        raise ValueError(f"--fit names {min(unknown)!r}; use some of {', '.join(PARAMETERS)}")
