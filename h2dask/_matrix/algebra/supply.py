"""How a task gets the blocks of a matrix that is yet to be compressed."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from h2dask._batch.blocks import Array, Batches, native
from h2dask._batch.workspace import Workspace

Pairs = tuple[Array, Array]


def native_pairs(pairs: Pairs) -> Pairs:
    """The pairs as compiled code expects them."""
    return native(pairs[0], np.int64), native(pairs[1], np.int64)


class BasisSupply(Protocol):
    def bases(self, workspace: Workspace, level: int, clusters: Array) -> Batches:
        """Blocks (i, 0): the basis of a leaf, or the children's stacked transfer matrices."""


class CouplingSupply(Protocol):
    def couplings(
        self, workspace: Workspace, level: int, pairs: Pairs
    ) -> Iterator[tuple[Pairs, Batches]]:
        """Runs of the pairs, each with its blocks (i, j) or (j, i). They last until the next."""


@dataclass(frozen=True)
class Stored:
    """Blocks that exist already."""

    batches: Batches

    def bases(self, workspace: Workspace, level: int, clusters: Array) -> Batches:
        return self.batches

    def couplings(
        self, workspace: Workspace, level: int, pairs: Pairs
    ) -> Iterator[tuple[Pairs, Batches]]:
        yield pairs, self.batches
