"""Wiring tasks into a graph. Halos are cut here, wherever a read crosses workers."""

import time
import uuid
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from dask.task_spec import DataNode, Task, TaskRef
from dask.typing import Key
from distributed import Future

from h2dask._batch.blocks import Array, Blocks, Bundle
from h2dask._batch.workspace import Workspace
from h2dask._runtime.cluster import compute_on_cluster
from h2dask._runtime.engine import Engine
from h2dask._runtime.field import Field, Piece, Shard
from h2dask._runtime.progress import showing_progress
from h2dask._runtime.recorder import recording
from h2dask._runtime.records import LevelFacts, Run, Stage, TaskId
from h2dask._runtime.task import one_blas_thread, perform


@dataclass
class _Halo:
    """What one worker needs of one piece: for each part, rows and the clusters they touch."""

    source: Piece
    stage: Stage
    number: int
    wants: dict[str, list[tuple[Array, Array | None]]] = field(default_factory=dict)


def _pick(part: str, *bundles: Bundle) -> list[Blocks]:
    return [batch for bundle in bundles for batch in bundle[part]]


def _cut(_: Workspace, bundle: Bundle, wants: Mapping[str, tuple[Array, Array | None]]) -> Bundle:
    def cut(batch: Blocks, rows: Array, touching: Array | None) -> Blocks:
        chosen = np.isin(batch.i, rows)
        if touching is not None:
            chosen &= np.isin(batch.i, touching) | np.isin(batch.j, touching)
        return batch if chosen.all() else batch.select(chosen)

    return Bundle(**{part: [cut(b, *want) for b in bundle[part]] for part, want in wants.items()})


def _union(wants: list[tuple[Array, Array | None]]) -> tuple[Array, Array | None]:
    rows = np.unique(np.concatenate([rows for rows, _ in wants])).astype(np.int32)
    touching = [clusters for _, clusters in wants if clusters is not None]
    if len(touching) < len(wants):
        return rows, None
    return rows, np.unique(np.concatenate(touching)).astype(np.int32)


def bundled(_: Workspace, names: Sequence[str], *parts: Sequence[Blocks]) -> Bundle:
    """A task that regroups batches without copying them, so that their siblings can be freed."""
    return Bundle(**dict(zip(names, parts, strict=True)))


@dataclass(frozen=True)
class Outcome:
    """What a graph left behind."""

    run: Run
    _pieces: Mapping[Key, Piece]
    _values: Mapping[Key, Any]

    def kept(self, field: Field) -> Field:
        """A field that was passed as `keep`, now computed."""
        return Field(field.owner, tuple(self._pieces[piece.key] for piece in field.pieces))

    def value(self, piece: Piece) -> Any:
        """The result of a piece that was passed as `fetch`."""
        return self._values[piece.key]

    def batches(self, pieces: Iterable[Piece], part: str) -> list[Blocks]:
        return _pick(part, *map(self.value, pieces))


class Graph:
    """A Dask graph under construction. A task is a pure `function(workspace, *args)`."""

    def __init__(self, kind: str, engine: Engine) -> None:
        self.kind, self.engine = kind, engine
        self.wide = False  # whether its vectors have so many columns that they are worth cutting
        self._token = uuid.uuid4().hex  # a live key reused would return the old result
        self._tasks: dict[Key, Task] = {}
        self._ids: dict[Key, TaskId] = {}
        self._inputs: dict[Key, Any] = {}
        self._given: dict[Key, TaskRef] = {}
        self._homes: dict[Key, str | None] = {}
        self._halos: dict[tuple[Key, str | None], _Halo] = {}

    def piece(self, stage: Stage, shard: Shard) -> Piece:
        """The piece that `add` will return, for stages that read their own field."""
        return Piece((stage.group(self._token), shard.number), shard.home)

    def add(
        self, stage: Stage, shard: Shard, function: Callable[..., Any], /, *args: Any, **named: Any
    ) -> Piece:
        """Add one task. Arguments are small values, or come from `read`, `whole` and `constant`."""
        key = self.piece(stage, shard).key
        assert key not in self._tasks, key
        identity = self._token, stage, shard.number
        self._tasks[key] = Task(key, perform, *identity, function, *args, **named)
        self._ids[key], self._homes[key] = (stage, shard.number), shard.home
        return Piece(key, shard.home)

    def given(self, value: Any, home: str | None = None) -> Piece:
        """Bulk data from this process, as a piece. It is sent once, and keeps its lineage."""
        key = (f"input-{self._token}", len(self._inputs))
        self._inputs[key], self._homes[key] = value, home
        return Piece(key, home)

    def constant(self, value: Any, home: str | None = None) -> TaskRef:
        """Bulk data from this process, as an argument for any number of tasks."""
        return TaskRef(self.given(value, home).key)

    def record(self, kind: Callable[..., Any], /, **fields: Any) -> Task:
        """An argument that reaches the task as the named record `kind(**fields)`."""
        return Task(None, kind, **fields)

    def whole(self, piece: Piece, home: str | None = None) -> TaskRef:
        """A piece's whole result, as an argument."""
        if isinstance(piece.value, Future):
            self._inputs[piece.key] = piece.value
        elif piece.value is not None:  # its own key may still be alive on a cluster
            if piece.key not in self._given:
                self._given[piece.key] = self.constant(piece.value, home)
            return self._given[piece.key]
        return TaskRef(piece.key)

    def read(
        self,
        field: Field | None,
        part: str,
        shard: Shard,
        rows: Array | None = None,
        *,
        touching: Array | None = None,
        halo: bool = True,
    ) -> Task:
        """An argument for a task of `shard`: a list of batches that holds at least the blocks
        (i, j) of `part` with i in `rows`, by default the shard's own.

        `touching` narrows that to blocks with i or j among these clusters. Vectors pass
        `halo=False`, since they cost less to send whole than to cut, unless the graph is `wide`.
        """
        references = []
        if field is not None:
            rows = shard.clusters if rows is None else rows
            owners = field.owner[rows]
            for number in np.flatnonzero(np.bincount(owners)).tolist():
                piece = field.pieces[number]
                if (halo or self.wide) and piece.home is not None and piece.home != shard.home:
                    want = rows[owners == number], touching
                    references.append(self._halo(piece, shard.home, field, part, want))
                else:
                    references.append(self.whole(piece, shard.home))
        return Task(None, _pick, part, *references)

    def _halo(
        self,
        piece: Piece,
        home: str | None,
        field: Field,
        part: str,
        want: tuple[Array, Array | None],
    ) -> TaskRef:
        if (piece.key, home) not in self._halos:
            stage = Stage("halo", len(field.owner).bit_length() - 1)
            self._halos[piece.key, home] = _Halo(piece, stage, len(self._halos))
        halo = self._halos[piece.key, home]
        halo.wants.setdefault(part, []).append(want)
        return TaskRef((halo.stage.group(self._token), halo.number))

    def run(
        self,
        keep: Iterable[Field] = (),
        fetch: Iterable[Piece] = (),
        levels: Mapping[int, LevelFacts] | None = None,
    ) -> Outcome:
        """Compute. Fields to `keep` stay where they were made; pieces to `fetch` come here."""
        for halo in self._halos.values():
            wants = {part: _union(each) for part, each in halo.wants.items()}
            where = Shard(halo.number, 0, 0, halo.source.home)
            self.add(halo.stage, where, _cut, self.whole(halo.source), wants)
        kept, fetch = [piece for field in keep for piece in field.pieces], list(fetch)
        keys = [[self.whole(piece).key for piece in pieces] for pieces in (kept, fetch)]
        run = self._plan(levels or {})
        run.kept = frozenset(self._ids[key][0] for key in keys[0] if key in self._ids)
        with recording(run, self.engine.client), showing_progress(run, self.engine.client):
            held, values = self._compute(*keys)
        run.homes = {task: self._homes[key] for key, task in self._ids.items()}
        pieces = {
            p.key: replace(p, value=v, nbytes=n) for p, (v, n) in zip(kept, held, strict=True)
        }
        return Outcome(run, pieces, {p.key: v for p, v in zip(fetch, values, strict=True)})

    def _plan(self, levels: Mapping[int, LevelFacts]) -> Run:
        ids = self._ids
        needs = {
            ids[key]: tuple(ids[other] for other in task.dependencies if other in ids)
            for key, task in self._tasks.items()
        }
        planned = dict(Counter(stage for stage, _ in ids.values()))
        threads = self.engine.threads
        return Run(self._token, self.kind, time.time(), threads, planned, dict(levels), needs=needs)

    def _compute(self, keep: list[Key], fetch: list[Key]) -> tuple[list[tuple[Any, int]], list]:
        if self.engine.client is not None:
            halos = {key for key, (stage, _) in self._ids.items() if stage.name == "halo"}
            graph = self._tasks, self._inputs, self._homes, halos
            return compute_on_cluster(self.engine.client, *graph, keep, fetch)
        assert not any(isinstance(value, Future) for value in self._inputs.values())
        inputs = {key: DataNode(key, value) for key, value in self._inputs.items()}
        with one_blas_thread:
            try:
                held, values = self.engine.get({**inputs, **self._tasks}, [keep, fetch])
            except BaseException:
                one_blas_thread.wait_for_others()
                raise
        return [(bundle, bundle.nbytes) for bundle in held], list(values)
