"""Measures of the machine, so that times can be stated as ratios within one run."""

import statistics
import timeit
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np

from h2dask._runtime.task import one_blas_thread


def gemm_unit() -> float:
    """The unit of time: seconds for one thread to multiply 1,000 distinct pairs of 100 x 100
    doubles. It is the paper's GEMM (L) batch, which took 0.04647 s on its machine."""
    left, right, out = np.random.default_rng(0).random((3, 1000, 100, 100))
    with one_blas_thread:
        return statistics.median(
            timeit.repeat(partial(np.matmul, left, right, out), number=1, repeat=9)
        )


def gemm_gain() -> float:
    """One thread's time over two's, for two such batches. Cores that are shared give under 2."""
    operands = np.random.default_rng(0).random((3, 2, 1000, 100, 100))

    def seconds(threads: int) -> float:
        with ThreadPoolExecutor(threads) as pool:
            return timeit.timeit(lambda: list(pool.map(np.matmul, *operands)), number=2)

    with one_blas_thread:
        return statistics.median(seconds(1) / seconds(2) for _ in range(5))


def read_bandwidth() -> float:
    """Bytes per second that one thread reads from memory."""
    values = np.ones(1 << 26)
    with one_blas_thread:
        seconds = timeit.repeat(partial(np.dot, values, values), number=1, repeat=7)
    return values.nbytes / statistics.median(seconds)
