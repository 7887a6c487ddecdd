"""A job's times on so many workers: rehearsed on Dask, replayed, or really run."""

import time
from collections import Counter, defaultdict
from typing import Any, NamedTuple
from unittest import mock

import cloudpickle
from distributed import Client

from h2dask._bench.rehearsal.costs import Costs, Network
from h2dask._bench.rehearsal.light import light_cluster
from h2dask._bench.rehearsal.model import Job, Ledger, Model, acting, planned
from h2dask._bench.rehearsal.replay import act_out, replay
from h2dask._runtime import graph as graphs
from h2dask._runtime.cluster import Plan
from h2dask._runtime.engine import Engine
from h2dask._runtime.field import Piece
from h2dask._runtime.graph import Graph


class Times(NamedTuple):
    """Seconds by part of the job. The build's include the client's tree, lists and colors."""

    seconds: dict[str, float]
    work: dict[str, float]  # in steps
    client: dict[str, float]  # outside any graph, and moving bytes to and from the client
    tasks: int  # of the build and the factorization
    load: float = 0.0  # the share of a core that the light workers took together

    @property
    def total(self) -> float:
        return self.seconds["build"] + self.seconds["factor"]


def _walk(job: Job, engine: Engine, ledger: Ledger, per_byte: float, execute: Any) -> Times:
    """`execute` stands in for running a plan, and also returns the seconds to count for it."""
    seconds, work, client, tasks, graph = {}, {}, {}, Counter[str](), defaultdict[str, float](float)

    def noted(engine: Engine, plan: Plan) -> Any:
        start = time.perf_counter()
        result, counted = execute(engine, plan)
        graph["passed"] += time.perf_counter() - start
        graph["counted"] += counted
        graph["tasks"] += len(plan.tasks)
        return result

    with mock.patch.object(graphs, "execute", noted):
        start = time.perf_counter()
        for kind in job.steps(engine):
            own = time.perf_counter() - start - graph["passed"] - ledger.acting
            client[kind] = own + ledger.client_bytes * per_byte + job.serial * (kind == "build")
            seconds[kind], work[kind] = client[kind] + graph["counted"], ledger.work
            tasks[kind] = int(graph["tasks"])
            graph.clear()
            ledger.clear()
            start = time.perf_counter()
    return Times(seconds, work, client, tasks["build"] + tasks["factor"])


def _timed(execute: Any) -> Any:
    def timed(engine: Engine, plan: Plan) -> tuple[Any, float]:
        start = time.perf_counter()
        return execute(engine, plan), time.perf_counter() - start

    return timed


def really(job: Job, client: Client) -> Times:
    return _walk(job, Engine.choose(client), Ledger(), 0, _timed(graphs.execute))


def rehearsed(job: Job, model: Model, workers: int, costs: Costs, network: Network) -> Times:
    per_byte = max(network.seconds_per_byte, costs.byte)
    with (
        light_cluster(workers, per_byte, 2 * network.latency) as (client, process),
        acting(job, model) as ledger,
    ):
        upload = max(costs.upload, network.seconds_per_byte)
        process.cpu_percent()
        times = _walk(job, Engine.choose(client), ledger, upload, _timed(graphs.execute))
        idle = sum(times.client.values()) - job.serial
        passed = sum(times.seconds.values()) - job.serial
        return times._replace(load=process.cpu_percent() / 100 * passed / (passed - idle))


def replayed(job: Job, model: Model, workers: int, costs: Costs, network: Network) -> Times:
    homes: dict[Any, str | None] = {}
    reference = Graph._reference

    def where_it_lies(graph: Graph, piece: Piece, home: str | None) -> Any:
        """A finished piece stays on its worker, as it does behind a future."""
        if piece.value is None:
            return reference(graph, piece, home)
        graph._inputs[piece.key], homes[piece.key] = piece.value, piece.home
        return piece.key

    def simulated(_: Engine, plan: Plan) -> tuple[Any, float]:
        start = time.perf_counter()
        cloudpickle.dumps(list(plan.tasks.values()))  # as the client must
        pickling = time.perf_counter() - start
        parts, values = act_out(plan, homes)
        held = [(values[key], values[key].nbytes) for key in plan.keep]
        return (held, [values[key] for key in plan.fetch]), pickling + replay(parts, costs, network)

    with acting(job, model) as ledger, mock.patch.object(Graph, "_reference", where_it_lies):
        upload = max(costs.upload, network.seconds_per_byte)
        return _walk(job, planned(workers), ledger, upload, simulated)
