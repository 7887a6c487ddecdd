"""Integral equations as users meet them, judged by the true matrix. Any warning is a failure."""

import re
from functools import partial

import numpy as np
import pytest
from numpy.linalg import norm
from scipy.special import jnp_zeros
from test_surface import Surface, dense, starfish

import h2dask
from h2dask import kernels as k
from h2dask._cli.bench.jobs import ellipsoid
from h2dask.bem._sources import SurfaceSource

rng = np.random.default_rng(0)


def assert_solves(A, true, rows=1):
    """One sweep, for a right-hand side whose rows have these sizes."""
    b = rows * rng.standard_normal(len(true))
    x = h2dask.factorize(A).solve(b)
    assert norm(true @ x - b) < 1e-4 * norm(b)
    assert 0 < A.max_rank < len(true) / 8


def circle(n):
    points = np.exp(2j * np.pi * np.arange(n) / n).view(float).reshape(n, 2)
    return Surface(points, points, np.full(n, 2 * np.pi / n))


@pytest.mark.parametrize("offset", [1e-3, 1e-6])
def test_near_a_resonance(offset):
    """1/2 + D is singular where the inside has a Neumann eigenvalue. The default may fall short
    there, but then it must say so, and its remedy must work."""
    surface, kernel = circle(1536), k.Wave2D(jnp_zeros(3, 2)[1] + offset)
    diagonal = 0.5 - surface.weights / (4 * np.pi)
    true = dense(surface, kernel, double=1) + np.diag(diagonal)
    assert abs(np.fft.fft(true[0])).min() < 3 * offset  # the eigenvalues of a circulant
    build = partial(h2dask.from_surface, *surface, kernel, double=1, correction=diagonal)
    try:
        assert_solves(build(), true)
    except h2dask.AccuracyWarning as warning:
        assert_solves(build(tol=float(re.search(r"tol=(\de-\d+)", str(warning))[1])), true)


def test_a_part_that_resonates_when_the_whole_does_not():
    """The diagonal is shifted so that clusters' own blocks are singular, which forces pivoting."""
    surface, kernel = circle(1024), k.Wave2D(40)
    layers = dense(surface, kernel, single=40, double=1)
    own = np.linalg.eigvals(layers[:64, :64])
    shift = -own[np.argsort(abs(own))[32]]
    A = h2dask.from_surface(*surface, kernel, single=40, double=1, correction=shift)
    assert_solves(A, layers + shift * np.eye(1024))


@pytest.mark.parametrize("kernel", [k.Laplace2D(), k.Wave2D(5), k.Wave3D(3)], ids=str)
def test_a_first_kind_operator(kernel):
    if isinstance(kernel, k.Wave3D):
        surface = ellipsoid(2000)
        own = np.sqrt(surface.weights / np.pi) / 2
    else:
        surface = starfish(2000)
        own = surface.weights * kernel(surface.weights / (2 * np.pi), [0.0])[:, 0]
    A = h2dask.from_surface(*surface, kernel, single=1, correction=own)
    assert_solves(A, dense(surface, kernel, single=1) + np.diag(own))


def graded_square(levels):
    """Gauss-Legendre panels that halve toward each corner."""
    nodes, weights = np.polynomial.legendre.leggauss(10)
    ends = np.append(0, 0.5 ** np.arange(levels, -1, -1))
    lengths = np.diff(ends)[:, None]
    t, w = (ends[:-1, None] + lengths * (nodes + 1) / 2).ravel(), (lengths * weights / 2).ravel()
    turns = 1j ** np.arange(4)[:, None]
    z, normals = turns * (1 + 1j * np.append(t - 1, 1 - t)), turns * np.ones(2 * len(t))
    return Surface(*(v.view(float).reshape(-1, 2) for v in (z, normals)), np.tile(w, 8))


@pytest.mark.parametrize("kernel", [k.Laplace2D(), k.Wave2D(4)], ids=str)
def test_a_graded_mesh(kernel):
    surface = graded_square(24)
    assert surface.weights.max() > 1e7 * surface.weights.min()
    A = h2dask.from_surface(*surface, kernel, double=1, correction=-0.5)
    assert_solves(A, dense(surface, kernel, double=1) - np.eye(A.shape[0]) / 2)

    inside, far = rng.uniform(-0.4, 0.4, (20, 2)), [[3.0, 1.0]]
    density = h2dask.factorize(A).solve(kernel(surface.points, far))
    values = h2dask.potential(*surface, kernel, density, inside, double=1)
    assert norm(values - kernel(inside, far)) < 1e-4 * norm(values)


def stokes(n):
    """The double layer of flow inside a starfish, two unknowns at a point, made nonsingular."""
    points, normals, weights = starfish(n)
    r = points[:, None] - points
    squares = (r**2).sum(axis=2) + np.eye(n)
    strengths = (r * normals).sum(axis=2) / squares**2 * weights / np.pi
    blocks = np.einsum("ij,ija,ijb->ijab", strengths, r, r)
    blocks[range(n), range(n)] = -np.eye(2) - blocks.sum(axis=1)  # it reverses a uniform flow
    blocks += np.einsum("ia,jb,j->ijab", normals, normals, weights)
    return np.repeat(points, 2, axis=0), blocks.transpose(0, 2, 1, 3).reshape(2 * n, 2 * n)


def elasticity(n):
    """Kelvin's single layer on an ellipsoid, three unknowns at a point."""
    points, normals, weights = ellipsoid(n)
    r = points[:, None] - points
    distances = (norm(r, axis=2) + np.eye(n))[..., None, None]
    blocks = (1.8 * np.eye(3) + r[..., None] * r[..., None, :] / distances**2) / distances
    blocks *= weights[:, None, None]
    tangents = np.eye(3) - normals[..., None] * normals[:, None]
    disks = 2 * np.sqrt(np.pi * weights)[:, None, None]
    blocks[range(n), range(n)] = disks * (1.8 * np.eye(3) + tangents / 2)
    return np.repeat(points, 3, axis=0), blocks.transpose(0, 2, 1, 3).reshape(3 * n, 3 * n)


def from_dense(points, true):
    return h2dask.from_entries(points, lambda i, j: true[np.ix_(i, j)], symmetric=False)


@pytest.mark.parametrize(("problem", "n"), [(stokes, 900), (elasticity, 700)])
def test_several_unknowns_at_a_point(problem, n):
    points, true = problem(n)
    assert_solves(from_dense(points, true), true)


@pytest.mark.parametrize(("rows", "cols"), [(1, 1e4), (1e4, 1), (1e4, 1e-4), (1e4, 1e4)])
def test_unknowns_whose_scales_differ(rows, cols):
    """The second component has other units, as an equation, as an unknown, or as both."""
    points, true = stokes(700)
    rows, cols = np.tile([1, rows], 700), np.tile([1, cols], 700)
    scaled, x = rows[:, None] * true * cols, rng.standard_normal(1400)
    A = from_dense(points, scaled)
    assert_solves(A, scaled)
    found = cols * h2dask.factorize(A).solve(rows * (true @ x))
    assert norm(found - x) < 1e-3 * norm(x)


@pytest.mark.slow
def test_too_many_wavelengths_are_refused_early(monkeypatch):
    """130 along the body would need hundreds of gigabytes, as a few entries show."""
    n, read, fill = 1 << 18, [], SurfaceSource.block

    def counting(self, rows, cols, *rest):
        read.append(len(rows) * len(cols))
        assert sum(read) < 1000 * n, "the build went ahead"
        return fill(self, rows, cols, *rest)

    monkeypatch.setattr(SurfaceSource, "block", counting)
    monkeypatch.setattr("h2dask._runtime.memory.memory_limit", lambda: 16e9)
    with pytest.raises(MemoryError, match="wavelengths"):
        h2dask.from_surface(*ellipsoid(n), k.Wave3D(400), single=-400j, double=1, correction=0.5)
