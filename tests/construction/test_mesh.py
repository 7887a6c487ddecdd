"""Layers on meshes, against identities, known values and an independent quadrature."""

import pickle
from functools import partial
from itertools import pairwise

import dask
import numpy as np
import pytest
from meshes import box, circle, even_sphere, grid, integrals, polygon, soup, sphere
from scipy.sparse import coo_array
from scipy.spatial.transform import Rotation
from scipy.special import eval_legendre, hankel1, jv, spherical_jn, spherical_yn

import h2dask
from h2dask.bem._far_integrals import REACH_OF_FAN
from h2dask.kernels import Exponential, Laplace2D, Laplace3D, Wave2D, Wave3D

G = Laplace3D()
TURN = Rotation.from_rotvec([0.3, 0.5, 0.7]).as_matrix()


def rough(corners):
    """Moved by a function of the place, which keeps a mesh closed and warps its quadrilaterals."""
    return corners + 0.02 * np.sin(37 * np.roll(corners, 1, 2) + 11 * corners**2)


ANGLES = np.linspace(0, 2 * np.pi, 201)
CAN = np.vstack(  # a can, as a CAD program writes it
    [
        grid(ANGLES, [0, 3], lambda a, z: (np.cos(a), np.sin(a), z)),
        grid([0, 1], ANGLES, lambda r, a: (r * np.cos(a), r * np.sin(a), 3))[::2],
        grid([0, 1], ANGLES, lambda r, a: (r * np.cos(a), -r * np.sin(a), 0))[::2],
    ]
)
CLOSED = {
    "thin box": box((1, 0.3, 0.002), (30, 9, 1)) @ TURN,
    "foil": box((1, 0.3, 4e-5), (24, 7, 1), quads=True) @ TURN + 50,
    "graded": box(counts=(10, 10, 10), grading=4),
    "slivers": CAN,
    "warped": rough(sphere(14, quads=True)),
    "mixed": np.vstack([box(quads=True)[:48], box()[96:, [0, 1, 2, 2]]]),
    "curve": polygon(circle(900)[:, 0] * [1, 0.002]),
}


def laplace(mesh):
    return G if mesh.centers.shape[1] == 3 else Laplace2D()


def solved(A, b):
    return h2dask.factorize(A).solve(b)


@pytest.fixture
def fast_sums(tune):
    tune(direct_potential=0)


@pytest.mark.parametrize("name", CLOSED)
def test_rows_of_the_double_layer_add_up_to_minus_a_half(name):
    mesh = soup(CLOSED[name])
    D = h2dask.from_mesh(mesh, laplace(mesh), double=1)
    assert abs(D @ np.ones(len(mesh)) + 0.5).max() < 1e-4


@pytest.mark.parametrize("is_fast", [False, True])
@pytest.mark.parametrize("name", CLOSED)
def test_the_double_layer_jumps_at_the_surface(name, is_fast, request):
    if is_fast:
        request.getfixturevalue("fast_sums")
    mesh = soup(CLOSED[name])
    gap = 1e-8 if name == "curve" else 1e-5  # its tips are thinner
    targets = np.vstack([mesh.centers + side * mesh.normals for side in (gap, 0, -gap)])
    u = mesh.potential(laplace(mesh), np.ones(len(mesh)), targets, double=1)
    assert abs(u.reshape(3, -1) - [[0], [-0.5], [-1]]).max() < 1e-5


def test_targets_at_edges_and_corners():
    mesh, ones = soup(box()), np.ones(192)
    on = np.array([[0.5, 0.5, 0.5], [0.5, 0.5, 0], [0.5, 0.5, 0.1], [0.5, 0, 0], [0.5, 0.1, 0]])
    near = mesh.potential(G, ones, np.vstack([on * (1 + 1e-9), on, on * (1 - 1e-9)]), double=1)
    shares = [1 / 8, 1 / 4, 1 / 4, 1 / 2, 1 / 2]
    assert np.allclose(near.reshape(3, 5), [[0] * 5, np.negative(shares), [-1] * 5], atol=1e-6)
    single = [mesh.potential(G, ones, on * scale, single=1) for scale in (1, 1 + 1e-9)]
    assert np.allclose(*single, rtol=1e-7)


@pytest.mark.parametrize(
    ("corners", "kernel", "bound"),
    [
        (box((1, 0.3, 0.002), (6, 2, 1)) @ TURN, G, 1e-10),
        (box(counts=(4, 4, 4), grading=6), 3.0 * G, 1e-9),
        (box((1, 1, 1e-4), (1, 1, 1)), G, 1e-9),
        (box((1, 0.3, 0.002), (6, 2, 1)), Wave3D(6), 1e-4),
        (sphere(4), Wave3D(2), 1e-4),
        (sphere(4), Wave3D(1 + 1.5j), 1e-4),
        (sphere(4), Wave3D(2j), 1e-4),
        (sphere(4), Wave3D(100j), 1e-3),
        (circle(40), Wave2D(30j), 1e-6),
        (circle(40) * [1, 0.01], Laplace2D(), 1e-8),
        (circle(40) * [1, 0.01], Wave2D(9), 1e-6),
        (circle(40), Wave2D(-4 + 1j), 1e-6),
    ],
    ids=lambda value: "" if isinstance(value, np.ndarray) else str(value),
)
def test_entries_match_another_quadrature(corners, kernel, bound):
    mesh, factor = soup(corners), getattr(kernel, "factor", 1)
    rows, plain = np.linspace(0, len(mesh) - 1, 2, dtype=int), getattr(kernel, "kernel", kernel)
    wanted = [integrals(plain, corners, mesh.centers[i], mesh.normals[i]) for i in rows]
    for layer, exact in zip(
        ("single", "double", "adjoint"), np.swapaxes(wanted, 0, 1), strict=True
    ):
        A = h2dask.from_mesh(mesh, kernel, **{layer: 1}, leaf_size=len(mesh))
        units = np.eye(len(mesh))[:, rows]
        assert abs((A.T @ units).T - factor * exact).max() < bound * abs(exact).max(), layer
        assert (A.dtype.kind == "c") == bool(getattr(plain, "wavenumber", 0).real)


KERNELS = [G, Wave3D(2), Wave3D(1 + 1j), Wave3D(20j), Laplace2D(), Wave2D(6), Wave2D(9j)]


@pytest.mark.parametrize("kernel", KERNELS, ids=str)
def test_derivatives_at_targets_are_those_of_the_potential(kernel):
    mesh = soup(rough(sphere(4, quads=True)) if "3D" in str(kernel) else circle(40))
    density, axes = np.cos(3 * mesh.centers), np.eye(mesh.centers.shape[1])
    targets = (mesh.centers[::5] * np.reshape([0.5, 1.03, 1.3, 4], (4, 1, 1))).reshape(
        -1, len(axes)
    )
    u = partial(mesh.potential, kernel, density, single=2, double=1)
    slopes = np.stack([(u(targets + 1e-6 * e) - u(targets - 1e-6 * e)) / 2e-6 for e in axes], -1)
    assert abs(u(targets, gradient=True) - slopes).max() < 3e-4 * abs(slopes).max()


@pytest.mark.parametrize("kernel", KERNELS, ids=str)
def test_the_hypersingular_layer_is_the_limit_of_the_double_layers_slope(kernel):
    mesh = soup(sphere(4) if "3D" in str(kernel) else circle(40))
    density = np.cos(3 * mesh.centers[:, 0])
    slopes = mesh.potential(
        kernel, density, mesh.centers + 1e-7 * mesh.normals, double=1, gradient=True
    )
    found = h2dask.from_mesh(mesh, kernel, hypersingular=1) @ density
    assert abs(found - (slopes * mesh.normals).sum(axis=1)).max() < 1e-3 * abs(found).max()


def test_coefficients_that_vary_sums_and_blocks():
    mesh, rng = soup(box(counts=(7, 7, 7), grading=2)), np.random.default_rng(0)
    (u, v, b), n = rng.random((3, len(mesh))), len(mesh)
    layers = [
        h2dask.from_mesh(mesh, G, **{x: 1}, tol=1e-10) for x in ("single", "double", "adjoint")
    ]
    S, D, T = (each @ np.eye(n) for each in layers)
    wire = coo_array(([0.3], ([0], [n - 1])), (n, n))
    A = h2dask.from_mesh(mesh, G, single=u, double=2j * u, adjoint=v[:, None], correction=1 + 0 * u)
    B = h2dask.from_mesh(mesh, G, single=1, correction=wire, tol=1e-2)
    dense = (S + 2j * D) * u + v[:, None] * T + np.eye(n)
    cases = [
        (A, dense),
        (A - 2 * B, dense - 2 * (S + wire)),
        (
            h2dask.block([[B, None], [u, A + B]]),
            np.block([[S + wire, 0 * S], [np.diag(u), dense + S + wire]]),
        ),
    ]
    for matrix, true in cases:
        right = np.resize(b, len(true))
        assert np.linalg.norm(true @ solved(matrix, right) - right) < 1e-4 * np.linalg.norm(right)


def test_sums_of_kernels_and_what_cannot_be_combined():
    points, kernels = np.random.default_rng(0).random((900, 2)), (Exponential([1, 0.1]), Wave2D(5j))
    A, B = (h2dask.from_kernel(points, kernel, nugget=0.5) for kernel in kernels)
    true = sum(kernel(points, points) for kernel in kernels) + np.eye(900)
    assert B.dtype == true.dtype == float
    assert h2dask.factorize(A + B).logdet() == pytest.approx(np.linalg.slogdet(true)[1], abs=1e-3)
    with pytest.raises(ValueError, match="other points"):
        h2dask.factorize(A + h2dask.from_kernel(points[::-1], kernels[0]))
    with pytest.raises(ValueError, match="square"):
        h2dask.block([[A, B]])
    with pytest.raises(TypeError, match=r"block \[0\]\[1\] is a dense"):
        h2dask.block([[A, true], [0, B]])


def test_layers_combine_with_complex_coefficients_and_a_correction():
    mesh, x = soup(sphere(3)), np.random.default_rng(0).random(108)
    layers = {"single": 2j, "double": 1 - 1j, "adjoint": 0.5}
    extra = coo_array(([3.0, 1j], ([0, 5], [107, 5])), (108, 108))
    whole = h2dask.from_mesh(mesh, G, **layers, correction=extra, leaf_size=8, tol=1e-10)
    parts = [c * (h2dask.from_mesh(mesh, G, **{name: 1}) @ x) for name, c in layers.items()]
    assert np.allclose(whole @ x, sum(parts) + extra @ x, atol=1e-8)


@pytest.mark.parametrize("kernel", [G, Wave3D(2)], ids=str)
def test_a_quadrilateral_is_the_sum_of_its_triangles(kernel):
    dart = np.array([[0, 0, 0], [0.4, -0.2, 0], [0.03, 0, 0], [0.4, 0.2, 0]]) @ TURN
    halves, targets = soup(dart[[[0, 1, 2], [0, 2, 3]]]), np.random.default_rng(0).random((50, 3))
    for turns in range(4):
        mesh = soup(np.roll(dart, turns, 0)[None])
        assert np.isclose(mesh.areas[0], halves.areas.sum())
        one, two = (
            each.potential(kernel, np.ones(len(each)), targets, single=1, double=1)
            for each in (mesh, halves)
        )
        assert np.allclose(one, two, rtol=1e-9)
        close = mesh.centers + 1e-9 * mesh.normals
        assert np.isclose(mesh.potential(G, [1], close, double=1), 0.5, atol=1e-5)


@pytest.mark.parametrize("layer", ["single", "double", "adjoint"])
def test_a_warped_quadrilateral_is_the_sum_of_its_fan(layer):
    """Seen from small faces at every distance, on both sides of its reach."""
    rng = np.random.default_rng(0)
    quad = np.array([[0, 0, 0], [1, 0.1, 0.3], [0.8, 0.7, 0], [-0.1, 0.9, 0.2]]) @ TURN
    center, rays = soup(quad[None]).centers[0], Rotation.random(300, rng).as_matrix()
    specks = center + np.geomspace(0.1, 100, 300)[:, None, None] * (rays[:, :1] + 1e-3 * rays)
    fan = np.stack([np.tile(center, (4, 1)), quad, np.roll(quad, -1, axis=0)], axis=1)

    def seen(corners):
        mesh, own = soup(corners), np.arange(len(corners)) >= 300
        return (h2dask.from_mesh(mesh, G, **{layer: 1}, leaf_size=304) @ (1.0 * own))[:300]

    whole, parts = seen(np.vstack([specks[:, [0, 1, 2, 2]], [quad]])), seen(np.r_[specks, fan])
    assert np.allclose(whole, parts, rtol=1e-11, atol=1e-16)


@pytest.mark.parametrize("layer", ["single", "double", "adjoint"])
def test_the_short_series_hold_from_the_edge_of_their_reach(layer):
    """Where they are at their worst: just beyond it, along the spokes, edges and normal."""
    for width, warp in (1, 1e-6), (1, 0.3), (0.02, 0.002):
        quad = np.array([[0, 0, 0], [1, 0, warp], [1, width, 0], [0, width, warp]])
        center = soup(quad[None]).centers[0]
        rays = np.vstack([np.eye(3), quad - center, np.random.default_rng(0).normal(size=(9, 3))])
        reach = 1.000001 * REACH_OF_FAN * np.linalg.norm(quad - center, axis=1).max()
        places = center + reach * rays / np.linalg.norm(rays, axis=1, keepdims=True)
        specks = places[:, None] + 1e-2 * (TURN - TURN.mean(axis=0))
        mesh = soup(np.vstack([specks[:, [0, 1, 2, 2]], [quad]]))
        found = (h2dask.from_mesh(mesh, G, **{layer: 1}) @ np.eye(17)[16])[:16]
        fan = np.stack([np.tile(center, (4, 1)), quad, np.roll(quad, -1, axis=0)], axis=1)
        seen = zip(mesh.centers[:16], mesh.normals[:16], strict=True)
        exact = np.array([by_gauss(fan, x, facing)[layer] for x, facing in seen])
        assert abs(found - exact).max() < 1e-12 * abs(exact).max()


def by_gauss(triangles, x, facing):
    """Laplace's layers over these triangles together, exact to rounding for a distant target."""
    nodes, weights = np.polynomial.legendre.leggauss(12)
    s, t = (each.ravel() for each in np.meshgrid((nodes + 1) / 2, (nodes + 1) / 2))
    steps = x - np.column_stack([1 - s, s * (1 - t), s * t]) @ triangles
    r, flat = np.linalg.norm(steps, axis=2), soup(triangles)
    single = flat.areas[:, None] * s * np.outer(weights, weights).ravel() / (8 * np.pi * r)
    heights = (steps * flat.normals[:, None]).sum(axis=2)
    factors = {"single": 1, "double": heights / r**2, "adjoint": -(steps @ facing) / r**2}
    return {layer: (single * factor).sum() for layer, factor in factors.items()}


def test_faces_much_larger_than_their_neighbors():
    """A blade whose tip all but touches a fine sphere, while its center is far away."""
    blade = np.array([[[1.001, 0, 0], [30, 0.2, 0], [30, 0, 0.2]]])
    mesh = soup(np.vstack([sphere(16), blade]))
    A, unit = h2dask.from_mesh(mesh, G, single=1, tol=1e-8), np.eye(len(mesh), 1, 1 - len(mesh))
    exact = soup(blade).potential(G, [1], mesh.centers, single=1)
    assert abs(A @ unit[:, 0] - exact).max() < 1e-7


@pytest.mark.parametrize("count", [4, pytest.param(8, marks=pytest.mark.slow)])
def test_two_plates_a_tenth_of_a_face_apart(count):
    ticks = np.linspace(0, 1, count + 1)
    lower = grid(ticks, ticks, lambda x, y: (x, y, 0))
    corners = np.vstack([lower, lower[:, :, [1, 0, 2]] + [0.3 / count, 0, 0.1 / count]])
    mesh, volts = soup(corners), np.repeat([1.0, -1.0], len(lower))
    dense = [integrals(G, corners, x, mesh.normals[0], 12)[0] for x in mesh.centers]
    exact = np.linalg.solve(dense, volts)
    found = solved(h2dask.from_mesh(mesh, G, single=1, leaf_size=16), volts)
    assert np.linalg.norm(found - exact) < 1e-3 * np.linalg.norm(exact)


def falls_as_h_squared(errors):
    """For meshes that are each twice as fine as the last."""
    return all(3.5 < coarse / fine < 4.6 for coarse, fine in pairwise(errors))


@pytest.mark.parametrize("quads", [False, True])
def test_the_added_mass_of_a_sphere(quads):
    errors = []
    for count in 4, 8, 16:
        mesh = soup(sphere(count, quads=quads))
        speeds = mesh.normals[:, 0]
        b = -mesh.potential(G, speeds, mesh.centers, single=1)
        flow = solved(h2dask.from_mesh(mesh, G, double=-1, correction=0.5), b)
        errors.append(abs(-(speeds * mesh.areas) @ flow / (2 * np.pi / 3) - 1))
    assert falls_as_h_squared(errors) and errors[-1] < 1e-2


def scattered(mesh, kernel, targets):
    """From a sound-soft body, of a plane wave along the first axis."""
    k = kernel.wavenumber
    layers = {"double": 1, "single": -1j * k}
    A = h2dask.from_mesh(mesh, kernel, **layers, correction=0.5)
    return mesh.potential(
        kernel, solved(A, -np.exp(1j * k * mesh.centers[:, 0])), targets, **layers
    )


@pytest.mark.slow
def test_the_wave_that_a_sphere_scatters():
    """At a resonance of its inside, with edges of a tenth and a twentieth of a wavelength."""
    k = 2 * np.pi
    angles, m = np.linspace(0, np.pi, 50), np.arange(40)[:, None]
    targets = 2 * np.column_stack([np.cos(angles), 0.6 * np.sin(angles), 0.8 * np.sin(angles)])
    at_two, at_one = (spherical_jn(m, z) + 1j * spherical_yn(m, z) for z in (2 * k, k))
    terms = -(2 * m + 1) * 1j**m * spherical_jn(m, k) / at_one * at_two
    exact = (terms * eval_legendre(m, np.cos(angles))).sum(axis=0)
    meshes = [even_sphere(2 * np.pi / k / count) for count in (10, 20)]
    errors = np.linalg.norm(
        [scattered(mesh, Wave3D(k), targets) - exact for mesh in meshes], axis=1
    )
    assert falls_as_h_squared(errors) and errors[0] < 1e-2 * np.linalg.norm(exact)


@pytest.mark.slow
def test_the_wave_that_a_circle_scatters():
    k, angles, m = 10, np.linspace(0, 6, 50), np.arange(-40, 41)[:, None]
    exact = (-(1j**m) * jv(m, k) / hankel1(m, k) * hankel1(m, 2 * k) * np.exp(1j * m * angles)).sum(
        0
    )
    targets = 2 * np.column_stack([np.cos(angles), np.sin(angles)])
    waves = [scattered(soup(circle(n)), Wave2D(k), targets) for n in (100, 200, 400)]
    errors = np.linalg.norm(waves - exact, axis=1) / np.linalg.norm(exact)
    assert falls_as_h_squared(errors) and errors[0] < 1e-2


@pytest.mark.parametrize("on_mesh", [True, False])
def test_a_few_near_targets_among_many_far_ones(on_mesh, fast_sums):
    rng, mesh = np.random.default_rng(0), soup(sphere(24))
    targets = rng.random((8000, 3)) + [20, 0, 0]
    targets[:12] = 1.3 * mesh.centers[rng.choice(len(mesh), 12)]
    density = rng.standard_normal((len(mesh), 2))

    def potential(where, rtol):
        arguments, layers = (G, density, where), {"single": 1, "double": 1, "rtol": rtol}
        if on_mesh:
            return mesh.potential(*arguments, **layers)
        return h2dask.potential(mesh.centers, mesh.normals, mesh.areas, *arguments, **layers)

    fast, exact = potential(targets, 1e-6)[:100], potential(targets[:100], 0)
    assert np.linalg.norm(fast - exact) < 1e-6 * np.linalg.norm(exact)


def whole_job(mesh, **options):
    F = h2dask.factorize(h2dask.from_mesh(mesh, G, single=1, double=1, correction=0.5, **options))
    density = F.solve(mesh.centers[:, 0])
    return F, np.r_[density, mesh.potential(G, density, 1.01 * mesh.centers, single=1, double=1)]


def test_threads_change_no_bit(fast_sums):
    mesh, answers = soup(CLOSED["warped"]), []
    for threads in 1, 5:
        with dask.config.set(num_workers=threads):
            answers.append(whole_job(mesh)[1])
    assert np.array_equal(*answers)


@pytest.mark.parametrize("store", [True, False])
def test_saving_and_pickling(store, tmp_path):
    mesh = pickle.loads(pickle.dumps(soup(sphere(9))))
    F, b = whole_job(mesh, store=store)[0], mesh.centers
    h2dask.save(F, tmp_path)
    for copy in h2dask.load(tmp_path), pickle.loads(pickle.dumps(F)):
        assert np.array_equal(copy.solve(b), F.solve(b))
        assert np.allclose(copy.solve(b, rtol=1e-5), F.solve(b, rtol=1e-5), atol=1e-4)
        assert copy.estimate_error() < 1e-4


@pytest.mark.slow
def test_a_cluster_gives_the_same_bits_and_saves_them(client, fast_sums, tmp_path):
    mesh = soup(rough(sphere(24, quads=True)))
    local, answer = whole_job(mesh)
    with dask.config.set(scheduler=client):
        assert np.array_equal(whole_job(mesh)[1], answer)
        h2dask.save(whole_job(mesh, store=False)[0], tmp_path)
    x = h2dask.load(tmp_path).solve(mesh.centers)
    assert np.allclose(x, local.solve(mesh.centers), atol=1e-4)
