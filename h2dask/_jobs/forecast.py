"""What a job will take, before it is run."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from h2dask import _checks as checks
from h2dask._build.api import KernelFunction, kernel_geometry
from h2dask._build.subject import Subject
from h2dask._jobs import split
from h2dask._matrix.data import BUILD_SHARE, FACTOR_SHARE
from h2dask._matrix.memory import free_memory
from h2dask._runtime.engine import Engine
from h2dask._runtime.room import room_on

_DOUBLE = np.dtype(np.float64)
_VECTORS = 16  # arrays of n doubles that a job holds beside its blocks
_SECONDS_PER_BYTE = 5e-10  # of fresh memory
_SECONDS_PER_POINT = 4e-6  # of the tree, its lists and the graphs
_PARALLEL_SHARE = 0.9


@dataclass(frozen=True)
class Forecast:
    """A job's wall time and peak memory, and the memory that is free for it now."""

    __module__ = "h2dask"

    seconds: float
    nbytes: int
    free: float

    @property
    def fits(self) -> bool:
        return self.nbytes <= self.free

    def __str__(self) -> str:
        time = f"{self.seconds / 60:,.0f} min" if self.seconds > 150 else f"{self.seconds:.2g} s"
        time = f"{self.seconds:.0f} s" if 10 <= self.seconds <= 150 else time
        need = f"about {time} and {self.nbytes / 1e9:,.2f} GB"
        if math.isinf(self.free):
            return f"{need}, over all workers"
        return f"{need}, {'of' if self.fits else 'but only'} {self.free / 1e9:,.1f} GB free"


def _factoring(subject: Subject, tol: float | None, free: float) -> tuple[float, float]:
    """Seconds on one thread, and entries."""
    build, factor = (subject.scales.threshold(tol, x, _DOUBLE) for x in (BUILD_SHARE, FACTOR_SHARE))
    probe, outlook = subject.probe(build), subject.outlook
    ranks, skeletons = probe.ranks(build), outlook.skeletons(probe.ranks(factor))
    peak = outlook.factor_peak(skeletons)
    store = subject.prefers_storing(tol) and 8 * (outlook.matrix(ranks, True) + peak) < free
    blocks = outlook.blocks(ranks) * subject.source.seconds_per_entry * (1 if store else 3)
    flops = outlook.factor_flops(skeletons) * split.SECONDS_PER_FLOP
    return split.build_seconds(subject, ranks) + blocks + flops, outlook.matrix(ranks, store) + peak


def _solving(subject: Subject, rtol: float, free: float) -> tuple[float, float]:
    outlook, loose = subject.outlook, split.loose_threshold(subject, 1, free)
    tight = subject.scales.threshold(None, split.PRODUCT_SHARE * rtol, _DOUBLE)
    draft = subject.probe(loose).ranks(loose)
    factor = split.factor_entries(outlook, draft)
    factor *= split.factor_precision(subject.scales, factor, loose).itemsize / 8
    seconds = outlook.factor_flops(outlook.skeletons(draft)) * split.SECONDS_PER_FLOP
    seconds += split.build_seconds(subject, draft)
    subject = split.for_products(subject)
    if split.prefers_pairwise(subject, tight, 1, free):
        return seconds + split.pairwise_seconds(subject, tight, 1), factor
    subject = split.with_paying_leaves(subject, tight)
    ranks = subject.probe(tight).ranks(tight)
    seconds += split.hierarchical_seconds(subject, ranks, 1)
    return seconds, factor + subject.outlook.bases(ranks)


def forecast(
    points: ArrayLike,
    kernel: KernelFunction,
    *,
    nugget: ArrayLike = 0.0,
    tol: float | None = None,
    rtol: float | None = None,
    scheduler: Any = None,
) -> Forecast:
    """The time and memory of `from_kernel` and `factorize`, or with `rtol`, of `solve`.

    It takes the ranks from a few sampled blocks, in seconds. Times are those of a present-day
    server core, and leave out the first run's compilation.

    Parameters
    ----------
    points, kernel, nugget, scheduler
        As in `from_kernel`.
    tol : float, optional
        As given to both `from_kernel` and `factorize`.
    rtol : float, optional
        As in `solve`, for one right-hand side.

    Examples
    --------
    >>> import numpy as np, h2dask
    >>> points = np.random.default_rng(0).random((20_000, 2))
    >>> h2dask.forecast(points, h2dask.kernels.Exponential(0.1), nugget=0.01).nbytes < 1e9
    True
    """
    points, kernel = checks.check_points(points), checks.check_kernel(kernel)
    nugget, engine = checks.check_nugget(nugget, len(points)), Engine.choose(scheduler)
    tol, rtol = checks.check_tolerance(tol), checks.check_tolerance(rtol, "rtol")
    if tol is not None and rtol is not None:
        raise ValueError("`tol` is for a factorization and `rtol` for `solve`; pass one of them")
    subject = Subject.of_kernel(kernel_geometry(points, kernel), kernel, nugget)
    free, n = free_memory(engine), len(points)
    work, entries = (
        _factoring(subject, tol, free) if rtol is None else _solving(subject, rtol, free)
    )
    nbytes = 8 * (entries + _VECTORS * n)
    work = (work + nbytes * _SECONDS_PER_BYTE) / engine.threads**_PARALLEL_SHARE
    if engine.client is not None:  # what does not fit there would spill, and take far longer
        free = room_on(engine.client).memory
    return Forecast(float(work + n * _SECONDS_PER_POINT), int(nbytes), free)
