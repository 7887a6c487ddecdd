"""Conditional simulation: draw from the prior, and krige the draw as if it were the data.

What the kriging misses is distributed as the posterior is around its mean. O(n + m) a draw.
"""

import logging
from collections.abc import Iterator
from functools import partial

import numpy as np
from numpy.linalg import LinAlgError
from scipy.linalg.lapack import dpstrf

from h2dask._batch.blocks import Array
from h2dask._build.api import kernel_geometry
from h2dask._build.scales import estimate_scales
from h2dask._entries.source import KernelSource
from h2dask._matrix.exact import product_with
from h2dask._policy import kriging
from h2dask._policy.tuning import tuning
from h2dask._runtime.engine import Engine
from h2dask._solve.factorization import Factorization, parts_of
from h2dask.gp._matrix import definite_kernel, factor_covariance
from h2dask.gp._model import Regression, some_rows
from h2dask.gp.predict.local import variance_from_neighbors
from h2dask.gp.predict.posterior import BLOCK_ENTRIES, Posterior
from h2dask.gp.predict.targets import Targets

_log = logging.getLogger("h2dask.gp")

_PROBES = 32  # targets whose posterior variance sets the jitter
_FEW_DRAWS = 8  # that are kriged sooner by the fit's own solver than by new, tight factors


def _factor_joint(post: Posterior, targets: Targets, engine: Engine) -> tuple[Factorization, float]:
    """The prior of sites and nodes together, and the jitter on the nodes."""
    points, sites = np.concatenate([post.data.sites, *targets.nodes]), post.covariance.scales
    kernel = definite_kernel(post.model.covariance, points)
    geometry = kernel_geometry(points, kernel)
    source, tree = KernelSource(geometry.tree.order, geometry.points, kernel), geometry.tree
    probes = targets.take(some_rows(len(targets.H), _PROBES))
    least = variance_from_neighbors(post.covariance, probes, engine).min()
    jitters = np.full(targets.nodes[..., 0].size, kriging.JITTER_FACTOR * least)
    nugget = np.append(post.covariance.nugget, jitters)
    scales = estimate_scales(source, tree, nugget[tree.order], semidefinite=True)
    nugget = np.maximum(nugget, kriging.LEAST_JITTER * scales.norm)
    jitter = float(nugget[-1])
    # Errors must stay far below the posterior variance, and below the least eigenvalue.
    accurate = kriging.SIMULATION_RATIO * min(max(least, jitter), sites.smallest)
    hopeful = min(accurate, 0.03 * max(scales.smallest, jitter))
    try:
        return factor_covariance(geometry, kernel, nugget, hopeful / scales.norm, engine), jitter
    except LinAlgError:  # the estimate missed some close targets
        safe = min(hopeful / 10, 1e-3 * jitter)
        return factor_covariance(geometry, kernel, nugget, safe / scales.norm, engine), jitter


class Simulator:
    """Draws of the posterior minus its mean, with white noise of variance `jitter`. For few sites
    and targets, they come from the posterior's own covariance."""

    def __init__(self, post: Posterior, targets: Targets, engine: Engine) -> None:
        self.post, self.targets, self.engine, self.jitter = post, targets, engine, 0.0
        self.is_dense = post.covariance.is_dense and len(targets.H) <= tuning().dense_points
        if not self.is_dense:
            self.joint, jitter = _factor_joint(post, targets, engine)
            self.jitter = jitter * float(targets.weights @ targets.weights)

    def errors(self, count: int, rng: np.random.Generator) -> Iterator[Array]:
        """`count` columns in all, a block at a time."""
        post, engine, (nodes, weights, H) = self.post, self.engine, self.targets
        K, n = post.covariance, len(post.data.y)
        step = max(BLOCK_ENTRIES // (n + nodes[..., 0].size), 8)
        counts = [min(step, count - first) for first in range(0, count, step)]
        if self.is_dense:
            root, order, rank, _ = dpstrf(post.joint_covariance(self.targets, engine), lower=True)
            root = np.tril(root)[order.argsort(), :rank]
            yield from (root @ rng.standard_normal((some, rank)).T for some in counts)
            return
        solve = partial(K.solve, engine=engine) if count <= _FEW_DRAWS else K.sweep(engine)
        for done, some in enumerate(counts):
            prior = self.joint.sample(some, rng, scheduler=engine.client or engine.get).T
            fit = Regression.of(solve, post.data.H, prior[:n])
            padded = np.zeros_like(prior)
            padded[:n] = fit.weights
            field = product_with(parts_of(self.joint).matrix, engine)(padded)
            errors = np.tensordot(weights, (prior - field)[n:].reshape(len(nodes), -1, some), 1)
            if not post.has_sill:  # two lifts differ by a constant here
                errors -= (fit.detrended - field[:n]).mean(axis=0)
            _log.info("simulated %d of %d", done * step + some, count)
            yield errors - H @ fit.beta

    def variance(self, count: int, rng: np.random.Generator) -> Array:
        """The posterior variance at the targets from `count` draws, whose mean is known to be 0."""
        squares = sum(np.einsum("ij,ij->i", block, block) for block in self.errors(count, rng))
        return np.maximum(squares / count - self.jitter, 0)
