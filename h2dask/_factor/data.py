"""What a factorization is made of."""

import cmath
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from h2dask._batch.blocks import Array
from h2dask._profile.records import LevelFacts
from h2dask._runtime.devices import CPU
from h2dask._runtime.field import Field
from h2dask._structure.schedule import Schedule
from h2dask._structure.tree import Tree

FACTOR_PARTS = ("layouts", "transforms", "panels")


@dataclass(frozen=True, eq=False)
class FactorLevel:
    """One level's record. The pieces of `field` are runs of clusters, with these parts:

    transforms  U_i = [Q_S, Q_R L⁻ᵀ], square.
    panels      P_i = L⁻¹ D_R,*.
    layouts     Integers that say which columns of P_i belong to which cluster; see `layout`.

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
    sides: int = 1  # as in `H2Data`, like the next
    scaling: Array | None = None
    device: str = CPU
    gain: float | None = None  # ‖x‖ / ‖b‖ for a random b; 0 if it had a `tol`, None if unknown

    @property
    def is_real_symmetric(self) -> bool:
        return self.sides == 1 and self.dtype.kind != "c"

    @property
    def fields(self) -> list[Field]:
        return [level.field for level in self.levels]

    @property
    def blocks(self) -> list[Field]:
        return self.fields

    @property
    def nbytes(self) -> int:
        return sum(field.nbytes for field in self.fields)

    @cached_property
    def facts(self) -> dict[int, LevelFacts]:
        """Each level's facts for a solve's profile, with the skeletons' sizes as ranks."""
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

    @property
    def negative_pivots(self) -> int:
        return self.tree.size - sum(level.positive for level in self.levels)

    def slogdet(self) -> tuple[float | complex, float]:
        phase = math.fsum(level.det_phase for level in self.levels) + self.negative_pivots % 2 / 2
        sign = cmath.rect(1, math.tau * phase)
        value = math.fsum(level.log_abs_det for level in self.levels)
        value -= 0.0 if self.scaling is None else float(np.log(self.scaling).sum())
        return sign if self.dtype.kind == "c" else math.copysign(1, sign.real), value

    def table(self) -> str:
        """A line for each level."""
        lines = ["level  clusters  colors   unknowns  skeletons  max skeleton        MB"]
        for level in self.levels:
            schedule, skeletons = level.schedule, level.skeleton_sizes
            lines.append(
                f"{schedule.level:5}{schedule.count:10}{schedule.color_count:8}"
                f"{level.sizes.sum():11}{skeletons.sum():11}{skeletons.max():14}"
                f"{level.field.nbytes / 1e6:10.1f}"
            )
        return "\n".join(lines)
