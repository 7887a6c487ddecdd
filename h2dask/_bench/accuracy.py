"""Measure what the default tolerances deliver: one sweep's true residual, and the logdet.

    h2dask bench accuracy 2d:20 3d:16 heaton argo california --data FOLDER

`2d:20` is the paper's 2D covariance at 2**20 points. FOLDER holds heaton_simulated.npz,
argo2016.npz and california_housing.npz; docs/accuracy.md gives their sources.
"""

import argparse
from pathlib import Path

import numpy as np

import h2dask
from h2dask import gallery, kernels
from h2dask._bench.running import relative, sampled_residual, timed
from h2dask._factor.factorization import parts_of

ROWS = 4000  # exact rows, for points that are not on a grid
Case = tuple[np.ndarray, kernels.Kernel, float]


def heaton(folder: Path) -> Case:
    data = np.load(folder / "heaton_simulated.npz")
    return data["lonlat"][data["train"]], kernels.Exponential(1 / 0.75, 16.40771), 0.05


def argo(folder: Path) -> Case:
    data = np.load(folder / "argo2016.npz")
    lon, lat = np.radians(data["lon"]), np.radians(data["lat"])
    points = np.c_[np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    return points, kernels.Exponential(1.0, 50.0), 0.5


def california(folder: Path) -> Case:
    data = np.load(folder / "california_housing.npz")
    return np.c_[data["lon"], data["lat"]], kernels.Matern(0.5, 1.5), 0.1


DATA_SETS = {"heaton": heaton, "argo": argo, "california": california}


def measure(name: str, folder: Path, with_logdet: bool) -> str:
    grid = None
    if name in DATA_SETS:
        points, kernel, nugget = DATA_SETS[name](folder)
    else:
        problem, power = f"covariance-{name}".split(":")
        grid, recipe = gallery.problem(problem, 2 ** int(power)), gallery.RECIPES[problem]
        points, kernel, nugget = grid.points, recipe.kernel, recipe.nugget
    F, seconds = timed(lambda: h2dask.factorize(h2dask.from_kernel(points, kernel, nugget=nugget)))
    x = F.solve(b := np.random.default_rng(0).standard_normal(n := len(points)))
    if grid is None:
        rows = np.random.default_rng(1).choice(n, ROWS, replace=False)
        true = sampled_residual(points, kernel, nugget, x, b, rows)
    else:
        true = relative(grid.matvec(x), b)
    row = f"| {name} | {n:,} | {true:.1e} | {F.estimate_error():.1e} | {F.logdet():.4f} |"
    if not with_logdet:
        return f"{row} | {seconds:.1f} |"
    # No dense result exists at these sizes, so a tighter factorization stands in for it.
    logdet, parts = F.logdet(), parts_of(F)
    tols = [x.threshold / parts.matrix.scales.norm / 10 for x in (parts.matrix, parts.factor)]
    del F, parts
    tight = h2dask.factorize(
        h2dask.from_kernel(points, kernel, nugget=nugget, tol=tols[0], store=False), tols[1]
    )
    return f"{row} {abs(logdet - tight.logdet()) / n:.0e} | {seconds:.1f} |"


def main(argv: list[str]) -> None:
    parser = argparse.ArgumentParser(
        prog="h2dask bench accuracy",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("cases", nargs="+", help=f"2d:POWER, 3d:POWER, {', '.join(DATA_SETS)}")
    parser.add_argument("--data", type=Path, default=Path(), help="the data sets' folder")
    parser.add_argument("--logdet", action="store_true", help="compare with 10 times tighter")
    arguments = parser.parse_args(argv)
    print("| Case | n | True residual | Estimate | logdet | Its error / n | Seconds |")
    print("|---|---|---|---|---|---|---|")
    for name in arguments.cases:
        print(measure(name, arguments.data, arguments.logdet), flush=True)
