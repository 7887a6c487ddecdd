"""Time one-thread worker processes against as many threads, and count their traffic.

    h2dask bench cluster [--problem covariance-3d --n 32768] [--memory-limit 2GB]
    h2dask bench cluster --table [--shrink 2]

The matrix is built at tol=1e-7 and factored at 1e-6. The scheduler runs in the client's process.
Threads and workers take turns, so that a drifting machine slows both. Times are medians.
"""

import argparse
import multiprocessing
import warnings
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from unittest import mock

import dask
import numpy as np
from distributed import Client

import h2dask
from h2dask._bench.running import in_both_precisions, peak_bytes, timed
from h2dask._factor import divided_stages
from h2dask._factor.factorization import parts_of
from h2dask_devtools.footprint import print_clients_part, print_shares
from h2dask_devtools.rehearsal.light import LOOPBACK
from h2dask_devtools.rehearsal.model import KERNELS, NUGGET

_SOLVES = 3  # after the first


@cache
def _matrix(name: str, n: int) -> h2dask.H2Matrix:
    points = h2dask.gallery.problem(name, n).points
    return h2dask.from_kernel(points, KERNELS[name], nugget=NUGGET, tol=1e-7)


def _sent(client: Client) -> int:
    return sum(client.run(lambda dask_worker: dask_worker.transfer_outgoing_bytes_total).values())


def _largest_share(client: Client, F: h2dask.Factorization) -> float:
    """Of the factor, as a multiple of the even share."""
    sizes = {p.key: p.nbytes for field in parts_of(F).factor.fields for p in field.pieces}
    held = [sum(sizes.get(key, 0) for key in keys) for keys in client.has_what().values()]
    return max(held) * len(held) / F.nbytes


def one_round(name: str, n: int, threads: int, client: Client | None = None) -> dict[str, float]:
    """On the active client, or else on so many threads."""
    with dask.config.set(num_workers=threads), warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*made it indefinite")  # as a fixed tol does at large n
        problem, A, figures = h2dask.gallery.problem(name, n), _matrix(name, n), {}
        b, before = np.random.default_rng(0).standard_normal(n), _sent(client) if client else 0
        F, figures["factor"] = timed(partial(h2dask.factorize, A, 1e-6))
        if client:
            figures["GB sent while factoring"] = (_sent(client) - before) / 1e9
        figures["first solve"] = timed(partial(F.solve, b))[1]
        figures["solve"] = np.median([timed(partial(F.solve, b))[1] for _ in range(_SOLVES)])
        figures["product"] = timed(partial(A.dot, b))[1]
        if client:
            figures["GB of the factor"] = F.nbytes / 1e9
            figures["largest share / even share"] = _largest_share(client, F)
        del F
        whole = partial(h2dask.solve, problem.points, KERNELS[name], b, nugget=NUGGET, rtol=1e-6)
        return figures | {"h2dask.solve": timed(whole)[1]}


def factor_only(name: str, n: int, threads: int, _: Client | None = None) -> dict[str, float]:
    with dask.config.set(num_workers=threads), warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*made it indefinite")
        return {"factor": timed(partial(h2dask.factorize, _matrix(name, n), 1e-6))[1]}


def warm_up(name: str) -> None:
    """Load the compiled code, wherever tasks run."""
    with dask.config.set(scheduler="synchronous"):
        one_round(name, 1 << 13, 1)
        with mock.patch.object(divided_stages, "pays_to_divide", lambda *_: True):
            in_both_precisions()


def compare(
    work: Callable[..., dict[str, float]], problem: str, n: int, o: argparse.Namespace
) -> None:
    size = {"n_workers": o.workers, "threads_per_worker": 1, "memory_limit": o.memory_limit}
    apart = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
    local, remote = defaultdict(list), defaultdict(list)
    with apart, Client(**size, **LOOPBACK) as client:
        apart.submit(warm_up, problem).result()
        client.run(warm_up, problem)
        for _ in range(o.repeats):
            for name, value in apart.submit(work, problem, n, o.workers).result().items():
                local[name].append(value)
            for name, value in work(problem, n, o.workers, client).items():
                remote[name].append(value)
        peaks = list(client.run(peak_bytes).values())
        remote["largest peak memory of a worker / their mean"] = [max(peaks) / np.mean(peaks)]
        _matrix.cache_clear()

    print(f"{problem}, n = {n:,}, on {o.workers}")
    print("seconds        threads  workers    more   ratio  each round's ratio")
    for name, times in local.items():
        here, there = np.median(times), np.median(ours := remote.pop(name))
        ratios = " ".join(f"{ratio:.2f}" for ratio in np.divide(ours, times))
        print(f"{name:14}{here:8.2f}{there:9.2f}{there - here:8.2f}{there / here:8.2f}  {ratios}")
    for name, values in remote.items():
        print(f"{name}: {np.median(values):.2f}", flush=True)


def main(argv: list[str]) -> None:
    parser = argparse.ArgumentParser("h2dask bench cluster", description=__doc__.splitlines()[0])
    parser.add_argument("--problem", choices=list(KERNELS), default="covariance-2d")
    parser.add_argument("--n", type=int, default=1 << 20)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--memory-limit", default="auto", help="of each worker, such as 2GB")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument(
        "--table", action="store_true", help="the manual's measured table, at its own sizes (15 GB)"
    )
    parser.add_argument(
        "--shrink", type=int, choices=range(8), default=0, metavar="K", help="divide n by 2**K"
    )
    o = parser.parse_args(argv)
    warnings.filterwarnings("error", "Sending large graph")
    if not o.table:
        return compare(one_round, o.problem, o.n >> o.shrink, o)
    for power in (20, 22):
        print_clients_part(1 << power - o.shrink)
    print_shares(1 << 20 - o.shrink)
    for problem, power in ("covariance-2d", 20), ("covariance-3d", 15):
        compare(factor_only, problem, 1 << power - o.shrink, o)
