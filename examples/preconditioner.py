"""A loose factorization as a preconditioner for SciPy's GMRES.

    python examples/preconditioner.py [--n 50000]

It costs less time and memory than an accurate one, and a few iterations make up the difference.
GMRES is used because a loose factorization need not stay positive definite, as CG requires.
"""

import argparse

import numpy as np
from scipy.sparse.linalg import gmres

import h2dask

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--n", type=int, default=50_000)
n = parser.parse_args().n

rng = np.random.default_rng(0)
points, b = rng.random((n, 2)), rng.standard_normal(n)
A = h2dask.from_kernel(points, h2dask.kernels.Exponential(0.1), nugget=1e-2)
loose = h2dask.factorize(A, tol=0.02 / n)  # tol is relative to the norm, which grows with n
print(repr(loose))

for label, M in (("plain", None), ("preconditioned", loose.inverse)):
    history = []
    x, _ = gmres(
        A,
        b,
        M=M,
        rtol=1e-10,
        restart=25,
        maxiter=2,
        callback=history.append,
        callback_type="pr_norm",
    )
    residual = np.linalg.norm(A @ x - b) / np.linalg.norm(b)
    print(f"{label}: {len(history)} iterations, residual {residual:.1e}")
