"""Surfaces on which a few points differ from the rest, and their dense matrices."""

from typing import NamedTuple

import numpy as np


class Body(NamedTuple):
    points: np.ndarray
    normals: np.ndarray
    weights: np.ndarray


def joined(bodies):
    return Body(*map(np.concatenate, zip(*bodies, strict=True)))


def rows_of(bodies):
    ends = np.cumsum([0, *(len(body.points) for body in bodies)])
    return [slice(*ends[i : i + 2]) for i in range(len(bodies))]


def sphere(n, radius=1.0, center=0.0):
    z, angle = 1 - (2 * np.arange(n) + 1) / n, np.pi * (3 - 5**0.5) * np.arange(n)
    ring = np.sqrt(1 - z * z)
    normals = np.column_stack([ring * np.cos(angle), ring * np.sin(angle), z])
    return Body(center + radius * normals, normals, np.full(n, 4 * np.pi * radius**2 / n))


def wall(across, along, grading=1.0, height=0.0):
    """The unit square, with cells that shrink toward two of its edges."""
    edges = [np.linspace(0, 1, count + 1) ** grading for count in (across, along)]
    x, y = np.meshgrid(*((each[1:] + each[:-1]) / 2 for each in edges), indexing="ij")
    points = np.column_stack([x.ravel(), y.ravel(), np.full(x.size, height)])
    return Body(points, np.tile([0, 0, 1.0], (x.size, 1)), np.outer(*map(np.diff, edges)).ravel())


def layers(targets, sources, single=0, double=0, adjoint=0):
    """Laplace's, as `from_surface` has them."""
    x, y = targets.points, sources.points
    steps = [x[:, a, None] - y[:, a] for a in range(3)]
    r = np.sqrt(sum(step**2 for step in steps))
    inverse = np.divide(1, r, out=np.zeros_like(r), where=r > 0)
    normals = (
        double * sources.normals[:, a] - adjoint * targets.normals[:, a, None] for a in range(3)
    )
    along = sum(step * normal for step, normal in zip(steps, normals, strict=True))
    return (single + along * inverse**2) * inverse * sources.weights / (4 * np.pi)


def looked_up(matrix):
    return lambda rows, cols: matrix[rows[:, None], cols]


def by_place(points, matrix):
    """The matrix as a kernel on its own points."""
    keys = (points * [1, np.e, np.pi]).sum(1)
    order = np.argsort(keys)
    assert np.diff(keys[order]).all()

    def numbers(X):
        return order[np.searchsorted(keys[order], (X * [1, np.e, np.pi]).sum(1))]

    return lambda X, Y: matrix[numbers(X)[:, None], numbers(Y)]


def drawn(rng, n):
    """A large part that is flat, graded, thin or round, with tiny bodies and outliers."""
    side, grading = int(n**0.5), rng.choice([1, 1, 2, 3])
    bodies = [
        [wall(side, side, grading)],
        [wall(n, 1, min(grading, 2))],
        [wall(side, side // 2, grading), wall(side // 2, side, 1, height=-rng.uniform(0.05, 2))],
        [sphere(n, 0.5, [0.5, 0.5, -0.5])],
    ][rng.integers(4)]
    for _ in range(rng.integers(1, 4)):
        center = [*rng.uniform(-0.2, 1.2, 2), 10 ** rng.uniform(-1.3, 0.3)]
        bodies.append(sphere(rng.choice([4, 12, 40]), 10 ** rng.uniform(-5, -2), center))
    for _ in range(rng.integers(3)):
        bodies.append(
            sphere(1, 10 ** rng.uniform(-3, -1), rng.normal(size=3) * 10 ** rng.uniform(0.5, 3))
        )
    return bodies


def units(rng, bodies):
    """A factor for each unknown: none, one for each body, or one for each of two kinds."""
    counts, span = [len(body.points) for body in bodies], rng.choice([2, 6, 11])
    return [
        np.ones(sum(counts)),
        np.repeat(10 ** rng.uniform(-span, 0, len(bodies)), counts),
        10.0 ** (-span * rng.integers(2, size=sum(counts))),
    ][rng.integers(3)]
