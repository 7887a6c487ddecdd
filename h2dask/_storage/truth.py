"""The true matrix in a store. Only built-in kernels are kept, since others would need pickle."""

import math
from typing import Any

import numpy as np

from h2dask._matrix.data import Truth
from h2dask._matrix.source import KernelSource
from h2dask._storage.content import Content
from h2dask._structure.tree import Tree
from h2dask.kernels import _kernels as kernels

# The names are the format's: they stay, whatever becomes of the classes.
_KERNELS: dict[str, tuple[type, tuple[str, ...]]] = {
    "exponential": (kernels.Exponential, ("length", "variance", "angles")),
    "gaussian": (kernels.Gaussian, ("length", "variance", "angles")),
    "matern": (kernels.Matern, ("length", "nu", "variance", "angles")),
    "spherical": (kernels.Spherical, ("length", "variance", "angles")),
    "power": (kernels.Power, ("exponent", "scale")),
    "thinplate": (kernels.ThinPlate, ("scale",)),
    "laplace2d": (kernels.Laplace2D, ()),
    "laplace3d": (kernels.Laplace3D, ()),
    "helmholtz3d": (kernels.Helmholtz3D, ("wavenumber",)),
    "sum": (kernels._Sum, ("left", "right")),
    "product": (kernels._Product, ("left", "right")),
    "scaled": (kernels._Scaled, ("factor", "kernel")),
    "tied": (kernels._Tied, ("axes", "kernel")),
}


def describe_kernel(value: Any) -> Any:
    """A kernel or one of its fields as JSON. Raises LookupError for a user's own."""
    if isinstance(value, tuple):
        return list(value)
    if not callable(value):
        return "inf" if value == math.inf else float(value)
    name = {kind: name for name, (kind, _) in _KERNELS.items()}[type(value)]
    given = [key for key in _KERNELS[name][1] if getattr(value, key) is not None]
    return {"type": name, **{key: describe_kernel(getattr(value, key)) for key in given}}


def restore_kernel(value: Any) -> Any:
    if not isinstance(value, dict):
        return value if isinstance(value, list) else float(value)
    kind, keys = _KERNELS[value["type"]]
    given = [key for key in keys if key != "angles" or key in value]
    return kind(**{key: restore_kernel(value[key]) for key in given})


def save_truth(content: Content, truth: Truth | None) -> Any:
    """Returns the kernel's description, or None."""
    if truth is None or type(truth.source) is not KernelSource:
        return None
    try:
        kernel = describe_kernel(truth.source.kernel)
    except LookupError:
        return None
    content.put("points", truth.source.points, np.float64)
    content.put("nugget", truth.nugget, np.float64)
    return kernel


def load_truth(content: Content, kernel: Any, tree: Tree) -> Truth | None:
    if kernel is None:
        return None
    points = content.get("points", tree.size, None, dtype=np.float64)
    nugget = content.get("nugget", tree.size, dtype=np.float64)
    return Truth(KernelSource(tree.order, points, restore_kernel(kernel)), nugget)
