"""Integral equations on an ellipsoid: what a second side and complex numbers cost, and how the
solver compares with a dense one. One thread throughout."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from h2dask._batch.blocks import Array
from h2dask._batch.requests import Request
from h2dask._batch.workspace import thread_workspace
from h2dask._bench.rows import Row
from h2dask._bench.running import (
    Outcome,
    apart,
    checked_rows,
    peak_bytes,
    relative,
    timed,
    warmed_up,
)
from h2dask._build.api import from_kernel
from h2dask._build.surface.api import from_surface
from h2dask._build.surface.inputs import Layers, Surface
from h2dask._build.surface.source import SurfaceSource
from h2dask._factor.api import factorize
from h2dask._matrix.h2matrix import H2Matrix, data_of
from h2dask.kernels import Laplace3D, Wave3D

_AXES = np.array([1.0, 0.5, 0.5])
_WARM_UP_SIZE, _COLUMNS = 4000, 100
_TURN = (1 + 1j) / 2**0.5  # makes a real matrix complex, and leaves its ranks as they are


def golden_spiral(n: int) -> Array:
    """n points that cover the unit sphere evenly."""
    along = (2 * np.arange(n) + 1) / n - 1
    around = np.sqrt(1 - along**2) * np.exp(1j * np.pi * (3 - 5**0.5) * np.arange(n))
    return np.column_stack([along, around.real, around.imag])


def ellipsoid(n: int) -> Surface:
    """A sphere's golden spiral, stretched to a length of 2."""
    sphere = golden_spiral(n)
    stretch = np.linalg.norm(sphere / _AXES, axis=1)
    areas = 4 * np.pi / n * _AXES.prod() * stretch
    return Surface(sphere * _AXES, sphere / _AXES / stretch[:, None], areas)


@dataclass(frozen=True)
class Case:
    """The layers plus `jump` on the diagonal, with no options and random right-hand sides."""

    layers: Layers
    n: int
    columns: int = 1
    jump: complex = 0.5
    symmetric: bool = False  # for a single layer: every point has the same weight

    @classmethod
    def combined_field(cls, wavelengths: float, n: int, columns: int = 1) -> "Case":
        k = np.pi * wavelengths
        return cls(Layers(Wave3D(k), single=-1j * k, double=1, adjoint=0), n, columns)


class _Problem:
    def __init__(self, case: Case) -> None:
        self.case, surface = case, ellipsoid(case.n)
        if case.symmetric:
            surface = surface._replace(weights=np.full(case.n, surface.weights.mean()))
        own = np.sqrt(surface.weights / np.pi) / 2  # the single layer of a disk at its center
        self.surface, self.diagonal = surface, case.jump + case.layers.single * own
        self.b = np.random.default_rng(1).standard_normal((case.n, case.columns))
        self.source = SurfaceSource(
            np.arange(case.n),
            **surface._asdict(),
            layers=case.layers,
            symmetric=False,
            is_complex=case.layers.is_complex,
        )

    def compressed(self) -> H2Matrix:
        points, weights, layers = self.surface.points, self.surface.weights, self.case.layers
        if self.case.symmetric:
            return from_kernel(points, weights[0] * layers.kernel, nugget=self.diagonal)
        return from_surface(**self.surface._asdict(), **layers._asdict(), correction=self.diagonal)

    def dense(self) -> Array:
        everyone, n = self.source.order, self.case.n
        matrix = np.empty(n * n, self.source.dtype)
        thread_workspace().attempt(self.source.fill, Request.single(everyone, everyone), matrix)
        matrix[:: n + 1] = self.diagonal
        return matrix.reshape(n, n).T

    def residual(self, x: Array) -> float:
        """The residual on exact rows, by NumPy's entries and not the compiled ones."""
        rows = checked_rows(len(x))
        parts = [self.source._call(row, self.source.order) @ x for row in rows[:, None]]
        return relative(np.vstack(parts) + self.diagonal[rows, None] * x[rows], self.b[rows])


def _run(case: Case) -> Outcome:
    problem = _Problem(case)
    matrix, building = timed(problem.compressed)
    x, solving = timed(lambda: factorize(matrix).solve(problem.b))
    rank = np.concatenate([[], *data_of(matrix).ranks.values()]).mean()
    return Outcome(building + solving, peak_bytes(), problem.residual(x), float(rank))


def run(case: Case) -> Outcome:
    """Build, factor and solve, once the compiled code is loaded."""
    with warmed_up(lambda: _run(replace(case, n=min(case.n, _WARM_UP_SIZE)))):
        return _run(case)


def run_dense(case: Case) -> Outcome:
    """SciPy's LU and its solve. Making the matrix is not counted."""
    problem = _Problem(case)
    matrix = problem.dense()

    def solve() -> Array:
        factors = scipy.linalg.lu_factor(matrix, overwrite_a=True, check_finite=False)
        return scipy.linalg.lu_solve(factors, problem.b, check_finite=False)

    with warmed_up():
        x, seconds = timed(solve)
    return Outcome(seconds, peak_bytes(), problem.residual(x))


def _measured(what: str, outcome: Outcome) -> Iterator[Row]:
    yield Row(f"{what}: time", outcome.seconds, "s")
    yield Row("  residual", outcome.residual, target=1e-4)
    yield Row("  mean rank", outcome.rank)


def _types(n: int) -> Iterator[Row]:
    single = Case(Layers(Laplace3D(), single=1, double=0, adjoint=0), n)
    both = replace(single, layers=single.layers._replace(double=1))
    turned = replace(both, layers=both.layers._replace(single=_TURN, double=_TURN), jump=_TURN / 2)
    symmetric = apart(run, replace(single, symmetric=True))
    yield from _measured(f"Single layer, even weights (symmetric), {n:,} points", symmetric)
    for what, case in ("Single layer, true weights", single), ("Single and double layer", both):
        real = apart(run, case)
        yield from _measured(f"{what} (nonsymmetric)", real)
        yield Row("  over the symmetric time", real.seconds / symmetric.seconds, "x", 2.5)
    outcome = apart(run, turned)
    yield from _measured("The same times a complex number", outcome)
    yield Row("  over the real time", outcome.seconds / real.seconds, "x", 4)


def _against_dense(n: int) -> Iterator[Row]:
    dense = apart(run_dense, Case.combined_field(4, n, _COLUMNS))
    yield Row(f"Dense LU, {n:,} points, {_COLUMNS} right-hand sides: time", dense.seconds, "s")
    yield Row("  residual", dense.residual)
    for wavelengths, target in (4, 20), (8, None), (16, None):
        outcome = apart(run, Case.combined_field(wavelengths, n, _COLUMNS))
        yield from _measured(f"Combined field, {wavelengths} wavelengths long", outcome)
        yield Row("  peak memory", outcome.peak_bytes / 1e9, "GB")
        yield Row(
            "  faster than dense LU", dense.seconds / outcome.seconds, "x", target, at_least=True
        )


def _growth(n: int) -> Iterator[Row]:
    seconds = []
    for size in n // 4, n:
        outcome = apart(run, Case.combined_field(4, size))
        yield from _measured(f"Combined field, 4 wavelengths long, {size:,} points", outcome)
        yield Row("  peak memory", outcome.peak_bytes / 1e9, "GB", 16)
        seconds.append(outcome.seconds / size)
    yield Row("  time per unknown, over that of a quarter", seconds[1] / seconds[0], "x", 1.3)


def rows(shrink: int) -> Iterator[Row]:
    """The table's rows, with each size halved `shrink` times."""
    yield from _types(1 << 15 - shrink)
    yield from _against_dense(20_000 >> shrink)
    yield from _growth(1 << 18 - shrink)
