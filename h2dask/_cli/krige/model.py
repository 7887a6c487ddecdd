"""`h2dask krige`: fitting the model, or loading one that was saved."""

from argparse import Namespace
from typing import Any

import numpy as np

from h2dask._cli.krige.kernels import has_range, kernel_names, make_kernel, options_of
from h2dask._cli.krige.observed import Columns, Observed, checked_crs
from h2dask._runtime.engine import Engine
from h2dask._storage.api import load
from h2dask.gp import GaussianProcess
from h2dask.gp._matrix import Covariance, definite_kernel
from h2dask.gp._state import checked_problems, fit_by_plan, gathered
from h2dask.gp.fit.choice import Plan
from h2dask.gp.fit.parameters import check_named

_TRIALS = 5  # of a usual search


def unfitted(
    arguments: Namespace, observed: Observed, scheduler: Any
) -> tuple[GaussianProcess, Plan]:
    """The estimator, and what to fit. If nothing is named, that is a quick estimate of what was
    left out."""
    names = kernel_names(arguments)
    kernel = make_kernel(arguments, len(observed.columns.axes) - arguments.sphere)
    named = {"variance" if each == "scale" else each for each in arguments.fit}
    check_named(kernel, named - {"length"})
    named |= {"length", "variance", "nugget"} if arguments.optimize else set()
    usual = "variance", "nugget", *options_of(names) & {"nu", "exponent"}
    free = named | {each for each in usual if getattr(arguments, each) is None}
    # A variogram without a range needs no length, and a given scale would mean something else.
    no_length = not arguments.length and (any(map(has_range, names)) or "variance" in free)
    is_open = arguments.optimize or (no_length and not arguments.variance)
    is_open &= not arguments.kernel and names == [["matern32"]]
    chooses = arguments.optimize or (no_length and not arguments.angles)
    plan = Plan(
        sorted(free | {"length"} if no_length else free),
        not named,
        chooses,
        is_open,
        arguments.slopes,
    )
    trend = None if arguments.trend == "none" else arguments.trend or "constant"
    options = {
        k: getattr(arguments, k) for k in ("transform", "sphere", "cokrige", "restricted", "device")
    }
    return GaussianProcess(kernel, arguments.nugget, trend, scheduler=scheduler, **options), plan


def _given(observed: Observed) -> tuple[Any, Any, Any, None, Any]:
    return observed.coordinates, observed.values, observed.covariates, None, observed.noise


def forecast(gp: GaussianProcess, observed: Observed, plan: Plan) -> str:
    """Forecast the fit and its likelihood, with a quick estimate of any free parameters."""
    forecasts, trials = [], 0 if plan.quick else _TRIALS
    for problem in checked_problems(gp, *_given(observed), plan._replace(quick=True))[0]:
        model, sites = problem.estimate(Engine.choose(gp.scheduler)).model, problem.data.sites
        K = Covariance(
            sites, definite_kernel(model.covariance, sites), problem.data.errors(model), None
        )
        forecasts.append(K.forecast(trials, scheduler=gp.scheduler, device=gp.device))
    return f"{'; then '.join(map(str, forecasts))}, before any prediction"


def fit(gp: GaussianProcess, observed: Observed, plan: Plan) -> None:
    fit_by_plan(gp, *_given(observed), plan)
    if len(gp._outputs) == 1:  # so that a new fit in Python keeps this model
        gp.kernel, gp.nugget = gp.kernel_, gp.nugget_
    gp._labels["command"] = {
        "columns": observed.columns._asdict(),
        "west": float(observed.coordinates[:, 0].min()),
        "rough": [*plan.free] if plan.quick else [],
    }


def _columns_from_python(arguments: Namespace, gp: GaussianProcess) -> Columns:
    """A model that Python saved has the names of its data frames, if it had any."""
    own, k = gp._outputs[0].design, len(gp.output_scales_)
    if own.own:
        raise ValueError(
            f"{arguments.data} has covariates among the columns of X; fit it with those apart"
        )
    sphere, d = own.sphere or arguments.sphere, own.width - (arguments.sphere and not own.sphere)
    usual = {
        "coords": own.features or arguments.at_coords or [*"xyz"[:d]],
        "covariates": own.covariates or [],
        "value": ["value"] if k == 1 else [f"value{number}" for number in range(k)],
    }
    names = {option: getattr(arguments, option) or each for option, each in usual.items()}
    for (option, each), count in zip(names.items(), (d, len(own.levels), k), strict=True):
        if len(each) != count:
            raise ValueError(f"{arguments.data} needs {count} name(s) in --{option}")
    sites = gp._outputs[0].posterior.data.sites
    if sphere and not (d > 1 and np.allclose((sites[:, :3] ** 2).sum(axis=1), 1)):
        raise ValueError(f"the sites of {arguments.data} are not on the unit sphere; drop --sphere")
    coords, drifts = names["coords"], names["covariates"]
    labeled = [name for name, levels in zip(drifts, own.levels, strict=True) if levels]
    return Columns(coords, drifts, coords, names["value"], drifts, sphere, None, labeled=labeled)


def loaded(arguments: Namespace, scheduler: Any) -> tuple[GaussianProcess, Observed]:
    gp = load(arguments.data, scheduler=scheduler, device=arguments.device)
    if not isinstance(gp, GaussianProcess):
        raise ValueError(f"{arguments.data} holds a matrix; name a model from --save")
    if about := gp._labels.get("command"):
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
    coordinates = np.full((len(gp._outputs[0].rows), d := len(columns.axes)), np.nan)
    for each in gp._outputs:  # a model on unit vectors now takes degrees
        each.design = each.design._replace(sphere=columns.sphere, width=d, covariates=None)
        rows = each.rows.max(axis=1)
        coordinates[rows >= 0] = each.coordinates()[rows[rows >= 0]]
    if columns.sphere:
        coordinates[:, 0] = about["west"] + (coordinates[:, 0] - about["west"] + 1e-9) % 360 - 1e-9
    print(f"{len(coordinates):,} observations", flush=True)
    values = gathered(gp, (each.values() for each in gp._outputs))
    return gp, Observed(columns, coordinates.round(11) if columns.sphere else coordinates, values)
