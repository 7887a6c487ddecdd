"""Algorithm 3, as a graph of colored stages: forward up the levels, and backward down. O(n).

With A ≈ G J Gᵀ, a sweep's forward half is G⁻¹, and its backward half is G⁻ᵀ J.
"""

from h2dask._batch.blocks import Array
from h2dask._factor.data import FactorData
from h2dask._factor.sweep_stages import Sweep
from h2dask._matrix.reuse import Wired, apply_wired
from h2dask._runtime.engine import Engine
from h2dask._runtime.field import Field
from h2dask._runtime.records import Run
from h2dask._vectors.partitioned import Vectors


def solve(factor: FactorData, b: Vectors, engine: Engine, side: int = 0) -> tuple[Vectors, Run]:
    """A⁻¹ b, or on side 1 A⁻ᵀ b, for (n, k) vectors of the factor's type."""

    def wire(engine: Engine) -> Wired:
        sweep = Sweep(factor, engine, b.shape[1], side)
        _forward(sweep, given := sweep.give(b))
        x = _backward(sweep, [level.y for level in sweep.levels])
        return Wired(sweep.graph, given, x, factor.facts)

    return apply_wired(factor, side, factor.tree, b, engine, wire)


def _forward(sweep: Sweep, b_hat: Field) -> None:
    for level in sweep.levels:  # the root's one color is the dense top-level solve
        for color in level.colors:
            level.apply_forward(color, b_hat)  # with diagonalForward, since U includes L⁻ᵀ
        if level is not sweep.levels[-1]:
            b_hat = level.upsweep()


def _backward(sweep: Sweep, ys: list[Field]) -> Field:
    above = None
    for level, y in zip(reversed(sweep.levels), reversed(ys), strict=True):
        for color in reversed(level.colors):
            level.apply_backward(color, y, above)  # with diagonalBackward
        above = level  # downsweep: its members read their parts of x in place
    return sweep.levels[0].x


def solve_forward(factor: FactorData, b: Array, engine: Engine) -> Array:
    """G⁻¹ b. Its rows go by level and then by cluster."""
    sweep = Sweep(factor, engine, b.shape[1])
    _forward(sweep, sweep.give(b))
    return sweep.take_y(like=b)


def solve_backward(factor: FactorData, y: Array, engine: Engine) -> Array:
    """G⁻ᵀ J y, for rows in the order of `solve_forward`."""
    sweep = Sweep(factor, engine, y.shape[1])
    return sweep.take(_backward(sweep, sweep.give_y(y)), like=y)[0]
