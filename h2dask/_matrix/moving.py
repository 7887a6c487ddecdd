"""A matrix's or a factor's blocks, from one device to another. Each piece keeps to its worker."""

from dataclasses import replace
from typing import Any, TypeVar

from h2dask._batch.blocks import Blocks, Bundle
from h2dask._batch.workspace import Workspace
from h2dask._matrix.memory import Budget, free_memory, freeing_on_failure
from h2dask._runtime.devices import CPU
from h2dask._runtime.engine import Engine
from h2dask._runtime.field import Field
from h2dask._runtime.graph import Graph

Data = TypeVar("Data", bound=Any)  # an `H2Data` or a `FactorData`


def _move(workspace: Workspace, bundle: Bundle) -> Bundle:
    def there(name: str, batch: Blocks) -> Blocks:
        is_for_host = batch.data.dtype.kind == "i" or name == "strengths"
        return batch.on(None if is_for_host else workspace.device)

    return Bundle(**{name: [there(name, x) for x in part] for name, part in bundle.parts.items()})


@freeing_on_failure
def moved(data: Data, engine: Engine) -> Data:
    """The same data on the engine's device."""
    if data.device == engine.device:
        return data
    Budget(f"the copy on {engine.device}", free_memory(engine)).check(data.nbytes, 1.0)
    graph, pending = Graph("move", engine), {}
    for field in data.blocks:
        stage = graph.fresh("move", len(field.owner).bit_length() - 1)
        own = zip(field.shards(), field.pieces, strict=True)
        pieces = (graph.add(stage, shard, _move, graph.whole(old)) for shard, old in own)
        pending[field] = Field(field.owner, tuple(pieces))
    outcome = graph.run(pending.values())
    data = data.with_fields(lambda old: outcome.kept(pending[old]) if old in pending else old)
    return replace(data, device=engine.device)


def in_this_process(data: Data) -> Data:
    """Blocks from a cluster arrive in the host's memory, and this process may have no GPU."""
    is_away = any(field.futures for field in data.fields)
    data = data.with_fields(Field.to_local)
    return replace(data, device=CPU) if is_away else data
