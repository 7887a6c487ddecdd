"""`h2dask krige`: the summary that it prints."""

from typing import Any

import numpy as np

from h2dask._batch.blocks import Array
from h2dask._cli.krige_kernels import KERNELS, ORDERS
from h2dask._cli.krige_places import Columns
from h2dask.gp import GaussianProcess
from h2dask.gp._parameters import subkernels
from h2dask.gp._state import fit_of
from h2dask.kernels import Matern
from h2dask.kernels._kernels import _Sum, _Tied

_EARTH_RADIUS = 6371.0  # km
_NORMAL_95 = 1.959964


def _listed(numbers: Any, digits: int = 6) -> str:
    return ",".join(f"{number:.{digits}g}" for number in np.ravel(numbers))


def _with_errors(numbers: Any, errors: Any) -> str:
    known = errors is not None and np.isfinite(errors).all()
    return _listed(numbers) + (f" +/- {_listed(errors, 2)}" if known else "")


def _described(kernel: Any) -> tuple[str, dict[str, dict[str, Any]]]:
    """The kernel's name, and for each option that would give it, the fields by their paths."""
    names, options = [], dict[str, dict[str, Any]]()
    terms = {path: k for path, k in subkernels(kernel).items() if not isinstance(k, _Sum | _Tied)}
    for path, term in terms.items():
        name, fields = type(term).__name__.lower(), dict(vars(term))
        if isinstance(term, Matern) and term.nu in ORDERS.values():
            name = {nu: name for name, nu in ORDERS.items()}[fields.pop("nu")]
        if name not in KERNELS:  # a product, saved from Python
            return repr(kernel), {}
        names.append(name)
        for field, value in fields.items():
            if value is not None:
                option = "variance" if field == "scale" and len(terms) > 1 else field
                options.setdefault(option, {})[path + field] = value
    return "+".join(names), options


def model_lines(gp: GaussianProcess, columns: Columns) -> dict[str, str]:
    fitted, (name, fields) = fit_of(gp), _described(gp.kernel_)
    errors, lines = gp.standard_errors_, {"kernel": name}
    for option, terms in (fields | {"nugget": {"nugget": np.mean(gp.nugget_)}}).items():
        lines[option] = " + ".join(_with_errors(v, errors.get(path)) for path, v in terms.items())
    if np.ndim(gp.nugget_):
        lines["nugget"] += " on average"
    if columns.sphere and "length" in fields and name != "power":  # whose lengths are only ratios
        spans = [np.ravel(length)[0] * _EARTH_RADIUS for length in fields["length"].values()]
        unit = "radii" if len(columns.axes) == 2 else "in radii and time"
        lines["length"] += f" {unit}, or {' + '.join(f'{km:.5g}' for km in spans)} km on Earth"
    for option in fitted.labels.get("command", {}).get("rough", ()):
        line = option if option in lines else "scale" if option == "variance" else "kernel"
        if option != "length" or option in lines:
            lines[line] += " (a quick estimate; --optimize fits it to all observations)"
    if gain := fitted.labels.get("gain_per_axis"):
        lines["axes"] = (
            f"a length for each of {', '.join(columns.axes)}, which is clearly more likely than "
            f"one for all: by {gain:,.0f} in log-likelihood or more"
        )
    if (gp.output_scales_ != 1).any():
        pairs = zip(columns.outputs, gp.output_scales_, strict=True)
        lines["scales"] = "; ".join(f"{output} {scale:.6g}" for output, scale in pairs)
        lines["scales"] += " (times the variance and the nugget)"
    lines["trend"] = gp.trend or "none"
    if gp.trend:
        lines["trend"] += f", intercept {_with_errors(gp.intercept_, errors['intercept'])}"
    if gp.trend == "linear":
        lines["trend"] += f", slopes {_with_errors(gp.coef_, errors['coef'])}"
    drifts = zip(columns.drifts, gp.covariate_coef_.T, errors["covariate_coef"].T, strict=True)
    if columns.drifts:
        lines["covariates"] = "; ".join(f"{n} {_with_errors(c, e)}" for n, c, e in drifts)
    lines["log-likelihood"] = f"{gp.log_marginal_likelihood():.3f}"
    lines["log-likelihood"] += " (restricted)" * fitted.problem.restricted
    lines["residual"] = f"{gp.residual_:.1e} (checked on exact rows of the covariance matrix)"
    return lines


def std_line(simulations: int | None, error: float) -> str:
    if simulations:
        return f"{simulations} simulations, sampling error {error:.1%}"
    return f"estimated error {100 * error:.2g}%" if error else "exact"


def leave_one_out_line(columns: Columns, errors: Array, std: Array) -> str:
    """Each output's scores. A good model has standardized errors near 1, and covers about 95%."""
    known, parts = np.isfinite(std[:, 0]), []
    if not known.any():
        return "none, since the trend needs every group"
    for name, error, spread in zip(columns.outputs, errors[known].T, std[known].T, strict=True):
        scores = error / spread
        parts.append(
            f"{name}: RMSE {np.sqrt(np.mean(error**2)):.4g}, MAE {np.abs(error).mean():.4g}, "
            f"bias {error.mean():.2g}, standardized RMSE {np.sqrt(np.mean(scores**2)):.3f}, "
            f"{np.mean(np.abs(scores) <= _NORMAL_95):.1%} inside their 95% intervals"
        )
    return "; ".join(parts)
