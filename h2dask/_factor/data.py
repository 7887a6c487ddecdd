"""What a factorization is made of."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from h2dask._batch.blocks import Array
from h2dask._pickles import WithFormerNames
from h2dask._runtime.field import Field
from h2dask._runtime.records import LevelFacts, Run
from h2dask._structure.schedule import Schedule
from h2dask._structure.tree import Tree

FACTOR_PARTS = ("layouts", "transforms", "panels")


@dataclass(frozen=True, eq=False)
class FactorLevel(WithFormerNames):
    """One level's record. The pieces of `field` are runs of clusters, with these parts:

    transforms  U_i = [Q_S, Q_R L⁻ᵀ], square.
    panels      P_i = L⁻¹ D_R,*.
    layouts     Integers that say which columns of P_i belong to which cluster; see `panel`.

    A nonsymmetric matrix has two of each transform and panel, side by side.
    """

    schedule: Schedule
    field: Field
    sizes: Array
    skeleton_sizes: Array
    positive: int  # pivots
    log_abs_det: float
    det_phase: float = 0.0  # the phase of its share of the determinant, beyond the signs in J


@dataclass(frozen=True, eq=False)
class FactorData:
    """A ≈ G J Gᵀ, as levels from the leaves up to the root."""

    tree: Tree
    dtype: np.dtype
    levels: tuple[FactorLevel, ...]
    threshold: float
    runs: tuple[Run, ...] = ()
    sides: int = 1  # as in `H2Data`, like the next
    scaling: Array | None = None

    @property
    def is_real_symmetric(self) -> bool:
        return self.sides == 1 and self.dtype.kind != "c"

    @property
    def fields(self) -> list[Field]:
        return [level.field for level in self.levels]

    @property
    def nbytes(self) -> int:
        return sum(field.nbytes for field in self.fields)

    @cached_property
    def facts(self) -> dict[int, LevelFacts]:
        """For a solve's profile. Its ranks are the skeletons' sizes."""
        return {
            x.schedule.level: LevelFacts(
                x.schedule.count,
                int(x.schedule.near.lengths.max()),
                x.schedule.color_count,
                int(x.skeleton_sizes.max()),
            )
            for x in self.levels
        }

    def with_fields(self, change: Callable[[Field], Field]) -> "FactorData":
        return replace(self, levels=tuple(replace(x, field=change(x.field)) for x in self.levels))
