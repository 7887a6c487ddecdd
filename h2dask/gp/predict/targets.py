"""What is predicted: the field at points, or its mean over the block around each."""

import itertools
import math
from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import leggauss

from h2dask._batch.blocks import Array
from h2dask._entries.source import KernelFunction, KernelSource
from h2dask._policy import kriging
from h2dask.kernels import Kernel
from h2dask.kernels._terms import is_numbered

_ORDERS = (2, 3, 4, 6, 8, 11, 16, 22, 32)  # nodes along each side of a block


class Targets(NamedTuple):
    """Each of m targets is a weighted sum of the field at q nodes. For points, q is 1."""

    nodes: Array  # (q, m, d)
    weights: Array  # (q,)
    H: Array  # (m, p): the trend's functions

    @classmethod
    def at(cls, points: Array, H: Array) -> "Targets":
        return cls(points[None], np.ones(1), H)

    @property
    def centers(self) -> Array:
        return self.nodes[0] if len(self.weights) == 1 else self.nodes.mean(axis=0)

    def take(self, rows: Array | slice) -> "Targets":
        return Targets(self.nodes[:, rows], self.weights, self.H[rows])

    def summed(self, function: Callable[[Array], Array]) -> Array:
        """The weighted sum of a function of points, which is called once for each node."""
        if len(self.weights) == 1:
            return function(self.nodes[0])
        return reduce(np.add, map(np.multiply, self.weights, map(function, self.nodes)))

    def prior_variance(self, kernel: KernelFunction) -> Array:
        """Each target's variance before any observation."""
        q, m, _ = self.nodes.shape
        kinds, chosen = np.arange(m), np.arange(m)
        if isinstance(kernel, Kernel):  # which gives the same for blocks of one shape
            sizes = np.linalg.norm(self.nodes[-1] - self.nodes[0], axis=1)
            keys = np.rint(1e4 * sizes / (sizes.max() or 1))
            keys += 1e5 * self.nodes[0, :, -1] * is_numbered(kernel._terms())
            _, chosen, kinds = np.unique(keys, return_index=True, return_inverse=True)
        variances = []
        for some in np.array_split(chosen, -(-len(chosen) // max(128 // q, 1))):
            rows, points = np.arange(q * len(some)), np.concatenate(self.nodes[:, some])
            block = KernelSource(rows, points, kernel).by_python(rows, rows)
            within = block.reshape(q, len(some), q, len(some)).diagonal(0, 1, 3)
            variances.append(np.einsum("p,q,pqm->m", self.weights, self.weights, within))
        return np.concatenate(variances)[kinds]


def _gauss_rule(sizes: Array, order: int) -> tuple[Array, Array]:
    """Offsets from a block's center, and their weights."""
    rules = [leggauss(order if size else 1) for size in sizes]
    nodes = np.array([*itertools.product(*(rule[0] for rule in rules))]) * sizes / 2
    weights = np.prod([*itertools.product(*(rule[1] for rule in rules))], axis=1)
    return nodes, weights / weights.sum()


def block_rule(
    sizes: Array, kernel: Callable[[Array], Array], nugget: float, sites: float, most: int
) -> tuple[Array, Array]:
    """The smallest Gauss rule that gives a block's mean well enough, within `most` nodes.

    `kernel` gives the covariance among offsets from the center, and a block holds so many `sites`.
    A rule's error is judged against the variance that they could leave of the block's mean.
    """
    axes = np.count_nonzero(sizes)
    orders = [order for order in _ORDERS if order**axes <= most] or [2]
    for order in orders[:-1]:
        (own, weights), (finer, others) = (_gauss_rule(sizes, k) for k in (order, order + 3))
        block, both = kernel(np.vstack([own, finer])), np.append(weights, -others)
        within = block.diagonal().mean() - others @ block[len(own) :, len(own) :] @ others
        if both @ block @ both <= kriging.BLOCK_ERROR * (within + nugget) / (1 + sites):
            return own, weights
    return _gauss_rule(sizes, orders[-1])


def sites_per_block(sizes: Array, coordinates: Array) -> float:
    """How many of the sites a block would hold, if they were spread evenly."""
    extents = np.maximum(np.ptp(coordinates, axis=0), sizes)
    return len(coordinates) * math.prod(sizes[sizes > 0] / extents[sizes > 0])
