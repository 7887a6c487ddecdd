"""A fitted estimator in a store: its data and weights, from which means need no factorization."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from h2dask._batch.blocks import Array
from h2dask._storage.content import Content, require, well_formed
from h2dask._storage.matrix import describe_kernel, restore_kernel
from h2dask.gp import GaussianProcess
from h2dask.gp._fitted import Fitted
from h2dask.gp._problem import Problem
from h2dask.gp._state import adopt, fit_of
from h2dask.gp._trend import Places, Regression, Trend
from h2dask.kernels._derived import lift_of, with_lift


def _settings(gp: GaussianProcess) -> dict[str, Any]:
    """The constructor's arguments, but for the scheduler and the device."""
    optimize: Any = gp.optimize
    simple = isinstance(optimize, bool | np.bool_ | str)
    return {
        "kernel": describe_kernel(gp.kernel),
        "nugget": None if gp.nugget is None else np.asarray(gp.nugget, float).tolist(),
        "trend": gp.trend,
        "optimize": np.asarray(optimize).item() if simple else sorted(map(str, optimize)),
        "restricted": bool(gp.restricted),
        "tol": None if gp.tol is None else float(gp.tol),
    }


def estimator_writer(gp: Any) -> Callable[[Content], dict[str, Any]]:
    """What fills a store. An object that cannot be saved is refused before any is touched."""
    if not isinstance(gp, GaussianProcess):
        raise TypeError(
            f"obj is a {type(gp).__name__}; call `save(obj, path)` with an H2Matrix, a "
            "Factorization or a fitted GaussianProcess"
        )
    fitted = fit_of(gp)
    problem, fit = fitted.problem, fitted.posterior.regression
    try:
        settings, kernel = _settings(gp), describe_kernel(problem.kernel)
    except LookupError:
        raise TypeError(
            "this estimator has a kernel of your own, and a store holds no code; use one of "
            "`h2dask.kernels`, or pickle the estimator"
        ) from None
    arrays = {
        "sites": problem.sites.points,
        "covariates": problem.sites.covariates,
        "values": problem.values,
        "nugget": problem.nugget.reshape(-1),
        "center": problem.trend.center,
        "basis": problem.trend.basis,
        "beta": fit.beta,
        "weights": fit.weights,
        "detrended": fit.detrended,
        "solved_trend": fit.solved_trend,
        "information": fit.information,
    }
    description = {
        "settings": settings,
        "kernel": kernel,
        "lift": lift_of(fitted.posterior.covariance.kernel),
        "per_site": bool(problem.nugget.ndim),
        "restricted": problem.restricted,
        "tol": problem.tol,
        "residual": fitted.residual,
        "log_likelihood": fitted.likelihood,
        "errors": {path: np.asarray(e).tolist() for path, e in fitted.parameter_errors.items()},
        "labels": fitted.labels,
        "scales": fitted.scales.tolist(),
        "has_rows": fitted.rows is not None,
    }

    def fill(content: Content) -> dict[str, Any]:
        for name, array in arrays.items():
            content.put(name, np.ascontiguousarray(array), np.float64)
        if fitted.rows is not None:
            content.put("rows", fitted.rows, np.int64)
        return {"estimator": description}

    return fill


def _fitted(content: Content, about: dict[str, Any]) -> Fitted:
    def get(name: str, *shape: int | None) -> Array:
        array = content.get(name, *shape, dtype=np.float64)
        require(np.isfinite(array).all(), f"the array {name} is not finite")
        return array

    def optional(name: str) -> float | None:
        return None if about[name] is None else float(about[name])

    n = len(points := get("sites", None, None))
    sites, values = Places(points, get("covariates", n, None)), get("values", n, None)
    width, k = points.shape[1] + sites.covariates.shape[1], values.shape[1]
    trend = Trend(get("center", width), get("basis", 1 + width, None))
    p, kernel = trend.basis.shape[1], restore_kernel(about["kernel"])
    nugget = get("nugget", n) if about["per_site"] else get("nugget", 1).reshape(())
    problem = Problem(
        sites, values, trend, kernel, nugget, bool(about["restricted"]), optional("tol")
    )
    regression = Regression(
        beta=get("beta", p, k),
        weights=get("weights", n, k),
        detrended=get("detrended", n, k),
        solved_trend=get("solved_trend", n, p),
        information=get("information", p, p),
    )
    require(
        about["labels"]["outputs"] in ([k], [] if k == 1 else [k]), "its outputs are miscounted"
    )
    covariance = replace(problem.covariance(), kernel=with_lift(kernel, *map(float, about["lift"])))
    errors = {path: np.array(e, float)[()] for path, e in about["errors"].items()}
    posterior = problem.posterior(covariance, regression)
    scales = np.array(about.get("scales", [1.0] * k), float)
    require(scales.shape == (k,) and bool((scales > 0).all()), "its scales do not fit its outputs")
    rows = content.get("rows", None, dtype=np.int64) if about.get("has_rows") else None
    require(rows is None or np.array_equal(np.unique(rows), np.arange(n)), "its rows are wrong")
    return Fitted(
        problem,
        posterior,
        float(about["residual"]),
        errors,
        scales,
        rows,
        optional("log_likelihood"),
        about["labels"],
    )


def load_estimator(
    content: Content, about: dict[str, Any], scheduler: Any, device: str | None
) -> GaussianProcess:
    with well_formed():
        settings = about["settings"] | {"kernel": restore_kernel(about["settings"]["kernel"])}
        if isinstance(settings["nugget"], list):
            settings["nugget"] = np.array(settings["nugget"], float)
        gp = GaussianProcess(**settings, scheduler=scheduler, device=device)
        adopt(gp, _fitted(content, about))
    return gp
