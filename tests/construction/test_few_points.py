"""A few points, or one direction, that differ from the rest. All is judged by dense algebra."""

from functools import cache

import numpy as np
import pytest
from hard_cases import normal, residual, uniform
from numpy.linalg import norm
from odd_geometries import Body, by_place, joined, layers, looked_up, sphere, wall
from scipy.spatial.distance import cdist

import h2dask
from h2dask import kernels
from h2dask._build import problem as rebuild
from h2dask._build.anomalies import small_bodies
from h2dask._build.api import metric_of
from h2dask._runtime.memory import TooLarge
from h2dask._structure.tree import kd_tree
from h2dask.gp import GaussianProcess

LAPLACE = kernels.Laplace3D()
WALL_AND_SPHERE = joined([wall(70, 70), sphere(12, 1e-3, [0.5, 0.5, 0.2])])


@cache
def beside_a_wall(term):
    """The wall's own block is -1/2, so dense LU needs only the sphere's Schur complement."""
    plane, ball = (Body(*(x[part] for x in WALL_AND_SPHERE)) for part in (np.s_[:-12], np.s_[-12:]))
    matrix = -0.5 * np.eye(4912)
    matrix[-12:] += layers(ball, WALL_AND_SPHERE, **{term: 1})
    matrix[:-12, -12:] = layers(plane, ball, **{term: 1})
    b, across = WALL_AND_SPHERE.normals[:, 2], 2 * matrix[-12:, :-12]
    schur = matrix[-12:, -12:] + across @ matrix[:-12, -12:]
    return matrix, b, np.linalg.solve(schur, b[-12:] + across @ b[:-12])


@pytest.mark.parametrize("way", ["surface", "entries", "callable"])
@pytest.mark.parametrize("term", ["adjoint", "double"])
def test_a_small_sphere_beside_a_wall(term, way):
    (matrix, b, density), points = beside_a_wall(term), WALL_AND_SPHERE.points
    if way == "surface":
        A = h2dask.from_surface(*WALL_AND_SPHERE, LAPLACE, **{term: 1}, correction=-0.5)
    elif way == "entries":
        A = h2dask.from_entries(points, looked_up(matrix), symmetric=False)
    else:
        A = h2dask.from_kernel(points, by_place(points, matrix), symmetric=False)
    assert norm(h2dask.factorize(A).solve(b)[-12:] - density) < 1e-3 * norm(density)


def transect_and_strays():
    """On a line, exp(-r) has rank 2, and says nothing of the points beside it."""
    line = np.column_stack([np.linspace(0, 1, 6000), np.zeros(6000)])
    return np.vstack([line, [[0.3, 0.1], [0.6, -0.2]]]), kernels.Exponential(0.3)


def test_solve_finds_strays_that_its_rows_would_miss(tune):
    tune(pairwise=False)
    (points, kernel), b = transect_and_strays(), normal(6002)
    x = h2dask.solve(points, kernel, b, nugget=0.01, rtol=1e-8)
    assert norm(kernel(points, points) @ x + 0.01 * x - b) < 1e-8 * norm(b)


def test_predictions_at_strays(tune):
    tune(direct_prediction=0)
    targets, kernel = transect_and_strays()
    sites, y = targets[:-2:4] + [1e-5, 0], normal(1500)
    weights = np.linalg.solve(kernel(sites, sites) + 0.1 * np.eye(1500), y)
    means = GaussianProcess(kernel, 0.1, trend=None).fit(sites, y).predict(targets[::-3])
    assert abs(means - kernel(targets[::-3], sites) @ weights).max() < 1e-4


def test_a_potential_at_a_few_near_targets(tune):
    tune(direct_potential=0)
    body, density = sphere(2000), normal(2000)
    targets = joined([sphere(7000, 100.0), sphere(3, 1.5)])
    exact = layers(targets, body, single=1) @ density
    values = h2dask.potential(*body, LAPLACE, density, targets.points, single=1)
    assert 0 < norm(values - exact) < 1e-6 * norm(exact)
    assert abs(values / exact - 1)[-3:].max() < 1e-6


def two_variables(X, Y):
    return np.exp(-cdist(X[:, :2], Y[:, :2]) / 0.2) * np.where(X[:, 2:] == Y[:, 2], 1, 0.8)


def test_cokriging():
    rng = np.random.default_rng(0)
    sites = np.column_stack([rng.random((3000, 2)), rng.random(3000) < 0.8])
    targets = np.column_stack([rng.random((4000, 2)), np.zeros(4000)])
    matrix, across = (
        two_variables(sites, sites) + 0.01 * np.eye(3000),
        two_variables(targets, sites),
    )
    y = np.sin(9 * sites[:, 0]) + 0.1 * rng.standard_normal(3000)
    solved = np.linalg.solve(matrix, np.column_stack([y, across[:50].T]))
    process = GaussianProcess(two_variables, 0.01, trend=None).fit(sites, y)
    assert abs(process.predict(targets) - across @ solved[:, 0]).max() < 1e-5
    deviations = np.sqrt(1 - np.einsum("ij,ji->i", across[:50], solved[:, 1:]))
    assert process.predict(targets[:50], return_std=True)[1] == pytest.approx(deviations, rel=1e-3)


def test_only_a_coordinate_that_numbers_variables_is_ignored():
    points = np.column_stack([uniform(4000), np.arange(4000) % 2])
    assert np.array_equal(metric_of(two_variables, points), np.diag([1, 1, 0]))
    assert metric_of(lambda X, Y: np.exp(-cdist(X, Y) / 0.2), points) is None


def potential_and_flux(radius):
    body, identity = sphere(600), np.eye(600)
    single = layers(body, body, single=1) + np.diag(np.sqrt(body.weights / np.pi) / 2)
    double = layers(body, body, double=1)
    double -= np.diag(0.5 + double.sum(1))
    blocks = [[identity / 2 + double, -single], [identity / 2 - double, single / 40]]
    return radius * np.tile(body.points, (2, 1)), np.block(blocks) * np.repeat([1, radius], 600)


@pytest.mark.parametrize(("radius", "row_unit"), [(1e-9, 1), (1, 1e-11), (1e-9, 1e9), (1e9, 1e-11)])
def test_units_need_no_scaling(radius, row_unit):
    (points, plain), units, b = (
        potential_and_flux(radius),
        np.repeat([1, row_unit], 600),
        normal(1200),
    )
    matrix = units[:, None] * plain
    F = h2dask.factorize(
        h2dask.from_entries(points, looked_up(matrix), symmetric=False, leaf_size=32)
    )
    x, exact = F.solve(units * b), np.linalg.solve(plain, b)
    assert residual(plain, x, b) < 1e-4 and F.estimate_error() < 1e-4
    assert all(norm((x - exact)[kind]) < 1e-3 * norm(exact[kind]) for kind in np.s_[:600, 600:])


def dielectric(permittivity, **options):
    body = sphere(1500)
    matrix = layers(body, body, adjoint=1)
    diagonal = (permittivity + 1) / (permittivity - 1) / 2 - 0.5 - matrix.sum(0)
    A = h2dask.from_surface(*body, LAPLACE, adjoint=1, correction=diagonal, **options)
    return A, matrix + np.diag(diagonal)


def test_a_matrix_near_a_resonance_is_built_again():
    (A, matrix), b = dielectric(1e6), normal(1500, 8)
    assert residual(matrix, h2dask.factorize(A).solve(b), b) < 1e-4


def test_it_is_not_built_again_against_a_tol_or_without_memory(monkeypatch):
    with pytest.warns(h2dask.AccuracyWarning, match="too coarse, so build it with tol="):
        h2dask.factorize(dielectric(1e6, tol=1e-4)[0])

    def refuse(*_, **__):
        raise TooLarge("it does not fit", "")

    A = dielectric(1e6)[0]
    monkeypatch.setattr(rebuild.Problem, "build", refuse)
    with pytest.warns(h2dask.AccuracyWarning, match="too coarse, so build it with tol="):
        h2dask.factorize(A)
    monkeypatch.undo()
    F = h2dask.factorize(dielectric(100)[0])
    monkeypatch.setattr(rebuild.Problem, "build", refuse)
    with pytest.warns(h2dask.AccuracyWarning, match="own error leaves this b"):
        F.solve(np.ones(1500), rtol=1e-8)


@pytest.mark.parametrize("trans", ["N", "T"])
def test_the_promise_and_rtol_hold_for_a_b_that_the_build_did_not_suit(trans):
    (A, matrix), b = dielectric(100), np.ones(1500)
    F, matrix = h2dask.factorize(A), matrix if trans == "N" else matrix.T
    assert residual(matrix, (F.inverse if trans == "N" else F.inverse.T) @ b, b) > 1e-4
    assert residual(matrix, F.solve(b, trans=trans), b) < 1e-4
    assert residual(matrix, F.solve(b, rtol=1e-8, trans=trans), b) < 1e-8
    assert residual(matrix, F.solve(normal(1500), 1e-11, trans=trans), normal(1500)) < 1e-11


def backward_error(tol, n, **options):
    """Over what the threshold allows."""
    problem, x = h2dask.gallery.problem("laplace-2d", n), normal(n)
    options = options or {"nugget": 1e-5, "tol": 1e-7, "eta": 0.9}  # with zeros on the diagonal
    A = h2dask.from_kernel(problem.points, kernels.Laplace2D(), **options)
    b = A @ x
    return norm(A @ h2dask.factorize(A, tol).solve(b) - b) / (tol * A._data.scales.norm * norm(x))


@pytest.mark.parametrize("tol", [1e-5, 1e-2])
def test_eigenvalues_near_zero_do_not_magnify_the_backward_error(tol):
    assert backward_error(tol, 1 << 14) < 1


def test_where_they_do_it_is_said():
    with pytest.warns(h2dask.AccuracyWarning, match="eigenvalues nearer to zero"):
        assert backward_error(1e-2, 4096, symmetric=False) > 1


@pytest.mark.slow
def test_the_papers_indefinite_problem_at_a_large_size():
    assert backward_error(1e-6, 1 << 18) < 1


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_a_small_body_is_told_from_a_random_cloud(dimension):
    def shows_body(points):
        return small_bodies(points[kd_tree(points, 64)[0].order])

    rng = np.random.default_rng(0)
    cloud = rng.random((20_000, dimension))
    assert not shows_body(cloud) and not shows_body(cloud.repeat(3, 0))
    assert shows_body(np.vstack([cloud, 1.1 + 1e-4 * rng.random((4, dimension))]))
