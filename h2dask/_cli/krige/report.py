"""`h2dask krige`: the summary that it prints."""

from itertools import combinations
from typing import Any

import numpy as np

from h2dask._batch.blocks import Array
from h2dask._cli.krige.kernels import KERNELS, ORDERS
from h2dask._cli.krige.observed import Columns
from h2dask._runtime.engine import Engine
from h2dask.gp import GaussianProcess
from h2dask.gp._outputs import Outputs
from h2dask.gp._state import with_engines
from h2dask.kernels import Matern
from h2dask.kernels._kernels import _Product, _Sum

_EARTH_RADIUS = 6371.0  # km
_NORMAL_95 = 1.959964


def _listed(numbers: Any, digits: int = 6) -> str:
    return ",".join(f"{number:.{digits}g}" for number in np.ravel(numbers))


def _with_errors(numbers: Any, errors: Any) -> str:
    known = errors is not None and np.isfinite(errors).all()
    return _listed(numbers) + (f" +/- {_listed(errors, 2)}" if known else "")


def _parts(kernel: Any, path: str = "") -> tuple[str, dict[str, Any]]:
    """The kernel's name as --kernel has it, and its factors by their paths."""
    if isinstance(kernel, _Sum | _Product):
        (left, some), (right, more) = (
            _parts(vars(kernel)[x], f"{path}{x}__") for x in ("left", "right")
        )
        return f"{left}{'+' if isinstance(kernel, _Sum) else '*'}{right}", some | more
    name = type(kernel).__name__.lower()
    if isinstance(kernel, Matern):
        name = next((name for name, nu in ORDERS.items() if nu == kernel.nu), name)
    return (name, {path: kernel}) if name in KERNELS else (repr(kernel), {})


def _covariance_lines(outputs: Outputs, columns: Columns, rough: list[str]) -> dict[str, str]:
    model, (name, factors) = outputs.posterior.model, _parts(outputs.posterior.model.kernel)
    lines, errors, names = (
        {"kernel": name},
        outputs.parameter_errors,
        [columns.outputs[j] for j in outputs.numbers],
    )
    for path, factor in factors.items():
        for field, value in vars(factor).items():
            is_named = field == "nu" and value in ORDERS.values()
            if value is not None and not is_named and (field != "variance" or model.sills is None):
                before = f"{lines[field]}; " if field in lines else ""
                lines[field] = before + _with_errors(value, errors.get(path + field))
    for term, sills in enumerate(() if model.sills is None else model.sills):
        sizes = np.sqrt(sills.diagonal())
        ties = [
            (names[i], names[j], sills[i, j] / sizes[i] / sizes[j])
            for i, j in combinations(range(len(names)), 2)
        ]
        for field, text in [
            ("variance", _listed((sizes * outputs.units) ** 2)),
            ("correlation", ", ".join(f"{a} with {b} {tie:.3f}" for a, b, tie in ties)),
        ]:
            lines[field] = f"{lines[field]}; {text}" if term else text
    nuggets = (outputs.nuggets / outputs.scales)[: len(model.nuggets)]
    lines["nugget"] = _with_errors(nuggets, errors.get("nugget"))
    lines["nugget"] += ", besides the known noise" * bool(outputs.posterior.data.known.any())
    spans = [
        np.ravel(factor.length)[0] for factor in factors.values() if hasattr(factor, "variance")
    ]
    if columns.sphere and spans:
        unit = "radii" if len(columns.axes) == 2 else "in radii and time"
        kilometers = "; ".join(f"{span * _EARTH_RADIUS:.5g}" for span in spans if span < np.inf)
        lines["length"] += f" {unit}, or {kilometers} km on Earth"
    for line in lines.keys() & {*rough, *["scale"] * ("variance" in rough)}:
        lines[line] += " (a quick estimate; --optimize fits it to all observations)"
    if outputs.choices:
        lines["choice"] = "; ".join(outputs.choices)
    if (outputs.scales != 1).any():
        scales = "; ".join(
            f"{output} {scale:.6g}" for output, scale in zip(names, outputs.scales, strict=True)
        )
        lines["scales"] = f"{scales} (times the variance and the nugget)"
    return lines


def _fit_lines(outputs: Outputs, engine: Engine) -> dict[str, str]:
    (values, errors), drifts = outputs.coefficients(), outputs.design.drifts
    basis, first = outputs.trends[0].basis, len(values) - len(drifts)
    lines = {
        "trend": "linear" if basis[1:first].any() else "constant" if basis[0].any() else "none"
    }
    if basis[0].any():
        lines["trend"] += f", intercept {_with_errors(values[0], errors[0])}"
    if basis[1:first].any():
        lines["trend"] += f", slopes {_with_errors(values[1:first].T, errors[1:first].T)}"
    if drifts:
        rows = zip(drifts, values[first:], errors[first:], strict=True)
        unused = "0, as it adds nothing to those before it"
        lines["covariates"] = "; ".join(
            f"{n} {_with_errors(c, e) if e.any() else unused}" for n, c, e in rows
        )
    lines["log-likelihood"] = f"{outputs.log_likelihood(engine):.3f}"
    lines["log-likelihood"] += " (restricted)" * outputs.posterior.data.restricted
    lines["residual"] = f"{outputs.residual:.1e} (checked on exact rows of the covariance matrix)"
    return lines


def model_lines(gp: GaussianProcess, columns: Columns) -> list[tuple[str, str]]:
    """A block of lines for each model, which starts with its outputs' names if there are
    several."""
    lines, rough = [], gp._labels.get("command", {}).get("rough", [])
    for each, engine in with_engines(gp):
        if len(gp._outputs) > 1:
            lines.append(("model of", ", ".join(columns.outputs[j] for j in each.numbers)))
        if each.transforms:
            lines.append(("transform", f"{gp.transform}; the model is of the transformed values"))
        lines += (_covariance_lines(each, columns, rough) | _fit_lines(each, engine)).items()
    return lines


def std_line(simulations: int | None, error: float) -> str:
    if simulations:
        return f"{simulations} simulations, sampling error {error:.1%}"
    return f"estimated error {100 * error:.2g}%" if error else "exact"


def leave_one_out_line(columns: Columns, errors: Array, std: Array) -> str:
    """Each output's scores. A good model has standardized errors near 1, and covers about 95%."""
    parts = []
    for name, error, spread in zip(columns.outputs, errors.T, std.T, strict=True):
        if not (known := np.isfinite(spread)).any():
            return "none, since the trend needs every group"
        error, scores = error[known], error[known] / spread[known]
        parts.append(
            f"{name}: RMSE {np.sqrt(np.mean(error**2)):.4g}, MAE {np.abs(error).mean():.4g}, "
            f"bias {error.mean():.2g}, standardized RMSE {np.sqrt(np.mean(scores**2)):.3f}, "
            f"{np.mean(np.abs(scores) <= _NORMAL_95):.1%} inside their 95% intervals"
        )
    return "; ".join(parts)
