"""All that a build derives from the points alone, and so can share between kernels."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from h2dask._batch.blocks import Array
from h2dask._structure.farfield import FarField, split_far_field
from h2dask._structure.partition import Partition, dual_traversal
from h2dask._structure.tree import Boxes, Tree, kd_tree


@dataclass(frozen=True, eq=False)
class Geometry:
    """`boxes` bound the points after their axes were multiplied by `axis_scales`."""

    points: Array  # in the tree's order, unscaled
    axis_scales: Array
    boxes: list[Boxes]
    partition: Partition

    @classmethod
    def of(
        cls, points: Array, leaf_size: int, eta: float, axis_scales: Array | None = None
    ) -> "Geometry":
        scales = np.ones(points.shape[1]) if axis_scales is None else axis_scales
        tree, boxes = kd_tree(points if (scales == 1).all() else points * scales, leaf_size)
        return cls(points.take(tree.order, 0), scales, boxes, dual_traversal(tree, boxes, eta))

    @property
    def tree(self) -> Tree:
        return self.partition.tree

    @cached_property
    def far_field(self) -> FarField:
        return split_far_field(self.partition, self.boxes)
