"""Whole jobs on a GPU, beside its ceilings, the same machine's CPU, and other methods on the card.

Jobs go from NumPy to NumPy with no options, on random points with the paper's covariances. Each is
run once to warm up, and the faster of the next runs counts.
"""

import argparse
import statistics
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import dask
import numpy as np
from dask.system import CPU_COUNT

from h2dask import gallery
from h2dask._bench import gpu_peers
from h2dask._bench.running import apart, relative, sampled_residual, timed
from h2dask._build.api import from_kernel
from h2dask._factor.api import factorize
from h2dask._factor.factorization import parts_of
from h2dask._jobs.solve import solve
from h2dask._profile.summary import HOST_PHASES, total
from h2dask._runtime.devices import CPU, device_name, is_card, open_device

_RTOL, _CHECKED_ROWS = 1e-4, 64


class Job(NamedTuple):
    solves: bool  # or else builds and factors
    dimension: int
    power: int  # of two, for n

    def __str__(self) -> str:
        call = f"`solve(rtol={_RTOL:.0e})`" if self.solves else "`from_kernel`, `factorize`"
        return f"{call}, {self.dimension}D, n = {1 << self.power:,}"

    def inputs(self) -> tuple[Any, ...]:
        """The points, the kernel, the nugget and a right-hand side."""
        recipe, rng = gallery.RECIPES[f"covariance-{self.dimension}d"], np.random.default_rng(0)
        points = rng.random((1 << self.power, self.dimension))
        return points, recipe.kernel, recipe.nugget, rng.standard_normal(len(points))

    def run(self, device: str, threads: int | None = None) -> tuple[float, Any]:
        """Its seconds, and the solution or the factorization."""
        points, kernel, nugget, b = self.inputs()

        def job() -> Any:
            if self.solves:
                return solve(points, kernel, b, nugget=nugget, rtol=_RTOL, device=device)
            return factorize(from_kernel(points, kernel, nugget=nugget, device=device))

        with dask.config.set(num_workers=threads):
            return timed(job)[::-1]

    def residual(self, result: Any) -> float:
        points, kernel, nugget, b = self.inputs()
        rows = np.random.default_rng(1).choice(len(b), min(_CHECKED_ROWS, len(b)), replace=False)
        x = result if self.solves else result.solve(b)
        return sampled_residual(points, kernel, nugget, x, b, rows)


_JOBS = Job(False, 3, 17), Job(False, 2, 22), Job(True, 3, 20), Job(True, 2, 22)
_SMALL_JOBS = [
    *(Job(solves, 3, power) for solves in (False, True) for power in (11, 13, 15)),
    *(Job(False, 2, power) for power in (13, 15, 17)),
    *(Job(True, 2, power) for power in (14, 16, 18)),
]


class _Bench(NamedTuple):
    device: str
    shrink: int
    repeats: int
    data: Path | None

    def _smaller(self, job: Job) -> Job:
        return job._replace(power=max(job.power - self.shrink, 8))

    def _on_card(self, job: Job) -> tuple[float, float, float]:
        """Seconds, the card's peak GB, and the residual."""
        card = open_device(self.device)
        card.peak_bytes()
        residual = job.residual(job.run(self.device)[1])
        seconds = min(job.run(self.device)[0] for _ in range(self.repeats))
        return seconds, card.peak_bytes() / 1e9, residual

    def jobs(self) -> Iterator[str]:
        yield "| Job | Seconds | Peak GB on the card | Residual |\n|---|---|---|---|"
        for job in map(self._smaller, _JOBS):
            yield "| {} | {:.2f} | {:.1f} | {:.1e} |".format(job, *self._on_card(job))

    def paper(self) -> Iterator[str]:
        recipe, n = gallery.RECIPES["covariance-3d"], 1 << max(20 - self.shrink, 8)
        problem, card = gallery.problem("covariance-3d", n), open_device(self.device)
        options: dict[str, Any] = {"tol": recipe.build_tol, "eta": recipe.eta, "store": False}
        options |= {"nugget": recipe.nugget, "device": self.device}
        A, building = timed(partial(from_kernel, problem.points, recipe.kernel, **options))
        card.peak_bytes()
        F, seconds = timed(partial(factorize, A, recipe.factor_tol))
        b = problem.matvec(np.random.default_rng(1).standard_normal(n))
        yield (
            f"The paper's `covariance-3d` at n = {n:,}, with its parameters: built in "
            f"{building:.1f} s, factored in {seconds:.1f} s and {card.peak_bytes() / 1e9:.0f} GB, "
            f"with a residual of {relative(problem.matvec(F.solve(b)), b):.1e} for b = A x."
        )

    def rates(self) -> Iterator[str]:
        """One thread's merges have the card to themselves, and are nothing but chained products."""
        copying, multiplying = open_device(self.device).ceilings()
        job = self._smaller(_JOBS[0])
        records = parts_of(job.run(self.device, 1)[1]).factor.runs[-1].records.values()
        merges = (record.phases.items() for record in records if record.stage.name == "merge")
        cost = total(c for each in merges for name, c in each if name not in HOST_PHASES)
        rate = cost.flops / cost.seconds
        yield f"cuBLAS, one large product: {multiplying / 1e12:.1f} Tflop/s."
        yield f"Products of the merges: {rate / 1e12:.1f} Tflop/s, {rate / multiplying:.0%}."
        F, b = job.run(self.device)[1], job.inputs()[-1]
        seconds = statistics.median(timed(partial(F.solve, b))[1] for _ in range(21))
        rate = 2 * F.nbytes / seconds
        yield f"A copy on the card, read and written: {copying / 1e9:,.0f} GB/s."
        yield f"One sweep: {1e3 * seconds:.1f} ms, {rate / 1e9:,.0f} GB/s, {rate / copying:.0%}."

    def small(self) -> Iterator[str]:
        yield f"| Job | GPU | One core | {CPU_COUNT} cores |\n|---|---|---|---|"
        for job in map(self._smaller, _SMALL_JOBS):
            gpu, every = (min(job.run(x)[0] for _ in range(2)) for x in (self.device, CPU))
            yield f"| {job} | {gpu:.2f} | {job.run(CPU, 1)[0]:.2f} | {every:.2f} |"

    def cpu(self) -> Iterator[str]:
        yield f"| Job | Seconds on {CPU_COUNT} cores |\n|---|---|"
        for job in map(self._smaller, _JOBS):
            yield f"| {job} | {job.run(CPU)[0]:.1f} |"

    def peers(self) -> Iterator[str]:
        if not (find_spec("torch") and find_spec("gpytorch")):
            yield "Dense Cholesky and conjugate gradients need PyTorch and GPyTorch."
            return
        job = self._smaller(Job(True, 3, 18))
        ours, _, residual = self._on_card(job)
        yield f"{job}: {ours:.2f} s, with a residual of {residual:.1e}."
        open_device(self.device).trim()
        points, kernel, nugget, b = job.inputs()
        lines, n = apart(gpu_peers.both, points, kernel.length, nugget, b, self.device, 12 * ours)
        yield from lines
        some = points[:n], kernel
        solving = partial(solve, *some, b[:n], nugget=nugget, rtol=_RTOL, device=self.device)
        yield f"The same {n:,} points by `solve`: {min(timed(solving)[1] for _ in range(2)):.2f} s."

    def heaton(self) -> Iterator[str]:
        if self.data is None:
            yield "Heaton's sites need --data."
            return
        yield from gpu_peers.heaton(self.data, self.device)


_USUAL = "jobs", "rates", "heaton", "peers", "paper", "small"
_GROUPS = *_USUAL, "cpu"  # which alone takes as long as the others


def main(options: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="h2dask bench gpu", description=__doc__)
    add, about = parser.add_argument, f"some of: {', '.join(_GROUPS)}"
    add("--device", default="cuda", help="default: cuda")
    add("--only", nargs="+", choices=_GROUPS, default=_USUAL, metavar="GROUP", help=about)
    about = "divide every n by 2**K, for a smaller card"
    add("--shrink", type=int, choices=range(15), default=0, metavar="K", help=about)
    add("--repeats", type=int, choices=range(1, 10), default=1, metavar="R", help="default: 1")
    add("--data", type=Path, metavar="FOLDER", help="with heaton_simulated.npz")
    arguments = parser.parse_args(options)
    if not is_card(device := device_name(arguments.device)):
        parser.error(f"--device is {device}; name a GPU, such as cuda")
    bench = _Bench(device, arguments.shrink, arguments.repeats, arguments.data)
    print(f"{open_device(device).model}, with {CPU_COUNT} cores")
    for group in arguments.only:
        lines: Callable[[], Iterator[str]] = getattr(bench, group)
        print()
        for line in lines():
            print(line, flush=True)
