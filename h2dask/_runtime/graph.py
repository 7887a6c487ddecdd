"""Wiring tasks into a graph. Halos are cut here, wherever a read crosses workers."""

import math
import uuid
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cache
from itertools import count, islice, pairwise
from typing import Any, Self

import numpy as np
from dask.task_spec import Task, TaskRef
from dask.typing import Key
from distributed import Future

from h2dask._batch.blocks import Array, Blocks, Bundle
from h2dask._batch.workspace import Workspace
from h2dask._policy.tuning import tuning
from h2dask._profile.records import ALL_SHARDS, NO_COLOR, LevelFacts, Run, Stage, TaskId
from h2dask._runtime.arguments import Argument, Call, Picked, Whole, after, chained, listed
from h2dask._runtime.cluster.fusion import Fusion, Lane, Steps
from h2dask._runtime.cluster.halos import Need, Unpacked, Want, cut, share, shipments
from h2dask._runtime.cluster.submission import Plan
from h2dask._runtime.engine import Engine
from h2dask._runtime.field import Field, Outcome, Piece, Shard
from h2dask._runtime.launch import Launch, execute, submit_ahead
from h2dask._runtime.task import perform

_FUSED = ("solve", "matvec")  # the kinds whose steps are on vectors
_RESTING = ("build", "factor", "load")  # the kinds whose results are held for long
_LIGHT_ROWS, _LIGHT_WIDE_ROWS = 256, 16  # clusters whose vectors travel faster than they are cut
_LIGHT_BYTES = 1 << 16  # where their size is known
_AWAITED, _HALO = 1, 2  # priorities: a halo must not wait for its worker's next long task


def bundled(_: Workspace, names: Sequence[str], *parts: Sequence[Blocks]) -> Bundle:
    """A task that regroups batches without copying them, so that their siblings can be freed."""
    return Bundle(**dict(zip(names, parts, strict=True)))


class Graph:
    """A Dask graph under construction. A task is a pure `function(workspace, *args)`."""

    def __init__(self, kind: str, engine: Engine) -> None:
        self.kind, self.engine = kind, engine.renewed()
        self.wide = False  # whether its vectors have so many columns that they are worth cutting
        self._token = uuid.uuid4().hex  # a live key reused would return the old result
        self._tasks: dict[Key, Task] = {}
        self._task_ref = cache(TaskRef)  # one for each key, which is then pickled once
        self._ids: dict[Key, TaskId] = {}
        self._inputs: dict[Key, Any] = {}
        self._given: dict[Key, Key] = {}
        self._constants: dict[int, tuple[Whole, Any]] = {}  # by the value's id
        self._repeats = Counter[str]()
        self._assignments: dict[Key, str | None] = {}
        self._places: dict[Key, float] = {}  # in the tree's order, for a worker that joins
        self._needs: dict[tuple[Key, str | None], Need] = {}
        self._is_fused = engine.remote and kind in _FUSED
        self._lanes: dict[Key, Lane] = {}
        self._priorities: dict[Key, int] = {}
        self._predecessors: dict[Key, Key] = {}  # that only set the order, so no profile shows them
        self._weights: dict[Key, float] = {}
        self._input_bytes: dict[Key, int] = {}
        self._parts: dict[Key, set[str] | None] = {}  # that are read of each result; None for all
        self._rows: dict[Key, int] = {}  # of each result that is read
        self._counts: dict[Field, list[int]] = {}
        self._run: Run | None = None  # as planned
        self._launch: Launch | None = None
        self._is_entered, self._submitted = False, 0  # tasks
        self._need_numbers, self._halo_numbers = count(), count()

    def __enter__(self) -> Self:
        """In this block `submit` may start tasks, and an error stops them."""
        self._is_entered = True
        return self

    def __exit__(self, *error: Any) -> None:
        launch, self._launch, self._is_entered = self._launch, None, False
        if launch is not None:
            launch.__exit__(*error)

    def fresh(self, name: str, level: int) -> Stage:
        """A stage for a step that a graph may take several times. Their colors tell them apart."""
        self._repeats[name] += 1
        return Stage(name, level, NO_COLOR + self._repeats[name] - 1)

    def piece(self, stage: Stage, shard: Shard) -> Piece:
        """The piece that `add` will return, for stages that read their own field."""
        return Piece((stage.group(self._token), shard.number), shard.worker)

    def add(
        self, stage: Stage, shard: Shard, function: Callable[..., Any], /, *args: Any, **named: Any
    ) -> Piece:
        """Add one task. Arguments are small values, or come from `read`, `whole` and `constant`."""
        key = self.piece(stage, shard).key
        assert key not in self._tasks, key
        identity = self._token, stage, shard.number, self.engine.recording or self.engine.device
        call = Call(perform, *identity, function, *args, **named)
        self._tasks[key] = call.as_task(key, self._task_ref)
        self._ids[key], self._assignments[key] = (stage, shard.number), shard.worker
        if self.engine.remote:
            # Shards that cover the same points at different levels share a thread.
            threads = self.engine.threads * (self.engine.threads > len(self.engine.workers))
            self._lanes[key] = Lane(shard.worker, shard.start * threads >> stage.level)
            self._weights[key] = shard.weight
            if shard.start < shard.stop:
                self._places[key] = shard.start / (1 << stage.level)
        return Piece(key, shard.worker)

    def keep_order(self, pieces: Iterable[Piece]) -> None:
        """A lone thread takes these tasks in this order, where Dask would leave ties to chance."""
        if not self.engine.remote and self.engine.threads == 1:
            self._predecessors |= {second.key: first.key for first, second in pairwise(pieces)}

    def given(self, value: Any, worker: str | None = None) -> Piece:
        """Bulk data from this process, as a piece. It is sent once, and keeps its lineage."""
        if self.engine.remote:
            return self.variable(value, worker)
        return Piece((f"given-{self._token}", id(value)), worker, value)

    def variable(self, value: Any, worker: str | None = None) -> Piece:
        """As `given`, for data that `assign` may change before the graph runs again."""
        key = (f"input-{self._token}", len(self._inputs))
        self._inputs[key], self._assignments[key] = value, worker
        return Piece(key, worker)

    def assign(self, variable: Piece, value: Any) -> None:
        self._inputs[variable.key] = value

    def constant(self, value: Any, worker: str | None = None) -> Argument:
        """Bulk data from this process, as an argument for any number of tasks."""
        if not self.engine.remote:
            return value
        if id(value) not in self._constants:
            self._constants[id(value)] = Whole(self.given(value, worker).key), value
        return self._constants[id(value)][0]

    def record(self, kind: Callable[..., Any], /, *args: Argument, **fields: Argument) -> Call:
        """An argument that reaches the task as the named record `kind(*args, **fields)`."""
        return Call(kind, *args, **fields)

    def whole(self, piece: Piece, worker: str | None = None) -> Argument:
        """A piece's whole result, as an argument."""
        if piece.value is not None and not self.engine.remote:
            return piece.value
        return Whole(self._whole_key(piece, worker))

    def _whole_key(self, piece: Piece, worker: str | None = None) -> Key:
        self._parts[piece.key] = None
        return self._reference(piece, worker)

    def _reference(self, piece: Piece, worker: str | None) -> Key:
        """The key by which this graph knows a piece."""
        if isinstance(piece.value, Future):
            self._inputs[piece.key], self._input_bytes[piece.key] = piece.value, piece.nbytes
        elif piece.value is not None:  # its own key may still be alive on a cluster
            if piece.key not in self._given:
                give = self.given if self.engine.remote else self.variable
                self._given[piece.key] = give(piece.value, worker).key
            return self._given[piece.key]
        return piece.key

    def read(
        self,
        field: Field | None,
        part: str,
        shard: Shard,
        rows: Array | None = None,
        *,
        touching: Array | None = None,
        halo: bool = True,
    ) -> Argument:
        """An argument for a task of `shard`: a list of batches that holds at least the blocks
        (i, j) of `part` with i in `rows`, by default the shard's own.

        `touching` narrows that to blocks with i or j among these clusters. Vectors pass
        `halo=False`, since they cost less to send whole than to cut, unless the graph is `wide`
        or is fused, where cutting needs no task of its own.
        """
        if field is None:
            return []
        owners = field.owner[slice(shard.start, shard.stop) if rows is None else rows]
        numbers = np.bincount(owners).nonzero()[0].tolist()
        if not self.engine.remote:  # what is here already is no business of Dask's
            pieces = [field.pieces[number] for number in numbers]
            at_hand = [batch for p in pieces if p.value is not None for batch in p.value[part]]
            keys = [piece.key for piece in pieces if piece.value is None]
            return Picked(part, keys, at_hand) if keys else at_hand
        rows, keys = shard.clusters if rows is None else rows, []
        for number in numbers:
            piece, cutting = field.pieces[number], halo or self.wide or self._is_fused
            self._note_reading(field, number, part)
            away = piece.worker is not None and piece.worker != shard.worker
            if away and cutting and not (self._is_fused and self._is_light([piece.key])):
                want = Want(rows[owners == number], touching)
                keys.append(self._need(field, number, shard.worker, part, want))
            else:
                keys.append(self._reference(piece, shard.worker))
        return Picked(part, keys, [])

    def read_all(self, fields: Iterable[Field], part: str, shard: Shard, rows: Array) -> Call:
        """As `read`, from several fields into one list."""
        return Call(chained, *(self.read(field, part, shard, rows) for field in fields))

    def _note_reading(self, field: Field, number: int, part: str) -> None:
        piece = field.pieces[number]
        if field not in self._counts:
            self._counts[field] = np.bincount(field.owner + 1)[1:].tolist()
        if piece.value is None:
            self._rows[piece.key] = self._counts[field][number]
            if (parts := self._parts.setdefault(piece.key, set())) is not None:
                parts.add(part)

    def _is_light(self, keys: Collection[Key]) -> bool:
        most = _LIGHT_WIDE_ROWS if self.wide else _LIGHT_ROWS
        rows = {key: self._rows.get(key, most + 1) for key in keys}
        nbytes = sum(self._weights.get(key, 0) * count for key, count in rows.items())
        return sum(rows.values()) <= most and nbytes <= _LIGHT_BYTES

    def _need(self, field: Field, number: int, worker: str | None, part: str, want: Want) -> Key:
        piece = field.pieces[number]
        if (piece.key, worker) not in self._needs:
            level = len(field.owner).bit_length() - 1
            rows, name = self._counts[field][number], ("need", next(self._need_numbers))
            self._needs[piece.key, worker] = Need(piece, rows, worker, level, name)
        need = self._needs[piece.key, worker]
        need.wants.setdefault(part, []).append(want)
        return need.stand_in

    def _meet_needs(self, kept: Collection[Key]) -> None:
        """Send each piece whole, or cut it. A piece that is kept stays on its own worker."""
        unmet = {need.stand_in: need for need in self._needs.values()}
        wants = {need: need.united() for need in unmet.values()}
        ways: dict[Key, Any] = {}
        to_cut, readers, self._needs = [], self._unsubmitted() if unmet else {}, {}
        for position, (key, task) in enumerate(readers.items()):
            for need in map(unmet.pop, sorted(k for k in task.dependencies if k in unmet)):
                source, stage = need.source.key, self._ids[key][0]
                if stage.color != NO_COLOR:
                    self._priorities[source] = _AWAITED
                wanted, spare = self._bytes(need, wants[need])
                if source not in kept and not self.engine.is_worth_cutting(wanted, spare):
                    ways[need.stand_in] = source
                else:
                    need.is_small = self.engine.is_worth_sharing(wanted)
                    to_cut.append((need, position, stage))
        positions = {key: position for position, key in enumerate(readers)}
        loads = [[each[0]] for each in to_cut] if self._is_fused else shipments(to_cut, positions)
        for load in loads:
            first = load[0]
            key = self.add(
                Stage("halo", first.level),
                Shard(next(self._halo_numbers), 0, 0, first.source.worker),
                cut,
                bundles=Call(listed, *(Whole(self._reference(n.source, None)) for n in load)),
                wants=[wants[need] for need in load],
            ).key
            self._priorities[key] = _HALO
            if first.source.key in self._places:
                self._places[key] = self._places[first.source.key]
            self._lanes[key] = self._lanes.get(first.source.key, self._lanes[key])
            self._rows[key] = max(len(want.rows) for want in wants[first].values())
            for place, need in enumerate(load):
                ways[need.stand_in] = Task(need.stand_in, Unpacked, TaskRef(key), place)
        for key, task in readers.items():
            if own := {need: ways[need] for need in task.dependencies if need in ways}:
                self._tasks[key] = task.substitute(own)

    def _bytes(self, need: Need, wants: Mapping[str, Want]) -> tuple[float, float]:
        """About those of a piece that are wanted, and the rest. What is unknown is infinite."""
        key, part = need.source.key, share(wants, need.rows)
        if nbytes := self._weights.get(key, 0) * need.rows:
            return nbytes * part, nbytes * (1 - part)
        return part and (part * need.source.nbytes or math.inf), math.inf

    def _unsubmitted(self) -> dict[Key, Task]:
        return dict(islice(self._tasks.items(), self._submitted, None))

    def submit(self, *later: Field) -> None:
        """Let a cluster start on the tasks so far, if they are many, while more are wired. Those
        may read only their `later` fields, and results that nothing has read yet.

        By the projection, 64 workers factor four million points in 2D 1.15 times as fast for it.
        """
        is_many = len(self._tasks) - self._submitted >= tuning().submitted_tasks
        if self._is_entered and self.engine.remote and is_many:
            self._meet_needs(())
            keys = [p.key for field in later for p in field.pieces if p.key in self._tasks]
            submit_ahead(self._plan(keys, []), self._launched({}, []).submission)
            self._submitted = len(self._tasks)

    def run(
        self,
        keep: Iterable[Field] = (),
        fetch: Iterable[Piece] = (),
        levels: Mapping[int, LevelFacts] | None = None,
    ) -> Outcome:
        """Compute. Fields to `keep` stay where they were made; pieces to `fetch` come here.
        A local graph may run again, one run at a time."""
        keep, fetch = list(keep), list(fetch)
        kept = [piece for field in keep for piece in field.pieces]
        self._meet_needs({piece.key for piece in kept})
        keys = [[self._whole_key(piece) for piece in pieces] for pieces in (kept, fetch)]
        with self:
            run = (launch := self._launched(levels or {}, keys[0])).run
            held, values = self._compute(launch, *keys)
        pieces = {
            p.key: replace(p, value=v, nbytes=n) for p, (v, n) in zip(kept, held, strict=True)
        }
        outcome = Outcome(run, pieces, {p.key: v for p, v in zip(fetch, values, strict=True)})
        if self.kind in _RESTING:
            fields = [outcome.kept(field) for field in keep]
            self.engine.renewed(fields).settle(fields)  # workers may have come and gone
        return outcome

    def _launched(self, levels: Mapping[int, LevelFacts], keep: list[Key]) -> Launch:
        """The launch, whose record has the plan of all tasks so far."""
        if self._run is None or self._launch is not None:
            ids, tasks = self._ids, self._unsubmitted()
            planned = dict(Counter(ids[key][0] for key in tasks))
            run = self._run = Run(self._token, self.kind, 0.0, self.engine.threads, planned)
            run.device = self.engine.device
            run.assignments = {ids[key]: self._assignments[key] for key in tasks}
            run.needs = {
                ids[key]: tuple([ids[other] for other in task.dependencies if other in ids])
                for key, task in tasks.items()
            }
        kept = {self._ids[key][0]: ALL_SHARDS for key in keep if key in self._ids}
        run = replace(self._run, levels=dict(levels), records={}, kept=kept, losses=[], again=[])
        if self._launch is None:
            self._launch = Launch(run, self.engine)
        else:
            self._launch.extend(run)
        return self._launch

    def _plan(self, keep: list[Key], fetch: list[Key]) -> Plan:
        where = self._assignments, self._priorities
        ordered = {key: after(first, self._tasks[key]) for key, first in self._predecessors.items()}
        return Plan(self._tasks | ordered, self._inputs, *where, keep, fetch, self._places)

    def _compute(
        self, launch: Launch, keep: list[Key], fetch: list[Key]
    ) -> tuple[list[tuple[Any, int]], list[Any]]:
        if not self._is_fused:
            return execute(self.engine, self._plan(keep, fetch), launch.submission)
        steps = Steps(self._tasks, self._lanes, self._parts, self._input_bytes, self._is_light)
        fused = Fusion(steps, keep, fetch, self.engine.room)
        holders = list(dict.fromkeys(fused.holders.values()))
        assignments = self._assignments | fused.assignments
        priorities = dict.fromkeys(fused.outboxes, _HALO)
        plan = Plan(fused.tasks, self._inputs, assignments, priorities, keep, holders)
        held, values = execute(self.engine, plan, launch.submission)
        results = {key: value for each in values for key, value in each.items()}
        return held, [results[key] for key in fetch]
