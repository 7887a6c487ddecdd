"""Conditional simulation: draw from the prior, and krige the draw as if it were the data.

What the kriging misses is distributed as the posterior is around its mean. O(n + m) a draw.
"""

import logging
from collections.abc import Iterator

import numpy as np
from numpy.linalg import LinAlgError

from h2dask._batch.blocks import Array
from h2dask._build.api import kernel_geometry
from h2dask._build.scales import estimate_scales
from h2dask._entries.source import KernelSource
from h2dask._matrix.exact import product_with
from h2dask._policy import kriging
from h2dask._runtime.engine import Engine
from h2dask._solve.factorization import Factorization, parts_of
from h2dask.gp._covariance import definite_kernel, factor_covariance
from h2dask.gp._posterior import BLOCK_ENTRIES, Posterior, some_rows
from h2dask.gp._trend import Places, Regression

_log = logging.getLogger("h2dask.gp")

_PROBES = 32  # targets whose posterior variance sets the jitter


def _factor_joint(post: Posterior, targets: Places, engine: Engine) -> tuple[Factorization, float]:
    """The prior of sites and targets together, and the jitter on the targets."""
    points, m = np.concatenate([post.sites.points, targets.points]), len(targets.points)
    kernel = definite_kernel(post.kernel, points)
    geometry = kernel_geometry(points, kernel)
    source, tree = KernelSource(geometry.tree.order, geometry.points, kernel), geometry.tree
    least = post.variance(targets.take(some_rows(m, _PROBES)), engine).min()
    nugget = np.append(post.covariance.nugget, np.full(m, kriging.JITTER_FACTOR * least))
    scales = estimate_scales(source, tree, nugget[tree.order], semidefinite=True)
    nugget = np.maximum(nugget, kriging.LEAST_JITTER * scales.norm)
    jitter, sites = float(nugget[-1]), post.covariance.scales
    # Errors must stay far below the posterior variance, and below the least eigenvalue.
    accurate = kriging.SIMULATION_RATIO * min(max(least, jitter), sites.smallest)
    hopeful = min(accurate, 0.03 * max(scales.smallest, jitter))
    try:
        return factor_covariance(geometry, kernel, nugget, hopeful / scales.norm, engine), jitter
    except LinAlgError:  # the estimate missed some close targets
        safe = min(hopeful / 10, 1e-3 * jitter)
        return factor_covariance(geometry, kernel, nugget, safe / scales.norm, engine), jitter


class Simulator:
    """Draws of the posterior minus its mean, with white noise of variance `jitter`."""

    def __init__(self, post: Posterior, targets: Places, engine: Engine) -> None:
        self.post, self.targets, self.engine = post, targets, engine
        self.joint, self.jitter = _factor_joint(post, targets, engine)

    def errors(self, count: int, rng: np.random.Generator) -> Iterator[Array]:
        """`count` columns in all, a block at a time."""
        post, engine = self.post, self.engine
        n, size = len(post.values), self.joint.shape[0]
        at_sites, at_targets = post.trend(post.sites), post.trend(self.targets)
        where, step = engine.client or engine.get, max(BLOCK_ENTRIES // size, 8)
        for first in range(0, count, step):
            prior = self.joint.sample(min(step, count - first), rng, scheduler=where).T
            fit = Regression.of(post.covariance.sweep(engine), at_sites, prior[:n])
            padded = np.zeros_like(prior)
            padded[:n] = fit.weights
            field = product_with(parts_of(self.joint).matrix, engine)(padded)
            kriged = field[n:] + at_targets @ fit.beta
            if post.covariance.kernel is not post.kernel:  # two lifts differ by a constant here
                kriged += (fit.detrended - field[:n]).mean(axis=0)
            _log.info("simulated %d of %d", first + prior.shape[1], count)
            yield prior[n:] - kriged

    def variance(self, count: int, rng: np.random.Generator) -> Array:
        """The posterior variance at the targets from `count` draws, whose mean is known to be 0."""
        squares = sum(np.einsum("ij,ij->i", block, block) for block in self.errors(count, rng))
        return np.maximum(squares / count - self.jitter, 0)
