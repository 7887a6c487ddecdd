"""`h2dask krige`: kernels from their options."""

import math
import operator
from argparse import Namespace
from functools import reduce
from typing import Any

from h2dask._errors import warn
from h2dask.kernels import Kernel, Matern, Power, Spherical, ThinPlate
from h2dask.kernels._kernels import _Tied

ORDERS = {"exponential": 0.5, "matern32": 1.5, "matern52": 2.5, "gaussian": math.inf}
_LENGTHS = ("length", "angles")
# The options that each takes, besides the variance.
KERNELS = dict.fromkeys(ORDERS, _LENGTHS) | {
    "matern": (*_LENGTHS, "nu"),
    "spherical": _LENGTHS,
    "power": (*_LENGTHS, "exponent"),
    "linear": _LENGTHS,
    "thinplate": (),
}
_WITHOUT_RANGE = ("power", "linear")  # whose lengths only compare the axes


def kernel_names(arguments: Namespace) -> list[str]:
    """The name of each term of the kernel's sum."""

    def named(option: str) -> bool:
        return getattr(arguments, option) is not None or option in arguments.fit

    names = arguments.kernel or [
        "matern" if named("nu") else "power" if named("exponent") else "matern32"
    ]
    for option in ("length", "angles", "nu", "exponent"):
        if named(option) and option not in options_of(names):
            others = ", ".join(other for other, options in KERNELS.items() if option in options)
            raise ValueError(
                f"--kernel {'+'.join(names)} has no {option}; leave that out, or use {others}"
            )
    return names


def options_of(names: list[str]) -> set[str]:
    return {option for name in names for option in KERNELS[name]}


def _lengths(arguments: Namespace, name: str, lengths: list[float] | None, axes: int) -> Any:
    """The `length` argument of one term. `axes` counts the sphere as one."""
    turned = arguments.angles or "angles" in arguments.fit
    if arguments.sphere and turned:
        raise ValueError("angles mean nothing on a sphere; project the coordinates, or drop them")
    if arguments.sphere and lengths and len(lengths) != axes:
        raise ValueError(
            "--sphere takes one --length, with a decimal point"
            if axes == 1
            else f"--sphere with time takes {axes} lengths, as in --length 0.1,30: space, then time"
        )
    if turned and axes not in (2, 3):
        raise ValueError(f"angles need 2 or 3 coordinates, not {axes}; leave them out")
    fitted = not lengths or arguments.optimize or "length" in arguments.fit
    if (arguments.sphere or turned) and fitted and len(lengths or [1]) == 1:
        lengths = (lengths or [1.0]) * axes
    if lengths and len(lengths) > 1:
        return lengths
    return None if name in _WITHOUT_RANGE else (lengths or [1.0])[0]


def _term(arguments: Namespace, name: str, length: Any, variance: float) -> Kernel:
    if name == "thinplate":
        return ThinPlate(variance)
    if name in _WITHOUT_RANGE:
        exponent = 1.0 if arguments.exponent is None or name == "linear" else arguments.exponent
        return Power(exponent, variance, length, arguments.angles)
    if name == "spherical":
        return Spherical(length, variance, arguments.angles)
    nu = ORDERS.get(name, 1.0 if arguments.nu is None else arguments.nu)
    return Matern(length, nu, variance, arguments.angles)


def _given_lengths(arguments: Namespace, names: list[str]) -> list[list[float] | None]:
    """Each term's part of --length, or None. Terms without a range may be passed over."""
    given = list(arguments.length or ())
    ranged = [name not in (*_WITHOUT_RANGE, "thinplate") for name in names]
    takes = ranged if len(given) <= sum(ranged) else [name != "thinplate" for name in names]
    if given and len(given) != sum(takes):
        raise ValueError(
            f"--length has {len(given)} term(s), but --kernel {'+'.join(names)} takes "
            f"{sum(takes)}; join one for each with +, as in 50+300, or 50,5+300,20"
        )
    lengths = [given.pop(0) if given and taking else None for taking in takes]
    for name, each in zip(names, lengths, strict=True):
        if name in _WITHOUT_RANGE and each and len(each) == 1:
            raise ValueError(
                f"--kernel {name} has no length of its own; leave that out, or compare the axes "
                "with one for each"
            )
    return lengths


def make_kernel(arguments: Namespace, coordinates: int, *, fits_lengths: bool) -> Kernel:
    """The kernel that the arguments describe, with 1 for whatever is left to be estimated."""
    names, axes = kernel_names(arguments), coordinates - arguments.sphere
    variances = arguments.variance or [1.0] * len(names)
    if len(variances) != len(names):
        raise ValueError(
            f"--variance has {len(variances)} term(s), but --kernel has {len(names)}; join one "
            "for each with +, as in 0.4+0.6"
        )
    terms, lengths = [], _given_lengths(arguments, names)
    for name, given, variance in zip(names, lengths, variances, strict=True):
        bare = name == "thinplate" or not (given or fits_lengths or arguments.angles)
        length = None if bare else _lengths(arguments, name, given, axes)
        terms.append(_term(arguments, name, length, variance))
    kernel = reduce(operator.add, terms)
    if not (arguments.sphere and axes > 1):
        return kernel
    has_lengths = [bool(getattr(term, "length", None)) for term in terms]
    if not all(has_lengths):
        warn(
            f"--kernel {'+'.join(names)} has a term without lengths, which takes one unit of time "
            "for one radius of the sphere; give it --length for space and time, or use a kernel "
            "that has lengths"
        )
    return _Tied((0, 0, *range(axes)), kernel) if any(has_lengths) else kernel


def estimates_lengths(arguments: Namespace) -> bool:
    """Whether no length is given, and one is wanted. A variogram without a range needs none, and
    its given scale would mean something else with them."""
    names = [name for name in kernel_names(arguments) if name != "thinplate"]
    ranged = any(name not in _WITHOUT_RANGE for name in names)
    scaled = arguments.variance is None or arguments.optimize or "length" in arguments.fit
    return not arguments.length and bool(ranged or (names and scaled))
