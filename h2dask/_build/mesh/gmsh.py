"""Gmsh's files, with their physical groups.

meshio reads the nodes and cells. It refuses a file of version 4.1 in which only some cells have a
group, keeps one number for a cell, and mixes up groups of one name in different dimensions. So the
two short sections that define the groups are read here.
"""

import io
import re
import struct
import tempfile
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from h2dask._batch.blocks import Array

Groups = defaultdict[Any, dict[int, Array]]  # for each name and block of cells, some of them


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
