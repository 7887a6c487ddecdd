"""Blocks of layers that are integrated over faces, each face being a few triangles or segments.

An entry depends on its target and its face alone, and not on the block that asks for it.
"""

import math
from typing import NamedTuple

from h2dask._batch.blocks import Array
from h2dask._batch.closures import bind
from h2dask._batch.mat import Mat, block_in, clear, column, dense, rows_of, scratch
from h2dask._batch.products import fetch
from h2dask._batch.workspace import Work, count_flops, take
from h2dask._native.intrinsics import Pointer, pointer
from h2dask._native.jit import brief, inner
from h2dask._native.lanes import REGISTER
from h2dask.bem._far_integrals import (
    CLEARANCE,
    REACH_OF_FAN,
    beyond_reach,
    beyond_reach_of_fan,
    is_fan,
    within_reach,
)
from h2dask.bem._near_integrals import (
    CENTER,
    CORNERS,
    LENGTHS,
    LONGEST_SERIES,
    NORMAL,
    REACH,
    SIZE,
    WIDTH,
    Vector,
    along_edges,
    dot,
    minus,
    node,
    over_segment,
    over_triangle,
    vector,
)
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

# Whether the targets are the rows, the columns, or on either side the points that have no face.
ROWS, COLUMNS, FACELESS = range(3)
_TILE = 128  # targets at a time, so that a transposed block is written within the cache
_AHEAD = 3  # faces, whose rows are asked for before they are needed
_FLOPS_PER_NUMBER = 130


class Faces(NamedTuple):
    """Unknown i is a target at `points[i]`, and the source on the simplices from `starts[i]` to
    `starts[i + 1]`, which are rows of `table`. Points and normals have three coordinates."""

    points: Array
    normals: Array
    starts: Array
    table: Array


class Integrand(NamedTuple):
    """The first three are as in `_layers`, with the targets for rows."""

    form: int
    parameters: Array
    coefficients: Array
    rule: Array


class Integrals(NamedTuple):
    integrand: Integrand
    faces: Faces
    targets: int  # ROWS, COLUMNS or FACELESS


class _Tile(NamedTuple):
    """Scratch for some targets."""

    x: Mat  # gathered, and padded to whole vectors
    places: Pointer  # of each in its side of the block
    box: Mat  # the two corners that bound them
    within: Mat  # those of x that a simplex reaches
    chosen: Pointer  # their rows in x
    nodes: Mat
    lines: Mat  # a face's entries, then one simplex's, then those of each of its nodes


@inner
def _is_3d(form: int) -> bool:
    return form % DERIVATIVES == LAPLACE_3D or form % DERIVATIVES == WAVE_3D


@inner
def _padded(count: int, width: int) -> int:
    return (count + width - 1) & -width


@inner
def _reserve(work: Work, nodes: int, box: Mat) -> _Tile:
    return _Tile(
        scratch(work, _TILE, FIELDS),
        take(work, work.state, _TILE),
        box,
        scratch(work, _TILE, FIELDS),
        take(work, work.state, _TILE),
        scratch(work, nodes, FIELDS),
        scratch(work, 2 * _TILE, 2 + nodes),
    )


@inner
def _gather(faces: Faces, targets: Mat, count: int, tile: _Tile) -> Mat:
    x = Mat(tile.x.start, _padded(count, LANES), FIELDS, _TILE)
    low, high = column(tile.box, 0), column(tile.box, 1)
    for t in range(x.rows):
        index = targets.start[tile.places[min(t, count - 1)]]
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
    for i in range(numbers):
        out[i] = 0.0
    for q in range(nodes.rows):
        _add(numbers, column(values, q), out)


@inner
def _may_reach(center: Vector, reach: float, box: Mat) -> bool:
    squares = 0.0
    for a in range(AXES):
        squares += max(max(column(box, 0)[a] - center[a], center[a] - column(box, 1)[a]), 0.0) ** 2
    return squares < 1.01 * reach**2


@inner
def _gathered(x: Mat, first: int, t: int) -> Vector:
    return column(x, first)[t], column(x, first + 1)[t], column(x, first + 2)[t]


@inner
def _near(f: Integrand, row: Pointer, x: Vector, facing: Vector) -> complex:
    k, c = complex(f.parameters[WAVENUMBER], f.parameters[WAVENUMBER + 1]), f.coefficients
    if not _is_3d(f.form):
        layers = over_segment(row, x, facing, k, f.rule)
    elif k.imag > 0 and abs(k) * row[REACH] > LONGEST_SERIES:
        layers = along_edges(row, x, facing, k)
    else:
        layers = over_triangle(row, x, facing, k, f.rule)
    total = complex(c[0], c[1]) * layers.single + complex(c[2], c[3]) * layers.adjoint
    return total + complex(c[4], c[5]) * layers.double + complex(c[6], c[7]) * layers.hypersingular


@inner
def _put(form: int, value: complex, out: Pointer, t: int) -> None:
    if form & COMPLEX:
        out[2 * t], out[2 * t + 1] = value.real, value.imag
    else:
        out[t] = value.real


@inner
def _has_own_formulas(form: int) -> bool:
    return _is_3d(form) and not form & DAMPED


@inner
def _chosen(x: Mat, found: int, tile: _Tile) -> Mat:
    """These rows of x, padded to whole vectors."""
    some = rows_of(tile.within, 0, _padded(found, REGISTER))
    for p in range(some.rows):
        for a in range(2 * AXES):
            column(some, a)[p] = column(x, a)[tile.chosen[min(p, found - 1)]]
    return some


@inner
def _mend_near(f: Integrand, row: Pointer, x: Mat, count: int, tile: _Tile, out: Pointer) -> None:
    """Replace the entries of the targets within reach. Only the closest go one at a time."""
    closest, found = row[REACH] * (CLEARANCE if _has_own_formulas(f.form) else 1.0), 0
    for t in range(count):
        step = minus(_gathered(x, 0, t), vector(row, CENTER))
        if dot(step, step) < closest**2:
            _put(f.form, _near(f, row, _gathered(x, 0, t), _gathered(x, AXES, t)), out, t)
        elif dot(step, step) < row[REACH] ** 2:
            tile.chosen[found] = t
            found += 1
    some, values = _chosen(x, found, tile), column(tile.lines, 2)
    within_reach(f.form, row, pointer(f.parameters), pointer(f.coefficients), values, some)
    for p in range(found):
        _put(f.form, complex(values[2 * p], values[2 * p + 1]), out, tile.chosen[p])


@inner
def _over_simplices(f: Integrand, rows: Mat, x: Mat, count: int, tile: _Tile) -> None:
    """Write their sum to the tile's first line."""
    some = rows_of(x, 0, _padded(count, REGISTER))
    for k in range(rows.cols):
        row, out = column(rows, k), column(tile.lines, min(k, 1))
        if _has_own_formulas(f.form):
            beyond_reach(f.form, row, pointer(f.parameters), pointer(f.coefficients), out, some)
        else:
            _by_gauss(f, row, x, tile, out)
        if _may_reach(vector(row, CENTER), row[REACH], tile.box):
            _mend_near(f, row, x, count, tile, out)
        if k:
            _add(count * (2 if f.form & COMPLEX else 1), out, tile.lines.start)


@inner
def _over_fan(f: Integrand, rows: Mat, x: Mat, count: int, tile: _Tile, spare: _Tile) -> None:
    """Integrate over a warped quadrilateral: as a whole from afar, and by triangles nearby."""
    total, center, reach, found = column(tile.lines, 0), vector(rows.start, CORNERS), 0.0, 0
    some = rows_of(x, 0, _padded(count, REGISTER))
    beyond_reach_of_fan(rows.start, pointer(f.coefficients), total, some)
    for k in range(rows.cols):
        reach = max(reach, REACH_OF_FAN * column(rows, k)[LENGTHS])
    for t in range(count if _may_reach(center, reach, tile.box) else 0):
        step = minus(_gathered(x, 0, t), center)
        tile.chosen[found] = t
        found += dot(step, step) < reach**2
    if found:
        _over_simplices(f, rows, _chosen(x, found, tile), found, spare)
        for p in range(found):
            total[tile.chosen[p]] = column(spare.lines, 0)[p]


@inner
def _simplices(faces: Faces, face: int) -> Mat:
    """The rows of the table that hold this face's simplices, as the columns of a block."""
    first = faces.starts[face]
    return block_in(faces.table, first * WIDTH, WIDTH, faces.starts[face + 1] - first)


@inner
def _scatter(values: Mat, places: Pointer, out: Mat) -> None:
    """Column t of `values` goes to column `places[t]` of `out`."""
    if out.stride == out.rows and places[values.cols - 1] - places[0] == values.cols - 1:
        target = column(out, places[0])
        for p in range(values.rows * values.cols):
            target[p] = values.start[p]
        return
    for part in range(values.rows):
        for t in range(values.cols):
            column(out, places[t])[part] = column(values, t)[part]


@inner
def _write(
    f: Integrand, faces: Faces, work: Work, targets: Mat, sources: Mat, block: Mat, role: int
) -> None:
    """The entries between these, where `role` has the bit COLUMNS if the targets are the block's
    columns, and FACELESS if only points without a face count as targets."""
    box, parts, done = scratch(work, AXES, 2), 2 if f.form & COMPLEX else 1, 0
    tile, spare = _reserve(work, len(f.rule), box), _reserve(work, 1, box)
    while done < targets.rows:
        count = 0
        while done < targets.rows and count < _TILE:
            tile.places[count] = done
            count += not role & FACELESS or _simplices(faces, targets.start[done]).cols == 0
            done += 1
        x = _gather(faces, targets, count, tile) if count else tile.x
        for q in range(sources.rows if count else 0):
            fetch(work, _simplices(faces, sources.start[min(q + _AHEAD, sources.rows - 1)]))
            rows = _simplices(faces, sources.start[q])
            if is_fan(f.form, pointer(f.coefficients), rows.cols):
                _over_fan(f, rows, x, count, tile, spare)
            else:
                _over_simplices(f, rows, x, count, tile)
            if role & COLUMNS:
                line = rows_of(block, parts * q, parts)
            else:
                line = dense(column(block, q), parts, targets.rows)
            if rows.cols:
                _scatter(dense(tile.lines.start, parts, count), tile.places, line)


@inner
def _fill(integrals: Integrals, work: Work, rows: Mat, cols: Mat, out: Pointer) -> bool:
    """Write one block, a complex entry as two doubles. False if a value is not finite."""
    (f, faces, role), total = integrals, 0.0
    block = dense(out, (2 if f.form & COMPLEX else 1) * rows.rows, cols.rows)
    if role == FACELESS:
        clear(work, block)
    if role != COLUMNS:
        _write(f, faces, work, rows, cols, block, role)
    if role != ROWS:
        _write(f, faces, work, cols, rows, block, role | COLUMNS)
    for p in range(block.rows * block.cols):
        total += out[p]
    count_flops(work, _FLOPS_PER_NUMBER * block.rows * block.cols)
    return math.isfinite(total)


@brief
def bind_integrals(integrals: Integrals, words: Array) -> None:
    bind(_fill, integrals, words)
