"""Whether a mesh bounds solids, by Gauss's integral.

With each closed part's normals outward, Laplace's double layer of 1 is -1/2 on a face, less 1 for
each body around it. Holes add fractions, and where two surfaces cross, it jumps between neighbors.
"""

from typing import Any

import numpy as np

from h2dask._batch.blocks import Array
from h2dask.bem._faces import and_more
from h2dask.bem._mesh import Mesh, potential_of
from h2dask.bem._sources import Layers
from h2dask.kernels import Laplace2D, Laplace3D

_JUMP = 0.75  # is 1 at a crossing, and up to 1/2 at a fold or beside a rim
_COARSE = 2e-2  # the tolerance of sums that only have to tell whole numbers apart
_LEAK = 1e-3  # of all directions, through holes that do not matter
_UNITE = "unite the bodies, as by BooleanUnion in Gmsh, and mesh only the boundary of the whole"


def _windings(mesh: Mesh, weights: Any, rtol: float, scheduler: Any = None) -> Array:
    kernel = Laplace3D() if mesh.centers.shape[1] == 3 else Laplace2D()
    density = (np.where(mesh._orientation.to_flip, 1.0, -1.0) * weights).T
    return potential_of(mesh, Layers(kernel, double=1), density, mesh.centers, rtol, scheduler)


def _jumps(mesh: Mesh, windings: Array) -> Array:
    """For each face, whether it differs from a neighbor by a whole body."""
    (i, j), found = mesh._orientation.neighbors.touching, np.zeros(windings.shape, bool)
    np.logical_or.at(found, i, abs(windings[i] - windings[j]) > _JUMP)
    return found


def _refuse_crossings(mesh: Mesh, windings: Array) -> None:
    if (crossing := _jumps(mesh, windings)).any():
        raise ValueError(
            f"the surface crosses itself or another beside {mesh._describe(crossing)} so it has no "
            f"inside and outside{and_more(crossing.sum())}; {_UNITE}"
        )


def check_crossings(mesh: Mesh, scheduler: Any) -> None:
    if not mesh._orientation.branching.any():
        _refuse_crossings(mesh, _windings(mesh, 1, _COARSE, scheduler))


def wetted(mesh: Mesh) -> tuple[Mesh, Array]:
    """The faces that bound closed bodies from outside, with normals outward, and their numbers."""
    neighbors, outward = mesh._orientation.neighbors, mesh._turned(mesh._orientation.to_flip)
    if (branching := mesh._orientation.branching).any():
        raise ValueError(
            f"the surface branches at {mesh._describe(branching)} as at a fin or an inner wall"
            f"{and_more(branching.sum())}; {_UNITE}, and give fins a thickness"
        )
    depths = _windings(mesh, mesh._orientation.closed, _COARSE) - 0.5
    _refuse_crossings(mesh, depths)
    is_outside = depths < np.where(mesh._orientation.closed, 0.75, 0.25)
    if (rims := np.isin(np.arange(len(mesh)), neighbors.rims) & is_outside).any():
        finer = _windings(mesh, is_outside, _LEAK / 20) - 0.5  # patches may yet close each other
        _refuse_crossings(mesh, depths := np.where(is_outside, finer, 1))
        if (leaks := abs(depths - depths.round()) * (depths < 0.75)).max() > _LEAK:
            raise ValueError(
                f"the surface is open at {mesh._describe(np.where(rims, leaks, -1))} and "
                f"{rims.sum() - 1} more faces have an edge that no other shares; close its holes. "
                "For a thin screen, use `from_mesh` with `hypersingular=1`"
            )
    if (covered := abs(depths - 0.5) < 0.25).any():
        raise ValueError(f"{mesh._describe(covered)} lies on another face; {_UNITE}")
    kept = np.flatnonzero(depths < 0.5)
    return outward if len(kept) == len(mesh) else Mesh(mesh.vertices, outward.faces[kept]), kept


def check_apart(mesh: Mesh, conductors: Array) -> None:
    """Two conductors that touch are one. `conductors` numbers each face's group."""
    names, at_vertex = [*mesh.groups], np.zeros(mesh._welded.max() + 1, np.int64)
    at_vertex[mesh._welded] = conductors[:, None]
    members = conductors == np.arange(len(names))[:, None]
    others = np.zeros((len(mesh), len(names)), bool)
    others[np.arange(len(mesh))[:, None], at_vertex[mesh._welded]] = True
    if not (others & ~members.T).any():
        others = (
            _jumps(mesh, _windings(mesh, members, _COARSE)) & ~mesh._orientation.branching[:, None]
        )
    if len(found := np.argwhere(others & ~members.T)):
        face, other = found[0]
        raise ValueError(
            f"the conductor {names[conductors[face]]!r} touches {names[other]!r} at "
            f"{mesh._describe(np.arange(len(mesh)) == face)} which makes their capacitance "
            "infinite; leave a gap, or put both into one group"
        )
