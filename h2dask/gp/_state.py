"""The estimator's arguments and fitted attributes, and its fit as plain values for a store."""

from collections.abc import Collection
from typing import Any

import numpy as np
from distributed import Client
from numpy.typing import ArrayLike

from h2dask import _checks as checks
from h2dask._batch.blocks import Array
from h2dask._profile.calls import public
from h2dask._runtime.devices import device_name
from h2dask._runtime.engine import Engine
from h2dask.gp import _inputs as inputs
from h2dask.gp._design import Design
from h2dask.gp._estimator import NotFittedError, Regressor
from h2dask.gp._fitting import Problem, problems
from h2dask.gp._matrix import Covariance
from h2dask.gp._model import Model, Observations, Regression, Trend
from h2dask.gp._outputs import Outputs
from h2dask.gp._transforms import Transform
from h2dask.gp.fit.choice import Plan
from h2dask.gp.predict.posterior import Posterior
from h2dask.kernels._derived import lift_of, with_lift

Record = dict[str, Any]  # of numbers, text, lists, arrays, kernels and other records
SETTINGS = (  # the arguments that a store keeps
    *("kernel", "nugget", "trend", "optimize", "transform", "sphere", "cokrige"),
    *("covariate_columns", "restricted", "tol"),
)


class Estimator(Regressor):
    """What a `GaussianProcess` holds. `_labels` has the shape of one site's values, and whatever
    else a store should keep for the user."""

    _outputs: list[Outputs]
    _labels: dict[str, Any]
    kernel_: Any
    nugget_: Any
    coregionalization_: Array
    choices_: list[str]
    output_scales_: Array
    intercept_: Any
    coef_: Array
    covariate_coef_: Array
    standard_errors_: dict[str, Any]
    residual_: float
    n_features_in_: int
    feature_names_in_: Array

    def __init__(
        self,
        kernel: Any = None,
        nugget: ArrayLike | None = None,
        trend: str | None = "constant",
        optimize: bool | Collection[str] = False,
        *,
        transform: str | None = None,
        sphere: bool = False,
        cokrige: bool = False,
        covariate_columns: Collection[int | str] | None = None,
        restricted: bool = False,
        tol: float | None = None,
        scheduler: Any = None,
        device: str | None = None,
    ) -> None:
        self.kernel = kernel
        self.nugget = nugget
        self.trend = trend
        self.optimize = optimize
        self.transform = transform
        self.sphere = sphere
        self.cokrige = cokrige
        self.covariate_columns = covariate_columns
        self.restricted = restricted
        self.tol = tol
        self.scheduler = scheduler
        self.device = device

    @property
    def transform(self) -> str:
        """The argument of that name. scikit-learn takes any estimator with this attribute for a
        transformer, so where it is None, it is absent; `get_params` has it all the same."""
        if vars(self).get("transform") is None:
            raise AttributeError("this GaussianProcess has no transform")
        return vars(self)["transform"]

    @transform.setter
    def transform(self, name: str | None) -> None:
        vars(self)["transform"] = name

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds what a store does. A connection to a cluster cannot be copied, so a copy
        takes the default scheduler."""
        state = {k: v for k, v in vars(self).items() if k not in ("_outputs", "_labels")}
        if isinstance(getattr(self.scheduler, "__self__", self.scheduler), Client):
            state["scheduler"] = None
        return state | ({"_fitted": record_of(self)} if hasattr(self, "_outputs") else {})

    def __setstate__(self, state: dict[str, Any]) -> None:
        Estimator.__init__(self)
        vars(self).update(state)
        if record := vars(self).pop("_fitted", None) or vars(self).pop("_posterior", None):
            restore(self, record if isinstance(record, dict) else record.migrated(self))


def checked_problems(
    gp: Estimator, X: Any, y: Any, covariates: Any, nugget: Any, noise: Any, plan: Plan | None
) -> tuple[list[Problem], list[int]]:
    """The checked arguments of a fit, and the shape of one site's values."""
    sphere = checks.check_flag(gp.sphere, "sphere")
    design = Design.of(X, covariates, gp.covariate_columns, sphere=sphere)
    values = inputs.values(y, (places := design.places(X, covariates)).coordinates)
    given = values.reshape(len(values), -1), gp.nugget if nugget is None else nugget, noise, plan
    return problems(gp, design, places, *given), [*values.shape[1:]]


@public("fit")
def fit_by_plan(
    gp: Estimator,
    X: Any,
    y: Any,
    covariates: Any,
    nugget: Any,
    noise: Any,
    plan: Plan | None = None,
) -> None:
    """Fit the estimator, by default as its `optimize` says."""
    found, shape = checked_problems(gp, X, y, covariates, nugget, noise, plan)
    engine = Engine.choose(gp.scheduler, device=device_name(gp.device, X, y))
    adopt(gp, [problem.solved(engine) for problem in found], {"outputs": shape})


def gathered(gp: Estimator, parts: Any, axis: int = 1) -> Array:
    """The arrays of all `_outputs`, joined along the axis that has the columns of y."""
    order = np.argsort(sum((each.numbers for each in gp._outputs), []))
    return np.concatenate([*parts], axis).take(order, axis)


def _nugget(outputs: Outputs) -> Any:
    data, model = outputs.posterior.data, outputs.posterior.model
    if model.sills is not None:
        return outputs.nuggets
    is_per_site = (data.noise != 1).any()
    return (
        outputs.observed(data.noise * model.nuggets)[:, 0]
        if is_per_site
        else float(model.nuggets[0])
    )


def adopt(gp: Estimator, outputs: list[Outputs], labels: dict[str, Any]) -> None:
    """Set the attributes of a fitted estimator."""
    for name in "feature_names_in_", "coregionalization_":
        vars(gp).pop(name, None)
    gp._outputs, gp._labels, first = outputs, labels, outputs[0]
    owners = gathered(gp, ([k] * len(each.numbers) for k, each in enumerate(outputs)), 0)

    def by_column(values: list[Any]) -> Any:
        """One value if all columns share a model, and else a list with that of each."""
        return values[0] if len(outputs) == 1 else [values[k] for k in owners]

    gp.kernel_ = by_column([each.posterior.model.kernel for each in outputs])
    gp.nugget_ = by_column([*map(_nugget, outputs)])
    if (sills := first.posterior.model.sills) is not None:
        gp.coregionalization_ = sills * np.outer(first.units, first.units)
    gp.choices_ = [*dict.fromkeys(choice for each in outputs for choice in each.choices)]
    gp.output_scales_ = gathered(gp, (each.scales for each in outputs), 0)
    gp.residual_, gp.n_features_in_ = max(each.residual for each in outputs), first.design.width
    if first.design.features:
        gp.feature_names_in_ = np.array(first.design.features, object)
    errors = [each.parameter_errors for each in outputs]
    names = dict.fromkeys(name for each in errors for name in each)
    gp.standard_errors_ = {name: by_column([e.get(name) for e in errors]) for name in names}
    values, spreads = (
        gathered(gp, x) for x in zip(*(o.coefficients() for o in outputs), strict=True)
    )
    if (spreads == spreads[:, :1]).all():  # outputs that are alike share them
        spreads = spreads[:, 0]
    drifts = len(values) - len(first.design.drifts)
    parts: Record = {
        "intercept": 0,
        "coef": slice(1, drifts),
        "covariate_coef": slice(drifts, None),
    }
    for name, rows in parts.items():
        setattr(gp, f"{name}_", values[rows].T if labels["outputs"] else values[rows, 0])
        gp.standard_errors_[name] = spreads[rows].T


def outputs_of(gp: Estimator) -> list[Outputs]:
    if not hasattr(gp, "_outputs"):
        raise NotFittedError("this GaussianProcess is not fitted yet; call `fit(X, y)` first")
    return gp._outputs


def with_engines(gp: Estimator) -> list[tuple[Outputs, Engine]]:
    where = gp.scheduler, device_name(gp.device)
    return [(each, each.posterior.covariance.engine(*where)) for each in outputs_of(gp)]


_PLAIN = "numbers", "rows", "units", "scales", "residual", "errors", "choices", "likelihood"


def record_of(gp: Estimator) -> Record:
    """The fit, without its factors. `docs/format.md` describes the names."""

    def of(outputs: Outputs) -> Record:
        post = outputs.posterior
        return {name: getattr(outputs, name) for name in _PLAIN} | {
            "trends": [vars(trend) for trend in outputs.trends],
            "transforms": [transform.values for transform in outputs.transforms],
            "data": post.data._asdict(),
            "model": post.model._asdict(),
            "regression": vars(post.regression),
            "lift": [*lift_of(post.covariance.kernel)],
            "tol": post.covariance.tol,
        }

    design = outputs_of(gp)[0].design._asdict()
    return {"design": design, "labels": gp._labels, "outputs": [*map(of, gp._outputs)]}


def restore(gp: Estimator, record: Record) -> None:
    design, outputs = Design(**record["design"]), []
    for each in record["outputs"]:
        data, model = Observations(**each["data"]), Model(**each["model"])
        fit = Regression(**each["regression"])
        kernel: Any = model.covariance
        if not (data.y.shape == fit.weights.shape and len(data.y) == len(data.sites)):
            raise ValueError("its weights do not fit its sites")
        kernel = with_lift(kernel, *each["lift"]) if each["lift"][0] else kernel
        K = Covariance(data.sites, kernel, data.errors(model), each["tol"])
        parts: Record = {name: each[name] for name in _PLAIN} | {
            "trends": [Trend(**trend) for trend in each["trends"]],
            "transforms": [*map(Transform, each["transforms"])],
        }
        outputs.append(Outputs(design=design, posterior=Posterior(data, model, K, fit), **parts))
    adopt(gp, outputs, record["labels"])
