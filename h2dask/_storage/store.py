"""A store as a whole. Each save fills a new group, and one write to the root then names it."""

import json
import re
import uuid
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from h2dask._runtime.engine import Engine
from h2dask._runtime.graph import Graph
from h2dask._storage.content import MALFORMED, VERSION, Content, Damage, require, well_formed
from h2dask._storage.place import Place

Stored = TypeVar("Stored")
_GROUP = re.compile(r"save-[0-9a-f]{32}")
_UNFINISHED = re.compile(r"\.h2dask-.*|.*\.partial")  # files that an interrupted save has left


def _root(place: Place) -> dict[str, Any] | None:
    """Our part of the root's attributes, if there is one."""
    try:
        root = place.attributes().get("h2dask")
    except (FileNotFoundError, NotADirectoryError, *MALFORMED):
        return None
    return root if isinstance(root, dict) else None


def check_replaceable(place: Place, overwrite: bool) -> list[str]:
    """Raise unless a save may go here, and return the names of what is there."""
    names = [name for name in place.listing() or [] if not _UNFINISHED.fullmatch(name)]
    if not names:
        return names
    if (root := _root(place)) is None:
        raise FileExistsError(
            f"{place.name} exists and is not an h2dask store, so it is never overwritten; "
            "choose another path, or remove it"
        )
    if root.get("content") is not None and not overwrite:
        raise FileExistsError(
            f"{place.name} is a store already; pass `overwrite=True` to replace it"
        )
    return names


def _prepare(place: Place, overwrite: bool) -> list[str]:
    """Make sure of a root, and return the groups that this save will make obsolete."""
    if not (names := check_replaceable(place, overwrite)):
        place.set_attributes({"h2dask": {"version": VERSION, "content": None}})
    return [name for name in names if _GROUP.fullmatch(name)]


def write_store(
    place: Place, fill: Callable[[Content], dict[str, Any]], overwrite: bool, engine: Engine
) -> None:
    """`fill` writes the arrays, and returns their description."""
    obsolete, group = _prepare(place, overwrite), f"save-{uuid.uuid4().hex}"
    try:
        place.set_attributes({}, group)
        content = Content(place, group, Graph("save", engine))
        text = json.dumps(fill(content) | content.tables)
        entry = place.write(f"{group}/description", np.frombuffer(text.encode(), np.uint8))
        if not place.has_group(f"{group}/{next(iter(content.arrays))}"):  # the first written
            raise FileNotFoundError(f"another save to {place.name} overtook this one; try again")
    except BaseException:
        place.remove(group)
        raise
    root = {"version": VERSION, "content": group, "description": entry}
    place.set_attributes(place.attributes() | {"h2dask": root})
    for name in obsolete:
        place.remove(name)


def _open(place: Place) -> dict[str, Any]:
    if place.listing() is None:
        raise FileNotFoundError(f"there is nothing at {place.name}; check the path")
    if (root := _root(place)) is None:
        raise ValueError(
            f"{place.name} is not an h2dask store, or its zarr.json is damaged; pass the path "
            "that was given to `h2dask.save`"
        )
    version = root.get("version")
    if isinstance(version, int) and version > VERSION:
        raise ValueError(
            f"{place.name} has format version {version}, but this h2dask reads up to version "
            f"{VERSION}; upgrade h2dask"
        )
    require(version in range(1, VERSION + 1), f"its version is {version!r}")
    if root.get("content") is None:
        raise ValueError(
            f"the save to {place.name} was interrupted or is still running; save again"
        )
    require(_GROUP.fullmatch(str(root["content"])), "its root names no content")
    return root


def read_store(
    place: Place, restore: Callable[[Content, dict[str, Any]], Stored], engine: Engine
) -> Stored:
    """`restore` makes the object from the arrays and their description."""
    try:
        root = _open(place)
        with well_formed():
            text = place.read(f"{root['content']}/description", root["description"], "u1")
            description, graph = json.loads(bytes(text)), Graph("load", engine)
            tables = description["arrays"], description["segments"]
        return restore(Content(place, root["content"], graph, *tables), description)
    except Damage as damage:
        raise ValueError(
            f"the store at {place.name} is damaged: {damage}; restore it from a copy, or build "
            "and save it again"
        ) from damage
