"""The estimator's other arguments, checked and brought to one form."""

from collections.abc import Collection
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from h2dask import _checks as checks
from h2dask._batch.blocks import Array
from h2dask._entries.source import KernelFunction
from h2dask.gp._design import real
from h2dask.gp._model import TRENDS, lengths_of
from h2dask.gp.fit.choice import Plan
from h2dask.gp.fit.parameters import PARAMETERS, USUAL, check_named
from h2dask.gp.predict.targets import Targets
from h2dask.kernels import Kernel, Matern
from h2dask.kernels._derived import trend_degree
from h2dask.kernels._kernels import fields_of


def values(y: Any, sites: Array) -> Array:
    """The values, with NaN for those that are missing or masked."""
    if y is None:
        raise ValueError("fit requires y to be passed, but the target y is None; pass the values")
    array = np.array(checks.numbers(y, "y", allow_missing=True), np.float64)
    if array.ndim not in (1, 2) or len(array) != len(sites) or not array.size:
        raise ValueError(
            f"X has shape {sites.shape} and y has {array.shape}; pass one row of each for "
            "every site, and at least one site"
        )
    if (empty := np.isnan(array).all(axis=0)).any():
        where = f"column {empty.argmax()} of y" if array.ndim == 2 else "y"
        raise ValueError(f"{where} is all NaN; pass at least one observation")
    return array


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


def block_sizes(block: Any, axes: int, name: str = "block") -> Array | None:
    sizes = None if block is None else real(block, name)
    if sizes is not None and (sizes.shape not in ((), (1,), (axes,)) or sizes.min() < 0):
        raise ValueError(f"{name} is {block!r}; pass a cell's size, or one for each of {axes} axes")
    return sizes * np.ones(axes) if sizes is not None and sizes.any() else None


def probabilities(q: ArrayLike, name: str = "q") -> Array:
    if (array := np.atleast_1d(real(q, name))).ndim > 1 or not ((array > 0) & (array < 1)).all():
        raise ValueError(
            f"{name} is {q!r}; pass probabilities between 0 and 1, such as [0.05, 0.95]"
        )
    return array


def degree(kernel: KernelFunction) -> int:
    """The degree of the polynomial trend that the kernel needs, or -1 if it needs none."""
    needed = trend_degree(kernel._terms()) if isinstance(kernel, Kernel) else -1
    if needed is None:
        raise ValueError(
            f"{kernel} is not a covariance; use Exponential, Matern, Gaussian or Spherical, their "
            "sums and products, or add Power or ThinPlate to those"
        )
    return needed


def kernel_for(given: Any, axes: int, *, sphere: bool, cokrige: bool) -> Any:
    """The kernel that a fit starts from. `axes` counts the sphere as one."""
    if given is None:  # time has no length in common with a sphere
        return Matern(np.ones(axes) if sphere and axes > 1 else 1.0, 1.5)
    kernel = checks.check_kernel(given)
    if cokrige and (degree(kernel) >= 0 or not isinstance(kernel, Kernel)):
        raise ValueError(
            "co-kriging needs a built-in covariance with a sill; use Exponential, Matern, Gaussian "
            "or Spherical, or leave the kernel out"
        )
    is_turned = any(
        v is not None for path, v in fields_of(kernel).items() if path.endswith("angles")
    )
    if sphere and (is_turned or {np.size(v) for v in lengths_of(kernel).values()} - {1, axes}):
        raise ValueError(
            f"on a sphere, a kernel has no angles, and one length in radii, then one for each "
            f"further axis, but it is {kernel}; give it those, or project the coordinates"
        )
    return kernel


def trend_name(name: Any, kernel: KernelFunction) -> str | None:
    """The trend, which gets the slopes that a thin plate needs."""
    if name not in TRENDS:
        raise ValueError(f"trend is {name!r}; use 'constant', 'linear' or None")
    if name is None and degree(kernel) >= 0:
        raise ValueError(
            f"{kernel} has no sill, and is definite only beside a trend; choose the trend "
            f"{TRENDS[1 + degree(kernel)]!r}"
        )
    return "linear" if degree(kernel) == 1 else name


def white_noise(kernel: Any, sites: Array) -> Array | None:
    """scikit-learn's kernels have their `WhiteKernel` in `diag(X)`, but not in `k(X, X)`."""
    if not (callable(getattr(kernel, "diag", None)) and hasattr(kernel, "hyperparameters")):
        return None
    whole = np.asarray(kernel.diag(sites), np.float64)
    noise = whole - Targets.at(sites, sites).prior_variance(kernel)
    noise[noise <= 1e-12 * whole] = 0
    is_even = np.ptp(noise) <= 1e-12 * whole.max()
    return None if not noise.any() else np.asarray(noise.mean()) if is_even else noise


def variances(given: Any, name: str, *shapes: tuple[int, ...]) -> Array:
    array = checks.numbers(given, name).astype(np.float64)
    if array.shape not in ((), *shapes):
        raise ValueError(
            f"{name} has shape {array.shape}; it must be a number, or of shape {shapes[0]}. In "
            "cross-validation, pass it to `fit`, so that it is split with the sites: "
            f"`cross_val_score(gp, X, y, params={{'{name}': {name}}})`"
        )
    if array.min() < 0:
        raise ValueError(f"{name} is {array.min()}; it is a variance, so pass 0 or more")
    return array


def plan(optimize: Any, kernel: Any, *, has_nugget: bool, per_site: bool) -> Plan:
    """What to fit. `kernel` is None if it was left out."""
    if is_all := isinstance(optimize, bool | np.bool_):
        free = {*USUAL[: 3 - per_site]} if optimize else set()
    elif isinstance(optimize, Collection):
        named = [optimize] if isinstance(optimize, str) else optimize
        free = {checks.check_choice(name, "a name in optimize", PARAMETERS) for name in named}
    else:
        raise TypeError(f"optimize is {optimize!r}; pass True, False or some of {PARAMETERS}")
    if free and not isinstance(kernel, Kernel | None):
        raise TypeError(
            "optimize needs a kernel from `h2dask.kernels`, since a callable's parameters "
            "are hidden; maximize `log_marginal_likelihood()` over them yourself"
        )
    if not is_all and isinstance(kernel, Kernel):
        check_named(kernel, free)
    quick, free = not free, {"variance" if name == "scale" else name for name in free}
    if kernel is None:
        free = free - {"angles", "nu"} | {"length", "variance"}
    if free and not has_nugget:
        free.add("nugget")
    return Plan(sorted(free), quick, kernel is None or (is_all and bool(optimize)), kernel is None)
