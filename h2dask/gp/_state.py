"""The estimator's arguments and fitted attributes, and the way from the first to the second."""

from collections.abc import Collection
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from h2dask import _checks as checks
from h2dask._batch.blocks import Array
from h2dask._build.api import KernelFunction
from h2dask._profile.records import job
from h2dask._runtime.devices import device_name
from h2dask._runtime.engine import Engine
from h2dask.gp import _inputs as inputs
from h2dask.gp._estimator import NotFittedError, Regressor
from h2dask.gp._fitted import Fitted, Plan
from h2dask.gp._problem import Problem
from h2dask.gp._trend import Places

_ROUTING = (
    ". scikit-learn's searches and cross-validation pass them on only with metadata routing, and "
    "only to the default score: call `sklearn.set_config(enable_metadata_routing=True)` and "
    "`gp.set_fit_request(covariates=True).set_score_request(covariates=True)`"
)


class Estimator(Regressor):
    """What a `GaussianProcess` holds, and its checks of targets against the fit."""

    _fitted: Fitted
    kernel_: KernelFunction
    nugget_: Any
    output_scales_: Array
    intercept_: Any
    coef_: Array
    covariate_coef_: Array
    standard_errors_: dict[str, Any]
    residual_: float
    n_features_in_: int
    feature_names_in_: Array

    device: str | None = None  # for pickles that have none

    def __init__(
        self,
        kernel: KernelFunction,
        nugget: ArrayLike | None = None,
        trend: str | None = "constant",
        optimize: bool | Collection[str] = False,
        *,
        restricted: bool = False,
        tol: float | None = None,
        scheduler: Any = None,
        device: str | None = None,
    ) -> None:
        self.kernel = kernel
        self.nugget = nugget
        self.trend = trend
        self.optimize = optimize
        self.restricted = restricted
        self.tol = tol
        self.scheduler = scheduler
        self.device = device

    def _targets(self, X: ArrayLike) -> Array:
        targets, names = inputs.points(X), inputs.column_names(X)
        if targets.shape[1] != self.n_features_in_:
            raise ValueError(
                f"X has {targets.shape[1]} features, but GaussianProcess is expecting "
                f"{self.n_features_in_} features as input. Reshape your data to one row for each "
                "target"
            )
        fitted = self._fitted.labels["features"]
        if hasattr(X, "columns") and names and fitted and names != fitted:
            raise ValueError(f"X has the columns {names}; pass {fitted}, in the order of `fit`")
        return targets

    def _places(self, X: ArrayLike, covariates: ArrayLike | None) -> Places:
        targets = inputs.places(self._targets(X), covariates)
        names = inputs.column_names(covariates)
        count, fitted = self.covariate_coef_.shape[-1], self._fitted.labels["covariates"]
        if targets.covariates.shape[1] != count:
            hint = _ROUTING if covariates is None else ""
            raise ValueError(
                f"the fit had {count} covariate(s), but the targets have "
                f"{targets.covariates.shape[1]}; pass the same `covariates` at the targets{hint}"
            )
        if names and fitted and names != fitted:
            raise ValueError(f"the covariates are {names}; pass {fitted}, in the order of `fit`")
        return targets

    def _shape(self, count: int) -> tuple[int, ...]:
        return (count, *self._fitted.labels["outputs"])


def checked_problem(
    gp: Estimator, X: ArrayLike, y: ArrayLike, covariates: Any, nugget: Any = None
) -> tuple[Problem, tuple[int, ...]]:
    """The checked arguments of a fit, and the shape of one site's values."""
    sites = inputs.places(inputs.points(X), covariates)
    values, kernel = inputs.values(y, sites.points), checks.check_kernel(gp.kernel)
    restricted = checks.check_flag(gp.restricted, "restricted")
    problem = Problem(
        sites,
        values.reshape(len(values), -1),
        inputs.trend(gp.trend, kernel, sites, inputs.column_names(covariates)),
        kernel,
        inputs.nugget(gp.nugget if nugget is None else nugget, kernel, sites.points),
        restricted or inputs.degree(kernel) >= 0,
        checks.check_tolerance(gp.tol),
    )
    return problem, values.shape[1:]


def fit_by_plan(
    gp: Estimator,
    X: ArrayLike,
    y: ArrayLike,
    covariates: Any,
    nugget: Any = None,
    plan: Plan | None = None,
) -> None:
    """Fit the estimator, by default as its `optimize` says."""
    problem, shape = checked_problem(gp, X, y, covariates, nugget)
    plan = plan or Plan(inputs.free_parameters(gp.optimize, problem.kernel, problem.nugget))
    with job("fit"):
        fitted = Fitted.of(
            problem, plan, Engine.choose(gp.scheduler, device=device_name(gp.device, X, y))
        )
    fitted.labels |= {
        "outputs": list(shape),
        "features": inputs.column_names(X) if hasattr(X, "columns") else None,
        "covariates": inputs.column_names(covariates),
    }
    adopt(gp, fitted)


def adopt(gp: Estimator, fitted: Fitted) -> None:
    """Set the attributes of a fitted estimator."""
    problem, (values, errors) = fitted.problem, fitted.coefficients()
    gp._fitted, gp.residual_, gp.kernel_ = fitted, fitted.residual, problem.kernel
    nugget = problem.nugget
    gp.nugget_ = fitted.by_given_rows(nugget) if nugget.ndim else float(nugget)
    gp.output_scales_ = fitted.scales
    if (fitted.scales != 1).any():  # then they have the shapes of their coefficients
        errors = np.outer(errors, np.sqrt(fitted.scales))
    gp.n_features_in_ = d = problem.sites.points.shape[1]
    gp.standard_errors_ = dict(fitted.parameter_errors)
    parts: dict[str, Any] = {"intercept": 0, "coef": slice(1, 1 + d)}
    for name, rows in (parts | {"covariate_coef": slice(1 + d, None)}).items():
        setattr(gp, f"{name}_", values[rows].T if fitted.labels["outputs"] else values[rows, 0])
        gp.standard_errors_[name] = errors[rows].T
    vars(gp).pop("feature_names_in_", None)
    if names := fitted.labels["features"]:
        gp.feature_names_in_ = np.array(names, object)


def fit_of(gp: Estimator) -> Fitted:
    if not hasattr(gp, "_fitted"):
        raise NotFittedError("this GaussianProcess is not fitted yet; call `fit(X, y)` first")
    return gp._fitted


def engine_of(gp: Estimator) -> Engine:
    return fit_of(gp).posterior.covariance.engine(gp.scheduler, device_name(gp.device))
