"""`h2dask krige`: fitting the model, or loading one that was saved."""

import logging
from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd

from h2dask._cli.krige_kernels import estimates_lengths, kernel_names, make_kernel, options_of
from h2dask._cli.krige_places import Columns, Observed, checked_crs
from h2dask._native.process import one_blas_thread
from h2dask._runtime.engine import Engine
from h2dask._storage.api import load
from h2dask.gp import GaussianProcess
from h2dask.gp._fitted import Axes, Plan, chosen_search
from h2dask.gp._inputs import free_parameters
from h2dask.gp._parameters import has_parameter
from h2dask.gp._state import checked_problem, fit_by_plan, fit_of

_log = logging.getLogger("h2dask.gp")


def _data(observed: Observed) -> dict[str, Any]:
    """The observations as arguments of `fit`. The covariates have names, for its errors."""
    covariates = pd.DataFrame(observed.covariates, columns=observed.columns.drifts)
    X = observed.columns.points(observed.coordinates)
    return {"X": X, "y": observed.values, "covariates": covariates if covariates.size else None}


def unfitted(
    arguments: Namespace, observed: Observed, scheduler: Any
) -> tuple[GaussianProcess, Plan]:
    """The estimator, and what to fit. If nothing is named, that is a quick estimate of what was
    left out."""
    names, no_length = kernel_names(arguments), estimates_lengths(arguments)
    kernel = make_kernel(arguments, len(observed.columns.axes), fits_lengths=no_length)
    trend = arguments.trend or ("linear" if "thinplate" in names else "constant")
    usual = ["variance"] + ["nugget"] * (observed.noise is None)
    named = {"variance" if each == "scale" else each for each in arguments.fit}
    if arguments.optimize:
        named |= {*usual, *options_of(names) & {"length"}}
    shapes = sorted(options_of(names) & {"nu", "exponent"})
    unknown = [each for each in usual + shapes if getattr(arguments, each) is None]
    free = sorted({*named, *unknown, *["length"] * no_length})
    nugget = arguments.nugget if observed.noise is None else observed.noise
    if nugget is None:
        nugget = 0.01 * sum(arguments.variance or [1.0])
    optimize = [each for each in free if each != "length" or has_parameter(kernel, each)]
    free_parameters(optimize, kernel, np.asarray(nugget))  # which refuses what it does not have
    gp = GaussianProcess(kernel, nugget, None if trend == "none" else trend, optimize)
    gp.restricted, gp.scheduler, gp.device = arguments.restricted, scheduler, arguments.device
    axes = Axes.IGNORE if arguments.sphere else Axes.ADOPT if no_length else Axes.WARN
    return gp, Plan(free, quick=not named, axes=axes)


def forecast(gp: GaussianProcess, observed: Observed, plan: Plan) -> str:
    """Forecast the fit and its likelihood, with a quick estimate of any free parameters."""
    (problem, _), trials = checked_problem(gp, **_data(observed)), 0
    if plan.free:
        with one_blas_thread:
            search, _ = chosen_search(problem, plan, Engine.choose(gp.scheduler))
            problem = problem.with_model(search.quick())
        trials = 0 if plan.quick else len(search.space.kinds) + 2
    where = {"scheduler": gp.scheduler, "device": gp.device}
    return f"{problem.covariance().forecast(trials, **where)}, before any prediction"


def fit(gp: GaussianProcess, observed: Observed, plan: Plan) -> None:
    if plan.free:
        _log.info("estimating %s", ", ".join(plan.free))
    fit_by_plan(gp, **_data(observed), plan=plan)
    if plan.quick:
        gp.kernel, gp.nugget, gp.optimize = gp.kernel_, gp.nugget_, []
    fit_of(gp).labels["command"] = {
        "columns": observed.columns._asdict(),
        "west": float(observed.coordinates[:, 0].min()),
        "rough": [*plan.free] if plan.quick else [],
    }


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
    gp = load(arguments.data, scheduler=scheduler, device=arguments.device)
    if not isinstance(gp, GaussianProcess):
        raise ValueError(f"{arguments.data} holds a matrix; name a model from --save")
    fitted = fit_of(gp)
    if about := fitted.labels.get("command"):
        columns = Columns(**about["columns"])
        kept = columns.coords, columns.covariates, columns.outputs, columns.sphere
        for option, value in zip(("coords", "covariates", "value", "sphere"), kept, strict=True):
            if getattr(arguments, option) and getattr(arguments, option) != value:
                raise ValueError(
                    f"{arguments.data} was fitted with another --{option}; leave that out, and use "
                    "--at-coords if the targets' coordinates have other names"
                )
    else:
        columns, about = _columns_from_python(arguments, gp), {"west": -180}
    columns = columns._replace(crs=checked_crs(arguments.crs or columns.crs, sphere=columns.sphere))
    every = fitted.by_given_rows(np.arange(len(fitted.problem.values)))
    sites, values, *_ = fitted.problem.take(every)
    print(f"{len(values):,} observations", flush=True)
    coordinates = columns.coordinates(sites.points, about["west"])
    return gp, Observed(columns, coordinates, values, sites.covariates)
