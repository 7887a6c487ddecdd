"""The faces in a mesh file, through meshio, which is imported on first use.

meshio reads the nodes and cells. It refuses a file of version 4.1 in which only some cells have a
group, keeps one number for a cell, and mixes up groups of one name in different dimensions. So the
two short sections that define the groups are read here.
"""

import io
import os
import re
import struct
import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from h2dask._batch.blocks import Array, prefix_sum
from h2dask.bem._faces import first_alike
from h2dask.bem._near_integrals import vector_areas

Groups = defaultdict[Any, dict[int, Array]]  # for each name and block of cells, some of them
# A cell of any order lists its corners first.
_CORNERS = {"line": 2, "triangle": 3, "quad": 4, "polygon": None}
_FLAT = 1e-7  # how far lines may leave their plane, over their extent


def _section(name: str, data: bytes) -> re.Match[bytes] | None:
    return re.search(rf"(?sm)^\${name}[ \t\r]*\n(.*?)^\$End{name}\s*?\n".encode(), data)


def _names(data: bytes) -> dict[tuple[int, int], str]:
    """The names of the physical groups, by dimension and number."""
    section = _section("PhysicalNames", data)
    rows = re.findall(rb'(\d+)\s+-?(\d+)\s+"(.*)"', section[1]) if section else []
    return {(int(d), int(tag)): name.decode(errors="surrogateescape") for d, tag, name in rows}


def _reader(section: bytes, is_binary: bool) -> Callable[[str, int], list[Any]]:
    """A function that takes the next so many numbers, of a type of `struct`'s."""
    stream, words = io.BytesIO(section), iter(section.split())

    def take(kind: str, count: int) -> list[Any]:
        if is_binary:
            layout = struct.Struct(f"={count}{kind}")
            return list(layout.unpack(stream.read(layout.size)))
        return [(float if kind == "d" else int)(next(words)) for _ in range(count)]

    return take


def _entities(section: bytes, is_binary: bool, size: str) -> dict[tuple[int, int], list[int]]:
    """The groups of each geometric entity, by dimension and number. `size` is a count's type."""
    take, entities = _reader(section, is_binary), {}
    for dimension, count in enumerate(take(size, 4)):
        for _ in range(count):
            (tag,), _ = take("i", 1), take("d", 6 if dimension else 3)
            entities[dimension, tag] = take("i", *take(size, 1))
            if dimension:
                take("i", *take(size, 1))  # its boundary
    return entities


def read_gmsh(meshio: Any, path: Path) -> tuple[Any, Groups]:
    data = path.read_bytes()
    if b"\n$PartitionedEntities" in data:  # with faces between the parts, and without the groups
        raise ValueError("it is partitioned, so save it from Gmsh in one part")
    version, is_binary, size = data.partition(b"$MeshFormat")[2][:64].split()[:3]
    names, section = _names(data), _section("Entities", data) if version == b"4.1" else None
    entities = None
    if section is not None:
        entities = _entities(section[1], is_binary == b"1", "Q" if size == b"8" else "I")
        data = data[: section.start()] + data[section.end() :]
    if section := _section("PhysicalNames", data):
        data = data[: section.start()] + data[section.end() :]
    with tempfile.TemporaryDirectory() as folder:  # it reads only from a real file
        Path(folder, "cells.msh").write_bytes(data)
        mesh, groups = meshio.gmsh.read(Path(folder, "cells.msh")), Groups(dict)
    numbers = mesh.cell_data.get("gmsh:physical" if entities is None else "gmsh:geometrical", [])
    for k, (block, of_cells) in enumerate(zip(mesh.cells, numbers, strict=False)):
        for number in np.unique(of_cells).tolist():
            tags = [number] if entities is None else entities.get((block.dim, number), [])
            for tag in filter(None, map(abs, tags)):
                groups[names.get((block.dim, tag)) or tag][k] = np.flatnonzero(of_cells == number)
    return mesh, groups


class Contents(NamedTuple):
    vertices: Array
    faces: Array
    groups: dict[Any, Array]


def _read_obj(meshio: Any, path: Path) -> tuple[Any, Groups]:
    """meshio refuses textures and normals that are not one for each vertex, misreads indices that
    count from the end, and drops the names of groups. So it gets the file without them."""
    lines, names, count = [], [], 0
    text = path.read_text("utf-8-sig", errors="surrogateescape")
    for line in text.replace("\\\n", " ").splitlines():
        kind, *words = line.partition("#")[0].split() or [""]
        if kind == "v":
            lines.append(" ".join(["v", *words[:3]]))
            count += 1
        elif kind == "f":
            numbers = (int(word.partition("/")[0]) for word in words)
            lines.append(" ".join(["f", *(str(i + (count + 1) * (i < 0)) for i in numbers)]))
        elif kind in ("g", "o"):
            lines.append("g")
            names.append(" ".join(line.split()[1:]))
    mesh, groups = meshio.obj.read(io.StringIO("\n".join(lines))), Groups(dict)
    for block, numbers in enumerate(mesh.cell_data["obj:group_ids"]):
        if numbers[0] >= 0 and names[numbers[0]]:
            groups[names[numbers[0]]][block] = np.arange(len(numbers))
    return mesh, groups


def _read_other(meshio: Any, path: Path) -> tuple[Any, Groups]:
    with np.errstate(over="ignore"):  # as it tries an STL file of text for a binary one
        mesh, groups = meshio.read(path), Groups(dict)
    for name, blocks in mesh.cell_sets.items():
        groups[name] = {k: np.asarray(cells) for k, cells in enumerate(blocks) if cells is not None}
    return mesh, groups


def _read_stl(meshio: Any, path: Path) -> tuple[Any, Groups]:
    """In text, meshio refuses blank lines and capitals, and takes a file that was cut short. So it
    gets only the lines that have numbers."""
    data = path.read_bytes()
    if len(data) == 84 + 50 * int.from_bytes(data[80:84], "little"):  # the binary form's size
        return _read_other(meshio, path)
    lines = [line.strip() for line in data.lower().splitlines()]
    marked = [line for line in lines if line.startswith((b"facet", b"vertex", b"endsolid"))]
    if not (marked and marked[-1].startswith(b"endsolid")):
        raise ValueError("it is neither of the size that its head gives, nor text with 'endsolid'")
    with tempfile.TemporaryDirectory() as folder:
        numbers = (line for line in marked if not line.startswith(b"endsolid"))
        Path(folder, "faces.stl").write_bytes(b"\n".join([b"solid", *numbers]))
        return _read_other(meshio, Path(folder, "faces.stl"))


_READERS = {".obj": _read_obj, ".stl": _read_stl}


def _load(path: Path) -> tuple[Any, Groups]:
    try:
        import meshio
    except ImportError as error:
        raise ImportError('reading a mesh file needs meshio: pip install "h2dask[mesh]"') from error
    with path.open("rb") as file:
        is_gmsh = b"$MeshFormat" in file.read(4096)
    read = read_gmsh if is_gmsh else _READERS.get(path.suffix.lower(), _read_other)
    try:
        return read(meshio, path)
    except (MemoryError, ImportError):
        raise
    except (Exception, SystemExit) as error:  # meshio exits when no reader takes the file
        cause = f" ({error})" if isinstance(error, Exception) and str(error) else ""
        raise ValueError(
            f"meshio cannot read {path}{cause}; check that it is whole and has its format's "
            "ending, or export it as .msh, .stl, .obj, .ply or .vtu"
        ) from error


def _ears(corners: Array) -> Iterator[Array]:
    """Triangles that fill a polygon, convex or not. Each cut takes the roundest empty corner."""
    left = np.arange(len(corners))
    normal = np.cross(corners - corners[0], np.roll(corners - corners[0], -1, 0)).sum(axis=0)
    while len(left) > 3:
        ears = np.column_stack([np.roll(left, 1), left, np.roll(left, -1)])
        starts = corners[ears]
        edges = np.roll(starts, -1, axis=1) - starts
        roundness = vector_areas(starts) @ normal / ((edges**2).sum(axis=(1, 2)) + 1e-300)
        for ear in np.argsort(-roundness, kind="stable"):
            steps = corners[np.setdiff1d(left, ears[ear]), None] - starts[ear]
            sides = np.cross(edges[ear], steps) @ normal
            if not (sides.min(axis=1) >= -1e-12 * (normal @ normal)).any():
                break
        yield ears[ear]
        left = np.delete(left, ear)
    yield left


def _faces(block: Any, points: Array, dimension: int) -> Array | None:
    """A block's cells, as (cells, faces of each, vertices), or None if they are of another kind."""
    kind = re.sub(r"^vtk_lagrange_|rilateral$|\d+$", "", block.type.lower())
    if kind not in _CORNERS or (kind == "line") != (dimension == 2) or not len(block):
        return None
    cells = np.asarray(block.data, np.int64)[:, : _CORNERS[kind]]
    if cells.shape[1] > 4:
        faces = np.array([cell[[*_ears(points[cell])]] for cell in cells])
    else:
        faces = cells[:, None]
    return faces if dimension == 2 else faces[:, :, np.minimum(np.arange(4), faces.shape[2] - 1)]


def _in_plane(points: Array, faces: Array, path: Path) -> Array:
    extents = np.ptp(points[faces.ravel()], axis=0)
    if extents[2] > _FLAT * extents.max():
        raise ValueError(
            f"the lines in {path} do not lie in a plane of constant z, so they are no curve in "
            "2D; for a surface in 3D, mesh its faces (in Gmsh, with `-2`) and save them"
        )
    return points[:, :2]


def _without_copies(contents: Contents) -> Contents:
    """Version 2 of Gmsh's format has a face once for each of its groups."""
    vertices, faces, groups = contents
    firsts, own = first_alike(faces), np.full(len(faces), -1)
    for number, members in enumerate(groups.values()):
        own[members] = number
    firsts = np.where(own[firsts] != own, firsts, np.arange(len(faces)))
    kept, numbers = np.unique(firsts, return_inverse=True)
    return Contents(vertices, faces[kept], {name: numbers[some] for name, some in groups.items()})


def read_file(path: str | os.PathLike[str], dimension: int | None) -> Contents:
    if dimension not in (None, 2, 3):
        raise ValueError(f"dimension is {dimension!r}; pass 3 for faces, or 2 for lines")
    path = Path(path)
    mesh, sets = _load(path)
    if not len(mesh.points):
        raise ValueError(f"{path} has no vertices; check that it is whole")
    points = np.pad(np.asarray(mesh.points, np.float64), ((0, 0), (0, 2)))[:, :3]
    kinds = {block.type: block.dim for block in mesh.cells if len(block)}
    dimension = dimension or (2 if max(kinds.values(), default=0) == 1 else 3)
    found = {k: _faces(block, points, dimension) for k, block in enumerate(mesh.cells)}
    if not (blocks := {k: faces for k, faces in found.items() if faces is not None}):
        wanted, physical = ("lines", "Curve") if dimension == 2 else ("faces", "Surface")
        raise ValueError(
            f"{path} has no {wanted}, but {', '.join(kinds) or 'no'} cells; save the boundary too. "
            f"Once there is a physical group, Gmsh saves only those: add a Physical {physical}"
        )
    starts = prefix_sum([block.shape[0] * block.shape[1] for block in blocks.values()])
    numbers = {
        k: np.arange(*starts[place : place + 2]).reshape(block.shape[:2])
        for place, (k, block) in enumerate(blocks.items())
    }
    groups = {}
    for name, cells in sets.items():
        if parts := [
            numbers[k][some].ravel() for k, some in cells.items() if k in blocks and len(some)
        ]:
            groups[name] = np.concatenate(parts)
    faces = np.vstack([block.reshape(-1, block.shape[2]) for block in blocks.values()])
    contents = Contents(_in_plane(points, faces, path) if dimension == 2 else points, faces, groups)
    return _without_copies(contents) if "gmsh:physical" in mesh.cell_data else contents
