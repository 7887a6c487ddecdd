"""A matrix in a store."""

from typing import Any

import numpy as np

from h2dask._batch.blocks import Array, block_ids
from h2dask._matrix.data import H2Data, Scales
from h2dask._storage.content import Content
from h2dask._storage.place import require
from h2dask._storage.shapes import basis_rows, matrix_shapes
from h2dask._storage.truth import load_truth, save_truth
from h2dask._structure.lists import Lists, child_pairs
from h2dask._structure.partition import Partition
from h2dask._structure.tree import Tree


def precision(name: str) -> np.dtype:
    require(name in ("float32", "float64"), f"its precision is {name!r}")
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
    fields = {"near": {partition.tree.depth: matrix.near}}
    fields |= {"bases": dict(matrix.bases), "couplings": dict(matrix.couplings)}
    for (name, level), shapes in matrix_shapes(partition, matrix.ranks).items():
        content.put_blocks(name, level, shapes, matrix.dtype, fields[name][level], "blocks")
    return {
        "dtype": matrix.dtype.name,
        "threshold": float(matrix.threshold),
        "norm": float(scales.norm),
        "smallest": float(scales.smallest),
        "definite": None if scales.definite is None else bool(scales.definite),
        "singular": matrix.singular,
        "kernel": save_truth(content, matrix.truth),
    }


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


def load_matrix(content: Content, description: dict[str, Any]) -> H2Data:
    """Read and check the structure. The fields are ready once the graph has run."""
    partition, dtype, ranks = _load_partition(content), precision(description["dtype"]), {}
    for level in partition.basis_levels:
        ranks[level] = content.get(f"ranks.{level}", 1 << level)
        possible = (ranks[level] >= 0) & (ranks[level] <= basis_rows(partition, ranks, level))
        require(possible.all(), f"level {level} has impossible ranks")
    fields: dict[str, Any] = {"near": {}, "bases": {}, "couplings": {}}
    for (name, level), shapes in matrix_shapes(partition, ranks).items():
        fields[name][level] = content.get_blocks(level, dtype, {"blocks": (name, shapes)})
    norm, smallest = float(description["norm"]), float(description["smallest"])
    return H2Data(
        partition=partition,
        dtype=dtype,
        near=fields["near"][partition.tree.depth],
        bases=fields["bases"],
        couplings=fields["couplings"],
        ranks=ranks,
        scales=Scales(norm, smallest, description["definite"]),
        threshold=float(description["threshold"]),
        truth=load_truth(content, description["kernel"], partition.tree),
        singular=description["singular"],
    )
