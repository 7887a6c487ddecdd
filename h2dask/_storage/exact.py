"""The true matrix in a store. Only built-in kernels are kept, since others would need pickle."""

import math
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from h2dask._batch.blocks import Array
from h2dask._build.api import metric_of
from h2dask._build.spread_tree import uploaded_table, views_of
from h2dask._matrix.data import ExactOperator
from h2dask._matrix.source import KernelSource
from h2dask._policy.tuning import tuning
from h2dask._runtime.engine import Engine
from h2dask._storage.content import Content
from h2dask._storage.place import require
from h2dask._structure.tree import Tree, in_metric
from h2dask.kernels import _covariances, _kernels

# A kernel is stored under the names of its class and its fields. They are the format's, so a test
# holds them.
_KERNELS: dict[str, Any] = {
    name.lstrip("_").lower(): kind
    for name, kind in (vars(_covariances) | vars(_kernels)).items()
    if isinstance(kind, type) and is_dataclass(kind) and kind is not _kernels.FromTerms
}


def describe_kernel(value: Any) -> Any:
    """A kernel or one of its fields as JSON. Raises LookupError for a user's own."""
    if isinstance(value, tuple):
        return [each if math.isfinite(each) else "inf" for each in value]
    if not callable(value):
        return "inf" if value == math.inf else float(value)
    name = {kind: name for name, kind in _KERNELS.items()}[type(value)]
    given = [f.name for f in fields(value) if getattr(value, f.name) is not None]
    return {"type": name, **{key: describe_kernel(getattr(value, key)) for key in given}}


def restore_kernel(value: Any) -> Any:
    if not isinstance(value, dict):
        return (
            [float(x) if x == "inf" else x for x in value]
            if isinstance(value, list)
            else float(value)
        )
    kind = _KERNELS[value["type"]]
    given = [f.name for f in fields(kind) if f.default is not None or f.name in value]
    return kind(**{key: restore_kernel(value[key]) for key in given})


def save_exact(content: Content, exact: ExactOperator | None) -> Any:
    """Returns the kernel's description, or None."""
    if exact is None or type(exact.source) is not KernelSource:
        return None
    try:
        kernel = describe_kernel(exact.source.kernel)
    except LookupError:
        return None
    content.put("points", exact.source.points, np.float64)
    content.put("nugget", exact.nugget, np.float64)
    content.put("suspects", exact.suspects)
    return kernel


def load_exact(content: Content, kernel: Any, tree: Tree) -> ExactOperator | None:
    if kernel is None:
        return None
    points = content.get("points", tree.size, None, dtype=np.float64)
    nugget = content.get("nugget", tree.size, dtype=np.float64)
    suspects = content.get("suspects", None) if "suspects" in content.arrays else tree.order[:0]
    require(((suspects >= 0) & (suspects < tree.size)).all(), "it names rows that it does not have")
    source = KernelSource(tree.order, points, restore_kernel(kernel))
    return ExactOperator(
        source, nugget, in_metric(points, metric_of(source.kernel, points)), suspects
    )


def spread_exact(engine: Engine, exact: ExactOperator) -> tuple[ExactOperator, Array | None]:
    """On a cluster, the operator with its points spread over the workers if they are many, and
    then the rows of its table."""
    source: Any = exact.source
    if engine.client is None or len(source.order) < tuning().spread_points:
        return exact, None
    seen: Any = [] if exact.coordinates is source.points else [exact.coordinates]
    rows = np.column_stack([*seen, source.points, source.order, np.arange(len(source.order))])
    coordinates, points, order = views_of(uploaded_table(engine, rows), source.points.shape[1])
    source = KernelSource(order, points, source.kernel)
    return exact._replace(source=source, coordinates=coordinates), rows
