"""Meshes for tests, and integrals over their faces by an independent quadrature."""

from functools import partial

import numpy as np
from scipy.spatial import ConvexHull
from scipy.special import eval_legendre, hankel1, spherical_jn, spherical_yn

import h2dask
from h2dask.kernels import Laplace2D, Laplace3D, Wave2D


def grid(xs, ys, place, *, quads=False):
    """The corners of each face, as (n, 3 or 4, 3), of the surface `place(x, y)`."""
    p = np.stack(np.broadcast_arrays(*place(*np.meshgrid(xs, ys, indexing="ij"))), axis=-1)
    cells = np.stack([p[:-1, :-1], p[1:, :-1], p[1:, 1:], p[:-1, 1:]], axis=2).reshape(-1, 4, 3)
    return cells if quads else cells[:, [[0, 1, 2], [0, 2, 3]]].reshape(-1, 3, 3)


def soup(corners, **options):
    """A mesh whose faces share no vertices."""
    n, width, d = corners.shape
    return h2dask.Mesh(corners.reshape(-1, d), np.arange(n * width).reshape(n, width), **options)


def box(sizes=(1, 1, 1), counts=(4, 4, 4), *, quads=False, grading=1):
    """Corners, with normals outward. A `grading` above 1 crowds the faces toward the edges."""
    even = [np.linspace(-1, 1, count + 1) for count in counts]
    ticks = [sizes[a] / 2 * np.sign(t) * (1 - (1 - abs(t)) ** grading) for a, t in enumerate(even)]
    sides = []
    for axis in range(3):
        top = grid(ticks[axis - 2], ticks[axis - 1], lambda x, y: (0 * x, x, y), quads=quads)
        top[:, :, 0] = sizes[axis] / 2
        sides += [np.roll(top, axis, 2), np.roll(top[:, ::-1] * [-1, 1, 1], axis, 2)]
    return np.concatenate(sides)


def sphere(count, *, quads=False):
    """A cube with `count` cells along each edge, blown up to radius 1."""
    corners = np.tan(box((np.pi / 2,) * 3, (count,) * 3, quads=quads))
    return corners / np.linalg.norm(corners, axis=2, keepdims=True)


def even_sphere(edge):
    """A mesh of nearly equal triangles, whose mean edge is at least this."""
    z = np.linspace(-1, 1, 2 * round(8 * np.pi / 3**0.5 / edge**2) + 1)[1::2]
    around = np.sqrt(1 - z**2) * np.exp(2.399963j * np.arange(len(z)))
    vertices = np.column_stack([around.real, around.imag, z])
    return h2dask.Mesh(vertices, ConvexHull(vertices).simplices).oriented()


def polygon(vertices):
    return np.stack([vertices, np.roll(vertices, -1, axis=0)], axis=1)


def circle(count):
    angles = 2 * np.pi * np.arange(count) / count
    return polygon(np.column_stack([np.cos(angles), np.sin(angles)]))


def _green(kernel, r):
    """G and G'."""
    if isinstance(kernel, Laplace2D):
        return -np.log(r) / (2 * np.pi), -1 / (2 * np.pi * r)
    k = 0 if isinstance(kernel, Laplace3D) else kernel.wavenumber
    if isinstance(kernel, Wave2D):
        return 0.25j * hankel1(0, k * r), -0.25j * k * hankel1(1, k * r)
    value = np.exp(1j * k * r) / (4 * np.pi * r)
    return value, value * (1j * k - 1 / r)


def _crowded(low, high, scale, order):
    """Nodes and weights between two bounds, which crowd toward 0 down to `scale`."""
    a, b = np.arcsinh(low / scale)[..., None], np.arcsinh(high / scale)[..., None]
    nodes, weights = np.polynomial.legendre.leggauss(order)
    t = (a + b) / 2 + (b - a) / 2 * nodes
    return scale[..., None] * np.sinh(t), scale[..., None] * np.cosh(t) * (b - a) / 2 * weights


def integrals(kernel, corners, x, facing, order=32):
    """The single, double and adjoint layers of each triangle or segment, at one target. A triangle
    is the signed sum of three with a corner at the target's foot, in polar coordinates."""
    edges = np.roll(corners, -1, axis=1) - corners
    lengths = np.linalg.norm(edges, axis=2)
    tangents = edges / lengths[..., None]
    crowded, is_curve = partial(_crowded, order=order), len(x) == 2
    normals = tangents[:, 0, ::-1] * [1, -1] if is_curve else np.cross(edges[:, 0], edges[:, 1])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    z = ((x - corners[:, 0]) * normals).sum(axis=1)
    z[abs(z) < 1e-13] = 0
    starts = ((corners - x) * tangents).sum(axis=2)
    if is_curve:
        scale = np.maximum(abs(z), 1e-9 * lengths[:, 0])
        ends = starts[:, 0], starts[:, 0] + lengths[:, 0]
        middle = np.clip(0, *ends)
        s, weights = np.concatenate(
            [crowded(ends[0], middle, scale), crowded(middle, ends[1], scale)], axis=2
        )
        flat = s[..., None] * tangents[:, :1]
    else:
        outward = np.cross(tangents, normals[:, None])
        d = ((corners - x) * outward).sum(axis=2)
        s, along = crowded(starts, starts + lengths, np.maximum(abs(d), 1e-12))
        rays = d[..., None, None] * outward[:, :, None] + s[..., None] * tangents[:, :, None]
        scale = np.where(z, abs(z), 1)[:, None, None] / (np.linalg.norm(rays, axis=3) + 1e-300)
        u, radial = crowded(0 * scale, 1 + 0 * scale, scale)
        weights = ((d[..., None] * along)[..., None] * u * radial).reshape(len(z), -1)
        flat = (u[..., None] * rays[:, :, :, None]).reshape(len(z), -1, 3)
    steps = (z[:, None] * normals)[:, None] - flat
    r = np.linalg.norm(steps, axis=2) + 1e-100
    value, slope = _green(kernel, r)
    terms = value, -slope * z[:, None] / r, slope * (steps @ facing) / r
    return np.array([(term * weights).sum(axis=1) for term in terms])


def sphere_series(k, admittance, places):
    """The total pressure of exp(ikx) at or outside a unit sphere with dp/dn = -ik admittance p, and
    the far field in those directions."""
    m, r = np.arange(int(abs(k)) + 25)[:, None], np.linalg.norm(places, axis=1)

    def both(z, slope=False):
        return np.array([j := spherical_jn(m, z, slope), j + 1j * spherical_yn(m, z, slope)])

    regular, outgoing = (
        both(k) if admittance == np.inf else both(k, True) + 1j * admittance * both(k)
    )
    terms = -(2 * m + 1) * regular / outgoing * eval_legendre(m, places[:, 0] / r)
    near = np.exp(1j * k * places[:, 0]) + (1j**m * terms * both(k * r)[1]).sum(axis=0)
    return near, terms.sum(axis=0) / (1j * k)
