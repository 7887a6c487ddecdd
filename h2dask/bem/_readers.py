"""Mesh files, through meshio and plyfile, which are imported on first use.

meshio misreads some ordinary files, and refuses others. Each reader here gives it the file in a
form that it reads rightly, and says why.
"""

import io
import re
import struct
import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterator
from importlib import import_module
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from h2dask._batch.blocks import Array

Groups = defaultdict[Any, dict[int, Array]]  # for each name and block of cells, some of them
Pieces = Iterator[tuple[Any, Groups]]  # meshes of meshio, each with its own points
# A cell of any order lists its corners first.
CORNERS = {"line": 2, "triangle": 3, "quad": 4, "polygon": None}


class _Unsupported(ValueError):
    """The file is sound, but has something that we cannot read."""


def _library(name: str) -> Any:
    try:
        return import_module(name)
    except ImportError as error:
        raise ImportError(f"reading this file needs {name}: pip install {name}") from error


def kind_of(block: Any) -> str:
    return re.sub(r"^vtk_lagrange_|rilateral$|\d+$", "", block.type.lower())


def _by_meshio(kind: str, data: bytes) -> Any:
    with tempfile.TemporaryDirectory() as folder, np.errstate(over="ignore"):
        (path := Path(folder, "cells")).write_bytes(data)  # it reads only from a real file
        return getattr(_library("meshio"), kind).read(path)


def _with_sets(mesh: Any) -> tuple[Any, Groups]:
    groups = Groups(dict)
    for name, blocks in mesh.cell_sets.items():
        groups[name] = {k: np.asarray(cells) for k, cells in enumerate(blocks) if cells is not None}
    return mesh, groups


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


def _gmsh(data: bytes) -> Pieces:
    """meshio refuses version 4.1 if only some cells have a group, keeps one number for a cell, and
    mixes up groups of one name in different dimensions. So it gets the file without its groups."""
    if b"\n$PartitionedEntities" in data:  # with faces between the parts, and without the groups
        raise _Unsupported("it is partitioned; save it from Gmsh in one part")
    version, is_binary, size = data.partition(b"$MeshFormat")[2][:64].split()[:3]
    names, section = _names(data), _section("Entities", data) if version == b"4.1" else None
    entities = None
    if section is not None:
        entities = _entities(section[1], is_binary == b"1", "Q" if size == b"8" else "I")
        data = data[: section.start()] + data[section.end() :]
    if section := _section("PhysicalNames", data):
        data = data[: section.start()] + data[section.end() :]
    try:
        mesh, groups = _by_meshio("gmsh", data), Groups(dict)
    except Exception as error:
        if "parametric" in str(error) or b"\n$ParametricNodes" in data:
            cause = "its nodes have parametric coordinates; save it with Mesh.SaveParametric = 0"
            raise _Unsupported(cause) from None
        raise
    numbers = mesh.cell_data.get("gmsh:physical" if entities is None else "gmsh:geometrical", [])
    for k, (block, of_cells) in enumerate(zip(mesh.cells, numbers, strict=False)):
        for number in np.unique(of_cells).tolist():
            tags = [number] if entities is None else entities.get((block.dim, number), [])
            for tag in filter(None, map(abs, tags)):
                groups[names.get((block.dim, tag)) or tag][k] = np.flatnonzero(of_cells == number)
            if tags and tags[0] < 0 and entities:  # version 2 has turned such faces already
                block.data = block.data[:, : CORNERS.get(kind_of(block))][:, ::-1]
    yield mesh, groups


def _obj(data: bytes) -> Pieces:
    """meshio refuses textures and normals that are not one for each vertex, misreads indices that
    count from the end, and drops the names of groups. So it gets the file without them."""
    lines, names, owner, count = [], list[list[str]](), list[str](), 0
    text = data.decode("utf-8-sig", errors="surrogateescape")
    for line in re.sub(r"\\\r?\n", " ", text).splitlines():
        kind, *words = line.partition("#")[0].split() or [""]
        if kind == "v":
            lines.append(" ".join(["v", *words[:3]]))
            count += 1
        elif kind == "f":
            numbers = (int(word.partition("/")[0]) for word in words)
            lines.append(" ".join(["f", *(str(i + (count + 1) * (i < 0)) for i in numbers)]))
        elif kind in ("g", "o"):
            words = line.split()[1:]
            owner = [" ".join(words)] if kind == "o" else owner
            lines.append("g")
            names.append(owner + [word for word in words if kind == "g" and word != "default"])
    mesh, groups = _library("meshio").obj.read(io.StringIO("\n".join(lines))), Groups(dict)
    for block, numbers in enumerate(mesh.cell_data["obj:group_ids"]):
        for name in filter(None, names[numbers[0]] if numbers[0] >= 0 else ()):
            groups[name][block] = np.arange(len(numbers))
    yield mesh, groups


def _stl(data: bytes) -> Pieces:
    """meshio refuses bytes after the last face, blank lines and capitals, and takes a text that was
    cut short. So it gets only the faces."""
    size = 84 + 50 * int.from_bytes(data[80:84], "little")  # if it is binary
    if len(data) >= size > 84 and ((len(data) - size) % 50 or not any(data[size:])):
        yield _with_sets(_by_meshio("stl", data[:size]))
        return
    lines = [line.strip() for line in data.lower().splitlines()]
    marked = [line for line in lines if line.startswith((b"facet", b"vertex", b"endsolid"))]
    if not (marked and marked[-1].startswith(b"endsolid")):
        raise ValueError("it is neither of the size that its head gives, nor text with 'endsolid'")
    numbers = (line for line in marked if not line.startswith(b"endsolid"))
    yield _with_sets(_by_meshio("stl", b"\n".join([b"solid", *numbers])))


def _ply(data: bytes) -> Pieces:
    """plyfile takes a header only in ASCII, and with one kind of line end."""
    head, *body = re.split(rb"end_header[ \t]*(?:\r?\n|\r)", data, maxsplit=1)
    lines = (x.strip() for x in head.splitlines() if not x.startswith((b"comment", b"obj_info")))
    data = b"\n".join([*lines, b"end_header", *body])
    ply = _library("plyfile").PlyData.read(io.BytesIO(data), mmap=False)
    points, cells = np.column_stack([ply["vertex"][axis] for axis in "xyz"]), []
    if "face" in ply and ply["face"].count:
        name = "vertex_indices" if "vertex_indices" in ply["face"] else "vertex_index"
        cells = [("polygon", np.array([*run])) for _, run in groupby(ply["face"][name], len)]
    yield _with_sets(_library("meshio").Mesh(points, cells))


def _off(data: bytes) -> Pieces:
    """meshio takes only triangles, without comments or colors. The lines are those of a PLY
    file."""
    text = re.sub(rb"#.*|(?:\xef\xbb\xbf)?\w*OFF", b"", data)
    (points, faces, *_), *rows = filter(None, map(bytes.split, text.splitlines()))
    head = [b"ply", b"format ascii 1.0", b"element vertex " + points]
    head += [b"property double " + axis for axis in b"x y z".split()]
    head += [b"element face " + faces, b"property list int int vertex_indices", b"end_header"]
    kept = (row[: 3 if k < int(points) else 1 + int(row[0])] for k, row in enumerate(rows))
    return _ply(b"\n".join([*head, *map(b" ".join, kept), b""]))


def _vtk(data: bytes) -> Pieces:
    """meshio refuses POLYDATA, whose polygons are written as a grid's cells are."""
    if re.search(rb"DATASET\s+POLYDATA", data[:1024]):
        cells = re.search(rb"(?s)POLYGONS (\d+)(.*?)(CELL_DATA|POINT_DATA|\Z)", data)
        if b"TRIANGLE_STRIPS" in data or cells is None:
            raise _Unsupported("its POLYDATA has strips, or no polygons; triangulate it")
        head = re.split(rb"(?:VERTICES|LINES|POLYGONS) \d+ \d+", data)[0]
        count = int(cells[1]) - (b"OFFSETS" in cells[2][:64])
        kinds = (b"\0\0\0\7" if re.search(rb"\nBINARY", head[:1024]) else b"7\n") * count
        data = head.replace(b"POLYDATA", b"UNSTRUCTURED_GRID") + b"CELLS " + cells[1] + cells[2]
        data += b"CELL_TYPES %d\n%s\n" % (count, kinds)
    yield _with_sets(_by_meshio("vtk", data))


def _vtu(data: bytes) -> Pieces:
    """meshio keeps the cells of only the last piece."""
    pieces = [*re.finditer(rb"(?s)<Piece\b.*?</Piece>", data.partition(b"<AppendedData")[0])]
    if len(pieces) > 1 and re.search(rb'<AppendedData[^>]*"raw"', data):
        raise _Unsupported("it has several pieces in raw form; save it in one, or encoded")
    for piece in pieces:
        own = data[: pieces[0].start()] + piece[0] + data[pieces[-1].end() :]
        yield _with_sets(_by_meshio("vtu", own))


def _parameter(section: str, name: str) -> str:
    found = re.search(rf'(?i),\s*{name}\s*=\s*"?([^,"\n]*)', section.partition("\n")[0])
    return found[1].strip() if found else ""


def _abaqus_part(sections: list[tuple[str, str]]) -> tuple[Any, Groups]:
    """meshio keeps only the last block of nodes, and misplaces a set that a block of elements or
    another set names. So it gets one block of nodes, and only sets of numbers."""
    nodes = "".join(text.partition("\n")[2] for key, text in sections if key == "node")
    blocks = [text for key, text in sections if key == "element"]
    sets = [text for key, text in sections if key == "elset"]
    listed = [text for text in sets if re.match(r".*\n\s*\d", text)]
    given = [f"*NODE\n{nodes}", *(re.sub(r"(?i),\s*elset\s*=[^,\n]*", "", x) for x in blocks)]
    given += [re.sub(r"(?i)elset\s*=[^,\n]*", f"ELSET={k}", x) for k, x in enumerate(listed)]
    mesh, numbered = _with_sets(_library("meshio").abaqus.read(io.StringIO("".join(given))))
    groups = Groups(dict)
    found = [(text, {k: np.arange(len(mesh.cells[k]))}) for k, text in enumerate(blocks)]
    for text, cells in found + [(text, numbered[str(k)]) for k, text in enumerate(listed)]:
        _extend(groups, _parameter(text, "elset"), cells)
    for text in (text for text in sets if text not in listed):
        for name in re.findall(r'[^,"\s][^,"\n]*', text.partition("\n")[2]):
            _extend(groups, _parameter(text, "elset"), groups.get(name.strip(), {}))
    return mesh, groups


def _extend(groups: Groups, name: str, cells: dict[int, Array]) -> None:
    for k, some in cells.items() if name else ():
        groups[name][k] = np.union1d(groups[name].get(k, some), some)


def _abaqus(data: bytes) -> Pieces:
    """Each part numbers its nodes anew, which meshio does not know."""
    text = "".join(
        f"{x}\n"
        for x in data.decode("utf-8-sig", "replace").splitlines()
        if x.strip() and x[:2] != "**"
    )
    parts, instances, own = defaultdict[str, list[tuple[str, str]]](list), {}, ""
    for section in re.findall(r"(?ms)^\*.*?(?=^\*|\Z)", text):
        key, name = re.split("[,\n]", section[1:])[0].strip().lower(), _parameter(section, "name")
        if key == "include" or key == "instance" and section.count("\n") > 1:
            raise _Unsupported(
                "it includes a file, or moves an instance; write one input file without parts "
                "and assemblies"
            )
        if key == "instance":
            instances[name] = own = _parameter(section, "part")
        own = name if key == "part" else "" if key in ("end part", "end instance") else own
        parts[instances.get(_parameter(section, "instance"), own)].append((key, section))
    for name in instances.values() or parts:
        if "element" in dict(parts[name]):
            yield _abaqus_part(parts[name])


_READERS = {".obj": _obj, ".stl": _stl, ".ply": _ply, ".off": _off}
_READERS |= {".vtk": _vtk, ".vtu": _vtu, ".inp": _abaqus}


def pieces_of(path: Path) -> list[tuple[Any, Groups]]:
    data = path.read_bytes()
    read = _gmsh if b"$MeshFormat" in data[:4096] else _READERS.get(path.suffix.lower())
    try:
        return [*read(data)] if read else [_with_sets(_library("meshio").read(path))]
    except (MemoryError, ImportError):
        raise
    except _Unsupported as error:
        raise ValueError(f"{path} cannot be read, since {error}") from None
    except (Exception, SystemExit) as error:  # meshio exits when no reader takes the file
        cause = f" ({error})" if isinstance(error, Exception) and str(error) else ""
        raise ValueError(
            f"{path} cannot be read{cause}; check that it is whole and has its format's ending, "
            "or export it as .msh, .stl, .obj, .ply or .vtu"
        ) from error
