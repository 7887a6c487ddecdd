"""`h2dask.solve`: each way of splitting the work meets rtol against the true matrix."""

import numpy as np
import pytest
from hard_cases import EXPONENTIAL, compact, dense, normal, residual, spherical, uniform
from runs import collecting_runs
from scipy.spatial.distance import cdist

import h2dask
from h2dask import AccuracyWarning, kernels
from h2dask._build.api import kernel_geometry
from h2dask._build.problem import Problem
from h2dask._matrix.exact import product_with
from h2dask._policy import thresholds
from h2dask._runtime.engine import Engine
from h2dask._solve.factorization import parts_of
from h2dask._solve.solver import Solver, pairwise_matrix

N = 3000
B = normal(N, 2)


def clustered(n):
    rng = np.random.default_rng(0)
    spread = 10 ** rng.uniform(-4, -1, (n, 1))
    return rng.random((30, 2))[rng.integers(30, size=n)] + spread * rng.standard_normal((n, 2))


def sphere(n):
    points = normal(n, 3)
    return points / np.linalg.norm(points, axis=1, keepdims=True)


CASES = {
    "square": (uniform(N), EXPONENTIAL, 0.01),
    "clustered": (clustered(N), kernels.Matern(0.1, 1.5), 0.01),
    "surface": (sphere(N), kernels.Laplace3D(), 10.0),
    "indefinite": (uniform(N, 3), lambda X, Y: -cdist(X, Y), 0.0),
    "kink": (uniform(N), compact(spherical, 0.2), 0.01),
}


def problem_of(points, kernel, nugget):
    return Problem.of_kernel(kernel_geometry(points, kernel), kernel, np.full(len(points), nugget))


@pytest.mark.parametrize("pairwise", [False, True])
@pytest.mark.parametrize("name", CASES)
def test_both_products_meet_rtol(name, pairwise, tune):
    tune(pairwise=pairwise)
    points, kernel, nugget = CASES[name]
    x = h2dask.solve(points, kernel, B, nugget=nugget, rtol=1e-7)
    assert residual(dense(points, kernel, nugget), x, B) <= 1e-7


def test_the_factor_is_loose_and_is_tightened_only_if_the_steps_stall(monkeypatch):
    problem, allowed = problem_of(*CASES["square"]), 1e-9 * np.linalg.norm(B, axis=0)

    def errors():
        solver = Solver(problem, Engine.choose(None))
        before = solver.factors.estimate_error()
        assert residual(dense(*CASES["square"]), solver.solve(B, allowed).x, B) <= 1e-9
        return before, solver.factors.estimate_error()

    before, after = errors()
    assert before == after > 1e-3
    monkeypatch.setattr(thresholds, "_LOOSE_RATIO", 100.0)
    before, after = errors()
    assert after < before / 10


def test_columns_past_the_first_batch_are_solved_even_if_rtol_is_out_of_reach(tune):
    tune(krylov_entries=1)
    points, b = uniform(600), normal(600, 20)
    with pytest.warns(AccuracyWarning):
        x = h2dask.solve(points, EXPONENTIAL, b, nugget=0.01, rtol=1e-18)
    assert residual(dense(points, EXPONENTIAL, 0.01), x, b) < 1e-12


def test_more_right_hand_sides_get_a_tighter_factor():
    problem, engine = problem_of(*CASES["square"]), Engine.choose(None)
    one, many = (Solver(problem, engine, k).factors.estimate_error() for k in (1, 500))
    assert many < one / 20


def test_a_tight_product_joins_leaves_that_would_not_compress(tune):
    tune(pairwise=False)
    points, b, depths = uniform(4096), normal(4096), []
    for rtol in 1e-2, 1e-9:
        with collecting_runs() as runs:
            x = h2dask.solve(points, EXPONENTIAL, b, nugget=0.01, rtol=rtol)
        assert residual(dense(points, EXPONENTIAL, 0.01), x, b) <= rtol
        depths.append(
            max(stage.level for run in runs if run.kind == "matvec" for stage in run.planned)
        )
    assert depths[1] < depths[0]


def test_a_forecast_prints_the_plan_that_the_job_follows():
    arguments = {"points": uniform(N), "kernel": EXPONENTIAL, "nugget": 0.01}
    matrix, factor = parts_of(h2dask.factorize(h2dask.from_kernel(**arguments)))
    plan = str(h2dask.forecast(**arguments))
    assert f"matrix: threshold {matrix.threshold:.1e}" in plan and "stored" in plan
    assert f"factorization: threshold {factor.threshold:.1e}" in plan
    loose = parts_of(Solver(problem_of(**arguments), Engine.choose(None)).factors).factor
    plan = str(h2dask.forecast(**arguments, rtol=1e-6))
    assert f"preconditioner: threshold {loose.threshold:.1e}" in plan and "product" in plan


def test_the_worked_example_of_the_thresholds_holds():
    points = np.random.default_rng(0).random((100_000, 2))
    plan = str(h2dask.forecast(points, kernels.Exponential(0.1), nugget=0.01, rtol=1e-6))
    lines = [line.strip().split(", leaves")[0] for line in plan.splitlines()[1:]]
    assert len(lines) == 3 and all(line in thresholds.__doc__ for line in lines)


def test_the_probe_finds_the_rank_of_leaves_in_a_deep_tree():
    grid, depth = h2dask.gallery.problem("covariance-2d", 1 << 20).points, 14
    ranks = problem_of(grid, EXPONENTIAL, 0.01).probe(6e-9).ranks(6e-9, range(depth, depth + 1))
    assert 50 <= ranks[depth] <= 60  # a build finds up to 60


def test_a_large_factor_is_loosened_a_little_for_single_precision(monkeypatch):
    def precision(nugget):
        problem = problem_of(uniform(N), kernels.Gaussian(0.3), nugget)
        return Solver(problem, Engine.choose(None)).factors.dtype

    monkeypatch.setattr(thresholds, "_WORTH_HALVING", 0)
    assert (precision(1e-4), precision(1e-6)) == (np.float32, np.float64)


def test_a_single_precision_factor_reaches_double_accuracy(monkeypatch):
    monkeypatch.setattr(thresholds, "_WORTH_HALVING", 0)
    solver = Solver(problem_of(*CASES["square"]), Engine.choose(None))
    x = solver.solve(B, 1e-10 * np.linalg.norm(B, axis=0)).x
    assert solver.factors.dtype == np.float32
    assert residual(dense(*CASES["square"]), x, B) <= 1e-10


def test_the_pairwise_product_leaves_out_only_what_is_zero():
    engine = Engine.choose(None)
    matrix = pairwise_matrix(problem_of(*CASES["kink"]), 1e-9, engine)
    assert matrix.partition.near_entries < 0.6 * N * N
    np.testing.assert_allclose(
        product_with(matrix, engine)(B), dense(*CASES["kink"]) @ B, atol=1e-11
    )


def test_a_kernel_whose_values_depend_on_the_block_is_reported():
    def kernel(X, Y):
        return EXPONENTIAL(X, Y) * (1 + 1e-3 * (len(X) % 7))

    with pytest.warns(AccuracyWarning, match="in any block|different blocks"):
        h2dask.solve(uniform(N), kernel, B, nugget=0.01)


@pytest.mark.filterwarnings("ignore::h2dask.AccuracyWarning")
@pytest.mark.parametrize("huge", [1e10, 3e11, 1e12, 1e13])
def test_points_switched_off_by_a_huge_nugget_are_never_silently_wrong(huge, recwarn):
    points, nugget, b = uniform(N), np.full(N, 0.01), normal(N, 8)
    nugget[[5, 1500, 2900]] = huge
    true = dense(points, EXPONENTIAL, nugget)
    F = h2dask.factorize(h2dask.from_kernel(points, EXPONENTIAL, nugget=nugget))
    warned = any("drop those points" in str(each.message) for each in recwarn)
    assert residual(true, F.solve(b), b) < 1e-4 or warned
    assert huge < 1e13 or warned
    assert residual(true, F.solve(b, rtol=1e-7), b) < 1e-4
    assert residual(true, h2dask.solve(points, EXPONENTIAL, b, nugget=nugget, rtol=1e-5), b) < 1e-5
