"""The paper's problems, its three augmentations, and single precision."""

from functools import cache

import numpy as np
import pytest

import h2dask
from h2dask import gallery, kernels
from h2dask._build.geometry import Geometry
from h2dask._build.skeleton.graph import build_by_skeletons
from h2dask._cli import main
from h2dask._cli.bench.paper import BUILD_TOL, backward_errors
from h2dask._policy.plans import BuildPlan
from h2dask._policy.sampling import CAREFUL
from h2dask._runtime.engine import Engine

AUGMENTS = ["auto", "qr", "gram", "randomized"]
SCATTERED = {
    "covariance": (2, kernels.Exponential(0.2), 0.1),
    "laplace": (2, kernels.Laplace2D(), 1e-5),
    "helmholtz": (3, kernels.Helmholtz3D(3), 1e-2),
}


def relative(error, b):
    return np.linalg.norm(error) / np.linalg.norm(b)


@pytest.mark.parametrize(
    "name, constant", [("covariance-2d", 11), ("covariance-3d", 77), ("update-3d", 39)]
)
def test_the_sparsity_constants_are_the_papers(name, constant):
    problem = gallery.problem(name, 1 << 20)
    partition = Geometry.of(
        problem.points, problem._recipe.leaf_size, problem._recipe.eta
    ).partition
    assert max(map(partition.sparsity_constant, range(partition.tree.depth + 1))) == constant


@pytest.mark.parametrize("name", gallery.RECIPES)
def test_the_fft_product_is_the_dense_one(name):
    problem, recipe = gallery.problem(name, 360), gallery.RECIPES[name]
    matrix = recipe.kernel(problem.points, problem.points) + problem._diagonal * np.eye(360)
    rest = problem.matvec(np.eye(360)) - matrix
    values = np.linalg.svd(rest, compute_uv=False) / np.linalg.norm(matrix, 2)
    assert (values > 1e-12).sum() == (32 if name == "update-3d" else 0)
    assert values[0] < 1e-12 or 0.9 < values[0] < 1.1


@pytest.mark.parametrize(
    ("name", "mean", "negative"),
    [("laplace-2d", (np.log(63) + 1.06118) / (2 * np.pi), 0), ("helmholtz-3d", 2.38008 * 15, 1)],
)
def test_a_singular_kernel_has_its_cells_mean_on_the_diagonal(name, mean, negative):
    problem, recipe = gallery.problem(name, 4096), gallery.RECIPES[name]
    assert problem.matvec(np.eye(4096, 1))[0, 0] == pytest.approx(mean, rel=5e-3)
    assert h2dask.factorize(problem.build(), 10 * problem.factor_tol).inertia[1] == negative
    # With zeros there instead, eigenvalues cross zero at the grid's scale.
    A = h2dask.from_kernel(problem.points, recipe.kernel, nugget=recipe.nugget, tol=1e-7)
    F, b = h2dask.factorize(A, 1e-6), A @ np.random.default_rng(0).standard_normal(4096)
    assert F.inertia[1] > 1000 and relative(A @ F.solve(b) - b, b) < 1e-4


@pytest.mark.parametrize("name", gallery.RECIPES)
def test_each_problem_has_the_papers_backward_error(name):
    problem, x = gallery.problem(name, 4096), np.random.default_rng(0).standard_normal(4096)
    A, true = problem.build(), problem.matvec(x)
    assert A.max_rank
    b = A @ x
    assert relative(A @ h2dask.factorize(A, problem.factor_tol).solve(b) - b, b) < 1e-4
    # Order 4 limits the one problem, whatever the tolerance.
    assert relative(b - true, b) < (5e-4 if name == "covariance-3d" else 2e-5)
    assert relative(problem._build_by(by_skeletons, Engine.choose()) @ x - true, b) < 2e-5


def by_skeletons(*arguments):
    *others, threshold, dtype = arguments
    return build_by_skeletons(*others, BuildPlan(threshold, dtype, True, CAREFUL, 0))


@cache
def scattered(name):
    dimension, kernel, nugget = SCATTERED[name]
    points = np.random.default_rng(dimension).random((1400, dimension))
    matrix = kernel(points, points) + nugget * np.eye(len(points))
    A = h2dask.from_kernel(points, kernel, nugget=nugget, tol=1e-10, leaf_size=32)
    return A, matrix, np.linalg.eigvalsh(matrix), np.cos(np.arange(len(points)))


@cache
def compressed(name, tol):
    return scattered(name)[0].compress(tol)


@pytest.mark.parametrize("dtype, tol", [(np.float64, 1e-8), (np.float32, 1e-5)])
@pytest.mark.parametrize("augment", AUGMENTS)
@pytest.mark.parametrize("name", SCATTERED)
def test_augmentations(name, augment, dtype, tol):
    _, matrix, values, b = scattered(name)
    A, threshold = compressed(name, tol / 10), tol * abs(values).max()
    F = h2dask.factorize(A, tol, augment=augment, dtype=dtype)
    x = F.solve(b)
    assert F.dtype == dtype
    assert relative(matrix @ x - b, x) < 3 * threshold
    # Only eigenvalues within the error of zero may change sign.
    assert (values < -3 * threshold).sum() <= F.inertia[1] <= (values < 3 * threshold).sum()
    if dtype == np.float64:
        assert F.inertia == ((values > 0).sum(), (values < 0).sum())


def test_gram_stalls_where_the_others_go_on():
    A = gallery.problem("laplace-2d", 4096).build().compress(BUILD_TOL)
    errors = backward_errors(A, 1e-14, "float64")
    assert max(errors["qr"], errors["randomized"], errors["auto"]) < 5e-13
    assert errors["gram"] > 10 * errors["qr"]


def test_single_precision_takes_half_the_memory():
    points, sizes = np.random.default_rng(0).random((3000, 2)), []
    for dtype in (np.float32, np.float64):
        A = h2dask.from_kernel(points, kernels.Exponential(0.1), nugget=1, tol=1e-5, dtype=dtype)
        F = h2dask.factorize(A, 1e-5)
        assert F.solve(np.ones(3000, dtype)).dtype == dtype
        sizes.append([A.nbytes, F.nbytes])
    np.testing.assert_allclose(np.divide(*sizes), 0.5, atol=0.02)


@pytest.mark.parametrize("name", SCATTERED)
def test_a_single_precision_factor_refines_to_double_accuracy(name):
    A, matrix, _, x = scattered(name)
    F, b = h2dask.factorize(A, 1e-6, dtype=np.float32), matrix @ x
    assert relative(A @ F.solve(b) - b, b) > 1e-8
    refined = F.solve(b, rtol=1e-12)
    assert relative(A @ refined - b, b) <= 1e-12
    assert relative(matrix @ refined - b, b) < 1e-7


@pytest.mark.slow
def test_the_command_prints_the_tables(capsys, tmp_path):
    plot = tmp_path / "paper.png"
    main(["bench", "paper", "--only", "covariance-2d", "--powers", "12", "--plot", str(plot)])
    assert plot.read_bytes().startswith(b"\x89PNG")
    rows = [x.strip("| ").split(" | ") for x in capsys.readouterr().out.splitlines() if "| " in x]
    sweep, shares = (row for row in rows if row[0] == "covariance-2d")
    assert sweep[2].endswith("(39)") and 0 < float(sweep[4]) < 1e-4
    assert abs(sum(int(share[:-1]) for share in shares[2:]) - 100) <= 2
    assert [row[0] for row in rows[-5:]] == ["5", "4", "3", "2", "0"]
