"""A cheap likelihood with its gradient and information, to steer the search on the true one.

The sites are shuffled, and cut into runs that double in length. The first run is taken whole. In
each later one, small groups are conditioned on their neighbors among the earlier runs, as in
Vecchia's approximation, so every scale has its say. Only a sample of the groups is read, so the
cost does not grow with n. If the first run has all the sites, it is the true likelihood.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.linalg import LinAlgError
from scipy.linalg.lapack import dpotrf, dtrtri
from scipy.spatial import KDTree

from h2dask._batch.blocks import Array
from h2dask._batch.workspace import thread_workspace
from h2dask._matrix.source import KernelSource, Request
from h2dask._structure.tree import kd_tree
from h2dask.gp._parameters import Model, Parameters
from h2dask.gp._trend import log_density
from h2dask.kernels import Kernel
from h2dask.kernels._intrinsic import lifted, radius_of

_GROUP, _NEIGHBORS = 16, 48
_BATCH = 32  # groups whose blocks stay in cache together
_STEP = 1e-4  # of a parameter, for the covariance's derivative


class Observations(NamedTuple):
    sites: Array
    H: Array
    y: Array
    restricted: bool


class _Groups(NamedTuple):
    """The last `own` sites of each row are conditioned on those before them."""

    rows: Array
    own: int
    weight: float  # how many groups each stands for


class Score(NamedTuple):
    """The log-likelihood at the best `scale`, and its derivatives in the parameters."""

    value: float
    scale: float
    gradient: Array
    information: Array


def _groups(points: Array, first_run: int, most: int) -> list[_Groups]:
    """The longest run gives `most` groups, and each shorter one some fewer."""
    n, rng = len(points), np.random.default_rng(0)
    order, stop, found = rng.permutation(n), n, []
    while stop > first_run:
        earlier, run = order[: stop // 2], order[stop // 2 : stop]
        tree, _ = kd_tree(points[run], _GROUP)
        starts, own = tree.leaf_offsets[:-1], int(tree.sizes(tree.depth).min())
        starts = rng.permutation(starts)[: max(int(most * (stop / n) ** 0.5), _GROUP)]
        members = run[tree.order[starts[:, None] + np.arange(own)]]
        near = KDTree(points[earlier]).query(points[members], _NEIGHBORS)[1]
        # Every member's nearest, then every member's second nearest, and so on.
        ranked = near.transpose(0, 2, 1).reshape(len(near), -1)
        chosen = [row[np.sort(np.unique(row, return_index=True)[1])[:_NEIGHBORS]] for row in ranked]
        rows, weight = np.hstack([earlier[np.array(chosen)], members]), len(run) / members.size
        found += [_Groups(rows[k : k + _BATCH], own, weight) for k in range(0, len(rows), _BATCH)]
        stop //= 2
    return [*found, _Groups(order[None, :stop], stop, 1.0)]


def _inverse_roots(blocks: Array) -> Array:
    """L⁻¹ for each block L Lᵀ."""
    roots = np.empty_like(blocks)
    for block, root in zip(blocks, roots, strict=True):
        upper, failed = dpotrf(block.T)
        if failed:
            raise LinAlgError("a block of the covariance matrix is singular")
        root[:] = dtrtri(upper, overwrite_c=True)[0].T
    return roots


@dataclass
class _Sums:
    """log det K and Zᵀ K⁻¹ Z for Z = [H, y], their derivatives, and ½ tr(K⁻¹ Kᵢ K⁻¹ Kⱼ)."""

    logdet: float
    gram: Array
    traces: Array
    grams: Array
    information: Array


class Pilot:
    def __init__(self, data: Observations, metric: Array, first_run: int, most: int) -> None:
        """Neighbors are the nearest in `sites @ metric`."""
        self.data, self.radius = data, radius_of(data.sites)
        self.groups = _groups((data.sites - data.sites[0]) @ metric, first_run, most)
        self.columns = np.hstack([data.H, data.y - data.H @ np.linalg.lstsq(data.H, data.y)[0]])
        self.order = np.arange(len(data.sites))

    def _blocks(self, kernel: Kernel, rows: Array) -> Array:
        (count, size), sites = rows.shape, self.data.sites
        source = KernelSource(self.order, sites, lifted(kernel, self.radius, sites.shape[1]))
        offsets, out = np.arange(count + 1) * size, np.empty((count, size, size))
        request = Request(rows.ravel(), offsets, rows.ravel(), offsets)
        source.fill(thread_workspace(), request, out.reshape(-1))
        return out

    def _add(self, sums: _Sums, groups: _Groups, model: Model, moved: list[Model]) -> None:
        rows, own, weight = groups
        size, blocks = rows.shape[1], self._blocks(model.kernel, rows)

        def noise(nugget: Array) -> Array:
            return np.broadcast_to(nugget, len(self.order))[rows]

        noisy, diagonal = blocks.copy(), np.arange(size)
        noisy[:, diagonal, diagonal] += noise(model.nugget)
        roots = _inverse_roots(noisy)
        white, last = roots @ self.columns[rows], roots[:, -own:]
        innovations = white[:, -own:].reshape(-1, white.shape[2])
        sums.logdet -= 2 * weight * np.log(last.diagonal(size - own, 1, 2)).sum()
        sums.gram += weight * innovations.T @ innovations
        if not moved:
            return
        # With B = L⁻¹ Kᵢ L⁻ᵀ, L⁻¹ changes by minus B's lower half times L⁻¹.
        half = np.tri(own, size, size - own) - 0.5 * np.eye(own, size, size - own)
        changes = np.empty((len(moved), len(rows), own, size))
        for change, other in zip(changes, moved, strict=True):
            left = last * (noise(other.nugget) - noise(model.nugget))[:, None]
            if other.kernel != model.kernel:
                left += last @ (self._blocks(other.kernel, rows) - blocks)
            change[:] = left @ roots.transpose(0, 2, 1) * (half / _STEP)
        flat = changes.reshape(len(moved), -1)
        diagonals = changes.diagonal(size - own, 2, 3).reshape(len(moved), -1)
        crossed = innovations.T @ (changes @ white).reshape(len(moved), *innovations.shape)
        sums.traces += 2 * weight * diagonals.sum(axis=1)
        sums.grams -= weight * (crossed + crossed.transpose(0, 2, 1))
        sums.information += weight * (flat @ flat.T + diagonals @ diagonals.T)

    def score(self, parameters: Parameters, x: Array, *, derivatives: bool = True) -> Score:
        """Raises `LinAlgError` if the covariance is singular there."""
        (n, p), outputs, width = self.data.H.shape, self.data.y.shape[1], self.columns.shape[1]
        model = parameters.at(x)
        moved = [parameters.at(x + step) for step in _STEP * np.eye(len(x)) if derivatives]
        q = len(moved)
        sums = _Sums(
            logdet=0.0,
            gram=np.zeros((width, width)),
            traces=np.zeros(q),
            grams=np.zeros((q, width, width)),
            information=np.zeros((q, q)),
        )
        for groups in self.groups:
            self._add(sums, groups, model, moved)

        trend = sums.gram[:p, :p]  # the sample may miss all that a rare covariate marks
        trend = trend + 1e-13 * np.trace(trend) * np.eye(p)
        inverse = np.linalg.inv(trend)
        detrend = np.vstack([-inverse @ sums.gram[:p, p:], np.eye(outputs)])
        squares = float(np.einsum("ik,ij,jk", detrend, sums.gram, detrend))
        logdet, traces, count = sums.logdet, sums.traces, n - p * self.data.restricted
        if self.data.restricted:
            logdet += np.linalg.slogdet(trend / n)[1]
            traces = traces + np.einsum("ij,qji->q", inverse, sums.grams[:, :p, :p])
        scale = squares / (count * outputs) if parameters.profiled else 1.0
        if not scale > 0:
            raise LinAlgError("the values have no variance left")
        changes = np.einsum("ik,qij,jk->q", detrend, sums.grams, detrend)
        information = sums.information
        if parameters.profiled:  # less what the scale can take up
            information = information - np.outer(sums.traces, sums.traces) / (2 * n)
        return Score(
            log_density(logdet, squares, count, outputs, scale),
            scale,
            -0.5 * (changes / scale + outputs * traces),
            outputs * information,
        )
