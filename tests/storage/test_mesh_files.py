"""Mesh files as other programs write them."""

import sys
from pathlib import Path

import meshio
import numpy as np
import pytest
from meshes import box, circle, soup
from plyfile import PlyData, PlyElement

from h2dask import Mesh

GMSH = Path(__file__).parents[1] / "data/gmsh"
VTK = GMSH.with_name("vtk")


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
    floor, wall = mesh.groups["floor plan"][:5], mesh.groups["wall"]
    assert np.isclose(mesh.areas[floor].sum(), 3) and np.allclose(mesh.normals[floor], [0, 0, 1])
    assert wall.tolist() == [5] and mesh.areas[5:].tolist() == [2, 0.5]


def groups_of(path):
    return {name: faces.tolist() for name, faces in Mesh.read(path).groups.items()}


def test_obj_with_objects_and_several_groups(tmp_path):
    (tmp_path / "a.obj").write_text(
        "v 0 0 0\nv 1 0 0\nv 0 1 0\nv 0 0 1\no anode\ng default\nf 1 2 3\ng body left\nf 1 2 4\n"
        "o cathode\nf 2 3 4\n"
    )
    expected = {"anode": [0, 1], "body": [1], "left": [1], "cathode": [2]}
    assert groups_of(tmp_path / "a.obj") == expected


@pytest.mark.parametrize("name", sorted(path.name for path in VTK.iterdir()))
def test_vtk_in_pieces_or_as_polygons(name):
    """VTK wrote these, of a sphere of 48 triangles."""
    mesh = Mesh.read(VTK / name)
    assert len(mesh) == 48 and np.allclose(mesh.normals.T @ mesh.areas, 0, atol=1e-6)


@pytest.mark.parametrize("text", [False, True])
@pytest.mark.parametrize("name", ["vertex_indices", "vertex_index"])
def test_ply_with_colors_textures_edges_and_mixed_faces(name, text, tmp_path):
    points = [(0, 0, 0), (2, 0, 0), (2, 1, 0), (0, 1, 0), (0, 0, 1)]
    faces = [(9, [0, 1, 2, 3], [0.5] * 8), (8, [0, 1, 4], [0.5] * 6)]
    tables = {
        "vertex": np.array(points, [(axis, "f4") for axis in "xyz"]),
        "face": np.array(faces, [("red", "u1"), (name, "O"), ("texcoord", "O")]),
        "edge": np.array([(0, 1)], [("vertex1", "i4"), ("vertex2", "i4")]),
    }
    elements = [PlyElement.describe(x, k, val_types={"texcoord": "f4"}) for k, x in tables.items()]
    PlyData(elements, text, comments=["by"]).write(path := tmp_path / "a.ply")
    path.write_bytes(whole := path.read_bytes().replace(b"comment by", "comment für\r".encode()))
    assert Mesh.read(path).areas.tolist() == [2, 1]
    path.write_bytes(whole.replace(b"ply\n", b"ply \r\n", 1))
    assert len(Mesh.read(path)) == 2
    for size in 60, len(whole) - 20:  # within the header, and within the faces
        path.write_bytes(whole[:size])
        with pytest.raises(ValueError, match="whole"):
            Mesh.read(path)


def test_off_with_comments_colors_and_quadrilaterals(tmp_path):
    (tmp_path / "a.off").write_text(
        "# a lid\nOFF 5 2 0\n0 0 0\n2 0 0  # far\n\n2 1 0\n0 1 0\n0 0 1\n4 0 1 2 3 255 0 0\n3 0 1 4"
    )
    assert Mesh.read(tmp_path / "a.off").areas.tolist() == [2, 1]


@pytest.mark.parametrize("more", [b"\n", bytes(100), b"made by a scanner"])
def test_binary_stl_with_bytes_after_its_faces(more, tmp_path):
    path = write(tmp_path / "a.stl", box(), "triangle", binary=True)
    path.write_bytes(path.read_bytes() + more)
    assert len(Mesh.read(path)) == 192


def test_abaqus_with_two_parts_and_sets_of_every_kind(tmp_path):
    part = (
        "*Part, name=P{0}\n*Node\n1, 0, 0, {0}\n2, 1, 0, {0}\n3, 0, 1, {0}\n*Node\n4, 1, 1, {0}\n"
        "*Element, type=S3\n1, 1, 2, 3\n** the other half\n*Element, type=S3, elset=late{0}\n"
        "2, 2, 4, 3\n*Elset, elset=both, generate\n1, 2, 1\n*Elset, elset=named\nlate{0}\n"
        "*End Part\n"
    )
    instances = "".join(f"*Instance, name=I{k}, part=P{k}\n*End Instance\n" for k in range(2))
    text = part.format(0) + part.format(1) + instances + "*Elset, elset=top, instance=I1\n1,\n"
    (path := tmp_path / "a.inp").write_text(text)
    assert Mesh.read(path).centers[:, 2].tolist() == [0, 0, 1, 1]
    expected = {"late0": [1], "late1": [3], "both": [0, 1, 2, 3], "named": [1, 3], "top": [2]}
    assert groups_of(path) == expected
    path.write_text(text.replace("part=P1\n", "part=P1\n0, 0, 5\n"))
    with pytest.raises(ValueError, match="moves an instance; write"):
        Mesh.read(path)


def test_gmsh_turns_the_faces_of_a_negative_tag_in_either_version():
    old, new = (Mesh.read(GMSH / f"turned-{version}.msh") for version in (2, 4))
    assert (old.normals == new.normals).all() and (new.normals[:, 2] == -1).all()
    for version in 2, 4:
        with pytest.raises(ValueError, match="since its nodes have parametric.*SaveParametric"):
            Mesh.read(GMSH / f"parametric-{version}.msh")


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
    with pytest.raises(ImportError, match="pip install meshio"):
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
