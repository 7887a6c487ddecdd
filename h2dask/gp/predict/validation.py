"""Cross-validation by groups: each group of observations is predicted from all the others.

With Q = K⁻¹ less the trend's part, a group's errors are Q_gg⁻¹ (Q y)_g, and their covariance is
Q_gg⁻¹. That takes one solve for each site, so large problems are fitted again instead.
"""

import numpy as np

from h2dask._batch.blocks import Array
from h2dask._errors import warn
from h2dask._policy.tuning import tuning
from h2dask._runtime.engine import Engine
from h2dask.gp._model import Regression
from h2dask.gp.predict.posterior import BLOCK_ENTRIES, Posterior
from h2dask.gp.predict.targets import Targets

_LARGEST_BLOCK = 2048  # sites in one group
FOLDS = 16


def _members(labels: Array) -> list[Array]:
    return np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])


def _is_needed(H: Array, rows: Array) -> bool:
    """Whether the trend cannot be fitted without these rows. Its columns are orthogonal."""
    return bool(H.size and np.linalg.norm(H[rows] / np.linalg.norm(H, axis=0), 2) > 1 - 1e-9)


def _by_solves(post: Posterior, groups: list[Array], engine: Engine) -> list[tuple[Array, Array]]:
    n, sweep = len(post.data.y), post.covariance.sweep(engine)
    fit, found = Regression.of(sweep, post.data.H, post.data.y), []
    batches = np.cumsum([*map(len, groups)]) * n // BLOCK_ENTRIES
    for batch in np.unique(batches):
        some = [groups[g] for g in np.flatnonzero(batches == batch)]
        whitened = post.covariance.whiten(1.0 * (np.arange(n)[:, None] == np.hstack(some)), engine)
        parts = np.hsplit(whitened, np.cumsum([*map(len, some)])[:-1])
        for rows, part in zip(some, parts, strict=True):
            trend = fit.solved_trend[rows]
            precision = part.T @ part - trend @ np.linalg.solve(fit.information, trend.T)
            covariance = np.linalg.inv(precision)
            mean = post.data.y[rows] - covariance @ fit.weights[rows]
            found.append((mean, covariance.diagonal()))
    return found


def _by_refitting(whole: Posterior, rows: Array, engine: Engine) -> tuple[Array, Array]:
    data, K = whole.data, whole.covariance
    post = Posterior.of(
        data.take(np.delete(np.arange(len(data.y)), rows)), whole.model, K.tol, engine
    )
    post.checked_residual(engine)
    held, rng = Targets.at(data.sites[rows], data.H[rows]), np.random.default_rng(0)
    remedy = f"groups of up to {tuning().exact_variances:,} get exact ones"
    variance, _ = post.affordable_variance(held, rng, engine, remedy)
    return post.mean(held, engine), variance + K.nugget[rows]


def leave_groups_out(post: Posterior, labels: Array, engine: Engine) -> tuple[Array, Array]:
    """The (n, k) means and (n,) variances, for groups numbered from 0. A group that the trend
    needs gets NaN."""
    n, count = len(labels), labels.max() + 1
    if n > (most := tuning().group_solves) and count > FOLDS:
        warn(
            f"past {most:,} sites, groups are left out several at a time: the {count:,} "
            f"groups went at random into {FOLDS} folds, so the errors are somewhat too large"
        )
        labels = (np.random.default_rng(0).permutation(count) % FOLDS)[labels]
    groups = [rows for rows in _members(labels) if not _is_needed(post.data.H, rows)]
    largest = _LARGEST_BLOCK if n <= most else 0
    small = [rows for rows in groups if len(rows) <= largest]
    large = [rows for rows in groups if len(rows) > largest]
    found = _by_solves(post, small, engine) if small else []
    found += [_by_refitting(post, rows, engine) for rows in large]
    means, variances = np.full(post.data.y.shape, np.nan), np.full(n, np.nan)
    for rows, (mean, variance) in zip(small + large, found, strict=True):
        means[rows], variances[rows] = mean, variance
    return means, variances
