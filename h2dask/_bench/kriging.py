"""The table of docs/kriging.md: each job in a process of its own, on one thread.

The jobs `heaton`, `noise-free` and `gpboost` need FOLDER/heaton_simulated.npz, with the arrays
`lonlat` (n, 2), `temp` (n,), and the masks `train` and `test`. The data is from Heaton et al.,
doi:10.1007/s13253-018-00348-w; github.com/finnlindgren/heatoncomparison. GPBoost and ferreus_rbf
are timed if they are installed.
"""

import argparse
import importlib.util
import logging
import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from h2dask._batch.blocks import Array
from h2dask._bench import peers
from h2dask._bench.running import apart, peak_bytes, warmed_up
from h2dask._bench.surveys import study
from h2dask._bench.yardstick import gemm_unit
from h2dask._build.api import from_kernel
from h2dask._factor.api import factorize
from h2dask.gp import GaussianProcess
from h2dask.kernels import Exponential, Matern, Power

TRUE_MEAN, TRUE_KERNEL = 44.49105, Exponential(1 / 0.75, 16.40771)
POOR_KERNEL, POOR_NUGGET = Exponential(0.01, 1.0), 1.0
ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "RAYON_NUM_THREADS"], "1")
rng = np.random.default_rng(0)


@contextmanager
def timed(label: str) -> Iterator[None]:
    unit, start = gemm_unit(), time.perf_counter()
    yield
    seconds, peak = time.perf_counter() - start, peak_bytes() / 1e9
    print(f"{label:44}{seconds:7.1f} s{seconds / unit:7.0f} units{peak:6.2f} GB", flush=True)


def rms(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2)))


def heaton_part(folder: Path, part: str) -> tuple[Array, Array]:
    with np.load(folder / "heaton_simulated.npz") as data:
        return data["lonlat"][data[part]], data["temp"][data[part]] - TRUE_MEAN


def _like_heaton(n: int) -> tuple[Array, Array]:
    """n cells of a grid with the proportions of Heaton's, and a field of the same model, as a sum
    of waves whose frequencies are drawn from its spectrum."""
    own, rows = np.random.default_rng(0), round((0.85 * n) ** 0.5)
    grid = np.mgrid[0 : 4.63 : 5j * rows / 3, 0 : 2.77 : 1j * rows].reshape(2, -1).T
    X, y = grid[np.sort(own.choice(len(grid), n, replace=False))], np.zeros(n)
    for _ in range(waves := 4000):
        frequency = own.standard_normal(2) / abs(own.standard_normal()) / TRUE_KERNEL.length
        y += np.cos(X @ frequency + own.uniform(0, 2 * np.pi))
    return X, y * np.sqrt(2 * TRUE_KERNEL.variance / waves) + own.normal(0, 0.05**0.5, n)


def heaton_fit(folder: Path | None, n: int) -> Callable[[], GaussianProcess]:
    """The fit from a poor start: to n sites of the data, or without a folder, of a like field."""
    X, y = _like_heaton(n) if folder is None else (a[:n] for a in heaton_part(folder, "train"))
    return lambda: GaussianProcess(POOR_KERNEL, POOR_NUGGET, None, optimize=True).fit(X, y)


def most_likely(label: str, X: Array, y: Array) -> GaussianProcess:
    logging.basicConfig(format="  %(message)s")
    logging.getLogger("h2dask.gp").setLevel(logging.INFO)
    with timed(label):
        gp = GaussianProcess(POOR_KERNEL, POOR_NUGGET, None, optimize=True).fit(X, y)
    print(f"  {gp.kernel_}, nugget {gp.nugget_:.3g}: {gp.log_marginal_likelihood():.2f}")
    return gp


def heaton(folder: Path) -> None:
    gp = most_likely("Heaton, optimize=True", *heaton_part(folder, "train"))
    targets, truth = heaton_part(folder, "test")
    with timed("Heaton, means and standard deviations"):
        mean, std = gp.predict(targets, return_std=True)
    covered = np.abs(mean - truth) <= 1.96 * np.sqrt(std**2 + gp.nugget_)
    print(f"  RMSE {rms(mean - truth):.4f}, 95% intervals cover {covered.mean():.1%}")
    with timed("Heaton, leave-one-out"):
        gp.leave_one_out()


def noise_free(folder: Path) -> None:
    X, _ = heaton_part(folder, "train")
    y = factorize(from_kernel(X, TRUE_KERNEL)).sample(rng=0)
    most_likely("Heaton's sites, no noise, optimize=True", X, y)


def gpboost(folder: Path) -> None:
    """Fit with GPBoost from its default start, and judge its optimum by the true likelihood."""
    from gpboost import GPModel

    (X, y), (targets, truth) = heaton_part(folder, "train"), heaton_part(folder, "test")
    with timed("GPBoost, Vecchia with 30 neighbors"):
        model = GPModel(
            gp_coords=X,
            cov_function="exponential",
            gp_approx="vecchia",
            num_neighbors=30,
            num_parallel_threads=1,
        )
        model.fit(y)
    nugget, variance, length = np.ravel(model.get_cov_pars())[:3].tolist()
    mean = model.predict(gp_coords_pred=targets, predict_var=False)["mu"]
    gp = GaussianProcess(Exponential(length, variance), nugget, None).fit(X, y)
    print(f"  {gp.kernel_}, nugget {nugget:.3g}: {gp.log_marginal_likelihood():.2f}")
    print(f"  RMSE {rms(mean - truth):.4f}")


def square(n: int) -> tuple[Array, Array]:
    X = rng.random((n, 2))
    return X, np.sin(9 * X[:, 0]) * np.cos(7 * X[:, 1]) + rng.normal(0, 0.1, n)


def grid(side: int) -> Array:
    return np.stack(np.meshgrid(*[np.linspace(0, 1, side)] * 2), -1).reshape(-1, 2)


def error_map(_: Path) -> None:
    (X, y), targets = square(20_000), grid(500)
    with timed("Fit, mean and std on 500 x 500"):
        gp = GaussianProcess(Matern(0.2, 1.5), 0.01).fit(X, y)
        std = gp.predict(targets, return_std=True)[1]
    some = rng.choice(len(targets), 1000, replace=False)
    errors = std[some] / gp.predict(targets[some], True, n_simulations=0)[1] - 1
    print(f"  on 1,000 targets: rms error {rms(errors):.2%}, worst {np.abs(errors).max():.2%}")


def means(_: Path) -> None:
    gp = GaussianProcess(Matern(0.2, 1.5), 0.01).fit(*square(20_000))
    for label, targets in {"grid": grid(1000), "scattered": rng.random((10**6, 2))}.items():
        with timed(f"Means at a million targets, {label}"):
            mean = gp.predict(targets)
        print(f"  error {rms(mean[::1000] - gp.predict(targets[::1000])):.1e}")


def matern(_: Path) -> None:
    X = rng.random((1 << 16, 2))
    for nu in (1.5, 0.8, 1.3, 2.2):
        with timed(f"Build, Matern of order {nu}"):
            from_kernel(X, Matern(0.2, nu), nugget=0.01)


def noisy_cube() -> tuple[Array, Array]:
    X = rng.random((1 << 15, 3))
    return X, np.sin(6 * X).sum(axis=1) + rng.normal(0, 0.1, len(X))


def power(_: Path) -> None:
    X, y = noisy_cube()
    with timed("Power(1), 32,768 noisy values in 3D"):
        gp = GaussianProcess(Power(1), nugget=0).fit(X, y)
    print(f"  residual {rms(gp.predict(X[:1000]) - y[:1000]) / y.std():.1e}")


def ferreus(_: Path) -> None:
    with timed("ferreus_rbf, the same"):
        outcome = peers.ferreus(*noisy_cube(), 1e-4)
    print(f"  residual {outcome and outcome.residual:.1e}")


WITH_DATA = {"heaton": heaton, "noise-free": noise_free, "gpboost": gpboost}
JOBS = WITH_DATA | {
    "map": error_map,
    "means": means,
    "matern": matern,
    "power": power,
    "ferreus": ferreus,
    "surveys": study,
}
PEERS = {"gpboost": "gpboost", "ferreus": "ferreus_rbf"}


def _small_map() -> None:
    GaussianProcess(Matern(0.2, 1.5), 0.01).fit(*square(9000)).predict(grid(65), return_std=True)


def _run(name: str, folder: Path) -> None:
    with warmed_up(_small_map):
        JOBS[name](folder)


def main(argv: list[str]) -> None:
    parser = argparse.ArgumentParser(
        "h2dask bench kriging", description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("jobs", nargs="*", metavar="JOB", help=f"{', '.join(JOBS)}; by default all")
    parser.add_argument("--data", type=Path, metavar="FOLDER")
    arguments = parser.parse_args(argv)
    if unknown := set(arguments.jobs) - JOBS.keys():
        parser.error(f"there is no job {min(unknown)}")
    os.environ.update(ONE_THREAD)  # for the peers, in the processes to come
    for name in arguments.jobs or JOBS:
        if name in WITH_DATA and not arguments.data:
            print(f"{name}: skipped, without --data")
        elif name in PEERS and not importlib.util.find_spec(PEERS[name]):
            print(f"{name}: skipped, since {PEERS[name]} is not installed")
        else:
            apart(_run, name, arguments.data)
