"""`h2dask.bem`, against series and published values, on sound meshes and on faulty ones."""

import pickle
from itertools import pairwise

import numpy as np
import pytest
from meshes import box, circle, even_sphere, grid, soup, sphere, sphere_series
from numpy.linalg import norm
from scipy.special import h1vp, hankel1, jvp

import h2dask
from h2dask import bem
from h2dask.kernels import Laplace3D, Wave3D

BALL = sphere(13)  # 2,028 faces
ENDS = np.array([0.0, 1.0])
SQUARE = grid(ENDS, ENDS, lambda x, y: (x, y, 0), quads=True)


def bodies(*parts):
    owners = np.repeat(range(len(parts)), [*map(len, parts)])
    return soup(np.vstack(parts), groups={f"part {k}": owners == k for k in range(len(parts))})


def error(found, exact):
    return norm(found - exact) / norm(exact)


@pytest.mark.parametrize("rtol", [1e-2, 1e-3])
@pytest.mark.parametrize(
    ("corners", "exact"),
    [(box(counts=(2, 2, 2)), 0.660678), (SQUARE, 0.3667874)],
    ids=["cube", "plate"],
)
def test_capacitance_is_within_rtol(corners, exact, rtol):
    found = bem.capacitance(soup(corners), permittivity=2, rtol=rtol)
    assert found.shape == (1, 1) and abs(found[0, 0] / (8 * np.pi * exact) - 1) < rtol


def test_the_capacitance_of_a_ball_in_a_shell():
    found = bem.capacitance(bodies(0.5 * BALL[:, ::-1], BALL), permittivity=1 / (4 * np.pi))
    assert np.allclose(found, [[1, -1], [-1, 2]], atol=0.01)


def test_plates_whose_gap_is_far_below_their_faces_size():
    found = bem.capacitance(bodies(SQUARE, 0.37 * SQUARE + [0.21, 0.3, 2e-4]), permittivity=1)
    assert found[0, 1] == pytest.approx(-(0.37**2) / 2e-4, rel=0.012)


def test_thin_electrodes_as_a_cad_program_writes_them():
    trap = bodies(*(box((1, 0.1, 0.004), (1, 1, 1)) + [0, 0.11 * k, 0] for k in range(3)))
    coarse, fine = (bem.capacitance(trap, permittivity=1, rtol=rtol) for rtol in (2e-2, 4e-3))
    assert (coarse == coarse.T).all() and abs(coarse - fine).max() < 2e-2 * fine[0, 0]
    assert fine[0, 1] == pytest.approx(fine[1, 2], rel=4e-3) and (fine.sum(axis=0) > 0).all()


def test_conductors_must_be_apart_and_have_every_face():
    for other in box() + [1, 1, 0], box() + 0.33:
        with pytest.raises(ValueError, match=r"'part .' touches 'part .' at face \d+, at"):
            bem.capacitance(bodies(box(), other))
    with pytest.raises(ValueError, match=r"face 1, at .* is in 0 of the groups \['lid'\]"):
        bem.capacitance(soup(box(), groups={"lid": [0]}))


@pytest.mark.parametrize(
    "corners",
    [
        BALL,
        BALL[:, ::-1],
        np.where(np.arange(len(BALL))[:, None, None] % 3, BALL, BALL[:, ::-1]),
        np.vstack([0.4 * box(), BALL]),
        np.vstack([BALL, 0.8 * sphere(4)[:, ::-1], 0.4 * box()[:50]]),
    ],
    ids=["sound", "inside out", "mixed", "a part inside", "hollow, with a scrap"],
)
def test_the_added_mass_of_a_ball(corners):
    found = bem.added_mass(soup(corners), density=1, center=(0, 0, -2))
    assert np.allclose(found[:3, :3], 2.08 * np.eye(3), atol=0.01) and (found == found.T).all()
    assert np.allclose(found[[0, 1, 4, 5], [4, 3, 4, 5]], [4.16, -4.16, 8.32, 0], atol=0.04)


@pytest.mark.parametrize(
    "corners", [box(counts=(1, 1, 1)), np.vstack([box()[:64], box(counts=(3, 3, 3))[36:]])]
)
def test_the_added_mass_of_a_coarse_cube(corners):
    assert bem.added_mass(soup(corners))[0, 0] == pytest.approx(637, rel=0.025)


HEIGHTS = BALL[:, :, 2].mean(axis=1)
FAULTY = {
    "crosses.*BooleanUnion": np.vstack([BALL, BALL + [1, 0.01, 0.02]]),
    "open at face": BALL[HEIGHTS < 0.8],
    "open at": BALL[HEIGHTS < 0.95][:, ::-1],
    "open": box()[1:],
    "thin screen": SQUARE,
    "branches": np.vstack([box(), box()[32:64] + [0.5, 0, 0]]),
    "lies on another|crosses": np.vstack([box(), box(counts=(3, 3, 3)) * 0.7 + [0.85, 0.01, 0.03]]),
}


@pytest.mark.parametrize("message", FAULTY)
def test_a_faulty_body_is_refused(message):
    with pytest.raises(ValueError, match=message):
        bem.added_mass(soup(FAULTY[message]))
    with pytest.raises(ValueError, match=r"face \d+, at \("):
        bem.scatter(soup(FAULTY[message]), 1, direction=[1, 0, 0])


def scattering_errors(k, admittance, edge):
    mesh = even_sphere(edge)
    found = bem.scatter(mesh, k, direction=[2, 0, 0], boundary=admittance)
    rays = mesh.centers / norm(mesh.centers, axis=1, keepdims=True)
    (surface, far), near = (
        sphere_series(k, admittance, rays),
        sphere_series(k, admittance, 2 * rays)[0],
    )
    some = slice(None, None, 20)
    errors = (
        error(found.field(2 * rays[some]), near[some]),
        error(found.far_field(rays[some]), far[some]),
    )
    return np.array([*errors, error(found.surface + 1, surface + 1)])


@pytest.mark.parametrize(
    "k", [1, 4.4934, *(pytest.param(k, marks=pytest.mark.slow) for k in (2.0816, np.pi, 6.988, 10))]
)
def test_a_hard_ball_with_ten_faces_to_a_wavelength(k):
    """Most are resonances of its inside. With under 1,000 faces, it would be no ball."""
    assert scattering_errors(k, 0, min(0.2 * np.pi / k, 0.17)).max() < 0.03


@pytest.mark.slow
@pytest.mark.parametrize("admittance", [0, 0.5 - 0.3j, 4, np.inf])
def test_scattering_converges(admittance):
    coarse, fine = (scattering_errors(np.pi, admittance, edge)[:2] for edge in (0.13, 0.065))
    assert (fine < coarse / 2).all() and fine.max() < 0.005


def test_scattering_is_reciprocal_where_each_face_has_its_own_admittance():
    mesh, places = soup(np.vstack([BALL, 0.2 * box()])), np.array([[2, 0, 0.5], [-1, 1.5, -1]])
    boundary = np.choose(np.digitize(mesh.centers[:, 2], [-0.5, 0.5]), [0, 0.7 + 0.1j, np.inf])
    found = pickle.loads(pickle.dumps(bem.scatter(mesh, 2, source=places, boundary=boundary)))
    waves = found.field(places, scattered=True)
    assert waves[0, 1] == pytest.approx(waves[1, 0], rel=0.03)
    assert not found.surface[np.isinf(boundary)].any() and not found.surface[len(BALL) :].any()
    assert abs(found.field([0, 0, 0])).max() < 0.02 * abs(waves).max()


def test_a_hard_circle_whose_segments_are_too_long():
    k, m = 30, np.arange(-60, 61)[:, None]
    angles = np.linspace(0, 6, 50)
    rays = np.column_stack([np.cos(angles), np.sin(angles)])
    found = bem.scatter(soup(circle(150)), k, direction=[1, 0])
    terms = -jvp(m, k) / h1vp(m, k) * np.exp(1j * m * angles)
    assert (
        error(found.field(2 * rays, scattered=True), (1j**m * terms * hankel1(m, 2 * k)).sum(0))
        < 0.03
    )
    assert error(found.far_field(rays), np.sqrt(2 / (1j * np.pi * k)) * terms.sum(0)) < 0.03


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "either"),
        ({"direction": [0, 0, 0]}, "length 0"),
        ({"source": [0, 0, 0.1]}, "not outside"),
        ({"source": [2, 0]}, r"\(3,\)"),
        ({"source": [2, 0, 0], "boundary": "rigid"}, "hard"),
        ({"source": [2, 0, 0], "boundary": [1, 2]}, "192 of them"),
        ({"source": [2, 0, 0], "wavenumber": 1e4}, "mesh's unit"),
        ({"source": [2, 0, 0], "wavenumber": 2j}, "positive real part"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        bem.scatter(soup(box()), **{"wavenumber": 1} | options)


def test_a_dielectric_ball_as_a_block_system_converges():
    """The unknowns are the potential and its slope outside, in a field of 1 along z."""
    G, ratio, errors = Laplace3D(), 5, []
    for count in 3, 6, 12:
        mesh = soup(sphere(count))
        S, D = (h2dask.from_mesh(mesh, G, **{x: 1}, tol=1e-2) for x in ("single", "double"))
        half = h2dask.from_mesh(mesh, G, double=1, correction=0.5, tol=1e-2)
        system = h2dask.block([[half - 2 * D, S], [half, -S / ratio]])
        z = mesh.centers[:, 2]
        found = h2dask.factorize(system).solve(np.r_[-z, 0 * z])[: len(mesh)]
        errors.append(error(found, -3 / (ratio + 2) * z))
    assert all(fine < coarse / 2 for coarse, fine in pairwise(errors)) and errors[-1] < 3e-3


def test_a_hard_disk_in_a_flow_by_the_hypersingular_layer():
    """Its added mass is 8 / 3."""
    radii, angles = np.sin(np.linspace(0, np.pi / 2, 25)), np.linspace(0, 2 * np.pi, 61)
    disk = soup(grid(radii, angles, lambda r, a: (r * np.cos(a), r * np.sin(a), 0), quads=True))
    for kernel in Laplace3D(), Wave3D(0.05):
        jump = h2dask.factorize(h2dask.from_mesh(disk, kernel, hypersingular=-1)).solve(
            np.ones(1440)
        )
        assert jump @ disk.areas == pytest.approx(8 / 3, rel=0.04)
