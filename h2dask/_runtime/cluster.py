"""Handing a graph to a distributed client."""

import pickle
import uuid
from collections.abc import Mapping
from typing import Any

import cloudpickle
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import DataNode, Task, TaskRef
from dask.typing import Key
from distributed import Client, Future, as_completed

from h2dask._batch.blocks import Bundle

_MESSAGE = 4 << 20  # bytes of input per submission, well below Dask's large-graph warning
Homes = Mapping[Key, str | None]


def _submit(
    client: Client, tasks: Mapping[Key, Any], homes: Homes, keys: list[Key]
) -> list[Future]:
    # Loose restrictions: a strict one would hang when its worker dies.
    workers = {key: [home] for key in tasks if (home := homes.get(key)) is not None}
    annotations = {"workers": workers.get, "allow_other_workers": True}
    layer = MaterializedLayer(dict(tasks), annotations=annotations)
    graph = HighLevelGraph({"h2dask": layer}, {"h2dask": set()})
    return client.get(graph, keys, sync=False)


def _unpickle(*chunks: bytes) -> Any:
    return pickle.loads(b"".join(chunks))


def _upload(
    client: Client, inputs: Mapping[Key, Any], homes: Homes
) -> tuple[dict[Key, Any], list[Future]]:
    """Send inputs ahead in small graphs. Unlike scattered data, these outlive any worker.

    Returns the tasks that must join the main graph, and the futures to hold meanwhile.
    """
    tasks: dict[Key, Any] = {}
    futures: list[Future] = []
    pending: dict[Key, Any] = {}
    places, size = dict(homes), 0
    for key, value in inputs.items():
        if isinstance(value, Future):
            continue
        data = cloudpickle.dumps(value)
        chunks = [data[start : start + _MESSAGE] for start in range(0, len(data), _MESSAGE)]
        name = f"upload-{uuid.uuid4().hex}"
        for number, chunk in enumerate(chunks):
            if size + len(chunk) > _MESSAGE and pending:
                futures += _submit(client, pending, places, list(pending))
                pending, size = {}, 0
            size += len(chunk)
            part = key if len(chunks) == 1 else (name, number)
            places[part] = homes.get(key)
            pending[part] = Task(key, _unpickle, chunk) if part == key else DataNode(part, chunk)
        if len(chunks) > 1:
            tasks[key] = Task(key, _unpickle, *(TaskRef((name, n)) for n in range(len(chunks))))
    return {**pending, **tasks}, futures


def compute_on_cluster(
    client: Client,
    tasks: Mapping[Key, Task],
    inputs: Mapping[Key, Any],
    homes: Homes,
    keep: list[Key],
    fetch: list[Key],
) -> tuple[list[tuple[Future, int]], list[Bundle]]:
    """Futures and sizes of the keys to `keep`, and values of the keys to `fetch`."""
    sent, uploads = _upload(client, inputs, homes)
    futures = _submit(client, {**sent, **tasks}, homes, keep + fetch)
    try:
        uploads.clear()  # the graph holds them now, and frees them once they are used
        held, wanted = futures[: len(keep)], futures[len(keep) :]
        for future in as_completed(held, loop=client.loop):
            if future.status in ("error", "cancelled"):
                future.result()
        values = client.gather(wanted)
    except BaseException:
        for future in futures:  # a traceback would keep them, and their tasks, alive
            future.release()
        raise
    sizes = client.nbytes(keep, summary=False) if keep else {}
    return [(future, sizes.get(future.key, 0)) for future in held], values
