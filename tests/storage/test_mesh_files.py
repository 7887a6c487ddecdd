"""Mesh files as other programs write them."""

import sys
from pathlib import Path

import meshio
import numpy as np
import pytest
from meshes import box, circle, soup

from h2dask import Mesh

GMSH = Path(__file__).parents[1] / "data/gmsh"


def write(path, corners, kind, **options):
    n, width, d = corners.shape
    points = np.pad(corners.reshape(-1, d), ((0, 0), (0, 3 - d)))
    cells = np.arange(n * width, dtype=np.int32).reshape(n, width)
    meshio.write(path, meshio.Mesh(points, [(kind, cells)]), **options)
    return path


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.stl", {"binary": False}),
        ("a.STL", {"binary": True}),
        ("a.ply", {"binary": False}),
        ("a.ply", {"binary": True}),
        *((f"a.{ending}", {}) for ending in ("obj", "off", "vtk", "vtu", "inp", "mesh")),
    ],
)
def test_faces_keep_their_order(name, options, tmp_path, capsys):
    path = write(tmp_path / name, box(), "triangle", **options)
    capsys.readouterr()
    mesh = Mesh.read(path)
    assert np.allclose(mesh.centers, soup(box()).centers)
    assert np.allclose(mesh.oriented().normals, soup(box()).normals)
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize("end", [b"\n", b"\r\n", b" \t\n"])
@pytest.mark.parametrize("name", ["text-4.msh", "binary-4.msh", "text-2.msh"])
def test_gmsh_with_volumes_lines_mixed_faces_and_groups(name, end, tmp_path):
    data = (GMSH / name).read_bytes()
    (tmp_path / name).write_bytes(data.replace(b"\n", end) if "text" in name else data)
    mesh = Mesh.read(tmp_path / name)
    areas = {name: mesh.areas[faces].sum() for name, faces in mesh.groups.items()}
    assert areas == pytest.approx({"lid": 2, "ends": 4, 7: 20})
    assert np.allclose(mesh.centers[mesh.groups["lid"], 2], 3)
    assert np.isclose(mesh.areas.sum(), 22)
    assert {len(set(face)) for face in mesh.faces.tolist()} == {3, 4}


@pytest.mark.parametrize("end", [b"\n\n", b"\r", b" \r\n \r\n"])
def test_stl_with_blank_lines_capitals_and_two_solids(end, tmp_path):
    halves = [write(tmp_path / "a.stl", x, "triangle").read_bytes() for x in np.split(box(), 2)]
    text = halves[0].replace(b"solid", b"solid B\xf6den") + halves[1].upper()
    (tmp_path / "a.stl").write_bytes(text.replace(b"\n", end))
    assert np.allclose(Mesh.read(tmp_path / "a.stl").centers, soup(box()).centers)


@pytest.mark.parametrize("binary", [False, True])
def test_stl_that_was_cut_between_two_faces(binary, tmp_path):
    data = write(tmp_path / "a.stl", box(), "triangle", binary=binary).read_bytes()
    (tmp_path / "a.stl").write_bytes(data[: -50 if binary else data.rindex(b"facet normal")])
    with pytest.raises(ValueError, match="whole"):
        Mesh.read(tmp_path / "a.stl")


def test_obj_with_textures_colors_polygons_and_groups(tmp_path):
    (tmp_path / "a.obj").write_text(
        "mtllib a.mtl\no floor plan\n"
        "v 0 0 0 1 0 0\nv 2 0 0\nv 2 1 0\nv 1 1 0\nv 1 2 0\nv 0 2 0\nv 0 1 0\nvt 0 0\nvn 0 0 1\n"
        "f 1/1/1 2/1/1 3/1/1 4/1/1 \\\n5/1/1 6/1/1 7/1/1  # an L\n"
        "g wall\nv 0 0 1\nv 2 0 1\nf 2//1 1//1 -2//1 -1//1\nl 1 2\ng\nf 1 7 8\n"
    )
    mesh = Mesh.read(tmp_path / "a.obj")
    floor, wall = mesh.groups["floor plan"], mesh.groups["wall"]
    assert np.isclose(mesh.areas[floor].sum(), 3) and np.allclose(mesh.normals[floor], [0, 0, 1])
    assert wall.tolist() == [5] and mesh.areas[5:].tolist() == [2, 0.5]


def test_lines_in_a_plane_are_a_curve(tmp_path):
    mesh = Mesh.read(write(tmp_path / "a.vtu", circle(12), "line"))
    assert np.allclose(mesh.normals, soup(circle(12)).normals)
    with pytest.raises(ValueError, match="do not lie in a plane"):
        Mesh.read(GMSH / "text-4.msh", dimension=2)


def test_files_that_give_no_mesh(tmp_path, monkeypatch):
    with pytest.raises(FileNotFoundError):
        Mesh.read(tmp_path / "absent.stl")
    with pytest.raises(ValueError, match="no faces, but tetra cells.*Physical Surface"):
        Mesh.read(write(tmp_path / "a.vtu", np.eye(4, 3)[None], "tetra"))
    whole = (GMSH / "text-4.msh").read_bytes()
    broken = {
        "a.ply": b"no",
        "a.xyz": b"",
        "a.msh": whole[:2500],
        "b.msh": whole.replace(b"$Nodes", b"$PartitionedEntities\n$EndPartitionedEntities\n$Nodes"),
        "a.stl": b"",
        "a.obj": b"f 1 2 3",
    }
    for name, data in broken.items():
        (tmp_path / name).write_bytes(data)
        with pytest.raises(ValueError, match=name):
            Mesh.read(tmp_path / name)
    monkeypatch.setitem(sys.modules, "meshio", None)
    with pytest.raises(ImportError, match=r"h2dask\[mesh\]"):
        Mesh.read(GMSH / "text-4.msh")


@pytest.mark.parametrize("name", ["text-4.msh", "text-2.msh"])
def test_a_file_that_lacks_its_last_faces(name, tmp_path):
    (tmp_path / name).write_bytes((GMSH / name).read_bytes()[:-200])
    with pytest.raises(ValueError, match="whole"):
        Mesh.read(tmp_path / name)


@pytest.mark.filterwarnings("ignore:invalid value")  # as meshio writes the normal
def test_a_file_with_faults_can_be_cleaned(tmp_path):
    path = write(
        tmp_path / "a.stl", np.vstack([box(), box()[:1], box()[:1, [0, 0, 1]]]), "triangle"
    )
    with pytest.raises(ValueError, match="face 193.*clean=True"):
        Mesh.read(path)
    assert len(Mesh.read(path, clean=True)) == 192
