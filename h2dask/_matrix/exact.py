"""Rows of the true matrix, to judge an approximation by. O(n) for each row."""

import math
from itertools import pairwise
from typing import Any

import numpy as np

from h2dask._batch.blocks import Array, Bundle, locator, native
from h2dask._batch.linalg import gemm_nt
from h2dask._batch.mat import block_at, block_in, clear, columns, dense, side_of
from h2dask._batch.workspace import Phase, Workspace, begin, lap, mark, release, take
from h2dask._entries.evaluator import Evaluator, evaluate
from h2dask._entries.source import Source
from h2dask._entries.task_points import task_points
from h2dask._matrix.data import H2Data, scaled_norms
from h2dask._matrix.matvec import matvec, with_corrections
from h2dask._native.jit import compiled
from h2dask._policy.sampling import ALL_ROWS_UP_TO, EXACT_ROWS
from h2dask._profile.records import Stage
from h2dask._runtime.engine import Engine
from h2dask._runtime.field import Piece, Shard
from h2dask._runtime.graph import Graph
from h2dask._vectors.columns import Operator, in_order_of, norms, oriented
from h2dask._vectors.layout import rows_bundle
from h2dask._vectors.partitioned import Partitioned, Span, Vectors, fetched
from h2dask._vectors.shuffle import in_tree_order, no_columns

_LEAST_COLUMNS = 16  # of a chunk, so that its rows are not gathered too often
_TASK = 1 << 23  # entries; fixed, so that workers do not change the sums
_LEAST_ROWS, _MOST_ROWS = 16, 1 << 14


@compiled
def _rows_times(
    state: Array,
    like: Array,
    entries: Evaluator,
    rows: Array,
    cols: Array,
    shape: tuple[int, int],
    x: int,
    out: int,
) -> None:
    work, (n, count) = begin(state, like), shape
    vectors, step = block_at(work, x, count, n), max(entries.chunk // len(rows), _LEAST_COLUMNS)
    totals = block_at(work, out, count, entries.sides * len(rows))
    clear(work, totals)
    for first in range(0, n, step):
        marked, some = mark(work), dense(take(work, work.state, step), min(step, n - first), 1)
        for p in range(some.rows):
            some.start[p] = cols[first + p] if len(cols) else first + p
        both = evaluate(work, entries, block_in(rows, 0, len(rows), 1), some)
        for side in range(entries.sides):
            block, total = side_of(both, side, entries.sides), side_of(totals, side, entries.sides)
            gemm_nt(work, 1.0, columns(vectors, first, some.rows), block, 1.0, total)
        release(work, marked)
        lap(work, Phase.MULTIPLY.value)


def rows_times(
    workspace: Workspace, source: Source, rows: Array, cols: Array | None, x: Array, sides: int
) -> Array:
    """A[rows, cols] x without the correction, and with two sides Aᵀ[rows, cols] x under it. By
    default `cols` are the first len(x)."""
    x = native(x, complex if source.is_complex or np.iscomplexobj(x) else float)
    numbers, device = x.view(source.dtype), workspace.device  # a real matrix acts on each part
    given = numbers if device is None else device.upload(numbers.ravel())
    out = workspace.empty(sides * len(rows) * numbers.shape[1], source.dtype)
    entries = source.evaluator(device)._replace(sides=sides)
    indices = (native(each, np.int64) for each in (rows, np.empty(0) if cols is None else cols))
    operands = numbers.shape, locator(given), locator(out)
    workspace.run(_rows_times, source.dtype, entries, *indices, *operands)
    return (
        (out if device is None else out.get()).view(x.dtype).reshape(sides, len(rows), x.shape[1])
    )


def _step(columns: int) -> int:
    """How many rows of so many columns one call takes."""
    return min(max(_TASK // columns, _LEAST_ROWS), _MOST_ROWS)


def _in_groups(rows: Array, columns: int) -> list[Array]:
    return np.split(rows, range(_step(columns), len(rows), _step(columns)))


def rows_product(
    source: Source, rows: Array, x: Array, graph: Graph, cols: Array | None = None
) -> Array:
    """These rows of the source times x. By default the columns are its first len(x)."""
    entries, shared = graph.constant(source), (cols, graph.constant(x), 1)
    pieces = [
        graph.add(Stage("exact", 0), Shard(s, 0, 0, None), rows_times, entries, some, *shared)
        for s, some in enumerate(map(graph.constant, _in_groups(rows, len(x))))
    ]
    return np.concatenate([*map(graph.run(fetch=pieces).value, pieces)], axis=1)[0]


def _subdomain_terms(
    workspace: Workspace,
    source: Source,
    shift: int,
    rows: Array,
    bounds: Array,
    x: Array,
    sides: int,
) -> Array:
    spans = zip(pairwise(bounds - shift), np.split(x, bounds[1:-1] - bounds[0]), strict=True)
    return np.array(
        [rows_times(workspace, source, rows, np.arange(*ends), own, sides) for ends, own in spans]
    )


def exact_rows(
    matrix: H2Data, rows: Array, x: Partitioned, engine: Engine, sides: int = 1
) -> Array:
    """A few rows of the true matrix times x, and with two sides those of its transpose under them.
    Everything is scaled, and in the tree's order. Each subdomain gives its own term."""
    assert matrix.exact is not None
    source, graph, count = matrix.exact.source, Graph("check", engine), len(x.bounds) - 1
    entries, groups = task_points(graph, source), list[list[Piece]]()
    for some in _in_groups(rows, len(x) // count):
        seconds = sides * len(some) * len(x) * source.seconds_per_entry
        stage, pieces = graph.fresh("exact", count.bit_length() - 1), []
        held = entries.with_others(some)
        for s in graph.engine.shards(count, seconds):
            bounds = x.bounds[s.start : s.stop + 1]
            own = *held(s, bounds[0], bounds[-1]), bounds, x.read_run(graph, s), sides
            pieces.append(graph.add(stage, s, _subdomain_terms, *own))
        groups.append(pieces)
    outcome = graph.run(fetch=sum(groups, []))
    terms = (np.concatenate([*map(outcome.value, pieces)]) for pieces in groups)
    products = np.concatenate([each.sum(0) for each in terms], axis=1)
    products += matrix.nugget[rows][:, None] * x[rows]
    if source.correction is not None:
        for side in range(sides):
            products[side] += (source.correction.T if side else source.correction)[rows] @ x.fetch()
    return products


def _exact_columns(
    workspace: Workspace, bounds: Array, source: Source, shift: int, cols: Array, *rest: Any
) -> Array:
    """Each side's products, for the subdomains between these bounds."""
    groups = (some for ends in pairwise(bounds) for some in _in_groups(np.arange(*ends), len(cols)))
    products = (rows_times(workspace, source, some - shift, cols, *rest) for some in groups)
    return np.concatenate([np.hstack([*sides]) for sides in products])


def _kept_columns(workspace: Workspace, first: int, bounds: Array, *rest: Any) -> Bundle:
    return rows_bundle(_exact_columns(workspace, bounds, *rest), first, bounds)


def exact_columns(
    matrix: H2Data, cols: Array, values: Array, x: Partitioned, engine: Engine, sides: int
) -> list[Partitioned]:
    """For each side, the true matrix times x, which is `values` at `cols` and 0 elsewhere.
    Everything is scaled, and in the tree's order."""
    assert matrix.exact is not None
    source, graph, k = matrix.exact.source, Graph("check", engine), x.shape[1]
    held, shared = task_points(graph, source).with_others(cols), (graph.constant(values), sides)
    seconds = sides * len(cols) * len(x) * source.seconds_per_entry
    stage, pieces, step = x.stage("exact", graph), {}, _step(len(cols))
    if x.engine.remote:
        for s in graph.engine.shards(len(x.bounds) - 1, seconds):
            own = (bounds := x.bounds_of(s)), *held(s, bounds[0], bounds[-1]), *shared
            pieces[s] = graph.add(stage, s, _kept_columns, s.start, *own)
        both = Partitioned(graph.engine, None, (len(x), sides * k), source.dtype, x.order)
        both.finish(graph, pieces)
    else:  # threads share even one subdomain
        starts = np.concatenate(
            [*(np.arange(*ends, step) for ends in pairwise(x.bounds)), [len(x)]]
        )
        for s in graph.engine.shards(len(starts) - 1, seconds):
            own = (bounds := starts[s.start : s.stop + 1]), *held(s, bounds[0], bounds[-1]), *shared
            pieces[s] = graph.add(stage, s, _exact_columns, *own)
        outcome = graph.run(fetch=pieces.values())
        both = x.like(np.concatenate([*map(outcome.value, pieces.values())]))
    return [with_corrections(matrix, x, both[:, s * k : s * k + k], s) for s in range(sides)]


def stratified(n: int, count: int, seed: int = 0) -> Array:
    """One index at random from each of `count` equal runs of range(n)."""
    bounds = np.arange(min(count, n) + 1) * n // min(count, n)
    return np.random.default_rng(seed).integers(bounds[:-1], bounds[1:])


def product_with(matrix: H2Data, engine: Engine, trans: str = "N") -> Operator:
    if engine.client is not None and not matrix.fields[0].futures:
        # Or else each product would send it all away.
        engine = Engine.beside(None, matrix.fields, matrix.device)
    return product_on(matrix, engine, trans)


def product_on(matrix: H2Data, engine: Engine, trans: str = "N") -> Operator:
    """The product with the matrix, run on this very engine wherever the blocks are."""
    return oriented(
        lambda block, side: matvec(matrix, block, engine, side),
        dtype=matrix.dtype,
        sides=matrix.sides,
        scaling=matrix.scaling,
        is_solve=False,
        trans=trans,
    )


def noise(n: int, columns: int = 1, start: int = 0) -> Array:
    return np.random.default_rng(0x68326461 + start).standard_normal((n, columns))


def _noise_in(span: slice, columns: int) -> Array:
    return noise(span.stop - span.start, columns, span.start)


def noise_vectors(order: Array, engine: Engine, columns: int) -> Any:
    """Normal numbers as `Partitioned`, which are drawn where the order lies."""
    return no_columns(order, engine).map(_noise_in, Span, columns)


def build_error(
    matrix: H2Data, x: Vectors, product: Vectors, engine: Engine, trans: str = "N"
) -> Array:
    """For each column, how far `product` = A x is from the true matrix's: by exact rows if they
    can be had, and else by what the build's threshold allows."""
    side = (trans != "N") * (matrix.sides - 1)
    scaling = None if matrix.scaling is None else matrix.scaling[[side, 1 - side]]
    if matrix.exact is None:
        return matrix.threshold * scaled_norms(scaling, x)
    if trans == "H":
        x, product = x.conj(), product.conj()
    n, order, suspects = len(x), matrix.partition.tree.order, matrix.exact.suspects
    drawn = stratified(n, n if n <= ALL_ROWS_UP_TO else EXACT_ROWS - len(suspects))
    rows = np.union1d(drawn, suspects)
    weights = np.where(np.isin(rows, suspects), 1.0, math.sqrt(n / len(drawn)))[:, None]
    if isinstance(x, Partitioned):
        product = product[rows]
    else:
        x, product = in_tree_order(x, fetched(order), engine), product[order[rows]]
    if scaling is not None:
        left, right = scaling[0, order[rows], None], in_order_of(x, scaling[1, :, None])
        x, product, weights = x / right, product * left, weights / left
    return norms(weights * (exact_rows(matrix, rows, x, engine, 1 + side)[side] - product))
