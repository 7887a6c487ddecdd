"""Pickles. One holds what a store does, as plain arrays and JSON, and opens through `h2dask.load`.
So it names nothing private, and the format's promise covers it.
"""

import copyreg
import json
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from h2dask._batch.blocks import Array
from h2dask._matrix.h2matrix import H2Matrix, data_of
from h2dask._profile import records
from h2dask._runtime.engine import Engine
from h2dask._runtime.graph import Graph
from h2dask._solve.factorization import Factorization, parts_of
from h2dask._storage.content import VERSION, Content, Entry
from h2dask._storage.factor import save_blocks


def _plain(value: Any) -> Any:
    """Runs without any class of ours: each record is a dict that names its kind."""
    if type(value).__module__ == records.__name__:
        own = value._asdict() if hasattr(value, "_asdict") else vars(value)
        return {"record": type(value).__name__, "fields": _plain([*own.items()])}
    if isinstance(value, Mapping):
        return {"items": _plain([*value.items()])}
    return type(value)(map(_plain, value)) if isinstance(value, list | tuple) else value


def _recorded(value: Any) -> Any:
    if isinstance(value, dict):
        own = dict(_recorded(value.get("items") or value.get("fields", [])))
        return getattr(records, value["record"])(**own) if "record" in value else own
    return type(value)(map(_recorded, value)) if isinstance(value, list | tuple) else value


@dataclass
class Pickled:
    """A store in memory, with the calls that made its object."""

    description: str = ""
    arrays: dict[str, Array] = field(default_factory=dict)
    calls: tuple[Any, ...] = ()
    version: int = VERSION
    name = "a pickle"

    def has_group(self, name: str) -> bool:
        return True

    def write(self, name: str, array: Array) -> Entry:
        self.arrays[name] = array
        return {"shape": list(array.shape), "crc32": 0}

    def read(self, name: str, entry: Entry, dtype: DTypeLike) -> Array:
        return np.require(self.arrays[name], dtype, ["A", "C"])

    @classmethod
    def of(cls, fill: Callable[[Content], dict[str, Any]]) -> "Pickled":
        content = Content(store := cls(), "", Graph("save", Engine.choose("synchronous")))
        store.description = json.dumps(fill(content) | content.tables)
        return store

    def restored(self, restore: Callable[[Content, dict[str, Any]], Any], engine: Engine) -> Any:
        if self.version > VERSION:
            raise ValueError("this pickle is from a later release of h2dask; upgrade h2dask")
        about = json.loads(self.description)
        found = restore(
            Content(self, "", Graph("load", engine), about["arrays"], about["segments"]), about
        )
        found._calls = _recorded(self.calls)
        return found


def _reduce(obj: H2Matrix | Factorization) -> tuple[Any, ...]:
    local = obj.to_local().to_device("cpu")
    parts: Any = parts_of(local) if isinstance(local, Factorization) else (data_of(local), None)
    store = Pickled.of(lambda content: save_blocks(content, *parts))
    store.calls = _plain(obj._calls)
    load = partial(sys.modules["h2dask"].load, scheduler="synchronous", device="cpu")
    return load, ({each.name: getattr(store, each.name) for each in fields(store)},)


copyreg.pickle(H2Matrix, _reduce)
copyreg.pickle(Factorization, _reduce)
