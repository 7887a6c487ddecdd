"""Capacitance, on faces that are divided toward the edges until the error is small.

For any densities σ, the matrix 2 ⟨σ, V⟩ - ⟨σ, S σ⟩ errs by only the square of their error, and
from below. So the residual V - S σ between the centers both corrects the result and shows which
faces to halve, and which way.
"""

import numpy as np
from scipy.constants import epsilon_0

from h2dask import _checks as checks
from h2dask._batch.blocks import Array
from h2dask._build.api import Options
from h2dask._profile.calls import public, remark
from h2dask._solve.factorize import factorize
from h2dask.bem._geometry import check_apart
from h2dask.bem._matrix import layer_matrix
from h2dask.bem._mesh import Mesh, check_mesh, potential_of
from h2dask.bem._panels import Panels
from h2dask.bem._sources import Layers
from h2dask.kernels import Laplace3D

_BULK = 0.8  # of the estimated error, lies on the panels that are halved
_TAIL = 2.0  # the error that is left, over the change that the last halving made
_GAINS = 2.0  # and over the estimate from the residual
_MOST_ROUNDS, _LEAST_RTOL = 30, 1e-5
_ORDER = 3


def _conductors(mesh: Mesh) -> Array:
    counts, conductors = np.zeros((2, len(mesh)), np.int64)
    for number, (name, members) in enumerate(mesh.groups.items()):
        if not len(members):
            raise ValueError(f"the group {name!r} has no faces; leave it out of `groups`")
        counts[members], conductors[members] = counts[members] + 1, number
    if mesh.groups and (wrong := counts != 1).any():
        raise ValueError(
            f"{mesh._describe(wrong)} is in {counts[wrong][0]} of the groups {[*mesh.groups]}, and "
            "each must be in one conductor; choose them with `Mesh(mesh.vertices, mesh.faces, "
            "groups={...})`, and give a ground its own"
        )
    if len(mesh.groups) > 1:
        check_apart(mesh, conductors)
    return conductors


def _attempt(panels: Panels, volts: Array, rtol: float) -> tuple[Array, Array, Array]:
    """The matrix; what halving each panel each way would add to each diagonal entry; and the most
    that the residuals could move those to first order."""
    mesh, kernel = panels.mesh(), Laplace3D()
    densities = factorize(layer_matrix(mesh, kernel, {"single": 1}, Options())).solve(volts)
    nodes, weights = panels.gauss_rule(_ORDER)
    found = potential_of(mesh, Layers(kernel, 1), densities, nodes.reshape(-1, 3), rtol / 30)
    residuals = volts[:, None, None] - found.reshape(*weights.shape, -1)
    means, gains = np.einsum("ipq,ipqk->ik", weights, residuals), []
    matrix = (mesh.areas[:, None] * densities).T @ (volts + means)
    for way, length in enumerate(panels.sizes.T):
        shares, width = weights.sum(axis=2 - way), mesh.areas / length
        profile = (weights[..., None] * residuals).sum(axis=2 - way) / shares[..., None]
        variance = np.einsum("ip,ipk->ik", shares, (profile - means[:, None]) ** 2)
        # The energy of opposite charges on the two halves, over the area.
        energy = width * np.log1p(np.log(2) * length / width) / (2 * np.pi)
        gains.append(variance * (mesh.areas / energy)[:, None])
    doubts = mesh.areas @ (abs(densities) * np.einsum("ipq,ipqk->ik", weights, abs(residuals)))
    return (matrix + matrix.T) / 2, np.stack(gains, axis=1), doubts


@public("capacitance")
def capacitance(mesh: Mesh, *, permittivity: float = epsilon_0, rtol: float = 1e-2) -> Array:
    """Maxwell's capacitance matrix between the mesh's groups, in an unbounded medium.

    The faces are divided toward edges and gaps, so they only have to describe the shape.

    Parameters
    ----------
    mesh : Mesh in 3D
        Each group is a conductor, and without groups the whole mesh is one. A conductor may be an
        open sheet, and its normals may point any way.
    permittivity : float
        By default that of a vacuum, which gives farads for lengths in meters.
    rtol : float
        The error allowed in entry (i, j), relative to ``sqrt(C[i, i] * C[j, j])``.

    Returns
    -------
    (k, k) array
        It is symmetric, and in the order of `mesh.groups`. Entry (i, j) is the charge on conductor
        i, when j is at 1 volt and all others at 0.

    Examples
    --------
    >>> import h2dask
    >>> plate = h2dask.Mesh([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]], [[0, 1, 2, 3]])
    >>> f"{h2dask.bem.capacitance(plate)[0, 0]:.1e}"
    '4.1e-11'
    """
    permittivity = checks.check_positive(permittivity, "permittivity")
    if not _LEAST_RTOL <= checks.check_positive(rtol, "rtol") < 1:
        raise ValueError(f"rtol is {rtol}; pass one from {_LEAST_RTOL} to under 1")
    conductors, panels = _conductors(check_mesh(mesh, dimension=3)), Panels.of(mesh)
    volts, before = np.eye(conductors.max() + 1)[conductors], np.array(np.inf)
    for _ in range(_MOST_ROUNDS):
        matrix, gains, doubts = _attempt(panels, volts[panels.owners], rtol)
        sizes = abs(matrix.diagonal())
        changes = (abs(matrix - before) / np.sqrt(np.outer(sizes, sizes))).max(axis=0)
        estimates = _GAINS * gains.sum(axis=(0, 1)) / sizes
        # Across a narrow gap the estimate is too low, so it needs a second opinion.
        errors = np.maximum(estimates, _TAIL * np.minimum(changes, doubts / sizes))
        if errors.max() <= rtol:
            remark(f"{len(mesh):,} faces were divided into {len(panels.owners):,}")
            return permittivity * matrix
        before, chosen = matrix, np.zeros(gains.shape[:2], bool)
        for own in gains.reshape(chosen.size, -1).T[errors > rtol / 2]:
            order = np.argsort(-own)
            chosen.flat[order[: 1 + np.searchsorted(own[order].cumsum(), _BULK * own.sum())]] = True
        panels = panels.halved(chosen)
    worst = np.arange(len(mesh)) == panels.owners[gains.max(axis=(1, 2)).argmax()]
    raise ValueError(
        f"the capacitance does not settle beside {mesh._describe(worst)} however finely that is "
        "divided; check that no other conductor touches it there, and that no face lies on it"
    )
