"""Krige the simulated temperatures of the Heaton et al. case study.

    python benchmarks/heaton.py heaton_simulated.npz [--threads 2] [--optimize]

The file has the arrays `lonlat` (n, 2), `temp` (n,), and the masks `train` and `test`. The data is
from Heaton et al., doi:10.1007/s13253-018-00348-w; github.com/finnlindgren/heatoncomparison.
"""

import argparse
import logging
import time

import dask
import numpy as np

from h2dask._bench.yardstick import gemm_unit
from h2dask.gp import GaussianProcess
from h2dask.kernels import Exponential

TRUE_MEAN, TRUE_KERNEL, TRUE_NUGGET = 44.49105, Exponential(1 / 0.75, 16.40771), 0.05
POOR_KERNEL, POOR_NUGGET = Exponential(0.01, 1.0), 1.0


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data")
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--simulations", type=int, default=200)
    parser.add_argument("--optimize", action="store_true", help="also fit from a poor start")
    arguments = parser.parse_args()
    dask.config.set(num_workers=arguments.threads)
    with np.load(arguments.data) as data:
        X, y = data["lonlat"][data["train"]], data["temp"][data["train"]] - TRUE_MEAN
        targets, truth = data["lonlat"][data["test"]], data["temp"][data["test"]] - TRUE_MEAN

    gp = GaussianProcess(TRUE_KERNEL, TRUE_NUGGET, trend=None)
    gp.fit(X[::20], y[::20]).predict(targets[::10], True, n_simulations=2)  # loads compiled code
    unit = gemm_unit()

    def timed(label, job):
        start = time.perf_counter()
        result = job()
        seconds = time.perf_counter() - start
        print(f"{label:32}{seconds:8.1f} s{seconds / unit:8.0f} units", flush=True)
        return result

    print(f"{len(X):,} sites, {len(targets):,} targets, one unit is {unit:.4f} s")
    timed("fit", lambda: gp.fit(X, y))
    errors = timed("means", lambda: gp.predict(targets)) - truth
    _, std = timed(
        "means and standard deviations",
        lambda: gp.predict(targets, return_std=True, n_simulations=arguments.simulations),
    )
    covered = np.abs(errors) <= 1.96 * np.sqrt(std**2 + gp.nugget_)
    print(f"RMSE {np.sqrt(np.mean(errors**2)):.4f}, MAE {np.abs(errors).mean():.4f}")
    print(f"95% intervals cover {covered.mean():.2%}")
    print(f"log-likelihood {gp.log_marginal_likelihood():.2f}, residual {gp.residual_:.1e}")

    if arguments.optimize:
        logging.basicConfig(format="  %(message)s")
        logging.getLogger("h2dask.gp").setLevel(logging.INFO)
        gp = GaussianProcess(POOR_KERNEL, POOR_NUGGET, trend=None, optimize=True)
        timed("maximum likelihood", lambda: gp.fit(X, y))
        print(f"{gp.kernel_}, nugget {gp.nugget_:.5f}")
        print(f"log-likelihood {gp.log_marginal_likelihood():.2f}")


if __name__ == "__main__":
    main()
