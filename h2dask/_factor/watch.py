"""A factorization's forecast of its own memory, revised as each level's skeletons come in."""

import math
from typing import NamedTuple

import numpy as np

from h2dask._batch.blocks import Batches
from h2dask._matrix.data import H2Data
from h2dask._matrix.memory import DOUBT, Budget, check_tasks_fit, free_memory
from h2dask._policy.costs import CostModel, Ranks, revised
from h2dask._runtime.engine import Engine

# A running task's scratch and unfinished output. 64 threads took 1/50 of the peak each, in 3D.
_SHARE_PER_THREAD, _MOST_PER_THREAD = 1 / 40, 256e6


def _ranks_at(matrix: H2Data, threshold: float) -> dict[int, float]:
    """Ranks go about as the square of the digits that are kept."""
    norm, least = matrix.scales.norm, np.finfo(float).eps * matrix.scales.norm or 1.0
    kept, had = (math.log(max(norm / max(x, least), 2)) for x in (threshold, matrix.threshold))
    return {level: k * min(kept / had, 1) ** 2 for level, k in matrix.mean_ranks.items()}


class Watch(NamedTuple):
    costs: CostModel
    skeletons: Ranks  # as they are expected
    itemsize: int
    budget: Budget

    @classmethod
    def of(cls, matrix: H2Data, threshold: float, dtype: np.dtype, engine: Engine) -> "Watch":
        costs = matrix.partition.costs(matrix.sides)
        budget = Budget("the factorization", free_memory(engine))
        return cls(costs, costs.skeletons(_ranks_at(matrix, threshold)), dtype.itemsize, budget)

    @property
    def nbytes(self) -> float:
        return self.costs.factor_peak(self.skeletons) * self.itemsize

    @property
    def is_needed(self) -> bool:
        """Revising makes each level wait for the last, so a job with room to spare goes without."""
        return 5 * self.nbytes > self.budget.free

    def affordable(self, engine: Engine) -> Engine:
        """The engine with no more threads than the memory that is left over can serve."""
        per_thread = min(_SHARE_PER_THREAD * self.nbytes, _MOST_PER_THREAD)
        return engine.within(self.budget.free - DOUBT * self.nbytes, per_thread)

    def check(self, engine: Engine) -> None:
        self.budget.check(self.nbytes)
        check_tasks_fit(self.nbytes, engine, self.costs.task_peak(self.skeletons) * self.itemsize)

    def judge(self, level: int, sizes: Batches) -> None:
        found = sum(int(batch.data.sum()) for batch in sizes) / (1 << level)
        skeletons = revised(self.skeletons, level, found)
        self.budget.check(self.costs.factor_peak(skeletons, level - 1) * self.itemsize, 1.15)
