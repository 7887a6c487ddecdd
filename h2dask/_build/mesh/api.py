"""The public way to build a boundary integral operator on a mesh."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from h2dask import _checks as checks
from h2dask._build.api import Options, from_source
from h2dask._build.mesh.mesh import Mesh, source_on
from h2dask._build.mesh.source import reaches
from h2dask._build.surface.api import balance_of
from h2dask._build.surface.inputs import check_layers
from h2dask._build.surface.reach import within_reach
from h2dask._matrix.h2matrix import H2Matrix
from h2dask._policy.plans import LEAF_SIZE
from h2dask.kernels import Kernel


def from_mesh(
    mesh: Mesh,
    kernel: Kernel,
    *,
    single: complex = 0,
    double: complex = 0,
    adjoint: complex = 0,
    correction: Any = 0,
    tol: float | None = None,
    leaf_size: int = LEAF_SIZE,
    eta: float | None = None,
    dtype: DTypeLike = np.float64,
    store: bool | None = None,
    scheduler: Any = None,
    device: str | None = None,
) -> H2Matrix:
    """The matrix of layer potentials on a mesh, for densities that are constant on each face.

    ``A[i, j]`` is the integral of ``single G + double dG/dn_j + adjoint dG/dn_i`` over face j,
    seen from the center of face i. On the diagonal it is the principal value, without the jump.

    Parameters
    ----------
    mesh : Mesh
    kernel : `Laplace2D`, `Laplace3D`, `Wave2D` or `Wave3D` from `h2dask.kernels`
    single, double, adjoint : real or complex numbers
    correction : number, (n,) array, or (n, n) SciPy sparse matrix
        Added to the matrix; the first two on its diagonal. Put the jump term here, such as 1/2.
    tol, leaf_size, eta, dtype, store, scheduler, device
        As in `from_kernel`.

    Returns
    -------
    H2Matrix
        With a row and a column for each face, in the mesh's order.

    Examples
    --------
    On a closed mesh, each row of Laplace's double layer adds up to -1/2:

    >>> import numpy as np, h2dask
    >>> corners = [[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1]]
    >>> mesh = h2dask.Mesh(corners, [[0, 2, 1], [0, 1, 3], [0, 3, 2], [1, 2, 3]])
    >>> D = h2dask.from_mesh(mesh, h2dask.kernels.Laplace3D(), double=1)
    >>> np.allclose(D @ np.ones(4), -0.5)
    True
    """
    if not isinstance(mesh, Mesh):
        raise TypeError(
            f"mesh is a {type(mesh).__module__}.{type(mesh).__name__}; pass "
            "`h2dask.Mesh(vertices, faces)` or `h2dask.Mesh.read(path)`"
        )
    layers = check_layers(kernel, single=single, double=double, adjoint=adjoint)
    leaf_size, eta = checks.check_structure(leaf_size, eta)
    source = replace(source_on(mesh, layers), balance=balance_of(mesh.areas))
    return from_source(
        mesh.centers,
        lambda geometry: source.in_order(geometry.tree.order),
        Options(correction, tol, leaf_size, eta, dtype, store, scheduler, device),
        joined=within_reach(mesh.centers, reaches(source.faces), leaf_size),
    )
