"""`h2dask krige`: kernels from their options, and back."""

import math
from argparse import Namespace
from typing import Any

from h2dask.kernels import Kernel, Matern, Power, Spherical, ThinPlate
from h2dask.kernels._kernels import _Tied

_ORDERS = {"exponential": 0.5, "matern32": 1.5, "matern52": 2.5, "gaussian": math.inf}
_LENGTHS = ("length", "angles")
# The options that each takes, besides the variance.
KERNELS = dict.fromkeys(_ORDERS, _LENGTHS) | {
    "matern": (*_LENGTHS, "nu"),
    "spherical": _LENGTHS,
    "power": ("exponent",),
    "linear": (),
    "thinplate": (),
}


def kernel_name(arguments: Namespace) -> str:
    def named(option: str) -> bool:
        return getattr(arguments, option) is not None or option in (arguments.fit or ())

    name = arguments.kernel or (
        "matern" if named("nu") else "power" if named("exponent") else "matern32"
    )
    for option in ("length", "angles", "nu", "exponent"):
        if named(option) and option not in KERNELS[name]:
            others = ", ".join(other for other, options in KERNELS.items() if option in options)
            raise ValueError(f"--kernel {name} has no {option}; leave that out, or use {others}")
    return name


def _lengths(arguments: Namespace, axes: int) -> list[float]:
    """`axes` counts the sphere as one."""
    lengths, turned = arguments.length, arguments.angles or "angles" in (arguments.fit or ())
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
    fitted = not lengths or arguments.optimize or "length" in (arguments.fit or ())
    spread = (arguments.sphere or turned) and fitted and len(lengths or [1]) == 1
    return (lengths or [1.0]) * (axes if spread else 1)


def make_kernel(arguments: Namespace, coordinates: int) -> Kernel:
    """With 1 for whatever is left to be estimated."""
    name = kernel_name(arguments)
    variance = 1.0 if arguments.variance is None else arguments.variance
    if name == "thinplate":
        return ThinPlate(variance)
    if name in ("power", "linear"):
        return Power(1.0 if arguments.exponent is None else arguments.exponent, variance)
    axes = coordinates - arguments.sphere
    lengths = _lengths(arguments, axes)
    length: Any = lengths if len(lengths) > 1 else lengths[0]
    kernel: Kernel = Spherical(length, variance, arguments.angles)
    if name != "spherical":
        nu = _ORDERS.get(name, 1.0 if arguments.nu is None else arguments.nu)
        kernel = Matern(length, nu, variance, arguments.angles)
    return _Tied((0, 0, *range(axes)), kernel) if arguments.sphere and axes > 1 else kernel


def described(kernel: Any) -> tuple[str, dict[str, Any]]:
    """The kernel's name, and the options that would give it."""
    kernel = kernel.kernel if isinstance(kernel, _Tied) else kernel
    name, fields = type(kernel).__name__.lower(), dict(vars(kernel))
    if isinstance(kernel, Matern) and kernel.nu in _ORDERS.values():
        name = {nu: name for name, nu in _ORDERS.items()}[fields.pop("nu")]
    if name not in KERNELS:  # a sum or a product, saved from Python
        return repr(kernel), {}
    return name, {option: value for option, value in fields.items() if value is not None}
