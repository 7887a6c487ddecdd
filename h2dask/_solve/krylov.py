"""Krylov methods on many columns at once, so that all share each sweep and each product.

SciPy's take one column at a time. `descend` also takes `Partitioned`, wherever they lie.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from h2dask._batch.blocks import Array
from h2dask._policy.thresholds import CG_STEPS, GMRES_STEPS, MOST_CYCLES, PATIENCE, STALLED
from h2dask._policy.tuning import tuning
from h2dask._vectors.columns import Operator, dots, norms, ratios

Iterates = Iterator[tuple[Array, Array]]  # each x, with its residual
Method = Callable[[Operator, Operator, Array, Array], Iterates]


class Descent(NamedTuple):
    x: Array
    residual: Array  # as the recurrence has it
    stalled: bool


def _cg(product: Operator, sweep: Operator, r: Array, goal: Array) -> Iterates:
    """Conjugate gradients, in the flexible form that allows for a sweep's rounding."""
    x, p = np.zeros_like(r), sweep(r) * (norms(r) > goal)
    for _ in range(CG_STEPS):
        q = product(p)
        curvature = dots(p, q)
        step = ratios(dots(p, r), curvature)
        x, r = x + step * p, r - step * q
        yield x, r
        z = sweep(r)
        p = (z - ratios(dots(z, q), curvature) * p) * (norms(r) > goal)


def _gmres(product: Operator, sweep: Operator, r: Array, goal: Array) -> Iterates:
    """Flexible GMRES, as conjugate residuals. MINRES would need a definite preconditioner, which
    splits the spectrum into two clusters and so doubles the steps."""
    x = np.zeros_like(r)
    directions: list[tuple[Array, Array]] = []
    for _ in range(GMRES_STEPS):
        p = sweep(r) * (norms(r) > goal)
        q = product(p)
        for earlier_p, earlier_q in directions:
            overlap = dots(earlier_q, q)
            p, q = p - overlap * earlier_p, q - overlap * earlier_q
        length = norms(q)
        p, q = ratios(p, length), ratios(q, length)
        directions.append((p, q))
        step = dots(q, r)
        x, r = x + step * p, r - step * q
        yield x, r


def _cycle(
    method: Method, product: Operator, sweep: Operator, r: Array, goal: Array, patience: float
) -> Descent:
    """One run of a method. It gives up once its pace shows that it needs over `patience` steps."""
    size = norms(r)
    aim = np.maximum(ratios(goal, size), 1e-10)
    for count, (x, left) in enumerate(method(product, sweep, ratios(r, size), aim), 1):  # noqa: B007
        reached = norms(left)
        slow = (reached > aim ** min(count / patience, 1)).any()
        if (reached <= aim).all() or (slow and count >= patience / 4):
            break
    return Descent(size * x, size * left, bool(slow))


def _in_parts(b: Array) -> Iterator[slice]:
    step = max(tuning().krylov_entries // len(b), 8)
    return (slice(first, first + step) for first in range(0, b.shape[1], step))


def _starting_with(first: Array, sweep: Operator) -> Operator:
    """`sweep`, for a method whose first one is known."""
    known = [first]
    return lambda r: known.pop() if known else sweep(r)


def descend(
    product: Operator,
    sweep: Operator,
    r: Array,
    goal: Array,
    *,
    definite: bool,
    impatient: bool = False,
    swept: Array | None = None,
) -> Descent:
    """One cycle toward A x = r. A caller who can make a better preconditioner is `impatient`, and
    hears of a stall at once. `swept` is `sweep(r)`, if the caller has it."""
    method, found, stalled = _cg if definite else _gmres, list[Descent](), False
    for part in _in_parts(r):
        own, some = sweep, r[:, part]
        if stalled:
            found.append(Descent(np.zeros_like(some), some, True))
            continue
        if swept is not None:  # a cycle scales its columns to norm 1
            own = _starting_with(ratios(swept[:, part], norms(some)), sweep)
        patience = PATIENCE if impatient else math.inf
        found.append(_cycle(method, product, own, some, goal[part], patience))
        stalled = impatient and found[-1].stalled
    x, left, _ = zip(*found, strict=True)
    return Descent(np.hstack(x), np.hstack(left), stalled)


def _refine(
    product: Operator, sweep: Operator, b: Array, x: Array, goal: Array, definite: bool
) -> tuple[Array, Array]:
    r = b - product(x)
    left = norms(r)
    # CG can stall if the matrix is not as definite as its factor, so GMRES has the last word.
    for by_cg in (True, False) if definite else (False,):
        active = np.flatnonzero(left > goal)
        for _ in range(MOST_CYCLES):
            if not len(active):
                break
            before = left[active]
            found = descend(product, sweep, r[:, active], 0.9 * goal[active], definite=by_cg)
            trial = x[:, active] + found.x
            residual = b[:, active] - product(trial)  # afresh, since recurrences drift
            after = norms(residual)
            better = after < before
            kept = active[better]
            x[:, kept], r[:, kept] = trial[:, better], residual[:, better]
            left[kept] = after[better]
            active = active[(after > goal[active]) & (after < STALLED * before)]
    return x, r


def refine(
    product: Operator, sweep: Operator, b: Array, start: Array, rtol: float, *, definite: bool
) -> tuple[Array, Array]:
    """x and b - A x for an (n, k) array in double precision. Each column goes on from `start` until
    it meets `rtol` or stalls."""
    x, r = start.astype(b.dtype), np.empty(b.shape, b.dtype)
    for part in _in_parts(b):
        goal = rtol * norms(b[:, part])
        x[:, part], r[:, part] = _refine(product, sweep, b[:, part], x[:, part], goal, definite)
    return x, r
