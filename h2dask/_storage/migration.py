"""What earlier releases stored, brought to today's form.

Stores of versions 1 and 2 differ only in how they describe an estimator. Pickles of the releases
up to 0.1 hold our own records, by their names of that time.
"""

import sys
from collections.abc import Callable
from dataclasses import MISSING, fields
from functools import partial, wraps
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

import numpy as np

from h2dask._batch.blocks import Array
from h2dask._factor.data import FactorLevel
from h2dask._matrix import data
from h2dask._matrix.h2matrix import H2Matrix
from h2dask._policy.thresholds import Noise
from h2dask._profile import records
from h2dask._profile.profile import Profile
from h2dask._runtime.field import Piece
from h2dask._solve.factorization import Factorization
from h2dask._storage.content import Content
from h2dask._storage.matrix import restore_kernel
from h2dask._structure.schedule import Schedule
from h2dask.bem._mesh import Mesh
from h2dask.kernels import _kernels
from h2dask.kernels._derived import lift_of

_REGRESSION = "beta", "weights", "detrended", "solved_trend", "information"


def _untied(kernel: Any, axes: Any, **_: Any) -> Any:
    """The kernel with a length for each coordinate, where some shared one."""
    lengths = {k: v for k, v in _kernels.fields_of(kernel).items() if k.endswith("length") and v}
    return _kernels.with_fields(
        kernel, {k: np.resize(v, max(axes) + 1)[[*axes]] for k, v in lengths.items()}
    )


def _estimator(old: dict[str, Any]) -> dict[str, Any]:
    """The record of `gp._state`, from the description and the arrays of version 2."""
    sites, covariates, values, labels = (
        old[k] for k in ("sites", "covariates", "values", "labels")
    )
    (n, k), nugget = values.shape, np.ravel(old["nugget"])
    H = (np.hstack([sites, covariates]) - old["center"]) @ old["basis"][1:] + old["basis"][0]
    noise, nuggets = (nugget, np.ones(1)) if old["per_site"] else (np.ones(n), nugget)
    observed = {"sites": sites, "H": H, "y": values, "noise": noise[:, None], "known": np.zeros(n)}
    errors = {path: np.array(error, float)[()] for path, error in old["errors"].items()}
    if "nugget" in errors:
        errors["nugget"] = errors["nugget"] / np.array([noise.mean()])
    outputs = {
        "numbers": [*range(k)],
        "rows": (np.arange(n) if old.get("rows") is None else old["rows"])[:, None],
        "units": np.ones(k),
        "scales": np.array(old.get("scales", [1.0] * k), float),
        "errors": errors,
        "choices": [],
        "likelihood": old["log_likelihood"],
        "trends": [{"center": old["center"], "basis": old["basis"]}],
        "transforms": [],
        "data": observed | {"restricted": old["restricted"]},
        "model": {"kernel": old["kernel"], "nuggets": nuggets},
        "regression": {name: old[name] for name in _REGRESSION},
    }
    design = {"width": sites.shape[1], "own": [], "levels": [None] * covariates.shape[1]}
    return {
        "design": design | {"sphere": False} | {k: labels[k] for k in ("features", "covariates")},
        "labels": labels,
        "outputs": [outputs | {name: old[name] for name in ("residual", "lift", "tol")}],
    }


def estimator_of_version_2(content: Content, about: dict[str, Any]) -> dict[str, Any]:
    def kernel(described: dict[str, Any]) -> Any:
        if described["type"] != "tied":
            return restore_kernel(described)
        return _untied(restore_kernel(described["kernel"]), [*map(int, described["axes"])])

    def array(name: str) -> Array:
        shape = content.arrays[name]["shape"]
        return content.get(name, *shape, dtype=np.int64 if name == "rows" else np.float64)

    arrays, settings = {name: array(name) for name in content.arrays}, about["settings"]
    nugget = np.array(settings["nugget"]) if np.ndim(settings["nugget"]) else settings["nugget"]
    settings = settings | {"kernel": kernel(settings["kernel"]), "nugget": nugget}
    return _estimator(about | arrays | {"kernel": kernel(about["kernel"])}) | {"settings": settings}


class _Former:
    """Any record of an estimator's pickle. A tuple's items are in `parts`."""

    parts: tuple[Any, ...]

    def __new__(cls, *parts: Any) -> "_Former":
        (record := super().__new__(cls)).parts = parts
        return record

    def migrated(self: Any, gp: Any) -> dict[str, Any]:
        """The record of `gp._state`, from the estimator's `Fitted`, or at first its `Posterior`."""

        def plain(kernel: Any) -> Any:
            return _untied(**vars(kernel)) if isinstance(kernel, _Former) else kernel

        gp.kernel = plain(gp.kernel)
        if not hasattr(self, "problem"):
            return _estimator(self._of_first_release(gp))
        places, values, trend, kernel, nugget, restricted, tol = self.problem.parts
        old = {"sites": places.parts[0], "covariates": places.parts[1], "values": values}
        old |= {"kernel": plain(kernel), "nugget": nugget, "per_site": nugget.ndim, "tol": tol}
        old |= {"restricted": restricted, "lift": lift_of(self.posterior.covariance.parts[1])}
        old |= {"errors": self.parameter_errors, "log_likelihood": self.likelihood}
        return _estimator(vars(self) | vars(trend) | vars(self.posterior.regression) | old)

    def _of_first_release(self: Any, gp: Any) -> dict[str, Any]:
        fit, axes, (n, d) = self.regression, self.trend.axes, self.sites.shape
        basis = np.zeros((1 + d, len(fit.beta)))
        if axes is not None:
            basis[0, 0], basis[1:, 1:] = 1, axes
        trend = ((self.sites - self.trend.center) @ basis[1:] + basis[0]) @ fit.beta
        features = [*map(str, getattr(gp, "feature_names_in_", ()))] or None
        labels = {"outputs": [*gp._outputs], "features": features, "covariates": None}
        old = {"covariates": np.zeros((n, 0)), "values": fit.detrended + trend, "basis": basis}
        old |= {"nugget": gp.nugget_, "per_site": np.ndim(gp.nugget_), "labels": labels}
        old |= {"restricted": False, "lift": (0, 0), "errors": {}, "log_likelihood": None}
        return (
            vars(self)
            | vars(self.trend)
            | vars(fit)
            | old
            | {"tol": gp.tol, "residual": gp.residual_}
        )


# Modules that earlier pickles name, and where their classes are now.
_MOVED = {
    "_runtime.records": "_profile.records",
    "_matrix.source": "_entries.source",
    "_build.mesh": "bem",
    "_build.mesh.mesh": "bem._mesh",
    "_build.mesh.orientation": None,
    "_build.mesh.shapes": "bem._faces",
    "_build.mesh.source": "bem._sources",
    "_build.surface": "bem",
    "_build.surface.inputs": "bem._sources",
    "_build.surface.source": "bem._sources",
    "kernels._face_integrals": "bem._face_integrals",
    **{f"gp._{name}": None for name in ("fitted", "problem", "trend", "posterior", "covariance")},
}
_FORMER_CLASSES = (
    "Fitted",
    "Problem",
    "Places",
    "Trend",
    "Regression",
    "Posterior",
    "Covariance",
    "Orientation",
)
_RENAMED = {
    "home": "worker",
    "homes": "assignments",
    "truth": "exact",
    "turns": "det_phase",
    "waits": "deferred",
}


class _FormerModules:
    """Answers the import of a module that has moved, after Python's own finders have failed."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        is_ours = name.startswith("h2dask.") and name.removeprefix("h2dask.") in _MOVED
        return ModuleSpec(name, self, is_package=True) if is_ours else None  # type: ignore[arg-type]

    def create_module(self, _: ModuleSpec) -> None: ...

    def exec_module(self, module: ModuleType) -> None:
        if now := _MOVED[module.__name__.removeprefix("h2dask.")]:
            vars(module)["__getattr__"] = partial(getattr, import_module(f"h2dask.{now}"))
        else:
            vars(module).update(dict.fromkeys(_FORMER_CLASSES, _Former))


def _with_present_names(record: Any, state: dict[str, Any]) -> None:
    lacking = (each for each in fields(record) if each.default_factory is not MISSING)
    vars(record).update({each.name: each.default_factory() for each in lacking})  # type: ignore[operator]
    present = {"runs", *(each.name for each in fields(record))}
    renamed = ((_RENAMED.get(name, name), value) for name, value in state.items())
    vars(record).update((name, value) for name, value in renamed if name in present)
    if isinstance(state.get("kept"), frozenset):
        record.kept = dict.fromkeys(state["kept"], records.ALL_SHARDS)


def _with_calls(profile: Profile, state: dict[str, Any]) -> None:
    """Graphs were once recorded without the calls that they were part of."""
    profile._entries = state.get("_entries") or [*map(records.Call.of, state.get("_runs", ()))]


def _remade(mesh: Any, state: dict[str, Any]) -> None:
    mesh.__init__(state["_vertices"], state["_faces"], groups=state["_groups"])


def _taking_runs(construct: Callable[..., None]) -> Callable[..., None]:
    """A matrix's or a factorization's data once held its runs, and a pickle calls the class."""

    @wraps(construct)
    def with_runs(obj: Any, *parts: Any) -> None:
        construct(obj, *parts)
        if runs := getattr(parts[-1], "__dict__", {}).pop("runs", ()):
            obj._calls = getattr(parts[0], "_calls", ()) + tuple(map(records.Call.of, runs))

    return with_runs


sys.meta_path.append(_FormerModules())
vars(_kernels).update(_Tied=_Former)
vars(records).update(Membership=_Former)
vars(data).update(Truth=data.ExactOperator, Noise=Noise)
for _kind in data.H2Data, FactorLevel, Schedule, Piece, records.Run:
    _kind.__setstate__ = _with_present_names  # type: ignore[union-attr]
Mesh.__setstate__ = _remade  # type: ignore[attr-defined]
Profile.__setstate__ = _with_calls  # type: ignore[attr-defined]
for _holder in H2Matrix, Factorization:
    _holder.__init__ = _taking_runs(_holder.__init__)  # type: ignore[method-assign]
