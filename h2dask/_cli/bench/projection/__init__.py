"""Project the default build, the factorization and a solve onto large clusters.

Each step's seconds and bytes are fitted at small sizes, and two real workers give Dask's costs. The
graphs that a cluster would get are then replayed in a simulation of Dask. That is checked against
real workers, at a size to which nothing was fitted.
"""

import argparse
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import cloudpickle
from distributed import Client

from h2dask._cli.bench.harness import LOOPBACK, add_options, print_table, timed
from h2dask._cli.bench.projection.acting import Ledger, act_out, acting
from h2dask._cli.bench.projection.model import Job, Model, planned
from h2dask._cli.bench.projection.replay import Costs, Network, calibrate, replay
from h2dask._runtime import graph as graphs
from h2dask._runtime.cluster.submission import Plan
from h2dask._runtime.engine import Engine
from h2dask._runtime.field import Piece
from h2dask._runtime.graph import Graph
from h2dask._runtime.launch import execute


class Study(NamedTuple):
    """Sizes, as powers of 2."""

    fitted: list[int]  # whose trees have the same shape of leaf as the projected ones
    check: int  # to which nothing is fitted, and which two workers really run
    projected: list[int]


STUDIES = {
    "covariance-2d": Study([14, 18], 20, [20, 22, 24]),
    "covariance-3d": Study([12, 15], 16, [16, 18, 20]),
}
_ROUNDS = 2
CLUSTERS = [(4, 1), (16, 1), (64, 1), (16, 16)]  # workers, and the threads of each


class Times(NamedTuple):
    """Seconds by part of the job. The build's include the client's tree, lists and colors."""

    seconds: dict[str, float]
    work: dict[str, float]  # in steps
    client: dict[str, float]  # outside any graph, and moving bytes to and from the client
    tasks: int  # of the build and the factorization
    before: float  # the part of the build that comes before its graph, and is never really run
    cpu: float  # of the workers, in the build and the factorization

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


def really(job: Job, client: Client, costs: Costs) -> Times:
    def run(*arguments: Any) -> tuple[Any, float]:
        return timed(lambda: execute(*arguments))

    return _walk(job, Engine.choose(client), Ledger(), costs, 0, run)


def measure(fitted: Job, job: Job, model: Model) -> tuple[Costs, Times]:
    """Dask's costs, with the workers' slowdown at a fitted size, and the real times of `job`."""
    with Client(n_workers=2, threads_per_worker=1, memory_limit=0, **LOOPBACK) as client:
        really(fitted, client, Costs(*[0] * 8))  # to load the compiled code
        costs = calibrate(client)
        steps = replayed(fitted, model, 2, costs, Network()).total_work
        alone, workers = 0.0, 0.0
        for _ in range(_ROUNDS):  # in turn, so that a drifting machine slows both
            start = time.thread_time()
            list(islice(fitted.steps(Engine.choose("synchronous")), 2))
            alone += time.thread_time() - start
            real = really(fitted, client, costs)
            workers += real.cpu - costs.worker * real.tasks
        costs = costs._replace(pace=alone / _ROUNDS / steps, slowdown=workers / alone)
        return costs, really(job, client, costs)


def draw(title: str, gains: dict[int, dict[int, float]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(5, 3.6), layout="constrained")
    axes, most = figure.subplots(), max(max(each) for each in gains.values())
    axes.plot([1, most], [1, most], ":", color="gray", label="ideal")
    for n, by_workers in gains.items():
        axes.plot([1, *by_workers], [1, *by_workers.values()], "o-", label=f"n = {n:,}")
    ticks = [1 << power for power in range(most.bit_length())]
    for scale, label in ((axes.set_xscale, axes.set_xticks), (axes.set_yscale, axes.set_yticks)):
        scale("log", base=2)
        label(ticks, map(str, ticks))
    axes.set(xlabel="one-thread workers", ylabel="speed-up of build and factor", title=title)
    axes.legend(fontsize="small")
    figure.savefig(path, dpi=80)


def _run(o: argparse.Namespace) -> None:
    def rows(job: Job) -> Iterator[list[str]]:
        for workers, threads in CLUSTERS:
            times = replayed(job, model, workers, costs, network, threads)
            gain, solving = (job.serial + times.total_work) / times.total, times.seconds["solve"]
            if threads == 1:
                gains.setdefault(job.n, {})[workers] = gain
            figures = times.total, gain, solving, times.work["solve"] / solving
            yield [f"{job.n:,}", f"{workers} x {threads}", *map("{:.1f}".format, figures)]

    study, network = STUDIES[o.problem], Network(8e-9 / o.gigabits, o.latency)
    fitted, job = [Job(o.problem, 1 << p) for p in study.fitted], Job(o.problem, 1 << study.check)
    model, gains = Model(fitted), dict[int, dict[int, float]]()
    costs, real = measure(fitted[-1], job, model)
    print(
        "Dask's costs, in s:", ", ".join(f"{name} {x:.2g}" for name, x in costs._asdict().items())
    )
    simulated = replayed(job, model, 2, costs, Network(0, 0))
    print(
        f"At n = {job.n:,}, two real workers take {real.total / simulated.total:.2f} times the "
        f"replay's seconds, and {real.cpu / simulated.cpu:.2f} times its CPU.\n"
    )
    if not o.check:
        header = "n", "Workers x threads", "Build and factor, s", "Speed-up", "Solve, s", "Speed-up"
        print_table(header, (row for p in study.projected for row in rows(Job(o.problem, 1 << p))))
    if o.plot and gains:
        draw(f"{o.problem}, projected", gains, o.plot)


def tables(parser: argparse.ArgumentParser) -> Callable[[argparse.Namespace], None]:
    parser.add_argument("--problem", choices=list(STUDIES), default="covariance-2d")
    parser.add_argument("--gigabits", type=float, default=10, help="per second, of each worker")
    parser.add_argument("--latency", type=float, default=1e-4, help="in seconds")
    parser.add_argument("--check", action="store_true", help="stop after the model's check")
    add_options(parser, plot=None)
    return _run
