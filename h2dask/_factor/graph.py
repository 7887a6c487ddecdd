"""Algorithm 1, as one graph: for each level, a stage for each color, and then the merge.

A task depends on nearby shards only, so there is no barrier between colors or levels.
O(n) for bounded ranks and sparsity constants.
"""

from h2dask._factor.data import FactorData
from h2dask._factor.divided_stages import level_of
from h2dask._factor.factoring import Factoring
from h2dask._factor.watch import Watch
from h2dask._matrix.data import H2Data
from h2dask._matrix.memory import freeing_on_failure
from h2dask._policy.plans import FactorPlan
from h2dask._runtime.collector import young_collections_only
from h2dask._runtime.engine import Engine
from h2dask._runtime.graph import Graph
from h2dask._structure.schedule import fill_patterns, schedules


@freeing_on_failure
@young_collections_only
def factor(matrix: H2Data, plan: FactorPlan, engine: Engine) -> FactorData:
    watch = Watch.of(matrix, plan.threshold, plan.dtype, engine)
    factoring = Factoring(Graph("factor", watch.affordable(engine)), matrix, plan, watch)
    colorings = schedules(matrix.partition)
    blocks, factors = factoring.inadmissible(colorings[0]), []  # D, and from the next level on, F
    for coloring, fill_in in zip(colorings, fill_patterns(colorings), strict=True):
        level = level_of(factoring, coloring, fill_in, blocks)
        for color in range(coloring.color_count):
            level.skeletonize_color(color)
        factors.append(level.add_factor())
        if coloring is not colorings[-1]:  # the root's one color is the dense top-level LU
            blocks = level.merge()
    return factoring.run(factors)
