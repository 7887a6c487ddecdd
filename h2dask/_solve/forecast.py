"""What a job will take, before it is run."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from h2dask import _checks as checks
from h2dask._build.api import KernelFunction, kernel_geometry
from h2dask._build.problem import Problem
from h2dask._policy import plans
from h2dask._policy.costs import SECONDS_PER_FLOP, SECONDS_PER_FRESH_BYTE, SECONDS_PER_POINT
from h2dask._policy.plans import BuildPlan, FactorPlan
from h2dask._policy.thresholds import FACTOR_RATIO, PRODUCT_RATIO
from h2dask._profile.calls import public
from h2dask._runtime.devices import CPU, device_name
from h2dask._runtime.engine import Engine
from h2dask._runtime.memory import free_memory, room_on

_DOUBLE = np.dtype(np.float64)
_VECTORS = 16  # arrays of n doubles that a job holds beside its blocks
_SCALING = 0.9  # the speed grows as this power of the threads
# Fitted to an H100 whose host has 16 threads. Each thread has scratch on the card.
_CARD_GAIN, _CARD_THREADS, _CARD_MEMORY = 120, 16, 1.4
_CARD_SECONDS_PER_POINT, _CARD_SECONDS_PER_LEVEL = 1e-6, 0.07


@dataclass(frozen=True)
class Forecast:
    """What `forecast` expects a job to take. Printing it also shows the plan.

    Parameters
    ----------
    seconds : float
        The wall time.
    nbytes : int
        The peak memory, in bytes.
    free : float
        The bytes that are free for the job now.

    Examples
    --------
    >>> import h2dask
    >>> print(h2dask.Forecast(seconds=40, nbytes=3 * 10**9, free=2e9))
    about 40 s and 3.00 GB, but only 2.0 GB free
    """

    __module__ = "h2dask"

    seconds: float
    nbytes: int
    free: float
    _plan = tuple[str, ...]()  # in words; it is no field, so a changed copy is without it

    @property
    def fits(self) -> bool:
        """Whether the job's peak memory is free."""
        return self.nbytes <= self.free

    def __str__(self) -> str:
        time = f"{self.seconds / 60:,.0f} min" if self.seconds > 150 else f"{self.seconds:.2g} s"
        time = f"{self.seconds:.0f} s" if 10 <= self.seconds <= 150 else time
        room = f"{'of' if self.fits else 'but only'} {self.free / 1e9:,.1f} GB free"
        room = "over all workers" if math.isinf(self.free) else room
        return "\n  ".join([f"about {time} and {self.nbytes / 1e9:,.2f} GB, {room}", *self._plan])


class _Price(NamedTuple):
    seconds: float  # on one thread
    entries: float  # in double precision
    plan: tuple[str, ...]


def _in_words(name: str, problem: Problem, plan: BuildPlan | FactorPlan) -> str:
    tol = plan.threshold / (problem.scales.norm or 1)
    words = f"{name}: threshold {plan.threshold:.1e} ({tol:.0e} of the norm), {plan.dtype}"
    if isinstance(plan, FactorPlan):
        return words
    storage = "stored" if plan.store else "evaluated on demand"
    return f"{words}, leaves of {problem.costs.leaf_size:.0f}, {storage}"


def _factoring(problem: Problem, tol: float | None, free: float) -> _Price:
    build, costs = plans.plan_build(problem, tol, _DOUBLE, free), problem.costs
    factor = FactorPlan(problem.scales.threshold(tol, FACTOR_RATIO, _DOUBLE), _DOUBLE)
    probe = problem.probe(build.threshold)
    ranks, skeletons = probe.ranks(build.threshold), costs.skeletons(probe.ranks(factor.threshold))
    blocks = costs.blocks(ranks) * costs.seconds_per_entry * (1 if build.store else 3)
    return _Price(
        costs.build_seconds(ranks) + blocks + costs.factor_flops(skeletons) * SECONDS_PER_FLOP,
        costs.matrix(ranks, build.store) + costs.factor_peak(skeletons),
        (_in_words("matrix", problem, build), _in_words("factorization", problem, factor)),
    )


def _solving(problem: Problem, rtol: float, free: float) -> _Price:
    loose, costs = plans.first_preconditioner(problem, 1, free), problem.costs
    ranks = problem.probe(loose).ranks(loose)
    factor, skeletons = plans.plan_preconditioner(problem, loose, ranks), costs.skeletons(ranks)
    seconds = costs.factor_flops(skeletons) * SECONDS_PER_FLOP + costs.build_seconds(ranks)
    entries = costs.factor_peak(skeletons) * factor.dtype.itemsize / 8
    tight = problem.scales.threshold(None, PRODUCT_RATIO * rtol, _DOUBLE)  # as ‖x‖ = ‖b‖ / s
    first = _in_words("preconditioner", problem, factor)
    problem, build = plans.plan_product(problem, tight, 1, free)
    if build is None:
        seconds += plans.pairwise_seconds(problem, tight, 1)
        return _Price(seconds, entries, (first, "product: exact, pair by pair"))
    ranks, costs = problem.probe(tight).ranks(tight), problem.costs
    seconds, entries = seconds + costs.hierarchical_seconds(ranks, 1), entries + costs.bases(ranks)
    return _Price(seconds, entries, (first, _in_words("product", problem, build)))


def _on_cards(work: float, n: int, engine: Engine) -> float:
    """The seconds of a job that takes `work` on one core. Hosts marshal about half of the time."""
    cards, levels = len(engine.workers), max(math.log2(n) - 9, 1)
    hosts = max(_CARD_THREADS * cards / engine.threads, 1) ** _SCALING
    shared = work / _CARD_GAIN * (1 + hosts) / 2 / cards**_SCALING
    return shared + n * _CARD_SECONDS_PER_POINT + levels * _CARD_SECONDS_PER_LEVEL


@public("forecast")
def forecast(
    points: ArrayLike,
    kernel: KernelFunction,
    *,
    nugget: ArrayLike = 0.0,
    tol: float | None = None,
    rtol: float | None = None,
    scheduler: Any = None,
    device: str | None = None,
) -> Forecast:
    """The time and memory of `from_kernel` and `factorize`, or with `rtol`, of `solve`.

    It takes the ranks from a few sampled blocks, in seconds. Times are those of a present-day
    server core, or of an H100, and leave out the first run's compilation. `print` also shows the
    plan: the thresholds, precision, leaf size and storage that the job would choose.

    Parameters
    ----------
    points, kernel, nugget, scheduler, device
        As in `from_kernel`.
    tol : float, optional
        As given to both `from_kernel` and `factorize`.
    rtol : float, optional
        As in `solve`, for one right-hand side.

    Returns
    -------
    Forecast
        It has `seconds`, `nbytes`, `free` and `fits`.

    Examples
    --------
    >>> import numpy as np, h2dask
    >>> points = np.random.default_rng(0).random((20_000, 2))
    >>> h2dask.forecast(points, h2dask.kernels.Exponential(0.1), nugget=0.01).nbytes < 1e9
    True
    """
    engine = Engine.choose(scheduler, device=device_name(device, points, nugget))
    points, kernel = checks.check_points(points), checks.check_kernel(kernel)
    nugget = checks.check_nugget(nugget, len(points))
    tol, rtol = checks.check_tolerance(tol), checks.check_tolerance(rtol, "rtol")
    if tol is not None and rtol is not None:
        raise ValueError("`tol` is for a factorization and `rtol` for `solve`; pass one of them")
    leaf_size = plans.solving_leaf_size(rtol is not None and engine.device != CPU)
    problem = Problem.of_kernel(kernel_geometry(points, kernel, None, leaf_size), kernel, nugget)
    problem = problem.for_every_body() if tol is None and rtol is None else problem
    free, n = free_memory(engine), len(points)
    work, entries, plan = (
        _factoring(problem, tol, free) if rtol is None else _solving(problem, rtol, free)
    )
    nbytes = 8 * (entries + _VECTORS * n)
    if engine.device == CPU:
        seconds = (work + nbytes * SECONDS_PER_FRESH_BYTE) / engine.threads**_SCALING
        seconds += n * SECONDS_PER_POINT
    else:
        seconds, nbytes = _on_cards(work, n, engine), _CARD_MEMORY * nbytes
    if engine.client is not None and engine.device == CPU:  # spilling would take far longer
        free = room_on(engine.client).memory
    result = Forecast(float(seconds), int(nbytes), free)
    spectrum = f"spectrum: norm {problem.scales.norm:.1e}, s {problem.scales.smallest:.1e}"
    object.__setattr__(result, "_plan", (spectrum, *plan))  # as it is frozen
    return result
