"""What an H² matrix is made of."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from h2dask._batch.blocks import Array
from h2dask._entries.source import Source
from h2dask._entries.task_points import TaskPoints, task_points
from h2dask._policy.thresholds import ALIKE_ROWS, UNITS_MARGIN, Scales
from h2dask._policy.thresholds import Noise as Noise
from h2dask._profile.records import LevelFacts
from h2dask._runtime.devices import CPU
from h2dask._runtime.field import Field
from h2dask._runtime.graph import Graph
from h2dask._structure.partition import Partition
from h2dask._vectors.columns import in_order_of, norms
from h2dask._vectors.partitioned import fetched, is_uniform


class ExactOperator(NamedTuple):
    """The matrix that was approximated: `source` plus diag(`nugget`), in the tree's order."""

    source: Source
    nugget: Array
    coordinates: Array | None = None  # as the tree saw them, to build it again
    suspects: Array = np.zeros(0, np.int64)  # the rows that seemed worst, for every check


@dataclass(frozen=True, eq=False)
class H2Data:
    """A = near + Σ_levels U S Uᵀ in the tree's order. A field's pieces are runs of clusters, and
    have the part "blocks".

    near       D_ij for near leaves i ≤ j.
    bases      For each of `partition.basis_levels`, block (i, 0) has orthonormal columns. It is
               U_i at a leaf, and above that the children's transfer matrices [E_2i; E_2i+1].
    couplings  For the same levels, S_ij for far clusters i < j.

    A matrix that evaluates on demand has neither `near` nor `couplings`. Its `source` is a field of
    one piece that holds `exact.source`, and its bases also have "skeletons" s and "weights" R, with
    S_ij = R_i A[s_i, s_j] R_jᵀ. If the points are spread over the workers, there is no such field,
    and the bases have "sites"; see `_entries.task_points`.

    A nonsymmetric matrix has two `sides`: each of these blocks has that of Aᵀ beside it. Rows and
    columns share the bases, which are real in value even if their type is complex. With a
    `scaling` (l, r), in the caller's order, all this describes diag(l) A diag(r).
    """

    partition: Partition
    dtype: np.dtype
    near: Field | None
    bases: Mapping[int, Field]
    couplings: Mapping[int, Field]
    ranks: Mapping[int, Array]
    scales: Scales
    threshold: float  # at which it was truncated, or the error that was measured if that is more
    exact: ExactOperator | None = None
    singular: str | None = None  # why it cannot be factored, if the build could tell
    has_strengths: bool = False  # as a part of the bases; see `algebra.graph`
    source: Field | None = None
    sides: int = 1
    scaling: Array | None = None
    device: str = CPU  # where its blocks are, and its products run
    asked: float = 0.0  # the threshold that it was built at, if its measured error has replaced it

    def with_error(self, error: float) -> "H2Data":
        return replace(self, threshold=error, asked=self.threshold)

    @property
    def on_demand(self) -> bool:
        return self.near is None

    @property
    def mean_ranks(self) -> dict[int, float]:
        return {level: float(ranks.mean()) for level, ranks in self.ranks.items()}

    @property
    def basis_parts(self) -> tuple[str, ...]:
        return basis_parts(self.has_strengths, self.on_demand)

    @property
    def nugget(self) -> Array:
        assert self.exact is not None
        return self.exact.nugget

    @cached_property
    def callers_nugget(self) -> Array:
        """The nugget as a column in the caller's order, or as one number if it is the same
        everywhere."""
        if is_uniform(self.nugget):
            return self.nugget[:1, None].astype(self.dtype)
        return fetched(self.nugget).astype(self.dtype)[
            np.argsort(fetched(self.partition.tree.order)), None
        ]

    def source_in(self, graph: Graph) -> TaskPoints:
        """How tasks get the source. On a cluster it stays there between graphs."""
        assert self.exact is not None
        whole = self.source and graph.whole(self.source.pieces[0])
        return task_points(graph, self.exact.source, whole)

    @property
    def blocks(self) -> list[Field]:
        near = [] if self.near is None else [self.near]
        return [*near, *self.bases.values(), *self.couplings.values()]

    @property
    def fields(self) -> list[Field]:
        table = getattr(self.exact and self.exact.source, "table", None)
        source = self.source if table is None else table.value
        return self.blocks if source is None else [*self.blocks, source]

    @property
    def nbytes(self) -> int:
        return sum(field.nbytes for field in self.blocks)

    def with_fields(self, change: Callable[[Field], Field]) -> "H2Data":
        return replace(
            self,
            near=self.near and change(self.near),
            bases={level: change(field) for level, field in self.bases.items()},
            couplings={level: change(field) for level, field in self.couplings.items()},
            source=self.source and change(self.source),
        )

    def facts(self) -> dict[int, LevelFacts]:
        return level_facts(self.partition, self.ranks)


def judged_scaling(scaling: Array | None, has_units: bool) -> Array | None:
    """The scaling of diag(u) A, the matrix whose residuals count. A random b makes no sense for
    rows in very different units, so there u brings the small ones near to the largest."""
    if scaling is None or not has_units or _is_alike(scaling[0]):
        return scaling
    return np.array([np.minimum(scaling[0], UNITS_MARGIN * scaling[0].min()), scaling[1]])


def _is_alike(factors: Array) -> bool:
    return bool(factors.max() <= ALIKE_ROWS * factors.min())


def imbalance(scaling: Array | None, has_units: bool) -> float:
    """By how much a solve's relative residual grows from the scaled matrix to the judged one: in
    the norm, or in half of its worst row. A transposed solve counts too, unless its rows are in
    very different units."""
    if (scaling := judged_scaling(scaling, has_units)) is None:
        return 1.0
    sides = scaling[:1] if has_units and not _is_alike(scaling[1]) else scaling
    magnified = np.maximum(np.sqrt((sides**-2.0).mean(1)), 0.5 / sides.min(1))
    return float((np.sqrt((sides**2).mean(1)) * magnified).max())


def scaled_norms(scaling: Array | None, x: Array) -> Array:
    """For each column, how far an error of norm 1 in the scaled matrix moves its product."""
    if scaling is None:
        return norms(x)
    return norms(x / in_order_of(x, scaling[1, :, None])) * float(
        np.sqrt((scaling[0] ** -2.0).mean())
    )


def basis_parts(has_strengths: bool, on_demand: bool) -> tuple[str, ...]:
    parts = ("blocks", "strengths") if has_strengths else ("blocks",)
    return (*parts, "skeletons", "weights") if on_demand else parts


def source_field(graph: Graph, source: Source) -> Field | None:
    """The whole source for an `H2Data`, unless its points are spread over the workers."""
    if getattr(source, "table", None) is not None:
        return None
    return Field(np.zeros(1, np.int32), (graph.given(fetched(source)),))


def level_facts(partition: Partition, ranks: Mapping[int, Array]) -> dict[int, LevelFacts]:
    return {
        level: LevelFacts(
            1 << level,
            partition.sparsity_constant(level),
            int(partition.colors[level].max()) + 1,
            int(ranks[level].max()) if level in ranks else 0,
        )
        for level in range(partition.tree.depth + 1)
    }
