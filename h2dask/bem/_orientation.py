"""Which way the faces point: beside their neighbors, and beside the volume that they enclose."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from h2dask._batch.blocks import Array
from h2dask.bem._faces import Shapes, components
from h2dask.bem._near_integrals import vector_areas

_FLAT = 1e-6  # the volume under an open part, over its area times its size
_LEAK = 1e-3  # of all directions, through the holes of a part that counts as closed


class Neighbors(NamedTuple):
    """Pairs of faces that alone share an edge, or in 2D a vertex."""

    first: Array
    second: Array
    disagree: Array  # whether their normals do
    open_faces: Array  # with an edge that is in no such pair
    branching: Array  # faces with an edge that three share, or a higher odd number
    rims: Array  # faces with an edge of their own
    touching: Array  # (2, m) faces on an edge that an even number share

    @classmethod
    def of(cls, welded: Array) -> "Neighbors":
        n, width = welded.shape
        faces, tails = np.repeat(np.arange(n), width), welded.ravel()
        if width == 2:
            keys, is_forward = tails, np.arange(2 * n) % 2 == 0
        else:
            heads = np.roll(welded, -1, axis=1).ravel()
            faces, tails, heads = (each[tails != heads] for each in (faces, tails, heads))
            keys = np.minimum(tails, heads) * (welded.max() + 1) + np.maximum(tails, heads)
            is_forward = tails < heads
        order = np.argsort(keys, kind="stable")
        _, starts, counts = np.unique(keys[order], return_index=True, return_counts=True)
        a, b = order[starts[counts == 2]], order[starts[counts == 2] + 1]
        unpaired = order[np.repeat(counts != 2, counts)]
        odd = order[np.repeat((counts > 1) & (counts % 2 == 1), counts)]
        rims, even = order[starts[counts == 1]], order[np.repeat(counts % 2 == 0, counts)]
        touching = np.array([even[:-1], even[1:]])[:, keys[even[:-1]] == keys[even[1:]]]
        disagree = is_forward[a] == is_forward[b]
        return cls(
            faces[a], faces[b], disagree, *(faces[x] for x in (unpaired, odd, rims, touching))
        )


class Orientation(NamedTuple):
    """Masks over the faces, and how they meet."""

    disagreeing: Array  # with most of their connected part
    branching: Array  # where an inner wall or a fin meets a surface
    one_sided: Array  # in a part such as a Möbius strip
    inward: Array  # in a closed part that lies in no other
    to_flip: Array  # so that each part's point out of it
    closed: Array  # in a part that has no holes
    lines_cavity: Array  # in a closed part that lies in an odd number of others
    neighbors: Neighbors


def _winding(corners: Array, x: Array) -> Array:
    """The share of all directions that each simplex takes, positive from behind it. They are seen
    from one point x, or each from its own."""
    steps = corners - x[..., None, :]
    r, volumes = np.linalg.norm(steps, axis=2), (vector_areas(corners) * steps[:, 0]).sum(axis=1)
    dots = (steps * np.roll(steps, -1, axis=1)).sum(axis=2)
    if x.shape[-1] == 2:
        return np.arctan2(volumes, dots[:, 0]) / (2 * np.pi)
    below = r.prod(axis=1) + (dots * np.roll(r, 1, axis=1)).sum(axis=1)
    return np.arctan2(2 * volumes, below) / (2 * np.pi)


def _enclose(shapes: Shapes, parts: Array, signs: Array) -> Array:
    """Whether each part takes half of all directions from one of its faces. That finds those that
    are closed although their edges do not match, or nearly closed."""
    corners, owners = shapes.simplices
    firsts = np.unique(parts, return_index=True)[1][parts[owners]]
    shares = _winding(corners, shapes.centers[firsts]) * signs[owners] * (owners != firsts)
    return np.abs(np.abs(np.bincount(parts[owners], shares)) - 0.5) < _LEAK


def _depths(shapes: Shapes, parts: Array, signs: Array, is_closed: Array) -> Array:
    """For each closed part, the number of others around it. `signs` make each consistent."""
    corners, owners = shapes.simplices.take(np.argsort(parts[shapes.simplices.owners]))
    starts = np.searchsorted(parts[owners], np.arange(len(is_closed) + 1))
    low = np.minimum.reduceat(corners.min(axis=1), starts[:-1])
    high = np.maximum.reduceat(corners.max(axis=1), starts[:-1])
    depths, closed = np.zeros(len(is_closed), np.int64), np.flatnonzero(is_closed)
    middles, widths = (low + high)[closed] / 2, (high - low)[closed].max(axis=1) / 2
    for outer, near in zip(
        closed, KDTree(middles).query_ball_point(middles, widths, np.inf), strict=True
    ):
        own, some = slice(starts[outer], starts[outer + 1]), closed[near]
        for part in some[((low[some] > low[outer]) & (high[some] < high[outer])).all(axis=1)]:
            shares = _winding(corners[own], corners[starts[part]].mean(axis=0))
            depths[part] += abs(shares @ signs[owners[own]]) > 0.5
    return depths


def _volumes(shapes: Shapes, parts: Array, signs: Array, is_closed: Array) -> Array:
    """For each part, a multiple of the signed volume between it and its center. For a flat one,
    that of the whole mesh takes its place, and the volume is 0 if that lies in its plane too."""
    corners, owners = shapes.simplices
    own, places = parts[owners], corners.mean(axis=1)
    scaled = vector_areas(corners) * signs[owners, None]
    sizes = np.linalg.norm(scaled, axis=1)
    areas, volumes = np.bincount(own, sizes), np.zeros(len(is_closed))
    centers = np.column_stack([np.bincount(own, sizes * x) / areas for x in places.T])
    for origins in np.average(centers, axis=0, weights=areas), centers[own]:
        steps = places - origins
        found = np.bincount(own, (steps * scaled).sum(axis=1))
        is_clear = np.abs(found) > _FLAT * np.bincount(own, np.linalg.norm(steps, axis=1) * sizes)
        volumes = np.where(is_clear | is_closed, found, volumes)
    return volumes


def orientation_of(welded: Array, shapes: Shapes) -> Orientation:
    n, neighbors = len(welded), Neighbors.of(welded)
    first, second, disagree, open_faces, branching = neighbors[:5]
    # Node i is face i as it is, and n + i is the same turned over. Edges join those that agree.
    sides = components(
        2 * n, np.r_[first, first + n], np.r_[second + n * disagree, second + n * ~disagree]
    ).reshape(2, n)
    parts, is_turned = np.unique(sides.min(axis=0), return_inverse=True)[1], sides[0] > sides[1]
    is_turned ^= (2 * np.bincount(parts, is_turned) > np.bincount(parts))[parts]
    one_sided, signs = sides[0] == sides[1], np.where(is_turned, -1.0, 1.0)
    is_closed = np.bincount(parts[open_faces], minlength=parts.max() + 1) == 0
    if not is_closed.all():
        is_closed |= _enclose(shapes, parts, signs)
    is_inward = _volumes(shapes, parts, signs, is_closed) < 0
    depths = _depths(shapes, parts, signs, is_closed)
    disagreeing = is_turned.copy()
    disagreeing[first[disagree & one_sided[first]]] = True
    return Orientation(
        disagreeing,
        np.isin(np.arange(n), branching),
        one_sided,
        inward=(is_inward & is_closed & (depths == 0))[parts] & ~is_turned,
        to_flip=is_turned ^ is_inward[parts],
        closed=is_closed[parts],
        lines_cavity=(depths % 2 == 1)[parts],
        neighbors=neighbors,
    )
