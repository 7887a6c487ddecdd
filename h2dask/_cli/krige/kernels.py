"""`h2dask krige`: kernels from their options."""

import math
import operator
from argparse import Namespace
from functools import reduce
from typing import Any

from h2dask.kernels import Kernel, Matern, Power, Spherical, ThinPlate

ORDERS = {"exponential": 0.5, "matern32": 1.5, "matern52": 2.5, "gaussian": math.inf}
_LENGTHS = ("length", "angles")
# The options that each takes, besides the variance.
KERNELS = dict.fromkeys(ORDERS, _LENGTHS) | {
    "matern": (*_LENGTHS, "nu"),
    "spherical": _LENGTHS,
    "power": (*_LENGTHS, "exponent"),
    "linear": _LENGTHS,
    "thinplate": _LENGTHS,
}
_WITHOUT_RANGE = ("power", "linear", "thinplate")  # whose lengths only compare the axes


def kernel_names(arguments: Namespace) -> list[list[str]]:
    """The names of the factors of each term of the kernel's sum."""

    def named(option: str) -> bool:
        return getattr(arguments, option) is not None or option in arguments.fit

    usual = "matern" if named("nu") else "power" if named("exponent") else "matern32"
    names = arguments.kernel or [[usual]]
    for option in ("nu", "exponent"):
        if named(option) and option not in options_of(names):
            other = next(other for other, options in KERNELS.items() if option in options)
            raise ValueError(f"this --kernel has no {option}; leave that out, or use {other}")
    return names


def options_of(names: list[list[str]]) -> set[str]:
    return {option for term in names for name in term for option in KERNELS[name]}


def has_range(term: list[str]) -> bool:
    return term[0] not in _WITHOUT_RANGE


def _factor(arguments: Namespace, name: str, length: Any, variance: float) -> Kernel:
    angles = None if length is None else arguments.angles
    if name == "thinplate":
        return ThinPlate(variance, length, angles)
    if name in _WITHOUT_RANGE:
        exponent = 1.0 if arguments.exponent is None or name == "linear" else arguments.exponent
        return Power(exponent, variance, length, angles)
    if name == "spherical":
        return Spherical(length, variance, angles)
    nu = ORDERS.get(name, 1.0 if arguments.nu is None else arguments.nu)
    return Matern(length, nu, variance, angles)


def _in_space_and_time(
    arguments: Namespace, names: list[str], lengths: list[float] | None, variance: float, axes: int
) -> Kernel:
    if len(names) > 2 or axes < 2 or arguments.angles or len(lengths or "xt") not in (2, axes):
        raise ValueError(
            "a product is of one kernel in space and one in time, which is the last coordinate; "
            "give --length for space and then time, and no angles"
        )
    *space, time = lengths or (1.0, 1.0)
    first = _factor(arguments, names[0], (*(space * axes)[: axes - 1], math.inf), variance)
    return first * _factor(arguments, names[1], (*[math.inf] * (axes - 1), time), 1.0)


def _term(
    arguments: Namespace, names: list[str], lengths: list[float] | None, variance: float, axes: int
) -> Kernel:
    if len(names) > 1:
        return _in_space_and_time(arguments, names, lengths, variance, axes)
    is_turned = arguments.angles or "angles" in arguments.fit
    if is_turned and (arguments.sphere or axes not in (2, 3)):
        raise ValueError("angles need 2 or 3 coordinates in a plane or in space; leave them out")
    if arguments.sphere and len(lengths or range(axes)) != axes:
        raise ValueError(
            "--sphere takes one --length, with a decimal point"
            if axes == 1
            else f"--sphere with time takes {axes} lengths, as in --length 0.1,30: space, then time"
        )
    if lengths and len(lengths) == 1 and not has_range(names):
        raise ValueError(
            f"--kernel {names[0]} has no length of its own; leave that out, or compare the axes "
            "with one for each"
        )
    is_fitted = not lengths or arguments.optimize or "length" in arguments.fit
    if (arguments.sphere or is_turned) and is_fitted and len(lengths or [1]) == 1:
        lengths = (lengths or [1.0]) * axes
    single = (lengths or [1.0])[0] if has_range(names) else None
    return _factor(arguments, names[0], lengths if len(lengths or ()) > 1 else single, variance)


def make_kernel(arguments: Namespace, axes: int) -> Kernel:
    """The kernel that the arguments describe, with 1 for whatever is left to be estimated. `axes`
    counts the sphere as one."""
    names, given = kernel_names(arguments), list(arguments.length or ())
    variances, ranged = arguments.variance or [1.0] * len(names), [*map(has_range, names)]
    takes = (
        ranged if len(given) <= sum(ranged) else [True] * len(names)
    )  # others may be passed over
    for flag, has, wanted in ("--variance", variances, len(names)), ("--length", given, sum(takes)):
        if has and len(has) != wanted:
            raise ValueError(
                f"{flag} has {len(has)} term(s), but --kernel takes {wanted}; join one for each "
                "with +, as in 50+300"
            )
    lengths = [given.pop(0) if given and taking else None for taking in takes]
    terms = zip(names, lengths, variances, strict=True)
    return reduce(operator.add, (_term(arguments, *term, axes) for term in terms))
