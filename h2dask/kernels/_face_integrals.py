"""Blocks of layers that are integrated over faces, each face being a few triangles or segments.

An entry depends on its target and its face alone, and not on the block that asks for it.
"""

import math
from typing import NamedTuple

from h2dask._batch.blocks import Array
from h2dask._batch.jit import compiled, inner
from h2dask._batch.lanes import REGISTER
from h2dask._batch.mat import Mat, block_in, clear, column, dense, rows_of, scratch
from h2dask._batch.native import Pointer, pointer
from h2dask._batch.workspace import Phase, Work, begin, count_flops, count_traffic, lap, take
from h2dask.kernels._far_integrals import beyond_triangle
from h2dask.kernels._green import WAVENUMBER
from h2dask.kernels._layers import (
    AXES,
    COMPLEX,
    DAMPED,
    DERIVATIVES,
    FIELDS,
    LANES,
    LAPLACE_3D,
    WAVE_3D,
    evaluate,
)
from h2dask.kernels._near_integrals import over_segment, over_triangle
from h2dask.kernels._simplices import (
    CENTER,
    NORMAL,
    REACH,
    SIZE,
    WIDTH,
    Vector,
    dot,
    minus,
    node,
    vector,
)

# Whether the targets are the rows, the columns, or on either side the points that have no face.
ROWS, COLUMNS, FACELESS = range(3)
_TILE = 128  # targets at a time, so that a transposed block is written within the cache
_FLOPS_PER_NUMBER = 130


class Faces(NamedTuple):
    """Unknown i is a target at `points[i]`, and the source on the simplices from `starts[i]` to
    `starts[i + 1]`, which are rows of `table`. Points and normals have three coordinates."""

    points: Array
    normals: Array
    starts: Array
    table: Array


class Integrand(NamedTuple):
    """The first three are as for `fill_layers`, with the targets for rows."""

    form: int
    parameters: Array
    coefficients: Array
    rule: Array


class _Tile(NamedTuple):
    """Scratch for some targets."""

    x: Mat  # gathered, and padded to whole vectors
    places: Pointer  # of each in its side of the block
    box: Mat  # the two corners that bound them
    nodes: Mat
    lines: Mat  # a face's entries, then one simplex's, then those of each of its nodes


@inner
def _is_3d(form: int) -> bool:
    return form % DERIVATIVES == LAPLACE_3D or form % DERIVATIVES == WAVE_3D


@inner
def _reserve(work: Work, nodes: int) -> _Tile:
    return _Tile(
        scratch(work, _TILE, FIELDS),
        take(work, work.state, _TILE),
        scratch(work, AXES, 2),
        scratch(work, nodes, FIELDS),
        scratch(work, 2 * _TILE, 2 + nodes),
    )


@inner
def _gather(faces: Faces, targets: Array, count: int, tile: _Tile) -> Mat:
    x = Mat(tile.x.start, (count + LANES - 1) & -LANES, FIELDS, _TILE)
    low, high = column(tile.box, 0), column(tile.box, 1)
    for t in range(x.rows):
        index = targets[tile.places[min(t, count - 1)]]
        for a in range(AXES):
            value = column(x, a)[t] = faces.points[index, a]
            column(x, AXES + a)[t] = faces.normals[index, a]
            low[a], high[a] = (min(low[a], value), max(high[a], value)) if t else (value, value)
        column(x, 2 * AXES)[t] = 1.0
    return x


@inner
def _add(count: int, values: Pointer, out: Pointer) -> None:
    for i in range(count):
        out[i] += values[i]


@inner
def _by_gauss(f: Integrand, row: Pointer, x: Mat, tile: _Tile, out: Pointer) -> None:
    numbers, nodes = x.rows * (2 if f.form & COMPLEX else 1), tile.nodes
    for q in range(nodes.rows):
        place = node(row, f.rule, q)
        for a in range(AXES):
            column(nodes, a)[q], column(nodes, AXES + a)[q] = place[a], row[NORMAL + a]
        column(nodes, 2 * AXES)[q] = row[SIZE] * f.rule[q, 2]
    values = Mat(column(tile.lines, 2), numbers, nodes.rows, tile.lines.stride)
    evaluate(f.form, pointer(f.parameters), pointer(f.coefficients), x, nodes, values)
    clear(dense(out, numbers, 1))
    for q in range(nodes.rows):
        _add(numbers, column(values, q), out)


@inner
def _may_reach(row: Pointer, box: Mat) -> bool:
    squares = 0.0
    for a in range(AXES):
        center = row[CENTER + a]
        squares += max(max(column(box, 0)[a] - center, center - column(box, 1)[a]), 0.0) ** 2
    return squares < 1.01 * row[REACH] ** 2


@inner
def _gathered(x: Mat, first: int, t: int) -> Vector:
    return column(x, first)[t], column(x, first + 1)[t], column(x, first + 2)[t]


@inner
def _near(f: Integrand, row: Pointer, x: Vector, facing: Vector) -> complex:
    k, c = complex(f.parameters[WAVENUMBER], f.parameters[WAVENUMBER + 1]), f.coefficients
    if _is_3d(f.form):
        layers = over_triangle(row, x, facing, k, f.rule)
    else:
        layers = over_segment(row, x, facing, k, f.rule)
    total = complex(c[0], c[1]) * layers.single + complex(c[2], c[3]) * layers.adjoint
    return total + complex(c[4], c[5]) * layers.double


@inner
def _over_simplex(
    f: Integrand, row: Pointer, x: Mat, count: int, tile: _Tile, out: Pointer
) -> None:
    if _is_3d(f.form) and not f.form & DAMPED:
        some = rows_of(x, 0, (count + REGISTER - 1) & -REGISTER)
        beyond_triangle(f.form, row, pointer(f.parameters), pointer(f.coefficients), out, some)
    else:
        _by_gauss(f, row, x, tile, out)
    for t in range(count if _may_reach(row, tile.box) else 0):
        step = minus(_gathered(x, 0, t), vector(row, CENTER))
        if dot(step, step) < row[REACH] ** 2:
            value = _near(f, row, _gathered(x, 0, t), _gathered(x, AXES, t))
            if f.form & COMPLEX:
                out[2 * t], out[2 * t + 1] = value.real, value.imag
            else:
                out[t] = value.real


@inner
def _write(
    f: Integrand,
    faces: Faces,
    targets: Array,
    sources: Array,
    only_faceless: bool,
    tile: _Tile,
    out: Pointer,
    strides: tuple[int, int],
) -> None:
    """The entry of target t and source q goes to `out[t * strides[0] + q * strides[1]]`."""
    parts, done = 2 if f.form & COMPLEX else 1, 0
    total, more = column(tile.lines, 0), column(tile.lines, 1)
    while done < len(targets):
        count = 0
        while done < len(targets) and count < _TILE:
            tile.places[count], index = done, targets[done]
            count += not only_faceless or faces.starts[index] == faces.starts[index + 1]
            done += 1
        x = _gather(faces, targets, count, tile)
        for q in range(len(sources) if count else 0):
            first, last = faces.starts[sources[q]], faces.starts[sources[q] + 1]
            for simplex in range(first, last):
                row = block_in(faces.table, simplex * WIDTH, WIDTH, 1).start
                _over_simplex(f, row, x, count, tile, total if simplex == first else more)
                _add(0 if simplex == first else parts * count, more, total)
            for part in range(parts if first < last else 0):
                for t in range(count):
                    out[tile.places[t] * strides[0] + q * strides[1] + part] = total[
                        parts * t + part
                    ]


@compiled
def fill_integrals(
    state: Array,
    like: Array,
    integrand: Integrand,
    faces: Faces,
    targets: int,
    rows: Array,
    row_offsets: Array,
    cols: Array,
    col_offsets: Array,
    out: Array,
) -> bool:
    """Write the blocks one after another, a complex entry as two doubles. `targets` is one of ROWS,
    COLUMNS and FACELESS. Returns False if a value is not finite."""
    work, done, total = begin(state, like), 0, 0.0
    tile, parts = _reserve(work, len(integrand.rule)), 2 if integrand.form & COMPLEX else 1
    for job in range(len(row_offsets) - 1):
        i = rows[row_offsets[job] : row_offsets[job + 1]]
        j = cols[col_offsets[job] : col_offsets[job + 1]]
        block, is_mixed = block_in(out, done, parts * len(i) * len(j), 1), targets == FACELESS
        if is_mixed:
            clear(block)
        if targets != COLUMNS:
            _write(integrand, faces, i, j, is_mixed, tile, block.start, (parts, parts * len(i)))
        if targets != ROWS:
            _write(integrand, faces, j, i, is_mixed, tile, block.start, (parts * len(i), parts))
        for p in range(block.rows):
            total += block.start[p]
        done += block.rows
    count_flops(work, _FLOPS_PER_NUMBER * done)
    count_traffic(work, pointer(out), done)
    lap(work, Phase.EVALUATE.value)
    return math.isfinite(total)
