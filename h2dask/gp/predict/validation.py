"""Cross-validation by groups: each group of observations is predicted from all the others.

With Q = K⁻¹ less the trend's part, a group's errors are Q_gg⁻¹ (Q y)_g, and their covariance is
Q_gg⁻¹. That takes one solve for each site, so large problems are fitted again instead,
without several groups at a time that are no neighbors of each other.
"""

import numpy as np
from scipy.sparse import coo_array, csr_array
from scipy.spatial import KDTree

from h2dask._batch.blocks import Array
from h2dask._errors import warn
from h2dask._policy.tuning import tuning
from h2dask._runtime.engine import Engine
from h2dask.gp._model import Regression
from h2dask.gp.predict.local import metric_of
from h2dask.gp.predict.posterior import BLOCK_ENTRIES, Posterior
from h2dask.gp.predict.targets import Targets

_LARGEST_BLOCK = 2048  # sites in one group
FOLDS = (4, 8, 16)  # that groups may share
_NEIGHBORS, _MEMBERS = 16, (512, 64, 2, 1)  # of a site; of a group, that are looked at in turn
_MOST_MET = 0.02  # of the pairs of neighbors from different groups, that may be in one fold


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
    variance, _ = post.affordable_variance(held, rng, engine, remedy, K.nugget[rows].min())
    return post.mean(held, engine), variance + K.nugget[rows]


def _neighboring(points: Array, labels: Array) -> csr_array:
    """For each group, the share of its neighbors that each other one has. A group whose members are
    each other's neighbors, as a station's are, is thinned until it has others."""
    count, rng = labels.max() + 1, np.random.default_rng(0)
    places, shares = np.empty(len(labels)), csr_array((count, count))
    for rows in _members(labels):
        places[rows] = rng.permutation(len(rows))
    for most in _MEMBERS:
        some = np.flatnonzero(places < most)
        near = KDTree(points[some]).query(points[some], min(_NEIGHBORS, len(some)))[1]
        i, j = labels[some].repeat(near.shape[1]), labels[some[near]].ravel()
        outside = np.bincount(i, i != j, count)
        is_new = (shares.sum(axis=1) == 0) & (4 * outside >= np.bincount(i))
        kept = (i != j) & is_new[i]
        shares += coo_array((1 / outside[i[kept]], (i[kept], j[kept])), (count, count)).tocsr()
    return (shares + shares.T).tocsr()


def _folds(post: Posterior, labels: Array) -> Array:
    """Each group's fold, of as few as keep neighbors apart."""
    sites, count = post.data.sites, labels.max() + 1
    shares = _neighboring((sites - sites[0]) @ metric_of(post.covariance), labels)
    for number in FOLDS:
        folds, sizes, met = np.full(count, number), np.zeros(number), 0.0
        for group in np.argsort(sites[[rows[0] for rows in _members(labels)], 0], kind="stable"):
            own = slice(*shares.indptr[group : group + 2])
            costs = np.bincount(folds[shares.indices[own]], shares.data[own], number + 1)[:-1]
            folds[group] = fold = np.lexsort((sizes, costs))[0]
            sizes[fold], met = sizes[fold] + 1, met + costs[fold] / count
        if met <= _MOST_MET:
            return folds
    warn(
        f"the {count:,} groups were left out in {number} folds, and {met:.0%} of their neighbors "
        "with them, so the errors are somewhat too large"
    )
    return folds


def leave_groups_out(post: Posterior, labels: Array, engine: Engine) -> tuple[Array, Array]:
    """The (n, k) means and (n,) variances, for groups numbered from 0. A group that the trend
    needs gets NaN."""
    n, count = len(labels), labels.max() + 1
    if n > (most := tuning().group_solves) and count > FOLDS[-1]:
        labels = _folds(post, labels)[labels]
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
