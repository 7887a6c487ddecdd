"""Squared distances in a factor's metric. Differences come first, so offsets cost no digits."""

from functools import reduce
from operator import add
from typing import Any

from numba import types
from numba.core import cgutils

from h2dask._batch.jit import inner
from h2dask._batch.lanes import REGISTER, Memory
from h2dask._batch.mat import Mat, rows_of, window
from h2dask._batch.native import intrinsic


def _over_axes(axes: int, *, rotated: bool = False) -> Any:
    """The compiled `f(metric, x, y, out)`, from the rows of x to the columns of y.

    `metric` has a scale for each axis, or if `rotated`, the rows of an upper triangle.
    """

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        x, y, out = (Mat(*cgutils.unpack_tuple(builder, each)) for each in args[1:])
        number: Any = args[1].type.elements[1]

        def column(a: Mat, j: Any) -> Memory:
            return Memory(builder, a.start, REGISTER).after(builder.mul(a.stride, j))

        metric = Memory(builder, args[0], REGISTER)
        places = [(a, b) for a in range(axes) for b in range(a, axes if rotated else a + 1)]
        weights = {place: metric.repeated(k) for k, place in enumerate(places)}
        # From the bottom up, since the last register overruns into the next column's first.
        bottom = builder.sub(x.rows, number(REGISTER))
        with cgutils.for_range_slice(builder, number(0), x.rows, number(REGISTER)) as (up, _):
            i = builder.sub(bottom, up)
            rows = [column(x, number(a)).load(i) for a in range(axes)]
            with cgutils.for_range(builder, out.cols) as loop:
                point, target = column(y, loop.index), column(out, loop.index)
                steps = [row - point.repeated(a) for a, row in enumerate(rows)]
                sides = [
                    reduce(add, (w * steps[b] for (row, b), w in weights.items() if row == a))
                    for a in range(axes)
                ]
                target.store(i, reduce(add, (side * side for side in sides)))
        return context.get_dummy_value()

    def typer(_: Any, metric: Any, x: Any, y: Any, out: Any) -> Any:
        return types.none(metric, x, y, out), build

    return intrinsic(typer)


_line, _plane, _space = (_over_axes(axes) for axes in (1, 2, 3))
_turned_plane, _turned_space = (_over_axes(axes, rotated=True) for axes in (2, 3))


@inner
def squared_distances(metric: Mat, rotated: bool, x: Mat, y: Mat, spare: Mat, out: Mat) -> None:
    """Write the squared distances from the rows of x, padded to registers, to the columns of y."""
    if x.cols == 1:
        _line(metric.start, x, y, out)
    elif x.cols == 2 and rotated:
        _turned_plane(metric.start, x, y, out)
    elif x.cols == 2:
        _plane(metric.start, x, y, out)
    elif rotated:
        _turned_space(metric.start, x, y, out)
    else:
        _space(metric.start, x, y, out)
    for a in range(3, x.cols):
        scale = rows_of(metric, a, 1).start
        _line(scale, window(x, 0, a, x.rows, 1), window(y, a, 0, 1, y.cols), spare)
        for i in range(out.rows * out.cols):
            out.start[i] += spare.start[i]
