"""The matrix of layer potentials on a mesh."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from h2dask import _checks as checks
from h2dask._batch.blocks import Array
from h2dask._build.api import Options, from_source
from h2dask._build.geometry import Geometry, within_reach
from h2dask._entries.combined import CombinedSource, Term
from h2dask._entries.source import Source
from h2dask._matrix.h2matrix import H2Matrix
from h2dask._policy.plans import LEAF_SIZE
from h2dask._profile.calls import public
from h2dask.bem._geometry import check_crossings
from h2dask.bem._mesh import Mesh, check_mesh, source_on
from h2dask.bem._sources import check_layers, check_resolution
from h2dask.bem._surface import balance_of
from h2dask.kernels import Kernel


@public("build")
def from_mesh(
    mesh: Mesh,
    kernel: Kernel,
    *,
    single: ArrayLike = 0,
    double: ArrayLike = 0,
    adjoint: ArrayLike = 0,
    hypersingular: ArrayLike = 0,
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

    ``A[i, j]`` is the integral of ``single G + double dG/dn_j + adjoint dG/dn_i + hypersingular
    d²G/dn_i dn_j`` over face j, seen from the center of face i. On the diagonal it is the principal
    value or the finite part, without the jump.

    Parameters
    ----------
    mesh : Mesh
    kernel : `Laplace2D`, `Laplace3D`, `Wave2D` or `Wave3D` from `h2dask.kernels`
    single, double, adjoint, hypersingular : real or complex numbers, or arrays
        They broadcast against the matrix: (n,) scales its columns, and (n, 1) its rows.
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
    layers = {
        "single": single,
        "double": double,
        "adjoint": adjoint,
        "hypersingular": hypersingular,
    }
    terms = _by_pattern(layers, len(check_mesh(mesh)))
    used = {name: 1 for _, own in terms for name in own}
    check_resolution(mesh.vertices[mesh.faces], mesh._shapes, check_layers(kernel, **used))
    if used.keys() - {"single"}:
        mesh._check_normals()
        check_crossings(mesh, scheduler)
    options = Options(correction, tol, leaf_size, eta, dtype, store, scheduler, device)
    return layer_matrix(mesh, kernel, layers, options)


def _by_pattern(layers: Mapping[str, Any], n: int) -> list[tuple[Array, dict[str, complex]]]:
    """Layers whose coefficients vary alike are integrated together. Each pattern comes with their
    factors."""
    found: list[tuple[Array, dict[str, complex]]] = []
    for name, given in layers.items():
        values = checks.numbers(given, name, allow_complex=True)
        if values.shape not in {(), (n,), (1, n), (n, 1)}:
            raise ValueError(
                f"{name} has shape {values.shape}; pass a number, ({n},) factors for the columns, "
                f"or ({n}, 1) for the rows"
            )
        if factor := values.flat[abs(values).argmax()].item():
            pattern = (
                np.ones((1, 1)) if (values == factor).all() else np.atleast_2d(values / factor)
            )
            for known, own in found:
                if known.shape == pattern.shape and np.allclose(known, pattern, 1e-14, 0):
                    own[name] = factor
                    break
            else:
                found.append((pattern, {name: factor}))
    return found


def layer_matrix(
    mesh: Mesh, kernel: Kernel, layers: Mapping[str, Any], options: Options
) -> H2Matrix:
    """`from_mesh`, for a mesh that is known to suit the layers."""
    n, leaf_size = len(mesh), checks.check_structure(options.leaf_size, options.eta)[0]
    patterns, layered = zip(*_by_pattern(layers, n), strict=True)
    sources = [source_on(mesh, check_layers(kernel, **own)) for own in layered]

    def make_source(geometry: Geometry) -> Source:
        order, balance = geometry.tree.order, balance_of(mesh.areas)
        if len(sources) == patterns[0].size == 1:
            return replace(sources[0], balance=balance).in_order(order)
        terms, positions = [], np.argsort(order)
        for source, pattern in zip(sources, patterns, strict=True):
            ones, factors = np.ones(n), np.broadcast_to(pattern.ravel(), n)
            left, right = (factors, ones) if len(pattern) > 1 else (ones, factors)
            terms.append(Term(source.in_order(order), positions, left, right))
        balance = None if balance is None else balance[order]
        return CombinedSource(order, tuple(terms), symmetric=False, balance=balance)

    near = within_reach(mesh.centers, sources[0].reaches, leaf_size)
    return from_source(mesh.centers, make_source, options, joined=near)
