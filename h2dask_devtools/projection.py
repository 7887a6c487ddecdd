"""Project the default build, the factorization and a solve onto large clusters.

    h2dask bench projection [--problem covariance-3d] [--plot scaling.png] [--check]

Each step's seconds and bytes are fitted at small sizes, and two real workers give Dask's costs. The
graphs that a cluster would get are then replayed in a simulation of Dask. It is checked at a size
to which nothing was fitted: against real workers, and against a rehearsal on a real scheduler,
whose light workers sleep through each step and transfer.
"""

import argparse
import time
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from distributed import Client

from h2dask._runtime.engine import Engine
from h2dask_devtools.cluster import warm_up
from h2dask_devtools.rehearsal.costs import Costs, Network, calibrate
from h2dask_devtools.rehearsal.light import LOOPBACK
from h2dask_devtools.rehearsal.model import Job, Model
from h2dask_devtools.rehearsal.perform import Times, really, rehearsed, replayed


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
HEADER = (
    "       n  workers  how        build  factor  client  speed-up  efficiency   solve  speed-up"
    "  largest share"
)


def speed_up(job: Job, times: Times) -> float:
    """Over one thread that does nothing but the tree, the lists and the steps."""
    return (job.serial + times.total_work) / times.total


def row(job: Job, workers: int, threads: int, how: str, times: Times) -> str:
    seconds, client = times.seconds, times.client["build"] + times.client["factor"]
    text = f"{job.n:8}{workers:4} x {threads:<2}  {how:9}"
    text += f"{seconds['build']:7.1f}{seconds['factor']:8.1f}{client:8.1f}"
    if how == "real":
        return f"{text}{seconds['solve']:30.2f}"
    gain, load = speed_up(job, times), f"  (workers at {times.load:.0%} of a core)"
    text += f"{gain:10.1f}{gain / workers / threads:12.0%}{seconds['solve']:8.2f}"
    text += f"{times.work['solve'] / seconds['solve']:10.1f}{job.share:15.2f}"
    return text + (load if times.load else "")


def measure(fitted: Job, job: Job, model: Model) -> tuple[Costs, Times]:
    """Dask's costs, with the workers' slowdown at a fitted size, and the real times of `job`."""
    with Client(n_workers=2, threads_per_worker=1, memory_limit=0, **LOOPBACK) as client:
        really(Job(job.name, 4096), client, Costs(*[0] * 8))
        client.run(warm_up, job.name)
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


def check(job: Job, model: Model, costs: Costs, real: Times) -> None:
    """On this machine's loopback."""
    acted, simulated = (f(job, model, 2, costs, Network(0, 0)) for f in (rehearsed, replayed))
    print(HEADER)
    for how, times in ("real", real), ("rehearsed", acted), ("replayed", simulated):
        print(row(job, 2, 1, how, times))
    seconds = [times.total - times.before for times in (real, acted, simulated)]
    print(
        f"Over the replay's graphs, real workers take {seconds[0] / seconds[2]:.2f} times the "
        f"seconds and {real.cpu / simulated.cpu:.2f} times the CPU, and the rehearsal "
        f"{seconds[1] / seconds[2]:.2f} times the seconds.",
        flush=True,
    )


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


def project(name: str, model: Model, costs: Costs, network: Network, plot: Path | None) -> None:
    print("", HEADER, sep="\n")
    gains: dict[int, dict[int, float]] = {}
    for power in STUDIES[name].projected:
        job = Job(name, 1 << power)
        for workers, threads in CLUSTERS:
            times = replayed(job, model, workers, costs, network, threads)
            print(row(job, workers, threads, "replayed", times), flush=True)
            if threads == 1:
                gains.setdefault(job.n, {})[workers] = speed_up(job, times)
    if plot:
        draw(f"{name}, projected", gains, plot)


def main(argv: list[str]) -> None:
    parser = argparse.ArgumentParser("h2dask bench projection", description=__doc__.splitlines()[0])
    parser.add_argument("--problem", choices=list(STUDIES), default="covariance-2d")
    parser.add_argument("--gigabits", type=float, default=10, help="per second, of each worker")
    parser.add_argument("--latency", type=float, default=1e-4, help="in seconds")
    parser.add_argument("--plot", type=Path, help="draw the speed-ups here")
    parser.add_argument("--check", action="store_true", help="stop after the model's check")
    o = parser.parse_args(argv)
    study, network = STUDIES[o.problem], Network(8e-9 / o.gigabits, o.latency)

    warm_up(o.problem)
    fitted, job = [Job(o.problem, 1 << p) for p in study.fitted], Job(o.problem, 1 << study.check)
    model = Model(fitted)
    costs, real = measure(fitted[-1], job, model)
    print(f"{o.problem} at {o.gigabits:g} Gbit/s and {o.latency * 1e3:g} ms. Dask's costs, in s:")
    print(", ".join(f"{name} {value:.2g}" for name, value in costs._asdict().items()))
    print("Seconds. The client's include the tree, and are part of the build's and the factor's.")
    check(job, model, costs, real)
    if not o.check:
        project(o.problem, model, costs, network, o.plot)
