"""Whole jobs on meshes: beside the plain quadrature rule, at a large size, and beside Capytaine.
One thread throughout."""

from collections.abc import Callable, Iterator
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np

from h2dask._batch.blocks import Array
from h2dask._bench.rows import Row
from h2dask._bench.running import apart, peak_bytes, timed, warmed_up
from h2dask._bench.yardstick import gemm_unit
from h2dask._build.mesh.api import from_mesh
from h2dask._build.mesh.mesh import Mesh
from h2dask._build.surface.api import from_surface
from h2dask._build.surface.inputs import Layers
from h2dask._factor.api import factorize
from h2dask.kernels import Laplace3D, Wave3D

_CUBE_CAPACITANCE = 0.660678 * 4 * np.pi
_WARM_UP_CELLS = 18
_AXES = np.array([2.0, 1.0, 0.7])


def cube(cells: int) -> Array:
    """The corners of the unit cube's squares, with so many along each edge."""
    ticks = np.linspace(-0.5, 0.5, cells + 1)
    grid = np.stack(np.broadcast_arrays(0.5, ticks[:, None], ticks), axis=-1)
    side = np.stack([grid[:-1, :-1], grid[1:, :-1], grid[1:, 1:], grid[:-1, 1:]], axis=2)
    pair = np.concatenate([side, -side[:, :, ::-1]]).reshape(-1, 4, 3)
    return np.concatenate([np.roll(pair, axis, 2) for axis in range(3)])


def _ellipsoid(cells: int) -> Array:
    corners = np.tan(np.pi / 2 * cube(cells))
    return _AXES * corners / np.linalg.norm(corners, axis=2, keepdims=True)


def _triangles(quads: Array) -> Mesh:
    faces = 4 * np.arange(len(quads))[:, None, None] + [[0, 1, 2], [0, 2, 3]]
    return Mesh(quads.reshape(-1, 3), faces.reshape(-1, 3))


class Equation(NamedTuple):
    name: str
    body: Callable[[int], Array]
    layers: Layers
    jump: float


_CAPACITANCE = Equation("A cube's charge", cube, Layers(Laplace3D(), 1, 0, 0), 0)
_EQUATIONS = (
    _CAPACITANCE,
    Equation("Flow past an ellipsoid", _ellipsoid, Layers(Laplace3D(), 0, -1, 0), 0.5),
    Equation("Sound, 4 wavelengths long", _ellipsoid, Layers(Wave3D(6.3), -6.3j, 1, 0), 0.5),
)


class _Answer(NamedTuple):
    answer: Any
    seconds: float
    units: float
    peak_bytes: int  # of the process


def _run(job: Callable[..., Any], cells: int, *arguments: Any) -> _Answer:
    """Measure a job after a warm-up on a coarse mesh."""
    with warmed_up(lambda: job(min(cells, _WARM_UP_CELLS), *arguments)):
        before = gemm_unit()
        answer, seconds = timed(lambda: job(cells, *arguments))
        peak = peak_bytes()
        return _Answer(answer, seconds, 2 * seconds / (before + gemm_unit()), peak)


def _total_density(cells: int, equation: Equation, is_plain: bool) -> complex:
    """Mesh, build and solve for a right-hand side of ones, and integrate the solution."""
    mesh, layers = _triangles(equation.body(cells)), equation.layers._asdict()
    if is_plain:
        own = equation.jump + layers["single"] * np.sqrt(mesh.areas / np.pi) / 2  # as of a disk
        matrix = from_surface(mesh.centers, mesh.normals, mesh.areas, **layers, correction=own)
    else:
        matrix = from_mesh(mesh, **layers, correction=equation.jump)
    return complex(mesh.areas @ factorize(matrix).solve(np.ones(len(mesh))))


def _panels(cells: int, as_triangles: bool) -> tuple[Array, Array]:
    """About as many of either kind."""
    if as_triangles:
        mesh = _triangles(_ellipsoid(round(cells / 2**0.5)))
        return mesh.vertices, mesh.faces
    corners = _ellipsoid(cells)
    return corners.reshape(-1, 3), np.arange(4 * len(corners)).reshape(-1, 4)


def _added_mass(cells: int, as_triangles: bool) -> Array:
    """The added masses of the three translations, by the direct formulation."""
    mesh, green = Mesh(*_panels(cells, as_triangles)), Laplace3D()
    factor = factorize(from_mesh(mesh, green, double=-1, correction=0.5))
    flows = factor.solve(-mesh.potential(green, mesh.normals, mesh.centers, single=1))
    return -mesh.areas @ (mesh.normals * flows)


def _added_mass_by_capytaine(cells: int, as_triangles: bool) -> Array:
    import capytaine

    vertices, faces = _panels(cells, as_triangles)
    mesh = capytaine.Mesh(vertices, faces.tolist(), auto_clean=False, auto_check=False)
    body = capytaine.FloatingBody(mesh, capytaine.rigid_body_dofs(rotation_center=(0, 0, 0)))
    solver, masses = capytaine.BEMSolver(method="direct"), []
    for motion in "Surge", "Sway", "Heave":  # it keeps its matrices and their factors
        problem = capytaine.RadiationProblem(
            body=body, radiating_dof=motion, free_surface=np.inf, omega=1, rho=1
        )
        masses.append(solver.solve(problem, keep_details=False).added_mass[motion])
    return np.array(masses)


def _beside_the_plain_rule(cells: int) -> Iterator[Row]:
    for equation in _EQUATIONS:
        ours, plain = (apart(_run, _total_density, cells, equation, each) for each in (False, True))
        yield Row(f"{equation.name}, {12 * cells**2:,} triangles: from_mesh", ours.seconds, "s")
        yield Row("  over from_surface", ours.seconds / plain.seconds, "x", 2)


def _large(cells: int) -> Iterator[Row]:
    outcome = apart(_run, _total_density, cells, _CAPACITANCE, False)
    yield Row(f"The cube's capacitance, {12 * cells**2:,} triangles", outcome.units, "units", 1200)
    yield Row("  peak memory", outcome.peak_bytes / 1e9, "GB", 6)
    yield Row("  error", abs(outcome.answer / _CUBE_CAPACITANCE - 1), target=2e-3)


def _beside_capytaine(cells: int) -> Iterator[Row]:
    for kind, as_triangles in ("triangles", True), ("warped quadrilaterals", False):
        ours = apart(_run, _added_mass, cells, as_triangles)
        count = len(_panels(cells, as_triangles)[1])
        yield Row(f"Added mass, {count:,} {kind}", ours.seconds, "s")
        if find_spec("capytaine"):
            theirs = apart(_run, _added_mass_by_capytaine, cells, as_triangles)
            gain, ratios = theirs.seconds / ours.seconds, ours.answer / theirs.answer
            yield Row("  faster than Capytaine", gain, "x", 10, at_least=True)
            yield Row("  differs from it by", abs(ratios - 1).max(), target=0.01)


def rows(shrink: int) -> Iterator[Row]:
    """The table's rows, with each size halved `shrink` times. Capytaine's need it installed."""
    for group, cells in (_beside_the_plain_rule, 65), (_large, 144), (_beside_capytaine, 41):
        yield from group(max(round(cells / 2 ** (shrink / 2)), 2))
