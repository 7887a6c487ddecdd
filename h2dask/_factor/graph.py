"""Algorithm 1, as one graph: for each level, a stage for each color, and then the merge.

A task depends on nearby shards only, so there is no barrier between colors or levels.
O(n) for bounded ranks and sparsity constants.
"""

from h2dask._factor.context import Factoring, PeakForecast
from h2dask._factor.data import FactorData
from h2dask._factor.divided_stages import level_of
from h2dask._matrix.data import H2Data
from h2dask._native.process import young_collections_only
from h2dask._policy.plans import FactorPlan
from h2dask._profile.calls import remark
from h2dask._runtime.engine import Engine
from h2dask._runtime.graph import Graph
from h2dask._runtime.memory import freeing_on_failure
from h2dask._structure.schedule import patterns_of


@freeing_on_failure
@young_collections_only
def factor(matrix: H2Data, plan: FactorPlan, engine: Engine) -> FactorData:
    remark(f"a factor at the threshold {plan.threshold:.1e}, in {plan.dtype}")
    peak = PeakForecast.of(matrix, plan.threshold, plan.dtype, engine)
    levels = patterns_of(matrix.partition)
    with Graph("factor", peak.affordable(engine)) as graph:
        factoring = Factoring(graph, matrix, plan, peak)
        blocks = factoring.inadmissible(levels[0][0])  # D, and from the next level on, F
        factors = []
        for coloring, fill_in in levels:
            level = level_of(factoring, coloring, fill_in, blocks)
            for color in range(coloring.color_count):
                level.skeletonize_color(color)
            factors.append(level.add_factor())
            if coloring is not levels[-1][0]:  # the root's one color is the dense top-level LU
                blocks = level.merge()
        return factoring.run(factors)
