"""Every default threshold, and why it is what it is.

A threshold is the singular value below which a direction is dropped. Dropping changes the matrix by
about that much, and a residual by that much times ‖x‖. So thresholds follow s = ‖b‖ / ‖A⁻¹ b‖ for
a random b, the small end of the spectrum, and not the norm. `factorize` makes the promise that one
sweep, a forward and a backward substitution, leaves a relative residual of 1e-4 for such a b.
`F.solve` refines any other that may miss it (`_factor/doubts.py`).
`solve` goes on to `rtol`, by default 1e-6, with Krylov steps.

    from_kernel and factorize   4e-5 · s and 1.4e-4 · s, so that one sweep keeps the promise
    solve's preconditioner      0.06 · s / (1 + k / 16)^1.5 for k right-hand sides, which pay for
                                a tighter one; 2.5 times that in a volume, where clusters have over
                                14 near neighbors
    its build                   half of that
    solve's product             0.45 rtol ‖b‖ / ‖x‖, with x from the first sweep

The preconditioner's may then be raised: to allow single precision, to fit in memory, or while ranks
fall steeply. Where it is cheaper, the product takes the entries themselves, and leaves out only
tiles that together stay within its threshold.

These use an estimate of s, from the eigenvalues of a dozen diagonal blocks. Larger blocks have a
smaller s, so it is multiplied by (a block's s over its quarters')², and divided by one of the
margins below. For a covariance it is no less than the nugget. `from_kernel` then divides it by 3 if
a few points lie far from the rest, as by chance they do in about one random cloud in a hundred.
A preconditioner takes back the margins that guard against a few bad directions (`Scales.margin`).

`solve` judges all three by its solution, in ten tries at most. If the Krylov steps stall, it
factors again at `AFTER_STALL` times the threshold, in double precision. If exact rows show the
product to be off, it builds that again by the rule `PRODUCT`. The other calls' rules are beside it.

`print(forecast(..., rtol=1e-6))` shows the estimate and the plan for one right-hand side. For
`default_rng(0).random((100_000, 2))`, Exponential(0.1) and a nugget of 0.01, its lines start:

    spectrum: norm 4.9e+03, s 1.8e-02
    preconditioner: threshold 9.6e-04 (2e-07 of the norm), float64
    product: threshold 7.9e-09 (2e-12 of the norm), float64

The estimate is 0.0175, and the true s 0.026. That preconditioner is built at 4.8e-04. It would bear
single precision, but its factor takes 0.4 GB, and that pays only from 0.5. A forecast has no b, so
it takes ‖x‖ = ‖b‖ / s. The solve measures ‖x‖, and so has a looser product, by far if b is smooth.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from h2dask._policy.costs import INSTANT, SECONDS_PER_FLOP, CostModel, Ranks

PROMISE = 1e-4  # one sweep's residual for a random b, when no tolerance is given
# That residual is c * threshold / s, with c measured at up to 1 for the build and 0.25 for the
# factorization. These ratios of threshold to s aim at half of the promise.
BUILD_RATIO, FACTOR_RATIO = 4e-5, 1.4e-4
FACTOR_ERROR = 0.25
# For another b, the residual over that of a random b with as large a solution. It was measured at
# up to 9 where the solution is smooth, and 14 for the worst b of all, which lie on few points.
WORST_CASE = 15.0
MOST_KURTOSIS = 12  # of a b that is spread out; a normal one has 3
SMOOTH_PART = 0.7  # of the promise, that the smooth part of a solution may take at its worst
USUAL_GAINS = 1.25  # how much larger than the probe's a solution may be, and pass for one like it

# s comes from a few diagonal blocks, which flatter it, so it is divided by a margin.
COVARIANCE_MARGIN = 1.2  # a built-in covariance, whose nugget also bounds s from below
DEFINITE_MARGIN = 3  # a kernel that only looks definite
GENERAL_MARGIN = 4  # complex or nonsymmetric; singular values do not show eigenvalues crossing zero
INDEFINITE_MARGIN = 30  # and times √(n / eigenvalues seen), since more of them come nearer to zero
BODY_MARGIN = 3  # more, if a small body's few rows may take all of a cluster's error

# Rows that differ in size by up to the first are judged as they are, which rounding still allows.
# Beyond that they are judged in their own units, with a margin for a graded mesh's small cells,
# which equilibration takes for small units.
ALIKE_ROWS, UNITS_MARGIN = 1e6, 1e5
OTHER_UNITS = 2500  # the ratio of two unknowns' largest entries, beyond which they are scaled

_SAFE_RATIO = 0.05  # of s without its margin; larger errors in the far field cost definiteness
MOST_SPARED = 10  # how far below a user's threshold we go to stay safe; more costs too much

# A Krylov step gains about two digits at the first ratio, and half a digit at the second.
_LOOSE_RATIO, _LOOSEST_RATIO = 0.06, 1.0
_LOOSER = 2.5  # a step between the two
PRECONDITIONER_BUILD = 0.5  # its build's threshold over its factor's, so that both errors are alike
AFTER_STALL = 1 / 40  # a stalled preconditioner's next threshold, which gains 1.6 digits a step
# The residual allowed must hold what the Krylov steps leave and twice the product's sampled error,
# added in squares. A build errs by 0.1 to 1 thresholds times ‖x‖, and mostly by half of one, so
# these two use hypot(0.6, 0.45) = 0.75 of it.
KRYLOV_GOAL, PRODUCT_RATIO = 0.6, 0.45
WORTH_BUILDING = 0.7  # of a product's threshold; if no less is asked, the one at hand is tried
STALLED = 0.7  # a cycle of Krylov steps that leaves more of the residual than this has stalled
DRIFT = 100  # roundings of a product, by which the steps' own residual may be off the true one
SUMS_RATIO = 0.1  # of a potential's error, for one cluster; the errors of many clusters add up
_MANY_COLUMNS = 16  # right-hand sides, whose steps cost about as much as the factor

_WORTH_HALVING = 5e8  # bytes of a factor, above which single precision pays for compiling it
_MOST_CONDITION = 1e8  # the norm over the threshold; the steps mend what rounding adds up to there
# The norms at which neither the entries' squares overflow, nor those of what is dropped vanish.
NORM_RANGES = {np.dtype(np.float64): (1e-120, 1e120), np.dtype(np.float32): (1e-13, 1e18)}
ETA = 0.9  # the most that a far pair's mean diameter may be, over its centers' distance
PRODUCT_ETA = 0.6  # lowers ranks in a volume by a third, which halves a tight build
# Above the leaves, a far pair's gap is at least this times its mean diameter. On a grid, clusters
# that meet at a corner just pass the paper's condition, and their ranks are half as large again.
LEAST_GAP = 0.16
# A cluster's ring is its far list, and what of its parent's ring lies within so many diameters,
# since a short-range kernel has its few large entries there. A lone cluster's reaches the second
# multiple of the gap to its nearest far one.
RING_GAP, NEAREST_SLACK = 0.75, 1.2
# A complex symmetric pivot is at least this share of the largest entry in its column, which bounds
# each step's growth as in threshold pivoting.
LEAST_PIVOT = 0.3
# A panel's rows may have squares of up to the first times the matrix's norm, which a definite
# matrix never passes, and may cost the second share of the digits. Other directions are deferred.
MOST_GROWTH, MOST_DIGITS_LOST = 10, 0.25
MOST_DEFERRALS = 4  # rounds of that, after which the whole cluster is left to its parent
GRAM_MARGIN = 256  # times a Gram matrix's rounding, below which a squared threshold takes an SVD
CG_STEPS, GMRES_STEPS = 50, 20  # before a restart; GMRES keeps two vectors for each
MOST_CYCLES = 20  # restarts; each must gain a share of the residual, so this only ends a slow crawl
PATIENCE = 28  # steps that cost about as much as a tighter factor and its own steps


class Tightening(NamedTuple):
    """When a measured error calls for another attempt. Both fractions are of the error allowed."""

    accepted: float
    attempts: int
    aim: float = 1.0

    def ratio(self, error: float, allowed: float) -> float:
        """The next threshold over the last, since errors are proportional to thresholds."""
        return min(self.aim * allowed / error, 1.0) if error else 1.0

    def accepts(self, error: float, allowed: float) -> bool:
        return error <= self.accepted * allowed


class Remedy(NamedTuple):
    """One way to mend a result. `measure` gives each column's error, and the error that is allowed.
    `apply` takes the next threshold over the last, and returns whether it could try again."""

    rule: Tightening
    measure: Callable[[], tuple[ArrayLike, ArrayLike]]
    apply: Callable[[float], bool]


def tighten(*remedies: Remedy) -> None:
    """The loop of every checked result: apply the first remedy that is due, until none is."""
    tries = [1] * len(remedies)
    while True:
        for number, (rule, measure, apply) in enumerate(remedies):
            both = [*map(np.atleast_1d, measure())]
            if tries[number] < rule.attempts and not all(map(rule.accepts, *both)):
                tries[number] += 1
                if apply(min(map(rule.ratio, *both))):
                    break
        else:
            return


# Each accepts less than is allowed, since the error is sampled or is only a part of the whole. The
# dearer an attempt is, the further below that it aims.
FACTORIZATION = Tightening(accepted=0.7, aim=0.14, attempts=3)  # `factorize`, of its factor
REBUILD = Tightening(accepted=0.7, aim=0.14, attempts=4)  # and of a matrix that proves too coarse
REFINEMENT = Tightening(accepted=0.5, aim=0.3, attempts=4)  # the same, for `F.solve(b, rtol)`
PRODUCT = Tightening(accepted=0.4, aim=0.2, attempts=5)  # `solve`, of its product
KRYLOV = Tightening(
    accepted=1.0, attempts=10
)  # and its cycles, with a tighter factor after a stall
SUMS = Tightening(accepted=0.5, aim=0.1, attempts=2)  # sums at targets, which are then made exact

# A build's error is in thresholds, of which a sound one has 0.1 to 1. More means that its samples
# have missed something, so it keeps its threshold and takes more of them. The first try only
# adds the worst rows' points to the samples, which costs little.
LANDMARKS = Tightening(accepted=1.5, attempts=2)
RESAMPLING = Tightening(accepted=1.5, attempts=4)

# If a probe's worst column is so many times its best, one direction holds the error. A residual is
# then the size of one normal number, which one b in a hundred makes the second times the usual.
UNEVEN, LUCK = 1.5, 2.6
ROUNDING_MARGIN = 1.5  # how much worse than their worst another b may do, where rounding rules

# A build's error in thresholds: the most that passes without a warning, and the least to expect.
BUILD_TOLERATED, LEAST_BUILD_ERROR = 5.0, 0.2
ROW_SLACK = 8  # how much worse than the typical row one row may be
MOST_NOISE = 1e-2  # of a block's entries; more is not noise, but a kernel that does not compress
NOISY = 30  # times a row's noise: what is left once each level's interpolation has added to it

# A skeleton's test on a second sample: its squared error over the one allowed, at most. Errors
# below so many roundings of a block, or so many times its entries' noise, cannot be told from rank.
TEST_SLACK, ROUNDINGS, NOISE_MARGIN = 3, 32, 2.5
# In adaptive sketching, what a level drops is noise to those above it, which would take it for
# rank. So the threshold starts low and doubles with each level, up to these multiples of the one
# asked for, and compression trims the excess at the end.
SKETCH_AT_LEAVES, SKETCH_AT_TOP = 0.1, 2
# Its samples are no better than the user's product, which may differ from the entries by the first
# fraction in silence, and by the second with a warning. White noise has singular values of up to
# about three times its entries, so ranks are counted above the third multiple of the difference.
PRODUCT_ROUNDING, MOST_DISAGREEMENT, PRODUCT_NOISE_MARGIN = 1e-12, 1e-2, 4
CHEBYSHEV_SLACK = 2  # thresholds, by which interpolation may err; the tested pairs are the worst
MOST_PHASE = 1.0  # |κ| times the radius of a mesh's simplex, up to which quadrature errs by 1e-4
LEAST_PER_WAVELENGTH = 4  # a mesh's longest edges, or it warns; about 6 of a mesher's nominal size
MOST_ASYMMETRY = 1e-6  # relative, in what is said to be symmetric; more than single precision makes
FAINT = 1 / 32  # of a factor's threshold: basis columns this weak cannot matter, even together


class Noise(NamedTuple):
    """An entry a is off by about hypot(absolute, relative * a)."""

    absolute: float = 0.0
    relative: float = 0.0
    per_row: float = 0.0  # what that does to the product with a vector of norm 1

    @property
    def advice(self) -> str:
        size = f"{self.relative:.0e} of their size" if self.relative else f"{self.absolute:.0e}"
        return (
            f"the entries are noisy, by about {size}, and noise does not compress; compute them "
            "more accurately, or accept this with a larger `tol` or `rtol`"
        )


class Scales(NamedTuple):
    """Estimates of the spectrum's ends, in magnitude. `smallest` is s, which is at most √n times
    the least eigenvalue."""

    norm: float
    smallest: float
    definite: bool | None = False  # True if known to be positive; None if only the leaves say so
    # What a preconditioner takes back, since Krylov steps mend a few small eigenvalues: the margins
    # for small bodies, an indefinite matrix, and a general one's uneven rows. Mostly it is 1.
    margin: float = 1.0
    noise: Noise = Noise()
    has_units: bool = False  # whether its scaling evens out units; see `judged_scaling`

    def floor(self, dtype: DTypeLike) -> float:
        """The threshold below which there is only rounding to `dtype`, or the entries' noise."""
        return max(self.noise.per_row, 0.01 * float(np.finfo(dtype).eps) * self.norm)

    def threshold(self, tol: float | None, ratio: float, dtype: DTypeLike) -> float:
        """`tol` times the norm, or without it `ratio` times s, but no less than the floor."""
        return max(ratio * self.smallest if tol is None else tol * self.norm, self.floor(dtype))

    def with_margin(self, margin: float) -> "Scales":
        return self._replace(smallest=self.smallest / margin, margin=self.margin * margin)

    @property
    def safe(self) -> float:
        """The largest threshold that stays well clear of the small end of the spectrum."""
        return _SAFE_RATIO * self.margin * self.smallest

    def spared(self, threshold: float) -> float:
        """A safe threshold, if that is at most ten times lower than this one."""
        return min(threshold, max(self.safe, threshold / MOST_SPARED))


def preconditioner_precision(scales: Scales, entries: float, threshold: float) -> np.dtype:
    """Single, if the factor's peak of so many entries is large, and its threshold allows that."""
    least, most = NORM_RANGES[np.dtype(np.float32)]
    fits = threshold > least and scales.norm < min(_MOST_CONDITION * threshold, most)
    return np.dtype(np.float32 if fits and 8 * entries > _WORTH_HALVING else np.float64)


def preconditioner_threshold(scales: Scales, costs: CostModel, columns: int) -> float:
    """The threshold of `solve`'s factor, for so many right-hand sides.

    A factor's cost falls steeply with its threshold, while the Krylov steps hardly rise. So it is
    loose, and looser in a volume, where it costs more. Many right-hand sides pay for a tighter one.
    """
    ratio = _LOOSE_RATIO * (_LOOSER if costs.is_volume else 1)
    ratio = max(ratio / (1 + columns / _MANY_COLUMNS) ** 1.5, PROMISE)
    threshold = scales.threshold(None, ratio * scales.margin, np.float64)
    in_single = 1.01 * scales.norm / _MOST_CONDITION
    is_large = 8 * costs.near_entries > _WORTH_HALVING  # no rank is known yet
    if is_large and threshold < in_single < min(_LOOSER**2 * threshold, _loosest(scales)):
        return in_single  # half the memory is worth a step or two
    return threshold


def _loosest(scales: Scales) -> float:
    return _LOOSEST_RATIO * scales.margin * scales.smallest


def loosened(
    threshold: float,
    scales: Scales,
    costs: CostModel,
    ranks_at: Callable[[float], Ranks],
    columns: int,
    free: float,
) -> float:
    """A preconditioner's threshold, raised while its factor would not fit in `free` bytes, or while
    ranks fall steeply with it, as they do across a kink."""
    while _LOOSER * threshold <= _loosest(scales):
        now, looser = (costs.skeletons(ranks_at(at)) for at in (threshold, _LOOSER * threshold))
        entries, flops, fewer = costs.factor_peak(now), *map(costs.factor_flops, (now, looser))
        fits = entries * preconditioner_precision(scales, entries, threshold).itemsize < 0.7 * free
        pays = flops > 1.6 * fewer and (flops - fewer) * SECONDS_PER_FLOP > INSTANT * columns
        if fits and not pays:
            break
        threshold *= _LOOSER
    return threshold


def product_threshold(allowed: np.ndarray, sizes: np.ndarray) -> float:
    """The threshold of `solve`'s product, for columns that may leave residuals of norm `allowed`
    and whose solutions have these norms."""
    ratios = np.divide(allowed, sizes, out=np.full(len(sizes), math.inf), where=sizes > 0)
    return PRODUCT_RATIO * float(ratios.min())
