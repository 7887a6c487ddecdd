"""The arguments of `from_blocks`, checked against each other. Every error names its block."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np

from h2dask._batch.blocks import Array, block_ids, prefix_sum
from h2dask._checks import numbers
from h2dask._policy.thresholds import MOST_ASYMMETRY
from h2dask._structure.lists import Lists, child_pairs
from h2dask._structure.partition import Partition
from h2dask._structure.tree import Tree

Keyed = dict[tuple[int, ...], Array]


@dataclass(frozen=True)
class Layout:
    """Blocks as `H2Data` arranges them, by level, except that bases need not be orthonormal."""

    partition: Partition
    ranks: dict[int, Array]
    bases: dict[int, Keyed]
    couplings: dict[int, Keyed]
    dense: Keyed

    @property
    def is_complex(self) -> bool:
        return _any_complex([self.dense, *self.couplings.values()])


def _any_complex(groups: Iterable[Keyed]) -> bool:
    return any(np.iscomplexobj(block) for blocks in groups for block in blocks.values())


def _with_real_bases(layout: Layout) -> Layout:
    """Each column of a basis becomes its real and its imaginary part."""
    depth, both, into = layout.partition.tree.depth, np.array([[1, 1j]]), np.array([[1], [1j]])

    def basis(level: int, block: Array) -> Array:
        block = block if level == depth else np.kron(block, into)
        return np.stack([block.real, block.imag], axis=-1).reshape(len(block), 2 * block.shape[1])

    return replace(
        layout,
        ranks={level: 2 * ranks for level, ranks in layout.ranks.items()},
        bases={
            at: {key: basis(at, x) for key, x in each.items()} for at, each in layout.bases.items()
        },
        couplings={
            at: {key: np.kron(x, into @ both) for key, x in each.items()}
            for at, each in layout.couplings.items()
        },
    )


def _tree(leaves: Any) -> Tree:
    runs = [np.asarray(leaf) for leaf in leaves]
    if len(runs).bit_count() != 1:
        raise ValueError(
            f"there are {len(runs)} leaves, but the tree must be binary and complete; pad it to a "
            "power of two with empty leaves"
        )
    for i, run in enumerate(runs):
        if run.ndim != 1 or (run.size and run.dtype.kind not in "iu"):
            raise TypeError(f"leaves[{i}] must be a one-dimensional array of whole-number indices")
    order = np.concatenate([run.astype(np.int64) for run in runs])
    offsets, n = prefix_sum([len(run) for run in runs]), len(order)
    if not n:
        raise ValueError("all leaves are empty; pass at least one index")
    wrong = np.ones(n, bool)
    wrong[np.unique(order, return_index=True)[1]] = False
    wrong |= (order < 0) | (order >= n)
    if wrong.any():
        position = wrong.argmax()
        raise ValueError(
            f"leaves[{np.searchsorted(offsets, position, 'right') - 1}] has the index "
            f"{order[position]}, which is repeated or out of range; the leaves must hold each of "
            f"0 to {n - 1} once"
        )
    return Tree(order, offsets)


def _block(value: Any, name: str) -> Array:
    block = numbers(value, name, allow_complex=True)
    if block.ndim != 2:
        raise ValueError(f"{name} has shape {block.shape}; it must be two-dimensional")
    return block


def _keyed(blocks: Any, name: str, form: tuple[str, ...], depth: int) -> Keyed:
    """A mapping whose keys have this `form`. Keys without a level are of the leaves."""
    pattern = f"({', '.join(form)})"
    if not isinstance(blocks, Mapping):
        raise TypeError(f"{name} is {type(blocks).__name__}; pass a dict from {pattern} to arrays")
    checked = {}
    for key, value in blocks.items():
        whole = isinstance(key, tuple) and all(isinstance(part, Integral) for part in key)
        if not whole or len(key) != len(form):
            raise TypeError(f"{name} has the key {key!r}; its keys must be {pattern}")
        key = tuple(map(int, key))
        level, *clusters = key if form[0] == "level" else (depth, *key)
        rooted = level == 0 and form[0] == "level"
        if rooted or not 0 <= level <= depth or not all(0 <= c < 1 << level for c in clusters):
            raise ValueError(
                f"{name}{list(key)} is outside the tree; below the root are the levels 1 to "
                f"{depth}, and level l has the clusters 0 to 2**l - 1"
            )
        checked[key] = _block(value, f"{name}{list(key)}")
    return checked


def _check_shape(block: Array, shape: tuple[Any, Any], name: str, reason: str) -> None:
    if block.shape != shape:
        raise ValueError(
            f"{name} has shape {block.shape}; it must be {tuple(map(int, shape))}, {reason}"
        )


def _nested_bases(
    tree: Tree, bases: Any, transfers: Keyed
) -> tuple[dict[int, Array], dict[int, Keyed]]:
    """Each level's ranks and bases. A cluster whose children have no transfers has rank 0."""
    depth, sizes = tree.depth, tree.sizes(tree.depth)
    if isinstance(bases, Mapping) or len(bases) != len(sizes):
        raise ValueError(f"bases must be a list of {len(sizes)} arrays, one for each leaf")
    stacked: dict[int, Keyed] = {depth: {}}
    for i, value in enumerate(bases):
        stacked[depth][i, 0] = basis = _block(value, f"bases[{i}]")
        _check_shape(basis, (sizes[i], basis.shape[1]), f"bases[{i}]", "one row for each index")
    ranks = {depth: np.array([basis.shape[1] for basis in stacked[depth].values()])}
    for level in range(depth, 0, -1):
        stacked[level - 1] = parents = {}
        for parent in range(1 << level - 1):
            keys = (level, 2 * parent), (level, 2 * parent + 1)
            rank = next((transfers[key].shape[1] for key in keys if key in transfers), 0)
            for key in keys:
                shape, name = (ranks[level][key[1]], rank), f"transfers{list(key)}"
                if key not in transfers and all(shape):
                    raise ValueError(f"{name} is missing, though its sibling has one; add it")
                block = transfers.setdefault(key, np.empty(shape))
                _check_shape(block, shape, name, "its cluster's rank by its parent's")
            parents[parent, 0] = np.vstack([transfers[key] for key in keys])
        ranks[level - 1] = np.array([basis.shape[1] for basis in parents.values()])
    return ranks, stacked


def _upper(
    blocks: Keyed, name: str, sizes: Mapping[Any, Array], reason: str, symmetric: bool
) -> Keyed:
    """The blocks with i ≤ j, from either triangle or both; if not `symmetric`, from both, as two
    sides. `sizes` go by the key's other parts."""
    upper = {}
    for key, block in blocks.items():
        *level, i, j = key
        size = sizes[tuple(level)]
        _check_shape(block, (size[i], size[j]), f"{name}{list(key)}", reason)
    for (*level, i, j), block in blocks.items():
        mirror = blocks.get((*level, j, i))
        if not symmetric:
            if mirror is None:
                raise ValueError(
                    f"{name}{[*level, j, i]} is missing; a nonsymmetric matrix needs both "
                    "triangles, so add it, even if it is zero"
                )
            if i <= j:
                upper[*level, i, j] = np.hstack([block, mirror.T])
        elif mirror is None:
            upper[*level, min(i, j), max(i, j)] = block if i < j else block.T
        elif i <= j:
            difference = np.abs(block - mirror.T).max(initial=0)
            if difference > MOST_ASYMMETRY * np.abs(block).max(initial=0):
                raise ValueError(
                    f"{name}{[*level, i, j]} differs by {difference:.3g} from the transpose of "
                    f"{name}{[*level, j, i]}; pass `symmetric=False` if that is meant"
                )
            upper[*level, i, j] = block / 2 + mirror.T / 2 if difference else block
    return upper


def _ids(blocks: Keyed) -> Array:
    """The ids of these blocks, and then those of their transposes."""
    i, j = np.array(list(blocks), np.int64).reshape(-1, 2).T
    return np.concatenate([block_ids(i, j), block_ids(j, i)])


def _check_reached(blocks: Keyed, reached: Array, name: str, level: list[int]) -> None:
    covered = ~np.isin(_ids(blocks)[: len(blocks)], reached)
    if covered.any():
        raise ValueError(
            f"{name}{[*level, *list(blocks)[covered.argmax()]]} or its transpose lies inside a "
            "coupling of the same clusters or their ancestors; give each part of the matrix once"
        )


def _partition(tree: Tree, couplings: dict[int, Keyed], dense: Keyed, sides: int) -> Partition:
    """Split pairs until they have a coupling, or are leaves."""
    near, far = [], []
    i = j = np.zeros(1, np.int64)
    for level in range(tree.depth + 1):
        if level:
            i, j = child_pairs(i, j)
        _check_reached(couplings[level], block_ids(i, j), "couplings", [level])
        is_far = np.isin(block_ids(i, j), _ids(couplings[level]))
        far.append(Lists.from_pairs(1 << level, i[is_far], j[is_far]))
        i, j = i[~is_far], j[~is_far]
        near.append(Lists.from_pairs(1 << level, i, j))
    _check_reached(dense, block_ids(i, j), "dense", [])
    sizes = tree.sizes(tree.depth)
    absent = ~np.isin(block_ids(i, j), _ids(dense)) & (i <= j)
    for a, b in zip(i[absent].tolist(), j[absent].tolist(), strict=True):
        if sizes[a] and sizes[b]:
            raise ValueError(
                f"dense[{a}, {b}] is missing, and no coupling of these leaves or their ancestors "
                "covers it; add one or the other, even if it is zero"
            )
        dense[a, b] = np.empty((sizes[a], sides * sizes[b]))
    return Partition(tree, tuple(near), tuple(far))


def check_layout(
    leaves: Any, bases: Any, transfers: Any, couplings: Any, dense: Any, symmetric: bool
) -> Layout:
    tree = _tree(leaves)
    depth = tree.depth
    transfers = _keyed(transfers, "transfers", ("level", "i"), depth)
    ranks, stacked = _nested_bases(tree, bases, transfers)
    far = _keyed(couplings, "couplings", ("level", "i", "j"), depth)
    for level, i, j in far:
        if i == j:
            raise ValueError(
                f"couplings{[level, i, j]} is on the diagonal; give diagonal blocks in `dense`"
            )
    by_level: dict[int, Keyed] = {level: {} for level in ranks}
    reason = "the ranks that the bases and transfers give its clusters"
    sizes = {(level,): each for level, each in ranks.items()}
    for (level, i, j), block in _upper(far, "couplings", sizes, reason, symmetric).items():
        by_level[level][i, j] = block
    near = _keyed(dense, "dense", ("i", "j"), depth)
    near = _upper(near, "dense", {(): tree.sizes(depth)}, "the sizes of its leaves", symmetric)
    layout = Layout(_partition(tree, by_level, near, 2 - symmetric), ranks, stacked, by_level, near)
    return _with_real_bases(layout) if _any_complex(stacked.values()) else layout
