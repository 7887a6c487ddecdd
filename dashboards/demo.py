"""Start a cluster on this machine, and build, factor and solve on it while you watch."""

import argparse
import itertools
import time
from contextlib import suppress

import numpy as np
from distributed import Client

import h2dask


def one_round(problem: h2dask.gallery.Problem, pause: float) -> float:
    """The residual against the true matrix. The pauses leave time to read each run's page."""
    b = problem.matvec(np.random.default_rng(0).standard_normal(len(problem.points)))
    A = problem.build()
    time.sleep(pause)
    F = h2dask.factorize(A, problem.factor_tol)
    time.sleep(pause)
    x = F.solve(b)
    time.sleep(pause)
    return float(np.linalg.norm(problem.matvec(x) - b) / np.linalg.norm(b))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problem", nargs="?", default="covariance-2d", help="from h2dask.gallery")
    parser.add_argument("--n", type=int, help="unknowns (default: 2^18 in 2D, 2^14 in 3D)")
    parser.add_argument("--workers", type=int, default=2, help="of one thread each (default: 2)")
    parser.add_argument("--port", type=int, default=8787, help="on loopback (default: 8787)")
    parser.add_argument("--rounds", type=int, help="default: until Ctrl-C")
    parser.add_argument("--pause", type=float, default=4, help="seconds after a run (default: 4)")
    options = parser.parse_args()
    if options.workers < 1 or options.pause < 0:
        parser.error("--workers must be at least 1, and --pause at least 0")
    n = options.n if options.n is not None else 2 ** (14 if "3d" in options.problem else 18)
    try:
        problem = h2dask.gallery.problem(options.problem, n)
    except ValueError as error:
        parser.error(str(error))

    loopback = {"host": "127.0.0.1", "dashboard_address": f"127.0.0.1:{options.port}"}
    with Client(n_workers=options.workers, threads_per_worker=1, **loopback) as client:
        print(f"Open {h2dask.dashboard.install(client)} (Ctrl-C ends the demo)", flush=True)
        for number in itertools.islice(itertools.count(1), options.rounds):
            residual = one_round(problem, options.pause)
            print(f"round {number}: n = {n:,}, residual {residual:.1e}", flush=True)


if __name__ == "__main__":
    with suppress(KeyboardInterrupt):
        main()
