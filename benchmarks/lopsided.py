"""Peak memory of kriging when sites or targets far outnumber the others.

    python benchmarks/lopsided.py --sites 100 --targets 1000000 [--std]
    python benchmarks/lopsided.py --sites 1000000 --targets 100
"""

import argparse
import resource
import sys
import time

import numpy as np

from h2dask.gp import GaussianProcess
from h2dask.kernels import Exponential

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--sites", type=int, required=True)
parser.add_argument("--targets", type=int, required=True)
parser.add_argument("--std", action="store_true")
arguments = parser.parse_args()


def report(step: str) -> None:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    gigabytes = peak / 1e9 * (1 if sys.platform == "darwin" else 1024)
    print(f"{step}: {time.perf_counter() - start:.1f} s so far, peak {gigabytes:.2f} GB", flush=True)


rng = np.random.default_rng(0)
X, targets = rng.random((arguments.sites, 2)), rng.random((arguments.targets, 2))
y = np.sin(6 * X[:, 0]) * np.cos(4 * X[:, 1]) + rng.normal(0, 0.1, len(X))
start = time.perf_counter()
gp = GaussianProcess(Exponential(0.1), nugget=0.01).fit(X, y)
report(f"fit, residual {gp.residual_:.1e}")
gp.predict(targets, return_std=arguments.std)
report("predict")
