"""Meshes from arrays: their geometry, their faults, and their orientation."""

import numpy as np
import pytest
from meshes import box, circle, grid, integrals, soup, sphere

import h2dask
from h2dask import Mesh
from h2dask.kernels import Exponential, Laplace2D, Laplace3D, Wave2D, Wave3D

G = Laplace3D()
POINTS = np.array([[0, 0, 0], [4, 0, 0], [3, 1, 0], [1, 1, 0], [0, 0, 3], [2, 0, 0.0]])


@pytest.mark.parametrize("triangle", [[0, 1, 4], [0, 1, 4, 4], [0, 0, 1, 4], [0, 1, 4, 0]])
def test_the_geometry_of_mixed_faces(triangle):
    mesh = Mesh(POINTS, [[0, 1, 2, 3], triangle])
    assert np.allclose(mesh.centers, [[2, 4 / 9, 0], [4 / 3, 0, 1]])
    assert np.allclose(mesh.normals, [[0, 0, 1], [0, -1, 0]])
    assert np.allclose(mesh.areas, [3, 6])


def test_a_mesh_keeps_its_own_arrays():
    vertices = np.array([[0, 0], [2.0, 0]])
    mesh = Mesh(vertices, [[0, 1]])
    vertices[1] = 5
    assert mesh.vertices[1, 0] == mesh.areas[0] == 2 and mesh.normals.tolist() == [[0, -1]]
    with pytest.raises(ValueError, match="read-only"):
        mesh.vertices[0] = 1


@pytest.mark.parametrize(
    ("vertices", "faces", "message"),
    [
        (POINTS, [[0, 1, 2], [0, 5, 1]], r"face 1, at \(2, 0, 0\), has no area.*clean=True"),
        (POINTS, [[0, 1, 2], [0, 1, 0, 2]], "face 1.*has no area"),
        (POINTS[:, :2], [[0, 1], [0, 4]], "face 1.*has no length"),
        (POINTS, [[0, 1, 2], [0, 1, 4], [2, 1, 0]], "face 2.*repeats face 0.*clean=True"),
        (POINTS, [[0, 1, 2, 3], [0, 1, 4, 4], [1, 1, 0, 4]], "face 2.*repeats face 1"),
        (np.vstack([POINTS, POINTS + 1e-15]), [[0, 1, 2], [6, 7, 8]], "face 1.*repeats face 0"),
        (POINTS, [[0, 1, 3, 2]], "face 0.*crosses itself"),
        (POINTS, [[0, 5, 1]], "nor has any other"),
        (POINTS, [[4, 5, 6]], "face 0 has the vertex 6; number the vertices from 0 to 5"),
        (POINTS, [[0, 1, 2, -1]], "face 0 has the vertex -1"),
        (POINTS, [[0, 1, 2.5]], "face 0 has the vertex 2.5"),
        (POINTS, [[0, 1, 2], [0, 1, 2, 3, 4]], "face 1 has 5 vertices"),
        (POINTS, [[0, 1]], "faces has shape"),
        (POINTS[:, :2], [[0, 1, 2]], "faces has shape"),
        (POINTS, [], "faces is empty"),
        (POINTS.T, [[0, 1, 2]], "vertices has shape"),
        (POINTS * np.nan, [[0, 1, 2]], "not finite"),
        (POINTS * 1e90, [[0, 1, 2]], "change their unit"),
    ],
)
def test_faults(vertices, faces, message):
    with pytest.raises(ValueError, match=message):
        Mesh(vertices, faces)


def test_groups_follow_the_faces_that_cleaning_keeps():
    faces = [[0, 5, 1], [0, 1, 2], [0, 1, 4], [2, 1, 0]]
    groups = {"first": [0, 2], "last": np.arange(4) == 3}
    mesh = Mesh(POINTS, faces, groups=groups, clean=True).oriented()
    assert mesh.areas.tolist() == [2, 6]
    assert {name: some.tolist() for name, some in mesh.groups.items()} == {
        "first": [1],
        "last": [0],
    }
    with pytest.raises(ValueError, match=r"groups\['a'\]"):
        Mesh(POINTS, faces[1:3], groups={"a": [2]})


def flipped(corners, chosen):
    return np.where(chosen[:, None, None], corners[:, ::-1], corners)


@pytest.mark.parametrize(
    "corners",
    [
        np.vstack([sphere(3), 0.3 * sphere(2) + 5]),
        np.vstack([sphere(3), 0.6 * sphere(2)[:, ::-1], 0.2 * box()]),  # a pebble in a cavity
        np.vstack([box(quads=True)[:48], box()[96:, [0, 1, 2, 2]]]),
        np.vstack([box()[:64], box(counts=(3, 3, 3))[36:]]),  # its sides' vertices do not match
        sphere(4)[32:],
        np.vstack([circle(20), 0.5 * circle(9)[:, ::-1]]),
    ],
    ids=["two bodies", "nested", "mixed", "patches", "open", "ring"],
)
@pytest.mark.parametrize("share", [0, 0.4, 1])
def test_orienting(corners, share):
    given = soup(flipped(corners, np.random.default_rng(0).random(len(corners)) < share))
    mesh, wanted = given.oriented(), soup(corners)
    assert np.allclose(mesh.normals, wanted.normals) and np.allclose(mesh.centers, given.centers)


def test_normals_that_disagree_matter_only_to_derivatives():
    mesh, ones = soup(flipped(box(), np.arange(192) == 17)), np.ones(192)
    h2dask.from_mesh(mesh, G, single=1)
    message = r"normal of face 17, at .* disagrees.*mesh.oriented\(\)"
    with pytest.raises(ValueError, match=message):
        h2dask.from_mesh(mesh, G, adjoint=1)
    with pytest.raises(ValueError, match=message):
        mesh.potential(G, ones, [[0, 0, 0]], double=1)
    assert np.allclose(h2dask.from_mesh(mesh.oriented(), G, double=1) @ ones, -0.5)


@pytest.mark.parametrize(
    "part", [sphere(5), sphere(5)[50:], circle(30)], ids=["closed", "open", "2D"]
)
def test_faces_that_cross_matter_only_to_derivatives(part):
    mesh = soup(np.vstack([part, part + 0.53]))
    kernel = G if part.shape[2] == 3 else h2dask.kernels.Laplace2D()
    h2dask.from_mesh(mesh, kernel, single=1)
    with pytest.raises(ValueError, match=r"crosses .* beside face \d+, at"):
        h2dask.from_mesh(mesh, kernel, double=1)


@pytest.mark.parametrize("has_seam", [False, True])
def test_a_body_that_is_inside_out(has_seam):
    small = box()[:, ::-1]
    if has_seam:  # one face is halved, and its neighbor is not
        a, b, c = small[-1]
        small = np.vstack([small[:-1], [[a, (a + b) / 2, c], [(a + b) / 2, b, c]]])
    mesh = soup(np.vstack([box(), 0.1 * small + 3]))
    with pytest.warns(UserWarning, match="face 192.*point inward"):
        h2dask.from_mesh(mesh, G, double=1)


def test_a_wall_between_two_volumes():
    """Gmsh keeps it when they are fragments. Bodies that only share an edge are sound."""
    joined = soup(np.vstack([box(), box() + [1, 0, 0]]), clean=True).oriented()
    h2dask.from_mesh(joined, G, single=1)
    with pytest.warns(h2dask.AccuracyWarning, match=r"branches at face \d+.*wall"):
        h2dask.from_mesh(joined, G, double=1)
    touching = soup(np.vstack([box(), box() + [1, 1, 0]]))
    assert np.allclose(h2dask.from_mesh(touching, G, double=1) @ np.ones(384), -0.5)


def test_a_mobius_strip_has_no_outward():
    def place(a, t):
        radius = 1 + t * np.cos(a / 2)
        return radius * np.cos(a), radius * np.sin(a), t * np.sin(a / 2)

    with pytest.raises(ValueError, match="only one side"):
        soup(grid(np.linspace(0, 2 * np.pi, 30), [-0.2, 0.2], place)).oriented()


@pytest.mark.parametrize(
    ("corners", "kind"), [(sphere(3), Wave3D), (circle(12), Wave2D)], ids=["3D", "2D"]
)
def test_a_coarse_mesh_is_named_and_still_integrated_well(corners, kind):
    mesh, x = soup(corners), 1.05 * corners[0].mean(axis=0)
    density = np.arange(len(mesh)) < 6
    with pytest.warns(h2dask.AccuracyWarning, match=r"too coarse.*face \d+.*refine"):
        value = mesh.potential(kind(20), density, [x], single=1, double=1)
    assert np.isclose(value, integrals(kind(20), corners[:6], x, x)[:2].sum(), rtol=1e-5)
    with pytest.raises(ValueError, match="far too coarse.*unit"):
        h2dask.from_mesh(mesh, kind(1e6), single=1)


def test_bad_arguments():
    mesh = soup(box())
    with pytest.raises(TypeError, match="h2dask.Mesh"):
        h2dask.from_mesh("cube.stl", G, single=1)
    with pytest.raises(TypeError, match="Laplace2D"):
        h2dask.from_mesh(mesh, Exponential(1), single=1)
    with pytest.raises(ValueError, match="mesh is in 3D.*use Laplace3D"):
        h2dask.from_mesh(mesh, Laplace2D(), single=1)
    with pytest.raises(ValueError, match="density has shape"):
        mesh.potential(G, np.ones(5), [[0, 0, 0]], single=1)
    with pytest.raises(ValueError, match="targets has shape"):
        mesh.potential(G, np.ones(192), [[0, 0]], single=1)
    with pytest.raises(ValueError, match="not finite"):
        mesh.potential(Wave3D(-1j), np.ones(192), [[1e4, 0, 0]], single=1)
