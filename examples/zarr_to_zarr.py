"""From points in Zarr to a solution in Zarr. Neither passes through the client.

    python examples/zarr_to_zarr.py [--n 200000] [--scheduler ADDRESS --folder PATH]

It first writes random points, nuggets and values, which stand for your own. Without an address it
starts two worker processes on this machine. With one, the folder must be on a file system that all
hosts share, or at a URL.
"""

import argparse
import tempfile

import dask.array as da
from distributed import Client

import h2dask

KERNEL, CHUNK = h2dask.kernels.Exponential(0.1), 1 << 16


def write_survey(folder: str, n: int) -> None:
    rng = da.random.default_rng(0)
    rng.random((n, 2), chunks=(CHUNK, 2)).to_zarr(f"{folder}/points.zarr")
    rng.uniform(0.01, 0.1, n, chunks=CHUNK).to_zarr(f"{folder}/nugget.zarr")
    rng.standard_normal(n, chunks=CHUNK).to_zarr(f"{folder}/b.zarr")


def solve(folder: str) -> None:
    points, nugget, b = (
        da.from_zarr(f"{folder}/{name}.zarr") for name in ("points", "nugget", "b")
    )
    x = h2dask.solve(points, KERNEL, b, nugget=nugget, rtol=1e-6, as_dask=True)
    x.to_zarr(f"{folder}/x.zarr")


def residual(folder: str, rows: int = 100) -> float:
    """Of the stored solution, in the first rows of the true matrix."""
    points, nugget, b, x = (
        da.from_zarr(f"{folder}/{name}.zarr") for name in ("points", "nugget", "b", "x")
    )
    entries = da.blockwise(
        KERNEL, "ij", points[:rows], "ik", points, "jl", concatenate=True, dtype=float
    )
    left = entries @ x + (nugget * x - b)[:rows]
    return float((da.linalg.norm(left) / da.linalg.norm(b[:rows])).compute())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--n", type=int, default=200_000)
    parser.add_argument("--scheduler", help="the address of a running cluster")
    parser.add_argument("--folder", help="a new one for the stores; by default a temporary one")
    o = parser.parse_args()
    if o.scheduler and not o.folder:
        parser.error("--scheduler needs a --folder that its workers can see")

    # Dask's dashboard would listen on every interface, even with a loopback host.
    local = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    with (
        tempfile.TemporaryDirectory() as temporary,
        Client(o.scheduler) if o.scheduler else Client(host="127.0.0.1", **local),
    ):
        folder = o.folder or temporary
        write_survey(folder, o.n)
        solve(folder)
        print(f"{folder}/x.zarr has a relative residual of {residual(folder):.1e}")


if __name__ == "__main__":  # worker processes import this file
    main()
