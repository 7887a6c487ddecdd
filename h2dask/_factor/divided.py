"""Algorithm 2 in parts, for levels whose few large clusters would leave threads idle.

    sum      a cluster's fill and diagonal block, as far as they are known two colors ahead
    pivot    the rest of these, then its basis and its pivots
    strip    its panel's columns, each by the task that has that neighbor
    project  after the last color, its parts of earlier panels

`skeletonize_color` comes between the last two, and finds most of its work done. Every product is
the one that it would have taken itself, in the same order, so dividing changes no bit.
"""

from typing import NamedTuple

import numpy as np

from h2dask._batch.blocks import Array, Batches, Bundle, native
from h2dask._batch.linalg import gemm
from h2dask._batch.mat import Mat, columns, copy, scratch, side_of, transposed
from h2dask._batch.table import (
    ABSENT,
    Numbers,
    Writer,
    emit,
    find,
    finished,
    get,
    integers,
    pointers,
    states,
    table,
    tables,
)
from h2dask._batch.workspace import Phase, Work, Workspace, begin, lap, mark, release, take
from h2dask._factor.color import (
    Settings,
    augment_basis,
    block_rows,
    far_basis,
    kinds,
    orthogonal_complement,
    pair_entries,
    project_panels,
)
from h2dask._factor.gather import (
    ColorInputs,
    Row,
    close_block,
    diagonal_block,
    open_block,
    open_rows,
    sketch_fill,
    subtract_term,
)
from h2dask._factor.layout import Start, cluster_of, cluster_size, own_side, skeleton_size
from h2dask._factor.pivot import definite_pivots, eigenvectors, general_pivots
from h2dask._native.intrinsics import Pointer, pointer
from h2dask._native.jit import compiled, inner


class Prepared(NamedTuple):
    """What `prepare` writes. All but the last are as in `ColorInputs`."""

    sketches: Numbers
    diagonals: Numbers
    directions: Numbers
    lefts: Numbers
    pending: Numbers  # (i, c) is left P_ciᵀ J


@inner
def _keep(work: Work, writer: Pointer, i: int, j: int, block: Mat) -> None:
    copy(work, block, emit(work.real, writer, i, j, block.rows, block.cols))


@inner
def _first_transforms(
    work: Work,
    diagonal: Mat,
    q: Mat,
    k: int,
    sides: int,
    real_symmetric: bool | None,
    general: bool | None,
) -> Mat:
    """The transforms that `partial_lu` will try first."""
    m = q.rows
    transforms = scratch(work, m, sides * m)
    if general is not None:
        general_pivots(work, diagonal, q, k, sides, transforms, take(work, work.state, m))
    if real_symmetric is not None and definite_pivots(work, diagonal, q, k, transforms)[0] != k:
        directions = eigenvectors(work, diagonal, columns(q, k, m - k)).directions
        copy(work, directions, columns(transforms, k, m - k))
    return transforms


@inner
def _keep_lefts(work: Work, row: Row, mirror: Row, transforms: Mat, k: int, out: Prepared) -> None:
    i, r, sides = cluster_of(row.ordinal), row.size - k, row.start.sides
    lefts = emit(work.real, out.lefts, i, 0, r, sides * row.size)
    pending, first = scratch(work, r, sides * row.pending.cols), 0
    for side in range(sides):
        left = transposed(work, columns(side_of(transforms, side, sides), k, r))
        copy(work, left, side_of(lefts, side, sides))
        gemm(work, 1.0, left, (mirror if side else row).pending, 0.0, side_of(pending, side, sides))
    for q in range(row.earlier):
        c = cluster_of(row.near.start[q])
        width = get(work, row.inputs.panels, c, 0).rows
        both = emit(work.real, out.pending, i, c, r, sides * width)
        for side in range(sides):
            own = columns(side_of(pending, side, sides), first, width)
            copy(work, own, side_of(both, side, sides))
        first += width


@compiled
def _prepare(
    state: Array,
    like: Array,
    inputs: ColorInputs,
    outputs: Prepared,
    ordinals: Array,
    until: Array,
    settings: Settings,
    method: int | None,
    real_symmetric: bool | None,
    general: bool | None,
) -> None:
    work, known, out = begin(state, like), pointers(inputs), pointers(outputs)
    span, sides = settings.span, settings.sides
    for p in range(len(ordinals)):
        marked, i = mark(work), cluster_of(ordinals[p])
        row, mirror = open_rows(work, known, span, sides, ordinals[p], until[p])
        diagonal, fill = diagonal_block(work, row), sketch_fill(work, row, mirror)
        _keep(work, out.diagonals, i, row.earlier, diagonal)
        if until[p] < ordinals[p]:
            _keep(work, out.sketches, i, row.earlier, fill)
        else:
            basis = far_basis(work, row)
            augmented = augment_basis(work, row, basis, fill, settings.threshold, method)
            q, k = orthogonal_complement(work, augmented)
            _keep(work, out.directions, i, k, q)
            if k < row.size:
                transforms = _first_transforms(work, diagonal, q, k, sides, real_symmetric, general)
                lap(work, Phase.ELIMINATE.value)
                _keep_lefts(work, row, mirror, transforms, k, out)
        lap(work, Phase.GATHER.value)
        release(work, marked)


def prepare(
    workspace: Workspace,
    *,
    inputs: ColorInputs,
    ordinals: Array,
    until: Array,
    settings: Settings,
    method: int | None,
    dtype: np.dtype,
) -> Bundle:
    """Sum the terms before the ordinals `until`. Where these are the clusters' own, pivot too."""
    found, ordinals, count = tables(inputs, dtype), native(ordinals), len(ordinals)
    rows = block_rows(found, ordinals, settings.span)
    square = settings.sides * (rows.diagonal + 24 * rows.height)  # a sketch has 24 columns more
    writers = Prepared(
        sketches=Writer(count, square, dtype),
        diagonals=Writer(count, square, dtype),
        directions=Writer(count, square, dtype),
        lefts=Writer(count, square, dtype),
        pending=Writer(rows.blocks, settings.sides * rows.entries, dtype),
    )
    workspace.call(
        _prepare,
        dtype,
        inputs=found,
        outputs=states(writers),
        ordinals=ordinals,
        until=native(until),
        settings=settings,
        method=method,
        **kinds(settings, dtype),
    )
    return Bundle(**finished(writers))


@inner
def _strip(
    work: Work, inputs: ColorInputs, pending: Pointer, start: Start, i: int, j: int, out: Mat
) -> None:
    near, left = integers(inputs.near, j), own_side(start, get(work, inputs.lefts, i, 0))
    whole = open_block(work, start, left, i, j, out)
    for q in range(near.rows):
        c = cluster_of(near.start[q])
        own = own_side(start, find(work, pending, i, c))
        if own.rows != ABSENT:
            subtract_term(work, inputs, start, own, c, j, whole, out)
    close_block(work, inputs, j, whole, out)


@compiled
def _strips(
    state: Array,
    like: Array,
    inputs: ColorInputs,
    pending: Array,
    writer: Array,
    ordinals: Array,
    neighbors: Array,
    settings: Settings,
) -> None:
    work, known, sides = begin(state, like), pointers(inputs), settings.sides
    for p in range(len(ordinals)):
        marked, i, j = mark(work), cluster_of(ordinals[p]), cluster_of(neighbors[p])
        rows = find(work, known.lefts, i, 0).rows
        width = cluster_size(Start(known.start, known.sizes, settings.span, 0, sides), j)
        if rows != ABSENT:
            if neighbors[p] < ordinals[p]:
                width = skeleton_size(integers(known.layouts, j))
            both = emit(work.real, pointer(writer), j, i, rows, sides * width)
            for side in range(sides):
                start = Start(known.start, known.sizes, settings.span, side, sides)
                _strip(work, known, pointer(pending), start, i, j, own_side(start, both))
        release(work, marked)
    lap(work, Phase.GATHER.value)


def strips(
    workspace: Workspace,
    *,
    inputs: ColorInputs,
    pending: Batches,
    ordinals: Array,
    neighbors: Array,
    settings: Settings,
    dtype: np.dtype,
) -> Bundle:
    """For each cluster and neighbor, given by ordinals, those columns of the cluster's panel."""
    found, ordinals, neighbors = tables(inputs, dtype), native(ordinals), native(neighbors)
    entries = pair_entries(found.sizes, ordinals, neighbors, settings.span)
    writer = Writer(len(ordinals), settings.sides * entries, dtype)
    workspace.call(
        _strips,
        dtype,
        inputs=found,
        pending=table(pending, dtype),
        writer=writer.state,
        ordinals=ordinals,
        neighbors=neighbors,
        settings=settings,
    )
    return Bundle(strips=writer.finish())


@compiled
def _project(
    state: Array, like: Array, inputs: ColorInputs, writer: Array, ordinals: Array, sides: int
) -> None:
    work, known = begin(state, like), pointers(inputs)
    for ordinal in ordinals:
        size = skeleton_size(integers(known.layouts, cluster_of(ordinal)))
        skeleton = columns(get(work, known.transforms, cluster_of(ordinal), 0), 0, size)
        project_panels(work, known, ordinal, sides, skeleton, pointer(writer))


def project(
    workspace: Workspace,
    *,
    inputs: ColorInputs,
    ordinals: Array,
    settings: Settings,
    dtype: np.dtype,
) -> Bundle:
    found, ordinals = tables(inputs, dtype), native(ordinals)
    rows = block_rows(found, ordinals, settings.span)
    writer = Writer(rows.blocks, settings.sides * rows.entries, dtype)
    workspace.call(_project, dtype, found, writer.state, ordinals, settings.sides)
    return Bundle(projected=writer.finish())
