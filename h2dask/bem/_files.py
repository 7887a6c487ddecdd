"""The faces and the groups in a mesh file."""

import os
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from h2dask._batch.blocks import Array
from h2dask.bem._faces import first_alike
from h2dask.bem._near_integrals import vector_areas
from h2dask.bem._readers import CORNERS, kind_of, pieces_of

_FLAT = 1e-7  # how far lines may leave their plane, over their extent


class Contents(NamedTuple):
    vertices: Array
    faces: Array
    groups: dict[Any, Array]


def _ears(corners: Array) -> Iterator[Array]:
    """Triangles that fill a polygon, convex or not. Each cut takes the roundest empty corner."""
    left = np.arange(len(corners))
    normal = np.cross(corners - corners[0], np.roll(corners - corners[0], -1, 0)).sum(axis=0)
    while len(left) > 3:
        ears = np.column_stack([np.roll(left, 1), left, np.roll(left, -1)])
        starts = corners[ears]
        edges = np.roll(starts, -1, axis=1) - starts
        roundness = vector_areas(starts) @ normal / ((edges**2).sum(axis=(1, 2)) + 1e-300)
        for ear in np.argsort(-roundness, kind="stable"):
            steps = corners[np.setdiff1d(left, ears[ear]), None] - starts[ear]
            sides = np.cross(edges[ear], steps) @ normal
            if not (sides.min(axis=1) >= -1e-12 * (normal @ normal)).any():
                break
        yield ears[ear]
        left = np.delete(left, ear)
    yield left


def _faces(block: Any, points: Array, dimension: int) -> Array | None:
    """A block's cells, as (cells, faces of each, vertices), or None if they are of another kind."""
    kind = kind_of(block)
    if kind not in CORNERS or (kind == "line") != (dimension == 2) or not len(block):
        return None
    cells = np.asarray(block.data, np.int64)[:, : CORNERS[kind]]
    if cells.shape[1] > 4:
        faces = np.array([cell[[*_ears(points[cell])]] for cell in cells])
    else:
        faces = cells[:, None]
    return faces if dimension == 2 else faces[:, :, np.minimum(np.arange(4), faces.shape[2] - 1)]


def _in_plane(points: Array, faces: Array, path: Path) -> Array:
    extents = np.ptp(points[faces.ravel()], axis=0)
    if extents[2] > _FLAT * extents.max():
        raise ValueError(
            f"the lines in {path} do not lie in a plane of constant z, so they are no curve in "
            "2D; for a surface in 3D, mesh its faces (in Gmsh, with `-2`) and save them"
        )
    return points[:, :2]


def _without_copies(contents: Contents) -> Contents:
    """Version 2 of Gmsh's format has a face once for each of its groups."""
    vertices, faces, groups = contents
    firsts, own = first_alike(faces), np.full(len(faces), -1)
    for number, members in enumerate(groups.values()):
        own[members] = number
    firsts = np.where(own[firsts] != own, firsts, np.arange(len(faces)))
    kept, numbers = np.unique(firsts, return_inverse=True)
    return Contents(vertices, faces[kept], {name: numbers[some] for name, some in groups.items()})


def read_file(path: str | os.PathLike[str], dimension: int | None) -> Contents:
    if dimension not in (None, 2, 3):
        raise ValueError(f"dimension is {dimension!r}; pass 3 for faces, or 2 for lines")
    pieces = pieces_of(path := Path(path))
    if not any(len(mesh.points) for mesh, _ in pieces):
        raise ValueError(f"{path} has no vertices; check that it is whole")
    kinds = {block.type: block.dim for mesh, _ in pieces for block in mesh.cells if len(block)}
    dimension = dimension or (2 if max(kinds.values(), default=0) == 1 else 3)
    points, blocks, members, count = np.empty((0, 3)), [], defaultdict[Any, list[Array]](list), 0
    for mesh, sets in pieces:
        own, numbers = np.pad(np.asarray(mesh.points, np.float64), ((0, 0), (0, 2)))[:, :3], {}
        for k, block in enumerate(mesh.cells):
            if (faces := _faces(block, own, dimension)) is not None:
                blocks.append(faces.reshape(-1, faces.shape[2]) + len(points))
                numbers[k] = np.arange(count, count := count + len(blocks[-1])).reshape(
                    len(faces), -1
                )
        for name, cells in sets.items():
            members[name] += [
                numbers[k][x].ravel() for k, x in cells.items() if k in numbers and len(x)
            ]
        points = np.vstack([points, own])
    if not blocks:
        wanted, physical = ("lines", "Curve") if dimension == 2 else ("faces", "Surface")
        raise ValueError(
            f"{path} has no {wanted}, but {', '.join(kinds) or 'no'} cells; save the boundary too. "
            f"Once there is a physical group, Gmsh saves only those: add a Physical {physical}"
        )
    faces, groups = np.vstack(blocks), {k: np.concatenate(x) for k, x in members.items() if x}
    contents = Contents(_in_plane(points, faces, path) if dimension == 2 else points, faces, groups)
    return _without_copies(contents) if "gmsh:physical" in pieces[0][0].cell_data else contents
