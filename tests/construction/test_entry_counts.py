"""`from_entries` asks for no more entries than it needs, and never for more than there are."""

import warnings
from unittest import mock

import numpy as np
import pytest
from hard_cases import normal, residual
from odd_geometries import Body, layers, looked_up, sphere

import h2dask


def asked(points, entries, unknowns=1, **options):
    """The pairs of elements that a build and its factorization ask for, over all there are. By the
    build's clock, each takes a millisecond."""
    counts = []

    def counted(rows, cols):
        counts.append(len(set(rows // unknowns)) * len(set(cols // unknowns)))
        return entries(rows, cols)

    with mock.patch("h2dask._build.verify.time", perf_counter=lambda: sum(counts) / 1e3):
        F = h2dask.factorize(h2dask.from_entries(points, counted, symmetric=False, **options))
    return sum(counts) / (len(points) / unknowns) ** 2, F


def single_layer(body):
    def entries(rows, cols):
        return layers(*(Body(*(x[some] for x in body)) for some in (rows, cols)), single=1)

    return entries


@pytest.mark.parametrize(
    ("n", "most"),
    [(30, 1), (2000, 1), (5000, 0.6), pytest.param(20_000, 0.15, marks=pytest.mark.slow)],
)
def test_on_a_sphere(n, most):
    body, b = sphere(n), normal(n)
    share, F = asked(body.points, single_layer(body), correction=n**-0.5)
    assert share <= most
    x, rows = F.solve(b), np.arange(0, n, 1 + n // 500)
    product = single_layer(body)(rows, np.arange(n)) @ x + n**-0.5 * x[rows]
    assert np.linalg.norm(product - b[rows]) < 1e-4 * np.linalg.norm(b[rows])


@pytest.mark.parametrize("count", [300, pytest.param(1800, marks=pytest.mark.slow)])
def test_the_unknowns_of_an_element_are_asked_for_together(count):
    body = sphere(count)
    block = layers(body, body, single=1) + count**-0.5 * np.eye(count)
    matrix, b = np.kron(block, [[2, 1, 0], [0, 2, 1], [0, 0, 2]]), normal(3 * count)
    share, F = asked(body.points.repeat(3, 0), looked_up(matrix), unknowns=3)
    assert share == 1 and residual(matrix, F.solve(b), b) < 1e-4


def test_what_the_probes_asked_for_is_not_asked_again(tune):
    tune(guessed_table_bytes=0)
    body, b = sphere(1500), normal(1500)
    matrix, times = layers(body, body, single=1) + np.eye(1500) / 40, np.zeros((1500, 1500), int)

    def entries(rows, cols):
        np.add.at(times, np.ix_(rows, cols), 1)
        return matrix[np.ix_(rows, cols)]

    F = h2dask.factorize(h2dask.from_entries(body.points, entries, symmetric=False))
    assert (times == 1).all() and residual(matrix, F.solve(b), b) < 1e-4


def test_a_periodic_greens_function_is_noticed():
    n = 2000
    x = (np.arange(n) + 0.5) / n
    y = 0.05 * np.sin(2 * np.pi * x)
    squares = np.sin(np.pi * (x[:, None] - x)) ** 2 + np.sinh(np.pi * (y[:, None] - y)) ** 2
    matrix, b = np.eye(n) / 2 - np.log(squares + np.eye(n)) / n, normal(n)
    with pytest.warns(UserWarning, match="coordinate 0.*periodic.*onto a ring"):
        share, F = asked(np.column_stack([x, y]), looked_up(matrix))
    assert share < 1.01 and residual(matrix, F.solve(b), b) < 1e-4
    ring = np.column_stack([np.cos(2 * np.pi * x), np.sin(2 * np.pi * x), 2 * np.pi * y])
    with warnings.catch_warnings(action="error"):
        share, F = asked(ring, looked_up(matrix))
    assert share < 1 and residual(matrix, F.solve(b), b) < 1e-4


@pytest.mark.parametrize(("wires", "symmetric"), [(1, True), (1, False), (30, True)])
def test_wires_between_distant_points_are_found(wires, symmetric, monkeypatch):
    monkeypatch.setattr("h2dask._build.verify.time", mock.Mock(perf_counter=lambda: 0.0))
    points, b = sphere(5000).points, normal(5000)
    matrix = h2dask.kernels.Laplace3D()(points, points) + 10 * np.eye(5000)
    for i in np.random.default_rng(wires).choice(2500, wires, replace=False):
        j = (points @ points[i]).argmin()
        matrix[i, j] += 4
        matrix[j, i] += 4 * symmetric
    F = h2dask.factorize(h2dask.from_entries(points, looked_up(matrix), symmetric=symmetric))
    assert residual(matrix, F.solve(b), b) < 1e-4
