"""All that a build derives from the points alone, and so can share between kernels."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from h2dask._batch.blocks import Array
from h2dask._build.tree import tree_on
from h2dask._runtime.beside import beside_data
from h2dask._runtime.engine import Engine
from h2dask._runtime.replicas import replicate
from h2dask._structure.farfield import FarField, split_far_field
from h2dask._structure.partition import Partition, dual_traversal
from h2dask._structure.tree import Boxes, Tree


@beside_data
def in_metric(points: Array, metric: Array | None) -> Array:
    """The points as the tree sees them. They are the same array if the metric changes nothing."""
    if metric is None or np.array_equal(metric, np.eye(len(metric))):
        return points
    return np.einsum("ij,jk->ik", points, metric)  # BLAS's threads could change bits


@dataclass(frozen=True, eq=False)
class Geometry:
    points: Array  # in the tree's order
    coordinates: Array  # the same in the kernel's own metric, which `boxes` bound
    boxes: list[Boxes]
    partition: Partition
    # Sorted positions of points that a check has found unlike the rest.
    landmarks: Array = field(default_factory=lambda: np.zeros(0, np.int64))

    @classmethod
    def of(
        cls,
        points: Array,
        leaf_size: int,
        eta: float | None,
        metric: Array | None = None,
        correction: csr_array | None = None,
        engine: Engine | None = None,
    ) -> "Geometry":
        """The entries of `correction`, in the caller's order, all come to lie in near blocks."""
        coordinates = in_metric(points, metric)
        tree, boxes = tree_on(engine, coordinates, leaf_size)
        plain, points = coordinates is points, _reordered(points, tree.order)
        coordinates = points if plain else _reordered(coordinates, tree.order)
        if engine is not None:  # they travel while the lists are made
            replicate([points, coordinates, tree.order], engine.workers)
        joined = None if correction is None else correction[tree.order][:, tree.order].nonzero()
        return cls(points, coordinates, boxes, dual_traversal(tree, boxes, eta, joined))

    @classmethod
    @beside_data
    def around(cls, partition: Partition, coordinates: Array) -> "Geometry":
        """The geometry of a partition that exists, from coordinates in its tree's order."""
        starts = partition.tree.leaf_offsets[:-1]
        boxes = [Boxes(*(side.reduceat(coordinates, starts) for side in (np.minimum, np.maximum)))]
        while len(boxes[0].low) > 1:
            boxes.insert(0, boxes[0].parents())
        return cls(coordinates, coordinates, boxes, partition)

    def with_eta(self, eta: float) -> "Geometry":
        return replace(self, partition=dual_traversal(self.tree, self.boxes, eta))

    def with_larger_leaves(self) -> "Geometry":
        """The same tree without its last level."""
        whole, tree = (
            self.partition,
            replace(self.tree, leaf_offsets=self.tree.leaf_offsets[::2].copy()),
        )
        partition = Partition(tree, whole.near[:-1], whole.far[:-1])
        return replace(self, boxes=self.boxes[:-1], partition=partition)

    @property
    def tree(self) -> Tree:
        return self.partition.tree

    @cached_property
    def far_field(self) -> FarField:
        return split_far_field(self.partition, self.boxes)


@beside_data
def _reordered(points: Array, order: Array) -> Array:
    return points.take(order, 0)
