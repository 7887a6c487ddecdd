"""The charge on a conducting ellipsoid: an integral equation through `from_entries`.

    python examples/surface_charge.py [--n 20000]

The charge density s holds the surface at potential 1: the integral of s(y) / (4 pi |x - y|) over
the surface is 1 for each x on it. Both s and the capacitance are known in closed form.
"""

import argparse

import numpy as np
from scipy.spatial import ConvexHull
from scipy.spatial.distance import cdist
from scipy.special import elliprf

import h2dask

AXES = np.array([1.5, 1.0, 0.7])


def triangles(count):
    """Corners, as (count, 3, 3), from a Fibonacci spiral."""
    k = np.arange(count // 2 + 2) + 0.5
    z, angle = 1 - 2 * k / len(k), np.pi * (1 + 5**0.5) * k
    ring = np.sqrt(1 - z**2)
    sphere = np.column_stack([ring * np.cos(angle), ring * np.sin(angle), z])
    return (sphere * AXES)[ConvexHull(sphere).simplices]


def own_integral(corners):
    """The integral of 1 / r over each triangle, from its centroid, summed edge by edge."""
    a = corners - corners.mean(axis=1, keepdims=True)
    b = np.roll(a, 1, axis=1)
    ra, rb, edge, cross = (np.linalg.norm(v, axis=2) for v in (a, b, b - a, np.cross(a, b)))
    return (cross / edge * np.log((ra + rb + edge) / (ra + rb - edge))).sum(axis=1)


parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--n", type=int, default=20_000, help="triangles")
corners = triangles(parser.parse_args().n)
centers = corners.mean(axis=1)
sides = corners[:, 1:] - corners[:, :1]
areas = np.linalg.norm(np.cross(sides[:, 0], sides[:, 1]), axis=1) / 2
own_distance = areas / own_integral(corners)


def entries(rows, cols):
    """The unknowns are the triangles' charges, not densities, which makes the matrix symmetric."""
    distances = cdist(centers[rows], centers[cols])
    return 1 / (4 * np.pi * np.where(rows[:, None] == cols, own_distance[rows, None], distances))


A = h2dask.from_entries(centers, entries, tol=1e-7)
charges = h2dask.factorize(A, tol=1e-7).solve(np.ones(len(centers)))

capacitance = 4 * np.pi / elliprf(*AXES**2)
density = capacitance / (4 * np.pi * AXES.prod() * np.linalg.norm(centers / AXES**2, axis=1))
error = np.linalg.norm(charges / areas - density) / np.linalg.norm(density)
print(A)
print(f"capacitance {charges.sum():.5f}, exactly {capacitance:.5f}")
print(f"density error {error:.2%}")
