"""A remote array's copy on each worker, which stays there for as long as the array lives.

Left to Dask, all workers would fetch the array from its one holder, and again for every graph,
since Dask drops spare replicas. Here each worker passes it on, so the holders double each round.
"""

import uuid
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import Task, TaskRef
from dask.typing import Key

from h2dask._runtime.placement import ASSIGNED
from h2dask._runtime.remote import RemoteArray


def _same(value: Any, *_: None) -> Any:
    return value


def _done(_: Any) -> None:
    pass


def relay(origin: Key, workers: Sequence[str]) -> tuple[dict[Key, Task], dict[Key, str]]:
    """Tasks that bring a result to all these workers, with their assignments. The first tasks are
    the copies, in the workers' order. No worker has to send two at a time."""
    token, tasks, assignments = uuid.uuid4().hex, dict[Key, Task](), dict[Key, str]()

    def add(name: str, number: int, function: Callable[..., Any], *needs: Key) -> Key:
        key = f"{name}-{token}", number
        tasks[key], assignments[key] = Task(key, function, *map(TaskRef, needs)), workers[number]
        return key

    # What is kept is never sent, since Dask might drop it here in favor of the receiver's replica.
    passing = [(f"relay-{token}", number) for number in range(len(workers))]
    for number, key in enumerate(passing):
        add("copy", number, _same, key)
    add("relay", 0, _same, origin)
    latest: dict[int, int] = {}  # the last worker to whom each has sent
    for number in range(1, len(workers)):
        sender = number - (1 << number.bit_length() - 1)
        before = [latest[sender]] if sender in latest else []
        receipts = [add("relayed", other, _done, passing[other]) for other in before]
        add("relay", number, _same, passing[sender], *receipts)
        latest[sender] = number
    return tasks, assignments


def replicate(arrays: Iterable[Any], workers: Sequence[str | None]) -> None:
    """Start copying the remote ones among these arrays to the workers that lack them."""
    for array in arrays:
        if not isinstance(array, RemoteArray) or len(workers) < 2:
            continue
        copies = {w: array.copies[w] for w in workers if w in array.copies}
        if lacking := [w for w in workers if w and w not in copies]:
            tasks, assignments = relay(array.future.key, lacking)
            annotations = {
                "workers": assignments.get,
                "allow_other_workers": True,
                ASSIGNED: assignments.get,
            }
            layer = MaterializedLayer(tasks, annotations=annotations)
            graph = HighLevelGraph({"h2dask": layer}, {"h2dask": set()})
            futures = array.client.get(graph, list(tasks)[: len(lacking)], sync=False)
            copies |= zip(lacking, futures, strict=True)
        array.copies = copies
