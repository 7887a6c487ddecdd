"""A job's times on so many workers: rehearsed on Dask, replayed, or really run."""

import time
from collections import Counter, defaultdict
from typing import Any, NamedTuple
from unittest import mock

import cloudpickle
from distributed import Client

from h2dask._runtime import graph as graphs
from h2dask._runtime.cluster import Plan
from h2dask._runtime.engine import Engine
from h2dask._runtime.field import Piece
from h2dask._runtime.graph import Graph
from h2dask_devtools.rehearsal.acting import Ledger, acting
from h2dask_devtools.rehearsal.costs import Costs, Network
from h2dask_devtools.rehearsal.light import light_cluster
from h2dask_devtools.rehearsal.model import Job, Model, planned
from h2dask_devtools.rehearsal.replay import act_out, replay


class Times(NamedTuple):
    """Seconds by part of the job. The build's include the client's tree, lists and colors."""

    seconds: dict[str, float]
    work: dict[str, float]  # in steps
    client: dict[str, float]  # outside any graph, and moving bytes to and from the client
    tasks: int  # of the build and the factorization
    before: float  # the part of the build that comes before its graph, and is never really run
    cpu: float  # of the workers, in the build and the factorization
    load: float = 0.0  # the share of a core that the light workers took together

    @property
    def total(self) -> float:
        return self.seconds["build"] + self.seconds["factor"]

    @property
    def total_work(self) -> float:
        return self.work["build"] + self.work["factor"]


def _workers_cpu(engine: Engine) -> float:
    return sum(engine.client.run(time.process_time).values()) if engine.client else 0.0


def _walk(
    job: Job, engine: Engine, ledger: Ledger, costs: Costs, per_byte: float, execute: Any
) -> Times:
    """`execute` stands in for running a plan, and also returns the seconds to count for it."""
    clock = time.thread_time if engine.client is None else time.perf_counter
    seconds, work, client, tasks, graph = {}, {}, {}, Counter[str](), defaultdict[str, float](float)

    steps = job.steps(engine)
    before, cpu = job.before(engine, costs, per_byte), {"start": _workers_cpu(engine)}

    def noted(*arguments: Any) -> Any:
        start = clock()
        result, counted = execute(*arguments)
        graph["passed"] += clock() - start
        graph["counted"] += counted
        graph["tasks"] += len(arguments[1].tasks)
        return result

    with mock.patch.object(graphs, "execute", noted):
        start = clock()
        for kind in steps:
            own = clock() - start - graph["passed"] - ledger.acting
            client[kind] = own + ledger.client_bytes * per_byte + before * (kind == "build")
            seconds[kind], work[kind] = client[kind] + graph["counted"], ledger.work
            tasks[kind] = int(graph["tasks"])
            cpu[kind] = _workers_cpu(engine)
            graph.clear()
            ledger.clear()
            start = clock()
    count = tasks["build"] + tasks["factor"]
    return Times(seconds, work, client, count, before, cpu["factor"] - cpu["start"])


def _timed(execute: Any) -> Any:
    def timed(*arguments: Any) -> tuple[Any, float]:
        start = time.perf_counter()
        return execute(*arguments), time.perf_counter() - start

    return timed


def really(job: Job, client: Client, costs: Costs) -> Times:
    return _walk(job, Engine.choose(client), Ledger(), costs, 0, _timed(graphs.execute))


def rehearsed(job: Job, model: Model, workers: int, costs: Costs, network: Network) -> Times:
    per_byte = max(network.seconds_per_byte, costs.byte)
    with (
        light_cluster(workers, per_byte, 2 * network.latency) as (client, process),
        acting(job, model, costs) as ledger,
    ):
        upload = max(costs.upload, network.seconds_per_byte)
        process.cpu_percent()
        times = _walk(job, Engine.choose(client), ledger, costs, upload, _timed(graphs.execute))
        idle = sum(times.client.values()) - times.before
        passed = sum(times.seconds.values()) - times.before
        return times._replace(load=process.cpu_percent() / 100 * passed / (passed - idle))


def replayed(
    job: Job, model: Model, workers: int, costs: Costs, network: Network, threads: int = 1
) -> Times:
    assignments: dict[Any, str | None] = {}
    reference = Graph._reference

    def where_it_lies(graph: Graph, piece: Piece, worker: str | None) -> Any:
        """A finished piece stays on its worker, as it does behind a future."""
        if piece.value is None:
            return reference(graph, piece, worker)
        graph._inputs[piece.key], assignments[piece.key] = piece.value, piece.worker
        return piece.key

    wired: list[tuple[float, int]] = []  # when the client had how many tasks ready

    def ahead(plan: Plan, _: Any) -> None:
        wired.append((time.thread_time() - ledger.acting, len(plan.tasks)))

    def simulated(_: Engine, plan: Plan, submission: Any) -> tuple[Any, float]:
        """The seconds from now on. The workers may have started before."""
        ahead(plan, submission)
        start = time.thread_time()
        cloudpickle.dumps(list(plan.tasks.values()))  # as the client must
        each, first = (time.thread_time() - start) / max(len(plan.tasks), 1), wired[0][0]
        sent = [(at - first + each * count, count) for at, count in wired]
        parts, values = act_out(plan, assignments)
        held = [(values[key], values[key].nbytes) for key in plan.keep]
        seconds = replay(parts, costs, network, threads, sent) - (wired[-1][0] - first)
        wired.clear()
        return (held, [values[key] for key in plan.fetch]), seconds

    with (
        acting(job, model, costs) as ledger,
        mock.patch.object(Graph, "_reference", where_it_lies),
        mock.patch.object(graphs, "submit_ahead", ahead),
    ):
        upload = max(costs.upload, network.seconds_per_byte)
        times = _walk(job, planned(workers, threads), ledger, costs, upload, simulated)
    return times._replace(cpu=costs.slowdown * times.total_work + costs.worker * times.tasks)
