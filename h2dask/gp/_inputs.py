"""The estimator's arguments, checked and brought to one form.

Some messages have scikit-learn's wording, which its tools look for.
"""

from collections.abc import Collection
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import issparse

from h2dask import _checks as checks
from h2dask._batch.blocks import Array
from h2dask._build.api import KernelFunction
from h2dask._policy import kriging
from h2dask.gp._parameters import PARAMETERS, USUAL, check_named
from h2dask.gp._posterior import prior_variance, some_rows
from h2dask.gp._trend import TRENDS, Places, Trend
from h2dask.kernels import Kernel
from h2dask.kernels._derived import trend_degree, typical_variance


def _real(value: Any, name: str) -> Array:
    if issparse(value):
        raise TypeError(f"{name} is sparse; pass a dense array, as from `{name}.toarray()`")
    try:
        return np.array(checks.numbers(value, name), np.float64, order="C")
    except ValueError as error:
        raise ValueError(f"{error} (NaN or inf)" if "finite" in str(error) else error) from None


def points(X: ArrayLike) -> Array:
    array = _real(X, "X")
    if array.ndim == 2 and not array.shape[1]:
        raise ValueError(
            f"X has 0 feature(s) (shape={array.shape}) while a minimum of 1 is required: pass a "
            "column for each coordinate"
        )
    if array.ndim not in (1, 2):
        raise ValueError(f"X has shape {array.shape}; it must be (n, d), or (n,) in 1D")
    return array[:, None] if array.ndim == 1 else array


def values(y: ArrayLike | None, sites: Array) -> Array:
    if y is None:
        raise ValueError("fit requires y to be passed, but the target y is None; pass the values")
    array = _real(y, "y")
    if array.ndim not in (1, 2) or len(array) != len(sites) or not array.size:
        raise ValueError(
            f"X has shape {sites.shape} and y has {array.shape}; pass one row of each for "
            "every site, and at least one site"
        )
    return array


def places(at: Array, covariates: ArrayLike | None) -> Places:
    if covariates is None:
        return Places(at, at[:, :0])
    array = _real(covariates, "covariates")
    if array.ndim not in (1, 2) or len(array) != len(at):
        raise ValueError(
            f"covariates has shape {array.shape}, but X has {len(at):,} rows; pass one row of "
            "covariates for each"
        )
    return Places(at, array[:, None] if array.ndim == 1 else array)


def column_names(table: Any) -> list[str] | None:
    names = list(getattr(table, "columns", [getattr(table, "name", None)]))
    return names if all(isinstance(name, str) for name in names) else None


def group_numbers(groups: ArrayLike, n: int) -> Array:
    """Number the groups from 0, given a label or a row of labels for each of n observations."""
    import pandas as pd  # which is slow to import

    if np.ndim(groups) not in (1, 2) or np.shape(groups)[0] != n or not np.size(groups):
        raise ValueError(
            f"groups has shape {np.shape(groups)}; pass a label, or a row of labels, for each of "
            f"the {n:,} observations"
        )
    labels = pd.DataFrame(groups).to_numpy(object)
    codes = np.column_stack([pd.factorize(column)[0] for column in labels.T])
    if (codes < 0).any():
        raise ValueError(
            f"groups lacks a label in row {(codes < 0).any(axis=1).argmax()}; give one"
        )
    numbers = np.unique(codes, axis=0, return_inverse=True)[1].ravel()
    if not numbers.any():
        raise ValueError(
            "all observations are in one group, so none would be left; use smaller ones"
        )
    return numbers


def count(value: Any, name: str, least: int, most: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} is {value!r}; pass a whole number of at least {least}")
    if int(value) > most:
        raise ValueError(f"{name} is {int(value):,}; pass at most {most:,}")
    return int(value)


def generator(random_state: Any) -> np.random.Generator:
    if isinstance(random_state, np.random.RandomState):
        random_state = random_state.randint(1 << 31, size=4)
    return np.random.default_rng(random_state)


def degree(kernel: KernelFunction) -> int:
    """The degree of the polynomial trend that the kernel needs, or -1 if it needs none."""
    needed = trend_degree(kernel._terms()) if isinstance(kernel, Kernel) else -1
    if needed is None:
        raise ValueError(
            f"{kernel} is not a covariance; use Exponential, Matern, Gaussian or Spherical, their "
            "sums and products, or add Power or ThinPlate to those"
        )
    return needed


def trend(name: Any, kernel: KernelFunction, sites: Places, labels: list[str] | None) -> Trend:
    if name not in TRENDS:
        raise ValueError(f"trend is {name!r}; use 'constant', 'linear' or None")
    if TRENDS.index(name) <= degree(kernel):
        raise ValueError(
            f"{kernel} has no sill, and is definite only beside a {TRENDS[1 + degree(kernel)]} "
            f"trend, but the trend is {name}; choose the trend {TRENDS[1 + degree(kernel)]!r}"
        )
    fitted = Trend.of(name, sites, labels)
    if degree(kernel) == 1 and fitted.basis.shape[1] < len(fitted.basis):
        raise ValueError(
            f"{kernel} needs a slope along every axis, but the sites lie on a line or a plane; "
            "give their coordinates within it, or use Power"
        )
    return fitted


def _white_noise(kernel: Any, sites: Array) -> Array:
    """scikit-learn's kernels have their `WhiteKernel` in `diag(X)`, but not in `k(X, X)`."""
    if not (callable(getattr(kernel, "diag", None)) and hasattr(kernel, "hyperparameters")):
        return np.zeros(())
    whole = np.asarray(kernel.diag(sites), np.float64)
    noise = whole - prior_variance(kernel, sites)
    noise[noise <= 1e-12 * whole] = 0
    return np.asarray(noise.mean()) if np.ptp(noise) <= 1e-12 * whole.max() else noise


def nugget(given: Any, kernel: KernelFunction, sites: Array) -> Array:
    """The nugget, with any white noise of the kernel: a number, or one for each site."""
    white = _white_noise(kernel, sites)
    if given is not None:
        return np.asarray(white + _checked_nugget(given, sites))
    if white.all():
        return white
    if isinstance(kernel, Kernel):
        variance = typical_variance(kernel._terms(), np.ptp(sites, axis=0))
    else:
        variance = prior_variance(kernel, sites[some_rows(len(sites))]).mean()
    return np.asarray(white + kriging.DEFAULT_NUGGET * variance)


def _checked_nugget(given: Any, sites: Array) -> Array:
    array = checks.numbers(given, "nugget").astype(np.float64)
    if array.shape not in ((), (len(sites),)):
        raise ValueError(
            f"nugget has shape {array.shape}; it must be a number, or of shape ({len(sites)},). "
            "In cross-validation, pass it to `fit`, so that it is split with the sites: "
            "`cross_val_score(gp, X, y, params={'nugget': nugget})`"
        )
    if array.min() < 0:
        raise ValueError(f"nugget is {array.min()}; it is a variance, so pass 0 or more")
    return array


def free_parameters(optimize: Any, kernel: KernelFunction, noise: Array) -> list[str]:
    if isinstance(optimize, bool | np.bool_):
        named, free = [], list(USUAL[: 2 if noise.ndim else 3]) if optimize else []
    elif isinstance(optimize, Collection):
        named = [optimize] if isinstance(optimize, str) else list(optimize)
        free = [checks.check_choice(name, "a name in optimize", PARAMETERS) for name in named]
    else:
        raise TypeError(f"optimize is {optimize!r}; pass True, False or some of {PARAMETERS}")
    if free and not isinstance(kernel, Kernel):
        raise TypeError(
            "optimize needs a kernel from `h2dask.kernels`, since a callable's parameters "
            "are hidden; maximize `log_marginal_likelihood()` over them yourself"
        )
    if named and isinstance(kernel, Kernel):
        check_named(kernel, named)
    return ["variance" if name == "scale" else name for name in free]
