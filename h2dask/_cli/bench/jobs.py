"""Whole jobs as a user types them, with no options. Each function prepares one for a size n."""

import os
import shutil
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

import h2dask
from h2dask import gallery, kernels
from h2dask._batch.blocks import Array
from h2dask._cli.bench.harness import Job, checked_rows, relative, sampled_residual
from h2dask._solve.factorization import parts_of
from h2dask.bem._geometry import wetted
from h2dask.bem._sources import Layers, Surface, SurfaceSource

_FIRST_SOLVE = """import numpy as np, h2dask
A = h2dask.from_kernel(np.random.rand({0}, 2), h2dask.kernels.Exponential(0.1), nugget=1e-2)
h2dask.factorize(A).solve(np.ones({0}))"""
_CUBE_CAPACITANCE = 0.660678 * 4 * np.pi
HEATON_KERNEL, HEATON_NUGGET, _HEATON_MEAN = kernels.Exponential(1 / 0.75, 16.40771), 0.05, 44.49105


def normal(*shape: int) -> Array:
    return np.random.default_rng(1).standard_normal(shape)


def uniform(*shape: int) -> Array:
    return np.random.default_rng(0).random(shape)


def rms(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2)))


def _negative_distance(x: Array, y: Array) -> Array:
    return -cdist(x, y)


def _spherical(x: Array, y: Array) -> Array:
    t = np.minimum(cdist(x, y) / 0.3, 1)
    return 1 - 1.5 * t + 0.5 * t**3


def heaton(folder: Path | None, part: str = "train", n: int | None = None) -> tuple[Array, Array]:
    """Sites and values. Without a folder, they are simulated: n cells of a grid like Heaton's, and
    a sum of waves whose frequencies are drawn from the spectrum of the same model."""
    if folder is not None:
        with np.load(folder / "heaton_simulated.npz") as data:
            return data["lonlat"][data[part]][:n], data["temp"][data[part]][:n] - _HEATON_MEAN
    rng, rows = np.random.default_rng(0), round((0.85 * (n := n or 105_569)) ** 0.5)
    grid = np.mgrid[0 : 4.63 : 5j * rows / 3, 0 : 2.77 : 1j * rows].reshape(2, -1).T
    X, y = grid[np.sort(rng.choice(len(grid), n, replace=False))], np.zeros(n)
    for _ in range(waves := 4000):
        frequency = rng.standard_normal(2) / abs(rng.standard_normal()) / HEATON_KERNEL.length
        y += np.cos(X @ frequency + rng.uniform(0, 2 * np.pi))
    return X, y * np.sqrt(2 * HEATON_KERNEL.variance / waves) + HEATON_NUGGET**0.5 * normal(n)


class Matrix(NamedTuple):
    points: Array
    kernel: Any
    nugget: float
    grid: gallery.Problem | None = None

    @classmethod
    def named(cls, name: str, n: int, folder: Any = None) -> "Matrix":
        """A problem of the gallery, the same on "random" points, a callable, or real sites."""
        if (recipe := gallery.RECIPES.get(name.removeprefix("random "))) is not None:
            grid = gallery.problem(name, n) if name in gallery.RECIPES else None
            points = grid.points if grid else uniform(n, recipe.dimension)
            return cls(points, recipe.kernel, grid._diagonal if grid else recipe.nugget, grid)
        if name == "distance-3d":
            return cls(uniform(n, 3), _negative_distance, 0.0)
        if name == "spherical-2d":
            return cls(uniform(n, 2), _spherical, 0.01)
        if name == "heaton":
            return cls(heaton(folder, n=n)[0], HEATON_KERNEL, HEATON_NUGGET)
        data = np.load(folder / {"argo": "argo2016.npz"}.get(name, "california_housing.npz"))
        if name == "california":
            return cls(np.c_[data["lon"], data["lat"]][:n], kernels.Matern(0.5, 1.5), 0.1)
        lon, lat = np.radians(data["lon"][:n]), np.radians(data["lat"][:n])
        points = np.c_[np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
        return cls(points, kernels.Exponential(1.0, 50.0), 0.5)

    def residual(self, x: Array, rows: int = 512) -> str:
        """For a normal b, against the true matrix: by FFT on a grid, and else on exact rows."""
        if self.grid is not None:
            return f"residual {relative(self.grid.matvec(x), normal(len(x))):.1e}"
        return f"residual {sampled_residual(*self[:3], x, normal(len(x)), rows):.1e}"

    def factor(self, tol: float | None = None, **options: Any) -> h2dask.Factorization:
        A = h2dask.from_kernel(self.points, self.kernel, nugget=self.nugget, tol=tol, **options)
        return h2dask.factorize(A, tol)


def solving(name: str, rtol: float, n: int, folder: Path | None = None) -> Job:
    points, kernel, nugget, _ = matrix = Matrix.named(name, n, folder)
    work = partial(h2dask.solve, points, kernel, normal(len(points)), nugget=nugget, rtol=rtol)
    return Job(work, matrix.residual)


def factoring(name: str, n: int, folder: Path | None = None) -> Job:
    matrix = Matrix.named(name, n, folder)
    return Job(matrix.factor, lambda F: matrix.residual(F.solve(normal(F.shape[0]))))


def judged_factoring(name: str, n: int, folder: Path, with_logdet: bool) -> Job:
    def judge(F: h2dask.Factorization) -> str:
        text = matrix.residual(F.solve(normal(size := F.shape[0])), 4000)
        text += f", estimated as {F.estimate_error():.1e}; logdet {F.logdet():.4f}"
        if with_logdet:  # no dense result exists at these sizes, so a tighter one stands in
            parts = parts_of(F)
            tight = matrix.factor(
                parts.matrix.threshold / parts.matrix.scales.norm / 10, store=False
            )
            text += f", off by {abs(F.logdet() - tight.logdet()) / size:.0e} for each unknown"
        return text

    return Job((matrix := Matrix.named(name, n, folder)).factor, judge)


def starting(is_first: bool, n: int) -> Job:
    """A whole process, with an empty cache of compiled code or with this one's."""

    def work() -> None:
        with tempfile.TemporaryDirectory() as folder:
            own = {"DASK_NUM_WORKERS": "1"}
            if is_first:  # a copy, since code that lies beside the source is always found
                package, compiled = Path(h2dask.__file__).parent, shutil.ignore_patterns("*.nbc")
                shutil.copytree(package, Path(folder, "h2dask"), ignore=compiled)
                own["NUMBA_CACHE_DIR"] = folder
            command = [sys.executable, "-c", _FIRST_SOLVE.format(n)]
            subprocess.run(
                command, env=os.environ | own, cwd=folder if is_first else None, check=True
            )

    return Job(work)


def ellipsoid(n: int) -> Surface:
    """A sphere's golden spiral, stretched to a length of 2."""
    along, axes = (2 * np.arange(n) + 1) / n - 1, np.array([1.0, 0.5, 0.5])
    around = np.sqrt(1 - along**2) * np.exp(1j * np.pi * (3 - 5**0.5) * np.arange(n))
    sphere = np.column_stack([along, around.real, around.imag])
    stretch = np.linalg.norm(sphere / axes, axis=1)
    areas = 4 * np.pi / n * axes.prod() * stretch
    return Surface(sphere * axes, sphere / axes / stretch[:, None], areas)


class Scattering:
    """The combined-field equation on an ellipsoid, with 100 right-hand sides."""

    def __init__(self, wavelengths: float, n: int) -> None:
        k, self.surface, self.b = np.pi * wavelengths, ellipsoid(n), normal(n, 100)
        self.layers = Layers(kernels.Wave3D(k), single=-1j * k, double=1)
        self.diagonal = 0.5 - 1j * k * np.sqrt(self.surface.weights / np.pi) / 2  # as of a disk
        kinds: Any = {"layers": self.layers, "symmetric": False, "is_complex": True}
        self.source = SurfaceSource(np.arange(n), **self.surface._asdict(), **kinds)

    def solve(self) -> Array:
        kernel, single, double, *_ = self.layers
        A = h2dask.from_surface(
            *self.surface, kernel, single=single, double=double, correction=self.diagonal
        )
        return h2dask.factorize(A).solve(self.b)

    def residual(self, x: Array) -> str:
        """On exact rows, by NumPy's entries and not the compiled ones."""
        rows = checked_rows(len(x))
        product = np.vstack(
            [self.source._call(row, self.source.order) @ x for row in rows[:, None]]
        )
        return (
            f"residual {relative(product + self.diagonal[rows, None] * x[rows], self.b[rows]):.0e}"
        )


def scattering(wavelengths: float, n: int) -> Job:
    return Job((problem := Scattering(wavelengths, n)).solve, problem.residual)


def panels(n: int, *, is_round: bool, as_triangles: bool = True) -> tuple[Array, Array]:
    """The vertices and about n faces of the unit cube, or of an ellipsoid."""
    ticks = np.linspace(-0.5, 0.5, 1 + max(round((n / (12 if as_triangles else 6)) ** 0.5), 2))
    grid = np.stack(np.broadcast_arrays(0.5, ticks[:, None], ticks), axis=-1)
    side = np.stack([grid[:-1, :-1], grid[1:, :-1], grid[1:, 1:], grid[:-1, 1:]], axis=2)
    pair = np.concatenate([side, -side[:, :, ::-1]]).reshape(-1, 3)
    corners = np.concatenate([np.roll(pair, axis, 1) for axis in range(3)])
    if is_round:
        corners = np.tan(np.pi / 2 * corners)
        corners *= [2.0, 1.0, 0.7] / np.linalg.norm(corners, axis=1, keepdims=True)
    quads = np.arange(len(corners)).reshape(-1, 4)
    return corners, quads[:, [[0, 1, 2], [0, 2, 3]]].reshape(-1, 3) if as_triangles else quads


def charging(is_plain: bool, n: int) -> Job:
    """A cube's capacitance, by integrals over its faces or by the plain quadrature rule."""

    def work() -> Any:
        mesh, green = h2dask.Mesh(*panels(n, is_round=False)), kernels.Laplace3D()
        if is_plain:
            rule, own = (mesh.centers, mesh.normals, mesh.areas), np.sqrt(mesh.areas / np.pi) / 2
            matrix = h2dask.from_surface(*rule, green, single=1, correction=own)
        else:
            matrix = h2dask.from_mesh(mesh, green, single=1)
        return mesh.areas @ h2dask.factorize(matrix).solve(np.ones(len(mesh)))

    return Job(work, lambda charge: f"error {abs(charge / _CUBE_CAPACITANCE - 1):.0e}")


def moving(as_triangles: bool, n: int) -> Job:
    """The added masses of an ellipsoid's three translations."""

    def work() -> Array:
        mesh = h2dask.Mesh(*panels(n, is_round=True, as_triangles=as_triangles))
        return h2dask.bem.added_mass(mesh, density=1).diagonal()[:3]

    return Job(work, lambda masses: f"masses {masses.round(4)}")


def sounding(boundary: str | None, n: int) -> Job:
    """A plane wave on an ellipsoid that is 4 wavelengths long, or only the check of its
    geometry."""

    def work() -> Any:
        mesh = h2dask.Mesh(*panels(n, is_round=True))
        if boundary is None:
            return wetted(mesh)
        return h2dask.bem.scatter(mesh, 2 * np.pi, direction=[1, 0, 0], boundary=boundary)

    return Job(work, lambda x: f"echo {abs(x.far_field([-1, 0, 0])[0]):.4f}" if boundary else "")


def described(gp: Any) -> str:
    return (
        f"{gp.kernel_}, nugget {gp.nugget_:.3g}, log-likelihood {gp.log_marginal_likelihood():.2f}"
    )


def fitting(folder: Path | None, n: int) -> Job:
    """Heaton's data, from a poor start."""
    gp = h2dask.gp.GaussianProcess(kernels.Exponential(0.01), 1.0, None, optimize=True)
    return Job(partial(gp.fit, *heaton(folder, n=n)), described)


def predicting(folder: Path, n: int) -> Job:
    def judge(found: tuple[Array, Array]) -> str:
        is_covered = abs(found[0] - truth) <= 1.96 * np.sqrt(found[1] ** 2 + HEATON_NUGGET)
        return f"RMSE {rms(found[0] - truth):.4f}, 95% intervals cover {is_covered.mean():.1%}"

    gp = h2dask.gp.GaussianProcess(HEATON_KERNEL, HEATON_NUGGET, None).fit(*heaton(folder, n=n))
    targets, truth = heaton(folder, "test", n)
    return Job(partial(gp.predict, targets, return_std=True), judge)


def mapping(side: int, with_std: bool, n: int) -> Job:
    """A fit, and then a square map. It is judged against exact values at a few of the targets."""

    def judge(found: Any) -> str:
        some = checked_rows(len(targets), 1000)
        if not with_std:
            return f"error {rms(found[some] - gp.predict(targets[some])):.0e}"
        errors = found[1][some] / gp.predict(targets[some], True, n_simulations=0)[1] - 1
        return f"rms error of the deviations {rms(errors):.2%}, worst {abs(errors).max():.2%}"

    X, gp = uniform(n, 2), h2dask.gp.GaussianProcess(kernels.Matern(0.2, 1.5), 0.01)
    y = np.sin(9 * X[:, 0]) * np.cos(7 * X[:, 1]) + 0.1 * normal(n)
    targets = np.stack(np.meshgrid(*[np.linspace(0, 1, side)] * 2), -1).reshape(-1, 2)
    return Job(lambda: gp.fit(X, y).predict(targets, with_std), judge)


def noisy_sines(n: int) -> tuple[Array, Array]:
    return (X := uniform(n, 3)), np.sin(6 * X).sum(axis=1) + 0.1 * normal(n)


def interpolating(n: int) -> Job:
    (X, y), gp = noisy_sines(n), h2dask.gp.GaussianProcess(kernels.Power(1), nugget=0)
    return Job(
        partial(gp.fit, X, y), lambda _: f"residual {relative(gp.predict(X[:999]), y[:999]):.0e}"
    )
