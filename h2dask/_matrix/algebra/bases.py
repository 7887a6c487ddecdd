"""New nested bases, level by level.

Each step up gives a cluster an orthonormal basis Q and a map P = Qᵀ U from its old basis U.
Compression first goes down, for a thin root Z with A[cluster, far] A[far, cluster] ≈ U Z Zᵀ Uᵀ.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from h2dask._batch.blocks import Array, Batches, Bundle, native, real_dtype
from h2dask._batch.linalg import (
    gemm,
    gemm_tn,
    gram,
    left_singular,
    pivoted_cholesky,
    qr,
    triangular_factor,
)
from h2dask._batch.lowrank import pivoted_gram_schmidt, unpermuted
from h2dask._batch.mat import (
    Mat,
    add_transposed,
    clear,
    column,
    columns,
    copy,
    epsilon,
    scratch,
    sum_of_squares,
    transposed,
    window,
)
from h2dask._batch.table import Numbers, Writer, emit, find, finished, get, pointers, states, tables
from h2dask._batch.workspace import Phase, Work, Workspace, begin, lap, mark, release, take
from h2dask._matrix.algebra.couplings import (
    BasisSupply,
    CouplingSupply,
    Kind,
    Pairs,
    in_type,
    sketch_rows,
)
from h2dask._native.intrinsics import Pointer
from h2dask._native.jit import compiled, inner
from h2dask._policy.thresholds import GRAM_MARGIN


class _Old(NamedTuple):
    bases: Numbers
    below: Numbers  # the children's maps; or at the leaves of an update, each Xᵀ
    roots: Numbers


class _New(NamedTuple):
    bases: Numbers
    maps: Numbers


class _Far(NamedTuple):
    sketches: Numbers  # of each cluster's own couplings
    inherited: Numbers
    weights: Numbers
    bases: Numbers


class _Roots(NamedTuple):
    roots: Numbers
    inherited: Numbers


@inner
def _in_new_children(work: Work, old: Mat, maps: Pointer, i: int, added: int) -> Mat:
    """[P_left E_left; P_right E_right], where each E is extended by an identity of size `added`."""
    rows = get(work, maps, 2 * i, 0).rows + get(work, maps, 2 * i + 1, 0).rows
    out, top, old_top = scratch(work, rows, old.cols + added), 0, 0
    for child in range(2 * i, 2 * i + 2):
        p = get(work, maps, child, 0)
        k = p.cols - added
        transfer = window(old, old_top, 0, k, old.cols)
        gemm(work, 1.0, columns(p, 0, k), transfer, 0.0, window(out, top, 0, p.rows, old.cols))
        copy(work, columns(p, k, added), window(out, top, old.cols, p.rows, added))
        top, old_top = top + p.rows, old_top + k
    return out


@compiled
def _orthogonalize(
    state: Array,
    like: Array,
    inputs: _Old,
    clusters: Array,
    is_leaf: bool,
    added: int,
    outputs: _New,
) -> None:
    work, known, out = begin(state, like), pointers(inputs), pointers(outputs)
    for i in clusters:
        marked, old = mark(work), get(work, known.bases, i, 0)
        if is_leaf:
            u = scratch(work, old.rows, old.cols + added)
            clear(work, u)
            copy(work, old, u)
            if added:
                add_transposed(work, get(work, known.below, i, 0), columns(u, old.cols, added))
        else:
            u = _in_new_children(work, old, known.below, i, added)
        k = min(u.rows, u.cols)
        q = emit(work.real, out.bases, i, 0, u.rows, k)
        qr(work, columns(u, 0, k), q, scratch(work, 0, 0))
        gemm_tn(work, 1.0, q, u, 0.0, emit(work.real, out.maps, i, 0, k, u.cols))
        release(work, marked)
    lap(work, Phase.ORTHOGONALIZE.value)


def _writers(count: int, entries: int, dtype: DTypeLike) -> _New:
    return _New(bases=Writer(count, entries, dtype), maps=Writer(count, entries, dtype))


def orthogonalize(
    workspace: Workspace,
    *,
    bases: Batches,
    below: Batches,
    clusters: Array,
    is_leaf: bool,
    added: int,
    dtype: DTypeLike,
) -> Bundle:
    """The "bases" and "maps" of [U, X] = Q P, where X has `added` columns. `below` holds the
    children's maps, or at the leaves each Xᵀ."""
    entries = sum(int((b.rows + 2 * added) @ (b.cols + added)) for b in bases)
    writers = _writers(len(clusters), entries, dtype)
    old = _Old(in_type(bases, dtype), below=below, roots=[])
    workspace.call(
        _orthogonalize,
        dtype,
        inputs=tables(old, dtype),
        clusters=native(clusters),
        is_leaf=is_leaf,
        added=added,
        outputs=states(writers),
    )
    return Bundle(**finished(writers))


@inner
def _thin_root(work: Work, a: Mat, threshold: float) -> Mat:
    """A thin C with C Cᵀ = a aᵀ, up to a fraction of the threshold."""
    order, squares, eps = take(work, work.state, a.rows), sum_of_squares(work, a), epsilon(work)
    if GRAM_MARGIN * eps * squares <= threshold**2:
        lower = pivoted_cholesky(work, gram(work, transposed(work, a)), threshold**2 / 64, order)
    else:
        leftover = max(threshold**2 / 16, eps**2 * squares)
        lower = pivoted_gram_schmidt(
            work, triangular_factor(work, transposed(work, a)), leftover, order
        )
    return unpermuted(work, lower, order)


@inner
def _scale_rows(a: Mat, weights: Mat, divide: bool) -> None:
    if weights.rows < 0:
        return
    for j in range(a.cols):
        target = column(a, j)
        for i in range(a.rows):
            w = weights.start[i]
            target[i] = (target[i] / w if w else 0) if divide else target[i] * w


@compiled
def _far_roots(
    state: Array,
    like: Array,
    inputs: _Far,
    clusters: Array,
    child_sizes: Array,
    threshold: float,
    outputs: _Roots,
) -> None:
    work, known, out = begin(state, like), pointers(inputs), pointers(outputs)
    for job in range(len(clusters)):
        i, marked = clusters[job], mark(work)
        own, above = get(work, known.sketches, i, 0), find(work, known.inherited, i // 2, i)
        both = scratch(work, own.rows, own.cols + max(above.cols, 0))
        copy(work, own, both)
        if above.cols > 0:
            copy(work, above, columns(both, own.cols, above.cols))
        weight = find(work, known.weights, i, 0)
        _scale_rows(both, weight, False)
        root = _thin_root(work, both, threshold)
        _scale_rows(root, weight, True)
        copy(work, root, emit(work.real, out.roots, i, 0, root.rows, root.cols))
        top = 0
        for side in range(2 if len(child_sizes) else 0):
            k = child_sizes[2 * job + side]
            transfer = window(get(work, known.bases, i, 0), top, 0, k, root.rows)
            share = emit(work.real, out.inherited, i, 2 * i + side, k, root.cols)
            gemm(work, 1.0, transfer, root, 0.0, share)
            top += k
        release(work, marked)
    lap(work, Phase.COMPRESS.value)


def far_roots(
    workspace: Workspace,
    *,
    bases: BasisSupply,
    couplings: CouplingSupply,
    level: int,
    pairs: Pairs,
    clusters: Array,
    sizes: Array,
    child_sizes: Array,
    inherited: Batches,
    weights: Batches,
    threshold: float,
    kind: Kind,
) -> Bundle:
    """The "roots" Z, and E Z as blocks (i, child) of "inherited". Leaves have no `child_sizes`.

    Bases that are not orthonormal come with `weights` w such that Uᵀ U ≤ diag(w)².
    """
    dtype = real_dtype(kind.dtype)
    sketches = sketch_rows(
        workspace,
        couplings,
        level=level,
        pairs=pairs,
        clusters=clusters,
        sizes=sizes,
        weights=weights,
        kind=kind,
    )
    transfers = in_type(bases.bases(workspace, level, clusters), dtype) if len(child_sizes) else []
    writers = _Roots(
        roots=Writer(len(clusters), int(sizes @ sizes), dtype),
        inherited=Writer(len(child_sizes), int(child_sizes.sum() * sizes.max()), dtype),
    )
    far = _Far(sketches=[sketches], inherited=inherited, weights=weights, bases=transfers)
    workspace.call(
        _far_roots,
        dtype,
        inputs=tables(far, dtype),
        clusters=native(clusters),
        child_sizes=native(child_sizes),
        threshold=threshold,
        outputs=states(writers),
    )
    return Bundle(**finished(writers))


@compiled
def _truncate(
    state: Array,
    like: Array,
    inputs: _Old,
    clusters: Array,
    is_leaf: bool,
    threshold: float,
    outputs: _New,
) -> None:
    work, known, out = begin(state, like), pointers(inputs), pointers(outputs)
    for i in clusters:
        marked, u = mark(work), get(work, known.bases, i, 0)
        if not is_leaf:
            u = _in_new_children(work, u, known.below, i, 0)
        root = get(work, known.roots, i, 0)
        far, values = scratch(work, u.rows, root.cols), take(work, work.real, root.cols)
        gemm(work, 1.0, u, root, 0.0, far)
        least = max(threshold, 2 * epsilon(work) * math.sqrt(sum_of_squares(work, far)))
        vectors, k = left_singular(work, far, values), 0
        while k < vectors.cols and values[k] > least:
            k += 1
        q = emit(work.real, out.bases, i, 0, u.rows, k)
        copy(work, columns(vectors, 0, k), q)
        gemm_tn(work, 1.0, q, u, 0.0, emit(work.real, out.maps, i, 0, k, u.cols))
        release(work, marked)
    lap(work, Phase.COMPRESS.value)


def truncate(
    workspace: Workspace,
    *,
    supply: BasisSupply,
    level: int,
    clusters: Array,
    below: Batches,
    roots: Batches,
    threshold: float,
    dtype: DTypeLike,
) -> Bundle:
    """The "bases" Q = truncSVD(U Z) and their "maps", given the children's maps `below`."""
    old = _Old(in_type(supply.bases(workspace, level, clusters), dtype), below=below, roots=roots)
    writers = _writers(len(clusters), sum(batch.data.size for batch in old.bases), dtype)
    workspace.call(
        _truncate,
        dtype,
        inputs=tables(old, dtype),
        clusters=native(clusters, np.int64),
        is_leaf=not below,
        threshold=threshold,
        outputs=states(writers),
    )
    return Bundle(**finished(writers))
