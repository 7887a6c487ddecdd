"""Peak memory of kriging when sites or targets far outnumber the others.

python benchmarks/lopsided.py --sites 100 --targets 1000000 [--std]
python benchmarks/lopsided.py --sites 1000000 --targets 100 [--no-fit]
"""

import argparse
import resource
import sys
import time

import numpy as np

from h2dask._runtime.engine import Engine
from h2dask.gp import GaussianProcess
from h2dask.gp._cross import cross_product
from h2dask.kernels import Exponential

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--sites", type=int, required=True)
parser.add_argument("--targets", type=int, required=True)
parser.add_argument("--std", action="store_true")
parser.add_argument("--no-fit", action="store_true", help="only the product that gives the means")
arguments = parser.parse_args()


def report(step: str) -> None:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    gigabytes = peak / 1e9 * (1 if sys.platform == "darwin" else 1024)
    print(
        f"{step}: {time.perf_counter() - start:.1f} s so far, peak {gigabytes:.2f} GB", flush=True
    )


rng = np.random.default_rng(0)
X, targets = rng.random((arguments.sites, 2)), rng.random((arguments.targets, 2))
y = np.sin(6 * X[:, 0]) * np.cos(4 * X[:, 1]) + rng.normal(0, 0.1, len(X))
kernel, start = Exponential(0.1), time.perf_counter()
if arguments.no_fit:
    weights = rng.normal(0, 10, (len(X), 1))  # about the noise over the nugget
    means = cross_product(kernel, targets, X, weights, 1e-6, Engine.choose())
    exact = [kernel(target[None], X)[0] @ weights for target in targets[:20]]
    report(f"product, error {abs(means[:20] - exact).max():.1e}")
else:
    gp = GaussianProcess(kernel, nugget=0.01).fit(X, y)
    report(f"fit, residual {gp.residual_:.1e}")
    gp.predict(targets, return_std=arguments.std)
    report("predict")
