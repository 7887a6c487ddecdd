"""`h2dask krige`: fitting the model, or loading one that was saved."""

import logging
from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd

from h2dask._cli.krige_kernels import KERNELS, kernel_name, make_kernel
from h2dask._cli.krige_places import Columns, Observed, checked_crs
from h2dask._storage.api import load
from h2dask.gp import GaussianProcess
from h2dask.gp._inputs import free_parameters
from h2dask.gp._parameters import USUAL
from h2dask.gp._process import fit_of, pose

_log = logging.getLogger("h2dask.gp")


def _data(observed: Observed) -> dict[str, Any]:
    """As `fit` takes it. The covariates have names, for its errors."""
    covariates = pd.DataFrame(observed.covariates, columns=observed.columns.drifts)
    X = observed.columns.points(observed.coordinates)
    return {"X": X, "y": observed.values, "covariates": covariates if covariates.size else None}


def unfitted(
    arguments: Namespace, observed: Observed, scheduler: Any
) -> tuple[GaussianProcess, list[str]]:
    """The estimator, and the parameters that were left out and got only a quick estimate."""
    name, kernel = kernel_name(arguments), make_kernel(arguments, len(observed.columns.axes))
    trend = arguments.trend or ("linear" if name == "thinplate" else "constant")
    usual = [each for each in USUAL if each != "length" or each in KERNELS[name]]
    named = ["variance" if each == "scale" else each for each in arguments.fit or ()]
    free = [*(usual if arguments.optimize else ()), *named]
    shapes = [each for each in ("nu", "exponent") if each in KERNELS[name]]
    unknown = [each for each in usual + shapes if getattr(arguments, each) is None]
    if free:  # what is neither given nor named is then fitted too
        free, unknown = sorted({*free, *unknown}), []
    nugget = 0.01 * (arguments.variance or 1.0) if arguments.nugget is None else arguments.nugget
    gp = GaussianProcess(kernel, nugget, None if trend == "none" else trend, free)
    gp.restricted, gp.scheduler = arguments.restricted, scheduler
    if unknown:
        _log.info("estimating %s", ", ".join(unknown))
        gp.kernel, nugget = pose(gp, **_data(observed))[0].search(unknown).quick()
        gp.nugget = float(nugget)
    return gp, unknown


def forecast(gp: GaussianProcess, observed: Observed) -> str:
    """Of the fit and its likelihood. Parameters that are to be fitted get a quick estimate."""
    (problem, _), trials = pose(gp, **_data(observed)), 0
    if free := free_parameters(gp.optimize, problem.kernel, problem.nugget):
        search = problem.search(free)
        kernel, nugget = search.quick()
        problem, trials = problem._replace(kernel=kernel, nugget=nugget), len(search.kinds) + 2
    return f"{problem.covariance().forecast(trials, gp.scheduler)}, before any prediction"


def fit(gp: GaussianProcess, observed: Observed, rough: list[str]) -> None:
    west = float(observed.coordinates[:, 0].min())
    about = {"columns": observed.columns._asdict(), "west": west, "rough": rough}
    fit_of(gp.fit(**_data(observed))).labels["command"] = about


def _columns_from_python(arguments: Namespace, gp: GaussianProcess) -> Columns:
    """A model that Python saved has the names of its data frames, if it had any."""
    (sites, values, *_), labels = fit_of(gp).problem, fit_of(gp).labels
    d, q, k = sites.points.shape[1] - arguments.sphere, sites.covariates.shape[1], values.shape[1]
    usual = {
        "coords": labels["features"] or arguments.at_coords or [*"xyz"[:d]],
        "covariates": labels["covariates"] or [],
        "value": ["value"] if k == 1 else [f"value{number}" for number in range(k)],
    }
    names = {option: getattr(arguments, option) or each for option, each in usual.items()}
    for (option, each), count in zip(names.items(), (d, q, k), strict=True):
        if len(each) != count:
            raise ValueError(f"{arguments.data} needs {count} name(s) in --{option}")
    if arguments.sphere and not (d > 1 and np.allclose((sites.points[:, :3] ** 2).sum(axis=1), 1)):
        raise ValueError(f"the sites of {arguments.data} are not on the unit sphere; drop --sphere")
    coords, covariates = names["coords"], names["covariates"]
    return Columns(coords, covariates, coords, names["value"], covariates, arguments.sphere, None)


def loaded(arguments: Namespace, scheduler: Any) -> tuple[GaussianProcess, Observed]:
    gp = load(arguments.data, scheduler=scheduler)
    if not isinstance(gp, GaussianProcess):
        raise ValueError(f"{arguments.data} holds a matrix; name a model from --save")
    fitted = fit_of(gp)
    if about := fitted.labels.get("command"):
        columns = Columns(**about["columns"])
        kept = {
            "coords": columns.coords,
            "covariates": columns.covariates,
            "value": columns.outputs,
        }
        for option, value in (kept | {"sphere": columns.sphere}).items():
            if getattr(arguments, option) and getattr(arguments, option) != value:
                raise ValueError(
                    f"{arguments.data} was fitted with another --{option}; leave that out, and use "
                    "--at-coords if the targets' coordinates have other names"
                )
    else:
        columns, about = _columns_from_python(arguments, gp), {"west": -180}
    columns = columns._replace(crs=checked_crs(arguments.crs or columns.crs, sphere=columns.sphere))
    sites, values = fitted.problem.sites, fitted.problem.values
    print(f"{len(values):,} observations", flush=True)
    coordinates = columns.coordinates(sites.points, about["west"])
    return gp, Observed(columns, coordinates, values, sites.covariates)
