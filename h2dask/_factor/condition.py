"""The condition number in the 2-norm, by Lanczos on the matrix and on its inverse."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from h2dask._batch.blocks import Array
from h2dask._factor import krylov
from h2dask._factor.accuracy import is_definite, sweep_with
from h2dask._factor.data import FactorData
from h2dask._matrix.data import H2Data
from h2dask._matrix.exact import noise, product_with
from h2dask._runtime.engine import Engine
from h2dask._vectors.columns import Operator, dots, in_double, norms

_LANCZOS_STEPS = 16


def _spectral_radius(operator: Operator, start: Array) -> float:
    """A Hermitian operator's spectral radius, from below, by Lanczos from an (n, 1) array."""
    v, previous, beta = start / norms(start), np.zeros_like(start), 0.0
    alphas, betas = [], []
    for _ in range(min(_LANCZOS_STEPS, len(start))):
        w = operator(v) - beta * previous
        alphas.append(dots(v, w)[0].real)
        w = w - alphas[-1] * v
        betas.append(beta := norms(w)[0])
        if beta <= 1e-10 * np.abs(alphas).max():
            break
        v, previous = w / beta, v
    return float(np.abs(np.linalg.eigvalsh(np.diag(alphas) + np.diag(betas[:-1], -1))).max())


def condition(matrix: H2Data, factor: FactorData, engine: Engine) -> float:
    start = in_double(noise(factor.tree.size), factor.dtype)

    def norm(operator: Callable[[str], Operator]) -> float:
        if factor.is_real_symmetric:
            return _spectral_radius(operator("N"), start)
        size = norms(operator("N")(start))[0] / norms(start)[0]  # its square may overflow
        squared = _spectral_radius(lambda x: operator("H")(operator("N")(x) / size) / size, start)
        return size * math.sqrt(squared)

    product = partial(product_with, matrix, engine)

    def inverse(trans: str) -> Operator:
        """Refined, since a loose factor has small singular values of its own."""
        sweep, definite = sweep_with(factor, engine, trans), is_definite(factor)
        refine = partial(krylov.refine, product(trans), sweep, rtol=0.02, definite=definite)
        return lambda b: refine(b, sweep(b))[0]

    return norm(product) * norm(inverse)
