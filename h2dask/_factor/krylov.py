"""Krylov methods on many columns at once, so that all share each sweep and each product.

SciPy's take one column at a time. Sums avoid BLAS, whose threads would change the last bits.
"""

import numpy as np

from h2dask._batch.blocks import Array
from h2dask._matrix.vectors import Operator, norms, ratios

_CG_STEPS, _GMRES_STEPS, _MOST_CYCLES = 50, 20, 20
_PROGRESS = 0.7  # a cycle that leaves more of the residual than this has stalled
_MOST_ENTRIES = 1 << 22  # of the columns refined together; GMRES keeps two arrays for each step
_LANCZOS_STEPS = 16


def _dots(a: Array, b: Array) -> Array:
    return np.einsum("ij,ij->j", a, b)


def _cg(product: Operator, sweep: Operator, r: Array, goal: Array) -> Array:
    """Conjugate gradients, in the flexible form that allows for a sweep's rounding."""
    x, p = np.zeros_like(r), sweep(r)
    for _ in range(_CG_STEPS):
        q = product(p)
        curvature = _dots(p, q)
        step = ratios(_dots(p, r), curvature)
        x, r = x + step * p, r - step * q
        unmet = _dots(r, r) > goal**2
        if not unmet.any():
            break
        z = sweep(r)
        p = (z - ratios(_dots(z, q), curvature) * p) * unmet
    return x


def _gmres(product: Operator, sweep: Operator, r: Array, goal: Array) -> Array:
    """Flexible GMRES, as conjugate residuals. MINRES would need a definite preconditioner, which
    splits the spectrum into two clusters and so doubles the steps."""
    x, unmet = np.zeros_like(r), np.ones(len(goal), bool)
    directions: list[tuple[Array, Array]] = []
    for _ in range(_GMRES_STEPS):
        p = sweep(r) * unmet
        q = product(p)
        for earlier_p, earlier_q in directions:
            overlap = _dots(q, earlier_q)
            p, q = p - overlap * earlier_p, q - overlap * earlier_q
        length = norms(q)
        p, q = ratios(p, length), ratios(q, length)
        directions.append((p, q))
        step = _dots(q, r)
        x, r = x + step * p, r - step * q
        unmet = _dots(r, r) > goal**2
        if not unmet.any():
            break
    return x


def _refine(
    product: Operator, sweep: Operator, b: Array, goal: Array, definite: bool
) -> tuple[Array, Array]:
    x = sweep(b)
    r = b - product(x)
    left = norms(r)
    # CG can stall if the matrix is not as definite as its factor, so GMRES has the last word.
    for method in (_cg, _gmres) if definite else (_gmres,):
        active = np.flatnonzero(left > goal)
        for _ in range(_MOST_CYCLES):
            if not len(active):
                break
            before = left[active]
            aim = np.maximum(0.9 * goal[active] / before, 1e-10)
            trial = x[:, active] + before * method(product, sweep, r[:, active] / before, aim)
            residual = b[:, active] - product(trial)  # afresh, since recurrences drift
            after = norms(residual)
            better = after < before
            kept = active[better]
            x[:, kept], r[:, kept] = trial[:, better], residual[:, better]
            left[kept] = after[better]
            active = active[(after > goal[active]) & (after < _PROGRESS * before)]
    return x, r


def refine(
    product: Operator, sweep: Operator, b: Array, rtol: float, *, definite: bool
) -> tuple[Array, Array]:
    """x and b - A x for an (n, k) array of doubles. Each column goes on until it meets `rtol`
    or stalls."""
    x, r, step = np.empty(b.shape), np.empty(b.shape), max(_MOST_ENTRIES // len(b), 8)
    for first in range(0, b.shape[1], step):
        part = np.s_[:, first : first + step]
        x[part], r[part] = _refine(product, sweep, b[part], rtol * norms(b[part]), definite)
    return x, r


def spectral_radius(operator: Operator, start: Array) -> float:
    """Of a symmetric operator, from below, by Lanczos from an (n, 1) array."""
    v, previous, beta = start / norms(start), np.zeros_like(start), 0.0
    alphas, betas = [], []
    for _ in range(min(_LANCZOS_STEPS, len(start))):
        w = operator(v) - beta * previous
        alphas.append(_dots(v, w)[0])
        w -= alphas[-1] * v
        betas.append(beta := norms(w)[0])
        if beta <= 1e-10 * np.abs(alphas).max():
            break
        v, previous = w / beta, v
    return float(np.abs(np.linalg.eigvalsh(np.diag(alphas) + np.diag(betas[:-1], -1))).max())
