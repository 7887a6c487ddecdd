"""GaussianProcess against dense results: scikit-learn's, and the kriging equations."""

import pickle
import subprocess
import sys

import dask
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone, is_regressor
from sklearn.exceptions import NotFittedError
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process import kernels as dense
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import h2dask
from h2dask._runtime.engine import Engine
from h2dask._runtime.graph import Graph
from h2dask.gp import GaussianProcess
from h2dask.gp.predict import sums
from h2dask.kernels import Exponential, Gaussian, Laplace3D, Matern

KERNEL = Matern(0.2, 1.5, 2.0)


def uniform(rng, n, d=2):
    return rng.random((n, d))


def towns_in_meters(rng, n):
    """Clusters from 30 m to 3 km wide, at UTM's offsets, with repeated sites."""
    centers = np.random.default_rng(1).random((12, 2)) * 5e4 + [4.5e5, 5.4e6]
    town = rng.integers(12, size=n)
    return (centers[town] + rng.normal(size=(n, 2)) * np.geomspace(30, 3e3, 12)[town, None]).round()


def draw(rng, X, kernel=KERNEL, nugget=0.01):
    return np.linalg.cholesky(kernel(X, X) + nugget * np.eye(len(X))) @ rng.normal(size=len(X))


def universal_kriging(kernel, nugget, X, y, T, basis):
    """Mean and covariance from the bordered system."""
    H, p = basis(X), basis(X).shape[1]
    K = kernel(X, X) + np.diag(np.broadcast_to(nugget, len(X)))
    right = np.vstack([kernel(X, T), basis(T).T])
    weights = np.linalg.solve(np.block([[K, H], [H.T, np.zeros((p, p))]]), right)
    return weights[: len(X)].T @ y, kernel(T, T) - right.T @ weights


BASES = {
    None: lambda X: X[:, :0],
    "constant": lambda X: np.ones((len(X), 1)),
    "linear": lambda X: np.column_stack([np.ones(len(X)), X]),
}


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize(
    ("points", "length", "nu"), [(uniform, 0.2, 1.5), (towns_in_meters, 4000.0, 0.5)]
)
def test_matches_scikit_learn(rng, points, length, nu):
    count = 2048 + 50
    X, T, kernel = points(rng, count), points(rng, count), Matern(length, nu, 2.0)
    y = draw(rng, X, kernel)
    ours = GaussianProcess(kernel, 0.01, trend=None).fit(X, y)
    theirs = GaussianProcessRegressor(2 * dense.Matern(length, nu=nu), alpha=0.01, optimizer=None)
    assert_allclose(ours.predict(T, True), theirs.fit(X, y).predict(T, True), rtol=0, atol=1e-4)
    assert abs(ours.log_marginal_likelihood() - theirs.log_marginal_likelihood()) < 1e-4
    assert ours.residual_ < 1e-4


@pytest.mark.parametrize(
    ("points", "length"),
    [pytest.param(uniform, 0.2, marks=pytest.mark.slow), (towns_in_meters, 4000.0)],
)
def test_optimum_is_scikit_learns_from_a_poor_start(rng, points, length):
    X = points(rng, 610)
    y = draw(rng, X, Matern(length, 1.5, 2.0))
    ours = GaussianProcess(Matern(length / 1e4, 1.5, 1e3), 50.0, None, optimize=True).fit(X, y)
    start = 2 * dense.Matern(length, nu=1.5) + dense.WhiteKernel(0.01)
    theirs = GaussianProcessRegressor(start, alpha=0).fit(X, y)
    fitted = ours.kernel_.variance, ours.kernel_.length, ours.nugget_
    assert_allclose(fitted, np.exp(theirs.kernel_.theta), rtol=5e-3)
    assert abs(ours.log_marginal_likelihood() - theirs.log_marginal_likelihood()) < 1e-3


def test_optimizes_only_what_is_free(rng):
    X, noise = uniform(rng, 150), rng.uniform(0.005, 0.02, 150)
    y = draw(rng, X)
    gp = GaussianProcess(Matern(1.0, 1.5), noise, optimize=True).fit(X, y)
    assert (gp.nugget_ == noise).all() and 0.1 < gp.kernel_.length < 0.4
    gp = GaussianProcess(Matern(0.2, 1.5, 50), 0.01, optimize="variance").fit(X, y)
    assert (gp.kernel_.length, gp.nugget_) == (0.2, 0.01) and 1 < gp.kernel_.variance < 4


@pytest.mark.parametrize(
    "kernel",
    [Matern((0.1, 0.6), 1.5), Gaussian(0.5) + Exponential(0.1), 2 * Gaussian(0.6) * KERNEL],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:a fitted length")
def test_composite_kernels_reach_the_true_likelihood(rng, kernel):
    X = uniform(rng, 120)
    y = draw(rng, X, kernel)
    true, fitted = (GaussianProcess(kernel, 0.01, optimize=o).fit(X, y) for o in (False, True))
    assert fitted.log_marginal_likelihood() > true.log_marginal_likelihood()


@pytest.mark.parametrize("trend", BASES)
def test_trends_and_several_outputs(rng, trend):
    X, T, noise = uniform(rng, 600), 2 * uniform(rng, 50), rng.uniform(0.01, 0.1, 600)
    y = np.column_stack(
        [draw(rng, X), BASES[trend](X) @ [100, 30, -20][: BASES[trend](X).shape[1]] + draw(rng, X)]
    )
    gp = GaussianProcess(KERNEL, noise, trend).fit(X, y)
    mean, covariance = universal_kriging(KERNEL, noise, X, y, T, BASES[trend])
    std = np.sqrt(covariance.diagonal())
    assert_allclose(gp.predict(T, True), (mean, np.column_stack([std, std])), atol=1e-4)
    far = np.array([[50.0, -70.0]])
    assert_allclose(gp.predict(far), gp.intercept_ + far @ gp.coef_.T, atol=1e-8)
    each = [clone(gp).fit(X, column).log_marginal_likelihood() for column in y.T]
    assert gp.log_marginal_likelihood() == pytest.approx(sum(each))


def test_linear_trend_on_a_line_in_meters(rng):
    t = rng.random(200)
    X = np.outer(t, [3e3, 4e3]) + [4.5e5, 5.4e6]
    gp = GaussianProcess(Exponential(100.0), 0.1, "linear").fit(X, 7 + 2 * t)
    assert_allclose(gp.predict([[4.56e5, 5.408e6]]), [11])


@pytest.mark.parametrize("d", [1, 2, 3])
@pytest.mark.parametrize("shift", [0, 0.7, 30])
def test_hierarchical_product(rng, d, shift, tune):
    tune(direct_prediction=0)
    X, T, w = uniform(rng, 1300, d), uniform(rng, 901, d) / 2 + shift, rng.normal(size=(1300, 2))
    result = sums.cross_product(KERNEL, T, X, w, 1e-8, Engine.choose())
    assert_allclose(result, KERNEL(T, X) @ w, rtol=0, atol=1e-6)


def test_means_evaluate_linearly_many_entries(rng, monkeypatch, tune):
    counts, run = [], Graph.run

    def counting(self, *args, **named):
        outcome = run(self, *args, **named)
        phases = (record.phases for record in outcome.run.records.values())
        counts[-1] += sum(each["evaluate"].flops for each in phases if "evaluate" in each)
        return outcome

    monkeypatch.setattr(Graph, "run", counting)
    tune(direct_prediction=0)
    for n in (4000, 16000):
        counts.append(0)
        X, T = uniform(rng, n), uniform(rng, n)
        sums.cross_product(KERNEL, T, X, np.ones((n, 1)), 1e-4, Engine.choose("synchronous"))
    assert 3 * counts[0] < counts[1] < 6 * counts[0]  # all entries would be 16 times


@pytest.mark.parametrize(("n", "m"), [(30, 9000), (9000, 30)])
def test_thin_products(rng, n, m):
    X, T, w = uniform(rng, n), uniform(rng, m), rng.normal(size=(n, 2))
    result = sums.cross_product(KERNEL, T, X, w, 1.0, Engine.choose())
    assert_allclose(result, KERNEL(T, X) @ w, atol=1e-9)


@pytest.mark.parametrize("kernel", [Exponential(0.3), Gaussian(0.3)], ids=str)
@pytest.mark.parametrize("dense_points", [0, 2000])
def test_samples_have_the_posterior_covariance(rng, kernel, tune, dense_points):
    tune(dense_points=dense_points)
    X = uniform(rng, 300)
    T, y = np.vstack([1.5 * uniform(rng, 20), X[:2], X[:2]]), draw(rng, X, kernel)
    mean, covariance = universal_kriging(kernel, 0.01, X, y, T, BASES["linear"])
    samples = GaussianProcess(kernel, 0.01, "linear").fit(X, y).sample_y(T, 4000)
    std = np.sqrt(covariance.diagonal())
    assert np.abs((samples.mean(axis=1) - mean) / std).max() < 0.07
    assert np.abs((np.cov(samples) - covariance) / np.outer(std, std)).max() < 0.1


def test_simulated_deviations_have_the_stated_error(rng, tune):
    tune(dense_points=0)
    X, T = uniform(rng, 1000), uniform(rng, 1500)
    gp = GaussianProcess(KERNEL, 0.01).fit(X, draw(rng, X))
    ratios = gp.predict(T, True, n_simulations=200)[1] / gp.predict(T, True, n_simulations=0)[1]
    assert abs(ratios.mean() - 1) < 0.01 and 0.04 < ratios.std() < 0.06


def test_without_noise_it_interpolates_with_no_negative_variance(rng):
    X = uniform(rng, 500)
    y = draw(rng, X)
    gp = GaussianProcess(Exponential(0.2), 0.0).fit(X, y)
    for simulations in (0, 20):
        mean, std = gp.predict(X, True, n_simulations=simulations)
        assert_allclose(mean, y, atol=1e-4)
        assert ((std >= 0) & (std < 1e-3)).all()


def test_callable_kernel_with_a_varying_variance(rng):
    def kernel(X, Y):
        return (1 + X[:, :1]) * KERNEL(X, Y) * (1 + Y[:, 0])

    X, T, y = uniform(rng, 300), uniform(rng, 200), rng.normal(size=300)
    mean, covariance = universal_kriging(kernel, 0.1, X, y, T, BASES["constant"])
    result = GaussianProcess(kernel, 0.1).fit(X, y).predict(T, True)
    assert_allclose(result, (mean, covariance.diagonal() ** 0.5), atol=1e-4)


def test_a_loose_fit_warns_with_its_true_residual(rng, tune):
    tune(dense_points=0)
    X, y = uniform(rng, 2000), rng.normal(size=2000)
    with pytest.warns(h2dask.AccuracyWarning, match="relative error"):
        gp = GaussianProcess(Exponential(0.2), 0.01, None, tol=2e-5).fit(X, y)
    weights = gp._outputs[0].posterior.regression.weights[:, 0]
    true = np.linalg.norm(gp.kernel(X, X) @ weights + 0.01 * weights - y) / np.linalg.norm(y)
    assert true / 2 < gp.residual_ < 2 * true


def test_scikit_learn_tools(rng):
    X = uniform(rng, 300)
    y = np.sin(4 * X[:, 0])
    pipeline = make_pipeline(StandardScaler(), GaussianProcess(Matern(2.0, 2.5)))
    pipeline.set_params(gaussianprocess__nugget=1e-4)
    assert is_regressor(pipeline) and cross_val_score(pipeline, X, y, cv=3).min() > 0.99
    restored = pickle.loads(pickle.dumps(pipeline.fit(X, y)))
    assert_allclose(restored.predict(X, return_std=True), pipeline.predict(X, return_std=True))
    with pytest.raises(NotFittedError):
        clone(pipeline[-1]).predict(X)


@pytest.mark.slow
def test_works_without_scikit_learn():
    code = (
        "import sys; sys.modules['sklearn'] = None; import h2dask;"
        "gp = h2dask.gp.GaussianProcess(h2dask.kernels.Exponential(1.0));"
        "print(gp.fit([0, 2], [1, 3]).predict([1]).round(6))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[2.]"


def test_shapes_seeds_and_inputs(rng):
    X, y = uniform(rng, 50), rng.normal(size=(50, 3))
    T = X[:7].copy()
    gp = GaussianProcess(KERNEL, 0.1).fit(X, y)
    before = gp.predict(T)
    X[:], y[:] = 0, 0
    assert (gp.predict(T) == before).all()
    assert gp.sample_y(T, 4).shape == (7, 3, 4) and gp.predict(T[:0]).shape == (0, 3)
    assert (gp.sample_y(T, 2, 5) == gp.sample_y(T, 2, 5)).all()
    assert (gp.sample_y(T, 2, 5) != gp.sample_y(T, 2, 6)).all()


def test_on_a_cluster(rng, client, tune):
    tune(direct_prediction=0, dense_points=0)
    X, T = uniform(rng, 500), uniform(rng, 300)
    y = draw(rng, X)

    def results():
        gp = GaussianProcess(KERNEL, 0.01).fit(X, y)
        return *gp.predict(T, True), gp.sample_y(T)[:, 0]

    local = results()
    with dask.config.set(scheduler=client):
        assert_allclose(results(), local, atol=1e-6)


@pytest.mark.parametrize(
    ("settings", "error", "message"),
    [
        ({"nugget": -1}, ValueError, "variance"),
        ({"nugget": [1, 2]}, ValueError, "nugget has shape"),
        ({"trend": "cubic"}, ValueError, "trend"),
        ({"optimize": ["lenght"]}, ValueError, "lenght"),
        ({"kernel": Laplace3D()}, ValueError, "not a covariance"),
        ({"kernel": Matern}, TypeError, "kernel is"),
        ({"kernel": lambda X, Y: KERNEL(X, Y), "optimize": True}, TypeError, "callable"),
        ({"kernel": lambda X, Y: -KERNEL(X, Y), "nugget": 0.1}, np.linalg.LinAlgError, "negative"),
    ],
)
def test_bad_settings(rng, settings, error, message):
    with pytest.raises(error, match=message):
        GaussianProcess(**{"kernel": KERNEL} | settings).fit(uniform(rng, 20), rng.normal(size=20))


def test_bad_data(rng):
    X, gp = pd.DataFrame(uniform(rng, 20), columns=["east", "north"]), GaussianProcess(KERNEL)
    with pytest.raises(ValueError, match=r"y\[19\] is inf"):
        gp.fit(X, [*range(19), np.inf])
    with pytest.raises(ValueError, match="one row of each"):
        gp.fit(X, np.ones(19))
    gp.fit(X, np.ones(20))
    with pytest.raises(ValueError, match="in the order of `fit`"):
        gp.predict(X[["north", "east"]])
    with pytest.raises(ValueError, match="3 features"):
        gp.predict(np.ones((4, 3)))
