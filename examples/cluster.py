"""Build, factor, solve and save on a Dask cluster.

    python examples/cluster.py [--n 100000] [--workers 2] [--scheduler ADDRESS --store PATH]

Without an address it starts worker processes on this machine. With one, the store must be on a
file system that all hosts share, or at a URL.
"""

import argparse
import tempfile

import numpy as np
from distributed import Client

import h2dask


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--n", type=int, default=100_000)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--scheduler", help="the address of a running cluster")
    parser.add_argument("--store", help="where to save; by default a temporary folder")
    o = parser.parse_args()
    if o.scheduler and not o.store:
        parser.error("--scheduler needs a --store that its workers can see")
    rng = np.random.default_rng(0)
    points, b = rng.random((o.n, 2)), rng.standard_normal(o.n)

    # Dask's dashboard would listen on every interface, even with a loopback host.
    local = {"n_workers": o.workers, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    with tempfile.TemporaryDirectory() as folder:
        with Client(o.scheduler) if o.scheduler else Client(host="127.0.0.1", **local):
            A = h2dask.from_kernel(points, h2dask.kernels.Exponential(0.1), nugget=1e-2)
            F = h2dask.factorize(A)  # the blocks of A and F are on the workers
            x = F.solve(b)  # only vectors travel
            print(f"{F!r}, residual {np.linalg.norm(A @ x - b) / np.linalg.norm(b):.1e}")
            h2dask.save(F, o.store or folder)  # each worker writes its share
            del A, F  # which frees the workers' memory

        again = h2dask.load(o.store or folder).solve(b)
    print(f"loaded without the cluster, the solution differs by {abs(again - x).max():.1e}")


if __name__ == "__main__":  # worker processes import this file
    main()
