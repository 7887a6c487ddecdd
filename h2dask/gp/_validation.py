"""Cross-validation by groups: each group of observations is predicted from all the others.

With Q = K⁻¹ less the trend's part, a group's errors are Q_gg⁻¹ (Q y)_g, and their covariance is
Q_gg⁻¹. That takes one solve for each site, so large problems are fitted again instead.
"""

import numpy as np

from h2dask._batch.blocks import Array
from h2dask._errors import warn
from h2dask._policy import kriging
from h2dask._runtime.engine import Engine
from h2dask.gp._posterior import BLOCK_ENTRIES, Posterior
from h2dask.gp._problem import Problem
from h2dask.gp._trend import Regression

MOST_SOLVES, _LARGEST_BLOCK = 16_384, 2048  # sites in all, and in one group
FOLDS = 16


def _members(labels: Array) -> list[Array]:
    return np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])


def _is_needed(H: Array, rows: Array) -> bool:
    """Whether the trend cannot be fitted without these rows. Its columns are orthogonal."""
    return bool(H.size and np.linalg.norm(H[rows], 2) ** 2 > (1 - 1e-9) * len(H))


def _by_solves(post: Posterior, groups: list[Array], engine: Engine) -> list[tuple[Array, Array]]:
    n, sweep = len(post.values), post.covariance.sweep(engine)
    fit, found = Regression.of(sweep, post.trend(post.sites), post.values), []
    batches = np.cumsum([*map(len, groups)]) * n // BLOCK_ENTRIES
    for batch in np.unique(batches):
        some = [groups[g] for g in np.flatnonzero(batches == batch)]
        whitened = post.covariance.whiten(1.0 * (np.arange(n)[:, None] == np.hstack(some)), engine)
        parts = np.hsplit(whitened, np.cumsum([*map(len, some)])[:-1])
        for rows, part in zip(some, parts, strict=True):
            trend = fit.solved_trend[rows]
            precision = part.T @ part - trend @ np.linalg.solve(fit.information, trend.T)
            covariance = np.linalg.inv(precision)
            mean = post.values[rows] - covariance @ fit.weights[rows]
            found.append((mean, covariance.diagonal()))
    return found


def _by_refitting(problem: Problem, rows: Array, engine: Engine) -> tuple[Array, Array]:
    post = problem.take(np.delete(np.arange(len(problem.values)), rows)).solved(engine)
    post.checked_residual(engine)
    held, remedy = problem.take(rows), f"groups of up to {kriging.MOST_EXACT:,} get exact ones"
    variance, _ = post.affordable_variance(held.sites, np.random.default_rng(0), engine, remedy)
    return post.mean(held.sites, engine), variance + held.nugget


def leave_groups_out(
    problem: Problem, post: Posterior, labels: Array, engine: Engine
) -> tuple[Array, Array]:
    """The (n, k) means and (n,) variances, for groups numbered from 0. A group that the trend
    needs gets NaN."""
    n, count = len(labels), labels.max() + 1
    if n > MOST_SOLVES and count > FOLDS:
        warn(
            f"past {MOST_SOLVES:,} sites, groups are left out several at a time: the {count:,} "
            f"groups went at random into {FOLDS} folds, so the errors are somewhat too large"
        )
        labels = (np.random.default_rng(0).permutation(count) % FOLDS)[labels]
    H = problem.trend(problem.sites)
    groups = [rows for rows in _members(labels) if not _is_needed(H, rows)]
    largest = _LARGEST_BLOCK if n <= MOST_SOLVES else 0
    small = [rows for rows in groups if len(rows) <= largest]
    large = [rows for rows in groups if len(rows) > largest]
    found = _by_solves(post, small, engine) if small else []
    found += [_by_refitting(problem, rows, engine) for rows in large]
    means, variances = np.full(problem.values.shape, np.nan), np.full(n, np.nan)
    for rows, (mean, variance) in zip(small + large, found, strict=True):
        means[rows], variances[rows] = mean, variance
    return means, variances
