"""Calling a function on the worker that has its remote arrays, and making such arrays."""

import functools
import pkgutil
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from h2dask._batch.blocks import Array
from h2dask._batch.workspace import Workspace
from h2dask._runtime.engine import Engine
from h2dask._runtime.field import Field, Piece, Shard
from h2dask._runtime.graph import Graph, Outcome
from h2dask._runtime.parcels import Parcel, pack, unpack
from h2dask._runtime.records import Stage
from h2dask._runtime.remote import Aligned, RemoteArray, is_uniform

Function = TypeVar("Function", bound=Callable[..., Any])
ANYWHERE = Shard(0, 0, 0, None)  # Dask runs such a task where most of its inputs are


def alone(piece: Piece) -> Field:
    """A field of one piece, to keep it."""
    return Field(np.zeros(1, np.int32), (piece,))


def remote_array(outcome: Outcome, piece: Piece, shape: tuple[int, ...], dtype: Any) -> Any:
    """From a piece that is an `Aligned`, and that was kept `alone`."""
    return RemoteArray(outcome.kept(alone(piece)).futures[0], shape, np.dtype(dtype))


def upload(engine: Engine, array: Array) -> Array:
    """The array on the engine's cluster. The scheduler keeps a copy for recovery."""
    graph = Graph("upload", engine)
    piece = graph.given(Aligned(array))
    return remote_array(graph.run([alone(piece)]), piece, array.shape, array.dtype)


class _Answer(NamedTuple):
    """A function's result, without what its caller has, and without its own long arrays."""

    parcel: Parcel
    arrays: list[Array]


def _answer(_: Workspace, name: str, given: tuple[Any, ...], n: int) -> _Answer:
    args, named, known = given
    result = pkgutil.resolve_name(name).__wrapped__(*args, **named)
    numbers, arrays = {id(each): number for number, each in enumerate(known)}, list[Array]()

    def number_of(value: Any) -> int | None:
        if id(value) not in numbers and type(value) is np.ndarray and value.shape[:1] == (n,):
            numbers[id(value)] = len(known) + len(arrays)
            arrays.append(value)
        return numbers.get(id(value))

    return _Answer(pack(result, number_of), arrays)


def _heading(_: Workspace, answer: _Answer) -> tuple[Parcel, list[tuple[Any, ...]]]:
    """With each array's shape and type, and the one row of a uniform one."""
    rows = [np.array(a[0]) if is_uniform(a) else None for a in answer.arrays]
    return answer.parcel, [(a.shape, a.dtype, r) for a, r in zip(answer.arrays, rows, strict=True)]


def _array(_: Workspace, answer: _Answer, number: int) -> Aligned:
    return Aligned(answer.arrays[number])


def _call(name: str, args: Sequence[Any], named: dict[str, Any], remote: list[RemoteArray]) -> Any:
    records = [each for each in (*args, *named.values()) if hasattr(each, "__dataclass_fields__")]
    graph, known = Graph("probe", Engine.choose(remote[0].client)), [*remote, *records]
    given = graph.constant((args, named, known))
    answer = graph.add(Stage("probe", 0), ANYWHERE, _answer, name, given, len(remote[0]))
    heading = graph.add(Stage("answer", 0), ANYWHERE, _heading, graph.whole(answer))
    outcome = graph.run([alone(answer)], [heading])
    (parcel, arrays), answer = outcome.value(heading), outcome.kept(alone(answer)).pieces[0]
    for number, (shape, dtype, row) in enumerate(arrays):
        if row is not None:
            known.append(np.broadcast_to(row, shape))
            continue
        graph = Graph("probe", graph.engine)
        piece = graph.add(Stage("answer", 0), ANYWHERE, _array, graph.whole(answer), number)
        known.append(remote_array(graph.run([alone(piece)]), piece, shape, dtype))
    return unpack(parcel, known)


def beside_data(function: Function) -> Function:
    """Run a pure function on a worker, if a remote array is among its arguments or their fields.
    Arrays in its result that have as many rows stay there."""
    name = f"{function.__module__}:{function.__qualname__}"

    @functools.wraps(function)
    def moved(*args: Any, **named: Any) -> Any:
        remote = [
            part
            for each in (*args, *named.values())
            for part in (each, *getattr(each, "__dict__", {}).values())
            if type(part) is RemoteArray
        ]
        return _call(name, args, named, remote) if remote else function(*args, **named)

    return cast(Function, moved)
