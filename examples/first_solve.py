"""A default solve, with its forecast before and its true residual after.

    python examples/first_solve.py [n]

The matrix is an exponential covariance with a nugget, on n random points in the unit square.
"""

import sys
import time

import numpy as np

import h2dask

n, rng = int(sys.argv[1]) if sys.argv[1:] else 100_000, np.random.default_rng(0)
points, b = rng.random((n, 2)), rng.standard_normal(n)
kernel, nugget = h2dask.kernels.Exponential(0.1), 0.01
print(f"{n:,} unknowns; as a dense matrix, {8e-9 * n * n:,.1f} GB")
print("forecast:", h2dask.forecast(points, kernel, nugget=nugget, rtol=1e-6))

start = time.perf_counter()
x = h2dask.solve(points, kernel, b, nugget=nugget)
print(f"solved in {time.perf_counter() - start:.1f} s (the first run also compiles)")

rows = rng.choice(n, min(n, 200), replace=False)
left = kernel(points[rows], points) @ x + nugget * x[rows] - b[rows]
print(f"residual {np.linalg.norm(left) / np.linalg.norm(b[rows]):.0e} on rows of the true matrix")
