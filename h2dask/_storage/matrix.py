"""A matrix in a store. Only built-in kernels are kept, since others would need pickle."""

import math
from collections.abc import Callable
from dataclasses import fields, is_dataclass, replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from h2dask._batch.blocks import Array, Batches, Blocks, block_ids, like_kind, prefix_sum
from h2dask._batch.workspace import Workspace
from h2dask._build.api import metric_of
from h2dask._build.distributed_tree import uploaded_table, views_of
from h2dask._build.scales import estimate_scales
from h2dask._entries.source import KernelSource
from h2dask._entries.task_points import sites_of
from h2dask._matrix.algebra.graph import basis_rows
from h2dask._matrix.algebra.operations import UpdatedSource
from h2dask._matrix.data import ExactOperator, H2Data, basis_parts, source_field
from h2dask._matrix.stored import storing
from h2dask._policy.thresholds import Noise, Scales
from h2dask._policy.tuning import tuning
from h2dask._profile.records import Stage
from h2dask._runtime.engine import Engine
from h2dask._runtime.field import Field, Piece, Shard
from h2dask._runtime.graph import Graph
from h2dask._storage.content import Content, Shapes, in_order, matrix_shapes, require
from h2dask._structure.lists import Lists, child_pairs
from h2dask._structure.partition import Partition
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
    if isinstance(value, complex):
        return {"real": value.real, "imag": value.imag}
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
    if "imag" in value:
        return complex(value["real"], value["imag"])
    kind = _KERNELS[value["type"]]
    given = [f.name for f in fields(kind) if f.default is not None or f.name in value]
    return kind(**{key: restore_kernel(value[key]) for key in given})


def save_exact(content: Content, exact: ExactOperator | None) -> Any:
    """Returns the kernel's description, or None."""
    source: Any = exact and exact.source
    updates: list[Array] = []
    while isinstance(source, UpdatedSource):
        updates, source = [source.factor, *updates], source.base
    if exact is None or type(source) is not KernelSource:
        return None
    try:
        kernel = describe_kernel(source.kernel)
    except LookupError:
        return None
    content.put("points", source.points, np.float64)
    content.put("nugget", exact.nugget, source.dtype)
    content.put("suspects", exact.suspects)
    if updates:
        content.put("update", np.hstack(updates), source.dtype)
    if source.correction is not None:
        entries = source.correction.tocoo()
        content.put("correction_places", np.column_stack(entries.coords))
        content.put("correction", entries.data, source.dtype)
    return kernel


def load_exact(content: Content, about: dict[str, Any], tree: Tree) -> ExactOperator | None:
    if about["kernel"] is None:
        return None
    n, dtype, correction = tree.size, like_kind(np.float64, precision(about["dtype"])), None
    points, nugget = (
        content.get("points", n, None, dtype=np.float64),
        content.get("nugget", n, dtype=dtype),
    )
    suspects = content.get("suspects", None) if "suspects" in content.arrays else tree.order[:0]
    require(((suspects >= 0) & (suspects < n)).all(), "it names rows that it does not have")
    if "correction" in content.arrays:
        places = tuple(content.get("correction_places", None, 2).T)
        correction = csr_array((content.get("correction", None, dtype=dtype), places), (n, n))
    kinds: Any = {"symmetric": bool(about.get("symmetric", True)), "is_complex": dtype.kind == "c"}
    kernel = restore_kernel(about["kernel"])
    source: Any = KernelSource(tree.order, points, kernel, correction=correction, **kinds)
    if "update" in content.arrays:
        source = UpdatedSource.of(source, content.get("update", n, None, dtype=dtype))
    return ExactOperator(source, nugget, in_metric(points, metric_of(kernel, points)), suspects)


def distributed_exact(engine: Engine, exact: ExactOperator) -> tuple[ExactOperator, Array | None]:
    """On a cluster, the operator with its points spread over the workers if they are many, and
    then the rows of its table."""
    source: Any = exact.source
    is_plain = isinstance(source, KernelSource) and source.correction is None
    if engine.client is None or not is_plain or len(source.order) < tuning().distributed_points:
        return exact, None
    seen: Any = [] if exact.coordinates is source.points else [exact.coordinates]
    rows = np.column_stack([*seen, source.points, source.order, np.arange(len(source.order))])
    coordinates, points, order = views_of(uploaded_table(engine, rows), source.points.shape[1])
    source = replace(source, order=order, points=points)
    return exact._replace(source=source, coordinates=coordinates), rows


def precision(name: str) -> np.dtype:
    require(name in ("float32", "float64", "complex64", "complex128"), f"its precision is {name!r}")
    return np.dtype(name)


def pair_table(lists: dict[int, Lists]) -> Array:
    """Symmetric lists by level, as rows (level, i, j) with i ≤ j."""
    pairs = {level: each.upper().pairs() for level, each in lists.items()}
    return np.concatenate([np.c_[np.full(len(i), level), i, j] for level, (i, j) in pairs.items()])


def lists_of(table: Array, level: int) -> Lists:
    _, i, j = table[table[:, 0] == level].T
    within = ((i >= 0) & (i <= j) & (j < 1 << level)).all()
    require(within and (np.diff(block_ids(i, j)) > 0).all(), f"level {level} has invalid pairs")
    return Lists.from_pairs(1 << level, np.r_[i, j[i < j]], np.r_[j, i[i < j]])


def is_reflexive(near: Lists) -> bool:
    return np.equal(*near.pairs()).sum() == len(near)


def save_matrix(content: Content, matrix: H2Data) -> dict[str, Any]:
    """Write the structure, add the tasks that write the blocks, and return the description."""
    partition, scales = matrix.partition, matrix.scales
    content.put("order", partition.tree.order)
    content.put("leaf_offsets", partition.tree.leaf_offsets)
    content.put("near_pairs", pair_table(dict(enumerate(partition.near))))
    content.put("far_pairs", pair_table(dict(enumerate(partition.far))))
    for level in partition.basis_levels:
        content.put(f"ranks.{level}", matrix.ranks[level])
    kernel = save_exact(content, matrix.exact)
    if matrix.scaling is not None:
        content.put("scaling", matrix.scaling, np.float64)
    if matrix.on_demand and kernel is None:  # without a kernel, the blocks must go into the store
        matrix = storing(content.graph, matrix)
    for (name, level), shapes in matrix_shapes(
        partition, matrix.ranks, matrix.basis_parts, matrix.sides
    ).items():
        if name == "near":
            field, part = matrix.near, "blocks"
        elif name == "couplings":
            field, part = matrix.couplings[level], "blocks"
        else:
            field, part = matrix.bases[level], "blocks" if name == "bases" else name
        assert field is not None
        content.put_blocks(name, level, shapes, matrix.dtype, field, part)
    if matrix.on_demand:
        _save_skeletons(content, matrix)
    return {
        "dtype": matrix.dtype.name,
        "threshold": float(matrix.threshold),
        "asked": float(matrix.asked),
        "norm": float(scales.norm),
        "smallest": float(scales.smallest),
        "definite": None if scales.definite is None else bool(scales.definite),
        "margin": float(scales.margin),
        "noise": [*map(float, scales.noise)],
        "units": bool(scales.has_units),
        "singular": matrix.singular,
        "kernel": kernel,
        "symmetric": matrix.sides == 1,
        "strengths": matrix.has_strengths,
        "on_demand": matrix.on_demand,
    }


def _save_skeletons(content: Content, matrix: H2Data) -> None:
    """Save the skeletons with the structure, since indices must be checked before they are used."""
    graph, fetches = Graph("save", content.graph.engine), {}
    for level, field in matrix.bases.items():
        shapes = Shapes.of_clusters(matrix.ranks[level], np.ones_like(matrix.ranks[level]))
        fetches[level] = fetch_in_order(
            graph, Stage("skeletons", level), field, "skeletons", shapes
        )
    outcome = graph.run(fetch=sum(fetches.values(), []))
    for level, pieces in fetches.items():
        content.put(f"skeletons.{level}", np.concatenate([*map(outcome.value, pieces)]))


def _in_order(_: Workspace, batches: Batches, shapes: Shapes) -> Array:
    return in_order(batches, shapes)


def fetch_in_order(
    graph: Graph, stage: Stage, field: Field, part: str, shapes: Shapes
) -> list[Piece]:
    """Pieces to fetch, which hold the entries of one part, block after block."""
    return [
        graph.add(stage, s, _in_order, graph.read(field, part, s), shapes.between(s.start, s.stop))
        for s in field.shards()
    ]


def _load_skeletons(
    content: Content, tree: Tree, level: int, ranks: Array, table: Array | None
) -> Callable[[Shard], dict[str, Blocks]]:
    offsets = prefix_sum(ranks)
    points = content.get(f"skeletons.{level}", offsets[-1])
    owners = np.searchsorted(tree.offsets(level), points, side="right") - 1
    own = np.array_equal(owners, np.repeat(np.arange(len(ranks)), ranks))
    require(own, f"level {level} has skeleton points outside their clusters")

    def given(shard: Shard) -> dict[str, Blocks]:
        data, clusters = points[offsets[shard.start] : offsets[shard.stop]].copy(), shard.clusters
        own = Blocks.over(data, block_ids(clusters), ranks[clusters], 1)
        return {"skeletons": own} | ({} if table is None else {"sites": sites_of(table, own)})

    return given


def _load_tree(content: Content) -> Tree:
    tree = Tree(content.get("order", None), content.get("leaf_offsets", None))
    offsets = tree.leaf_offsets
    require(np.array_equal(np.sort(tree.order), np.arange(tree.size)), "the order is not one")
    require(len(offsets) > 1 and len(offsets) == (1 << tree.depth) + 1, "the tree is not complete")
    covering = offsets[0] == 0 and offsets[-1] == tree.size and offsets.min() == 0
    require(covering and (np.diff(offsets) >= 0).all(), "the leaves do not cover the points")
    return tree


def _load_partition(content: Content) -> Partition:
    tree = _load_tree(content)
    tables = content.get("near_pairs", None, 3), content.get("far_pairs", None, 3)
    near, far = (tuple(lists_of(t, level) for level in range(tree.depth + 1)) for t in tables)
    expected = np.zeros(1, np.int64)
    for level, lists in enumerate(zip(near, far, strict=True)):
        found = np.sort(np.concatenate([block_ids(*each.pairs()) for each in lists]))
        tiles = np.array_equal(found, expected) and is_reflexive(near[level])
        require(tiles, f"the pairs of level {level} do not tile those above")
        if level < tree.depth:
            expected = np.sort(block_ids(*child_pairs(*near[level].pairs())))
    return Partition(tree, near, far)


def load_sides(
    content: Content, description: dict[str, Any], tree: Tree
) -> tuple[int, Array | None]:
    """The number of sides, and the scaling."""
    sides = 1 if description.get("symmetric", True) else 2
    if "scaling" not in content.arrays:
        return sides, None
    return sides, content.get("scaling", 2, tree.size, dtype=np.float64)


def _load_scales(description: dict[str, Any], exact: ExactOperator | None, tree: Tree) -> Scales:
    """Early stores have no margin, but with a kernel it can be found again."""
    margin = description.get("margin", 1.0)
    if "margin" not in description and exact is not None and description["definite"] is False:
        margin = estimate_scales(exact.source, tree, exact.nugget, semidefinite=False).margin
    return Scales(
        norm=float(description["norm"]),
        smallest=float(description["smallest"]),
        definite=description["definite"],
        margin=float(margin),
        noise=Noise(*map(float, description.get("noise", ()))),
        has_units=bool(description.get("units")),
    )


def load_matrix(content: Content, description: dict[str, Any]) -> H2Data:
    """Read and check the structure. The fields are ready once the graph has run."""
    partition, dtype, ranks = _load_partition(content), precision(description["dtype"]), {}
    for level in partition.basis_levels:
        ranks[level] = content.get(f"ranks.{level}", 1 << level)
        possible = (ranks[level] >= 0) & (ranks[level] <= basis_rows(partition, ranks, level))
        require(possible.all(), f"level {level} has impossible ranks")
    tree, exact = partition.tree, load_exact(content, description, partition.tree)
    has_strengths = bool(description.get("strengths"))
    on_demand = bool(description.get("on_demand"))
    require(not on_demand or (exact and has_strengths), "it has neither its blocks nor a kernel")
    parts = basis_parts(has_strengths, on_demand)
    sides, scaling = load_sides(content, description, tree)
    shapes = matrix_shapes(partition, ranks, parts, sides)
    exact, table = distributed_exact(content.graph.engine, exact) if exact else (None, None)

    def blocks(name: str, level: int) -> Field:
        return content.get_blocks(level, dtype, {"blocks": (name, shapes[name, level])})

    def bases(level: int) -> Field:
        names = {part: "bases" if part == "blocks" else part for part in parts}
        stored = {p: (name, shapes[name, level]) for p, name in names.items() if p != "skeletons"}
        if not on_demand:
            return content.get_blocks(level, dtype, stored)
        skeletons = _load_skeletons(content, tree, level, ranks[level], table)
        return content.get_blocks(level, dtype, stored, skeletons)

    return H2Data(
        partition=partition,
        dtype=dtype,
        near=None if on_demand else blocks("near", tree.depth),
        bases={level: bases(level) for level in ranks},
        couplings={level: blocks("couplings", level) for level in ranks if not on_demand},
        ranks=ranks,
        scales=_load_scales(description, exact, tree),
        threshold=float(description["threshold"]),
        asked=float(description.get("asked", 0.0)),
        exact=exact,
        singular=description["singular"],
        has_strengths=has_strengths,
        sides=sides,
        scaling=scaling,
        source=source_field(content.graph, exact.source) if exact and on_demand else None,
    )
