"""The cluster tree: a complete binary tree whose clusters are runs of the reordered points.

Whatever is summed over points is summed in each subdomain first, and each subdomain is split from
the caller's order of its points. So no bit depends on where the points lie.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from h2dask._batch.blocks import Array, native
from h2dask._native.jit import compiled
from h2dask._policy.tuning import tuning

_CHUNK = 1 << 12  # pairs


def subdomain_level(n: int) -> int:
    return ((n - 1) // tuning().subdomain_points).bit_length()


def subdomain_bounds(n: int) -> Array:
    """Where each subdomain starts, with n at the end."""
    level = subdomain_level(n)
    return np.arange((1 << level) + 1) * n >> level


def clusters_within(span: slice, count: int, n: int) -> tuple[int, Array]:
    """Of `count` even clusters, the number of the first in the subdomain at `span`, and where
    those in it start within it, with its length at the end."""
    first, stop = (((end + 1) * count - 1) // n for end in (span.start, span.stop))
    return first, np.arange(first, stop + 1) * n // count - span.start


def strides(n: int) -> Array:
    """The powers of 3 whose multiples represent distant points, down to a subdomain's worth. Those
    of 2 would fall on the same corner of each cluster."""
    return 3 ** np.arange(len(np.base_repr(max(n // tuning().subdomain_points, 1), 3)))


@dataclass(frozen=True, eq=False)
class Tree:
    """Level 0 is the root. Cluster i of a level has the children 2i and 2i + 1."""

    order: Array  # the caller's index of the point at each position
    leaf_offsets: Array

    @classmethod
    def even(cls, order: Array, depth: int) -> "Tree":
        """The tree in which cluster i of a level starts at `i * n >> level`."""
        return cls(order, np.arange((1 << depth) + 1) * len(order) >> depth)

    @property
    def size(self) -> int:
        return len(self.order)

    @property
    def depth(self) -> int:
        return (len(self.leaf_offsets) - 1).bit_length() - 1

    def offsets(self, level: int) -> Array:
        """Where each cluster of a level starts, with n at the end."""
        return self.leaf_offsets[:: 1 << (self.depth - level)]

    def sizes(self, level: int) -> Array:
        return np.diff(self.offsets(level))


@dataclass(frozen=True, eq=False)
class Boxes:
    """The tight bounding boxes of one level's clusters."""

    low: Array
    high: Array

    @classmethod
    def around(cls, coordinates: Array, starts: Array) -> "Boxes":
        """Of the runs of points that begin at `starts`."""
        return cls(*(side.reduceat(coordinates, starts) for side in (np.minimum, np.maximum)))

    @property
    def diameters(self) -> Array:
        return _lengths(self.high - self.low)

    def center_distances(self, i: Array, j: Array) -> Array:
        centers = self.low + (self.high - self.low) / 2
        return _in_chunks(lambda i, j: _lengths(centers.take(i, 0) - centers.take(j, 0)), i, j)

    def gaps(self, i: Array, j: Array) -> Array:
        return _in_chunks(self._gaps, i, j)

    def _gaps(self, i: Array, j: Array) -> Array:
        low, high = self.low, self.high
        apart = np.maximum(low.take(i, 0) - high.take(j, 0), low.take(j, 0) - high.take(i, 0))
        return _lengths(np.maximum(apart, 0))

    def parents(self) -> "Boxes":
        low, high = self.low, self.high
        return Boxes(np.minimum(low[::2], low[1::2]), np.maximum(high[::2], high[1::2]))


def _in_chunks(measure: Callable[[Array, Array], Array], i: Array, j: Array) -> Array:
    """A number for each pair, with temporaries that stay in cache."""
    out = np.empty(len(i))
    for first in range(0, len(i), _CHUNK):
        some = slice(first, first + _CHUNK)
        out[some] = measure(i[some], j[some])
    return out


def _lengths(vectors: Array) -> Array:
    return np.sqrt(np.einsum("ij,ij->i", vectors, vectors))


@compiled
def _halve(coordinates: Array, order: Array, offsets: Array, first: int) -> None:
    """Split a run of clusters from number `first` on, in place, each along its longest side.
    `offsets` are the children's."""
    for cluster in range(len(offsets) // 2):
        left, middle = offsets[2 * cluster], offsets[2 * cluster + 1]
        right = offsets[2 * cluster + 2] - 1
        axis, longest = 0, -1.0
        for a in range(len(coordinates)):
            low = high = coordinates[a, left]
            for p in range(left, right + 1):
                low, high = min(low, coordinates[a, p]), max(high, coordinates[a, p])
            if high - low > longest * (1 + 1e-9):  # rounding must not break a grid's ties
                axis, longest = a, high - low
        x, seed = coordinates[axis], first + cluster + 1
        while left < right:  # quickselect, by coordinate and then by index
            seed = seed * 48271 % 2147483647
            chosen = left + seed % (right - left + 1)
            pivot, index, p, q = x[chosen], order[chosen], left, right
            while p <= q:
                while x[p] < pivot or (x[p] == pivot and order[p] < index):
                    p += 1
                while x[q] > pivot or (x[q] == pivot and order[q] > index):
                    q -= 1
                if p <= q:
                    order[p], order[q] = order[q], order[p]
                    for a in range(len(coordinates)):
                        coordinates[a, p], coordinates[a, q] = coordinates[a, q], coordinates[a, p]
                    p, q = p + 1, q - 1
            if middle >= p:
                left = p
            elif middle <= q:
                right = q
            else:
                break


def _sort(coordinates: Array, order: Array) -> None:
    """Bring some points into the caller's order, in place."""
    bits = len(order).bit_length()
    keys = np.sort(order << bits | np.arange(len(order)))  # several times as fast as `argsort`
    order[:], coordinates[:] = keys >> bits, coordinates.take(keys & (1 << bits) - 1, 1)


class Cluster(NamedTuple):
    """The points of one cluster, while the tree is being made."""

    level: int
    number: int
    order: Array
    coordinates: Array  # a row for each axis
    subdomains: int  # their level, or the leaves' if those are larger

    @classmethod
    def root(cls, points: Array, depth: int) -> "Cluster":
        return cls(0, 0, np.arange(n := len(points)), points.T, min(subdomain_level(n), depth))

    def _offsets(self, level: int, n: int) -> Array:
        """Where its descendants on a level start among its own points, in a tree of n."""
        count = 1 << level - self.level
        offsets = (self.number * count + np.arange(count + 1)) * n >> level
        return offsets - offsets[0]

    def split_to(self, depth: int, n: int) -> "Cluster":
        """A copy in which the points of each descendant down to that level lie together."""
        order, coordinates = self.order.copy(), np.array(self.coordinates, np.float64, order="C")
        for level in range(self.level + 1, depth + 1):
            first = self.number << level - 1 - self.level
            _halve(coordinates, order, offsets := self._offsets(level, n), first)
            for start, stop in pairwise(offsets) if level == self.subdomains else ():
                _sort(coordinates[:, start:stop], order[start:stop])
        return self._replace(order=order, coordinates=coordinates)

    def child(self, side: int, n: int) -> "Cluster":
        """The left or right half of a cluster that has been split."""
        own = slice(*self._offsets(self.level + 1, n)[side : side + 2])
        number, coordinates = 2 * self.number + side, self.coordinates[:, own]
        return Cluster(self.level + 1, number, self.order[own], coordinates, self.subdomains)

    def subtree(self, depth: int, n: int) -> tuple[Array, Boxes]:
        """The order of its points in a tree of this depth, and the boxes of its leaves."""
        split = self.split_to(depth, n)
        return split.order, Boxes.around(split.coordinates.T, self._offsets(depth, n)[:-1])


def in_metric(points: Array, metric: Array | None) -> Array:
    """The points as the tree sees them. They are the same array if the metric changes nothing."""
    if metric is None or np.array_equal(metric, np.eye(len(metric))):
        return points
    return np.einsum("ij,jk->ik", native(points), metric)  # BLAS's threads could change bits


def tree_depth(n: int, leaf_size: int) -> int:
    """The least depth at which no leaf is larger than `leaf_size`, unless one would be empty."""
    return min(((n - 1) // leaf_size).bit_length(), n.bit_length() - 1)


def all_levels(leaves: Sequence[Boxes]) -> list[Boxes]:
    """Each level's boxes, from the leaves' boxes in all subtrees of one level."""
    corners = zip(*((each.low, each.high) for each in leaves), strict=True)
    boxes = [Boxes(*(native(np.concatenate(c)) for c in corners))]
    while len(boxes[0].low) > 1:
        boxes.insert(0, boxes[0].parents())
    return boxes


def kd_tree(points: Array, leaf_size: int) -> tuple[Tree, list[Boxes]]:
    """The tree that halves the point count along the longest side, and each level's boxes.

    O(n log n), with a small constant.
    """
    depth = tree_depth(len(points), leaf_size)
    order, leaves = Cluster.root(points, depth).subtree(depth, len(points))
    return Tree.even(order, depth), all_levels([leaves])
