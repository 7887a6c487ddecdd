"""A fitted estimator in a store: its data and weights, from which means need no factorization."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from h2dask._storage.content import Content, require, well_formed
from h2dask._storage.matrix import describe_kernel, restore_kernel
from h2dask._storage.migration import estimator_of_version_2
from h2dask.gp import GaussianProcess
from h2dask.gp._state import SETTINGS, record_of, restore

_TYPES = {"f": "float64", "i": "int64"}


def _described(arrays: dict[str, Any], name: str, value: Any) -> Any:
    """A record as JSON. Its arrays go to `arrays`, under their paths."""
    if isinstance(value, dict):
        return {k: _described(arrays, f"{name}.{k}".lstrip("."), v) for k, v in value.items()}
    if isinstance(value, str | None) or np.isscalar(value):
        return np.asarray(value).item()
    if callable(value):
        return {"built-in": describe_kernel(value)}
    if not isinstance(value, np.ndarray) or value.dtype.kind not in _TYPES:
        return [_described(arrays, f"{name}.{k}", each) for k, each in enumerate(value)]
    arrays[name] = value.ravel()
    return {"array": name, "shape": value.shape, "type": _TYPES[value.dtype.kind]}


def _restored(content: Content, value: Any) -> Any:
    if isinstance(value, list):
        return [_restored(content, each) for each in value]
    if not isinstance(value, dict):
        return value
    if "built-in" in value:
        return restore_kernel(value["built-in"])
    if "array" not in value:
        return {key: _restored(content, each) for key, each in value.items()}
    require(value["type"] in _TYPES.values(), f"the array {value['array']} has an unknown type")
    return content.get(value["array"], None, dtype=value["type"]).reshape(value["shape"])[()]


def estimator_writer(gp: Any) -> Callable[[Content], dict[str, Any]]:
    """What fills a store. An object that cannot be saved is refused before any is touched."""
    if not isinstance(gp, GaussianProcess):
        raise TypeError(
            f"obj is a {type(gp).__name__}; call `save(obj, path)` with an H2Matrix, a "
            "Factorization or a fitted GaussianProcess"
        )
    arrays, settings = dict[str, Any](), {name: vars(gp)[name] for name in SETTINGS}
    settings["nugget"] = gp.nugget if gp.nugget is None else np.asarray(gp.nugget, float)
    try:
        description = _described(arrays, "", record_of(gp) | {"settings": settings})
    except LookupError:
        raise TypeError(
            "this estimator has a kernel of your own, and a store holds no code; use one of "
            "`h2dask.kernels`, or pickle the estimator"
        ) from None

    def fill(content: Content) -> dict[str, Any]:
        for name, array in arrays.items():
            content.put(name, array, _TYPES[array.dtype.kind])
        return {"estimator": description}

    return fill


def load_estimator(
    content: Content, about: dict[str, Any], scheduler: Any, device: str | None
) -> GaussianProcess:
    with well_formed():
        read = partial(_restored if "outputs" in about else estimator_of_version_2, content)
        record = read(about)
        gp = GaussianProcess(**record["settings"], scheduler=scheduler, device=device)
        restore(gp, record)
    return gp
