"""Project the default build, the factorization and a solve onto many one-thread workers.

    h2dask bench projection [--problem covariance-3d] [--plot scaling.png]

Each step's seconds and bytes are fitted at small sizes. The graphs that a cluster would get are
then rehearsed on a real scheduler, whose light workers sleep through each step and transfer. Where
these workers would swamp this machine, the same graphs are replayed in a simulation of Dask.
"""

import argparse
from pathlib import Path
from typing import NamedTuple
from unittest import mock

from distributed import Client

from h2dask._bench.rehearsal.costs import Costs, Network, calibrate
from h2dask._bench.rehearsal.light import LOOPBACK
from h2dask._bench.rehearsal.model import Job, Model, planned
from h2dask._bench.rehearsal.perform import Times, really, rehearsed, replayed
from h2dask._factor import divided_stages


class Study(NamedTuple):
    """Sizes, as powers of 2, and numbers of workers."""

    fitted: list[int]  # whose trees have the same shape of leaf as the projected ones
    check: int  # to which nothing is fitted, and which two workers really run
    rehearsed: dict[int, int]  # and replayed too, to compare
    replayed: dict[int, list[int]]


STUDIES = {
    "covariance-2d": Study([14, 18], 20, {20: 8, 22: 16}, {20: [4, 16], 22: [4, 64], 24: [64]}),
    "covariance-3d": Study([12, 15], 16, {18: 16}, {16: [4, 16], 18: [4, 64], 20: [64]}),
}
HEADER = (
    "       n workers  how        build  factor  client  speed-up  efficiency   solve  speed-up"
    "  largest share"
)


def speed_up(job: Job, times: Times) -> float:
    """Over one thread that does nothing but the tree and the steps."""
    return (job.serial + times.work["build"] + times.work["factor"]) / times.total


def row(job: Job, workers: int, how: str, times: Times) -> str:
    seconds, client = times.seconds, times.client["build"] + times.client["factor"]
    text = (
        f"{job.n:8}{workers:8}  {how:9}{seconds['build']:7.1f}{seconds['factor']:8.1f}{client:8.1f}"
    )
    if how == "real":
        return f"{text}{seconds['solve']:30.2f}"
    gain, load = speed_up(job, times), f"  (workers at {times.load:.0%} of a core)"
    text += f"{gain:10.1f}{gain / workers:12.0%}{seconds['solve']:8.2f}"
    text += f"{times.work['solve'] / seconds['solve']:10.1f}{job.share:15.2f}"
    return text + (load if times.load else "")


def warm_up(name: str) -> None:
    """Load the compiled code."""
    with mock.patch.object(divided_stages, "pays_to_divide", lambda _, plan: plan.count <= 8):
        list(Job(name, 4096).steps(planned(1)))


def measure(job: Job) -> tuple[Costs, Times]:
    with Client(n_workers=2, threads_per_worker=1, memory_limit=0, **LOOPBACK) as client:
        really(Job(job.name, 4096), client)
        client.run(warm_up, job.name)
        return calibrate(client), really(job, client)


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


def main(argv: list[str]) -> None:
    parser = argparse.ArgumentParser("h2dask bench projection", description=__doc__.splitlines()[0])
    parser.add_argument("--problem", choices=list(STUDIES), default="covariance-2d")
    parser.add_argument("--gigabits", type=float, default=10, help="per second, of each worker")
    parser.add_argument("--latency", type=float, default=1e-4, help="in seconds")
    parser.add_argument("--plot", type=Path, help="draw the speed-ups here")
    o = parser.parse_args(argv)
    study, network = STUDIES[o.problem], Network(8e-9 / o.gigabits, o.latency)

    warm_up(o.problem)
    model = Model([Job(o.problem, 1 << power) for power in study.fitted])
    job = Job(o.problem, 1 << study.check)
    costs, real = measure(job)
    print(f"{o.problem} at {o.gigabits:g} Gbit/s and {o.latency * 1e3:g} ms. Dask's costs, in s:")
    print(", ".join(f"{name} {value:.2g}" for name, value in costs._asdict().items()))
    print("Seconds; the client's are part of the build's and the factorization's.")
    print(HEADER, row(job, 2, "real", real), sep="\n")
    for perform in (rehearsed, replayed):
        print(row(job, 2, perform.__name__, perform(job, model, 2, costs, network)), flush=True)

    print("", HEADER, sep="\n")
    gains: dict[int, dict[int, float]] = {}
    for power in sorted({*study.rehearsed, *study.replayed}):
        job, acted = Job(o.problem, 1 << power), study.rehearsed.get(power)
        for workers in sorted({*study.replayed.get(power, []), *filter(None, [acted])}):
            for perform in (rehearsed, replayed) if workers == acted else (replayed,):
                times = perform(job, model, workers, costs, network)
                print(row(job, workers, perform.__name__, times), flush=True)
            gains.setdefault(job.n, {})[workers] = speed_up(job, times)
    if o.plot:
        draw(f"{o.problem}, projected", gains, o.plot)
