"""Kernels and comparisons that the tests of accuracy and of hard input share."""

import numpy as np
from scipy.spatial.distance import cdist

import h2dask
from h2dask import kernels

EXPONENTIAL = kernels.Exponential(0.1)


def uniform(n, dimension=2):
    return np.random.default_rng(n).random((n, dimension))


def normal(*shape):
    return np.random.default_rng(7).standard_normal(shape)


def dense(points, kernel, nugget=0.0):
    points = points.reshape(len(points), -1)
    return kernel(points, points) + np.diag(np.broadcast_to(nugget, len(points)))


def residual(matrix, x, b):
    """The worst column's."""
    return np.max(np.linalg.norm(matrix @ x - b, axis=0) / np.linalg.norm(b, axis=0))


def assert_matches_dense(points, kernel, nugget=0.0, **options):
    """The default's promise, judged by the true matrix."""
    A = h2dask.from_kernel(points, kernel, nugget=nugget, **options)
    F, matrix, b = h2dask.factorize(A), dense(points, kernel, nugget), normal(len(points))
    assert residual(matrix, F.solve(b), b) < 1e-4
    sign, logdet = np.linalg.slogdet(matrix)
    assert F.slogdet()[0] == sign
    assert abs(F.slogdet()[1] - logdet) < 1e-6 * len(points)
    return A, F


def thin_plate(X, Y):
    r = cdist(X, Y)
    return r**2 * np.log(np.where(r, r, 1))


def compact(profile, radius):
    return lambda X, Y: profile(np.minimum(cdist(X, Y) / radius, 1))


def wendland(r):
    return (1 - r) ** 4 * (4 * r + 1)


def spherical(r):
    return 1 - 1.5 * r + 0.5 * r**3
