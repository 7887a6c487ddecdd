"""Kriging's models against PyKrige, GSTools and dense algebra."""

import math
import pickle

import gstools
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pykrige import OrdinaryKriging, UniversalKriging
from scipy.spatial.transform import Rotation

import h2dask
from h2dask._runtime.engine import Engine
from h2dask.gp import GaussianProcess
from h2dask.gp._outputs import Query
from h2dask.gp.predict import interpolation, local, sums
from h2dask.kernels import Exponential, Gaussian, Matern, Power, Spherical, ThinPlate
from h2dask.kernels._derived import lifted

rng = np.random.default_rng(0)
X, T = rng.random((200, 2)) * [10, 6], rng.random((30, 2)) * [13, 8]
X3, T3 = rng.random((200, 3)) * 5, rng.random((30, 3)) * 5
Z, ZT = rng.normal(size=(200, 2)), rng.normal(size=(30, 2))
y = np.sin(X[:, 0]) + X[:, 1] ** 2 / 9 + Z @ [2, -1] + rng.normal(0, 0.3, 200)


def columns(trend, points, *more):
    return np.column_stack([np.ones(len(points)), *([points] if trend == "linear" else []), *more])


def bordered(kernel, nugget, X, H):
    K = kernel(X, X) + np.diag(np.broadcast_to(nugget, len(X)))
    return np.block([[K, H], [H.T, np.zeros((H.shape[1],) * 2)]])


def kriged(kernel, nugget, X, H, y, T, HT):
    right = np.vstack([kernel(X, T), HT.T])
    weights = np.linalg.solve(bordered(kernel, nugget, X, H), right)
    return weights[: len(X)].T @ y, kernel(T, T) - right.T @ weights


@pytest.mark.parametrize(
    ("kernel", "name", "parameters"),
    [
        (Spherical((4, 2), 3, 30), "spherical", {"psill": 3, "range": 4}),
        (Exponential((4 / 3, 2 / 3), 3, 30), "exponential", {"psill": 3, "range": 4}),
        (Gaussian(np.array([4, 2]) * 4 / 7 / 2**0.5, 3, 30), "gaussian", {"psill": 3, "range": 4}),
        (Power(1.4, 0.7), "power", {"scale": 0.7, "exponent": 1.4}),
        (Power(1, 0.7), "linear", {"slope": 0.7}),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_agrees_with_pykrige(kernel, name, parameters):
    """Its variance is that of a new observation."""
    model = {"variogram_model": name, "variogram_parameters": parameters | {"nugget": 0.1}}
    model |= {"anisotropy_scaling": 2, "anisotropy_angle": 30} if "range" in parameters else {}
    mean, std = GaussianProcess(kernel, 0.1).fit(X, y).predict(T, True)
    theirs = OrdinaryKriging(*X.T, y, **model).execute("points", *T.T)
    assert_allclose((mean, std**2 + 0.1), theirs, atol=2e-5)

    gp = GaussianProcess(kernel, 0.1, "linear").fit(X, y, Z)
    mean, std = gp.predict(T, True, covariates=ZT)
    drift = {"drift_terms": ["regional_linear", "specified"], "specified_drift": [*Z.T]}
    theirs = UniversalKriging(*X.T, y, **model, **drift)
    theirs = theirs.execute("points", *T.T, specified_drift_arrays=[*ZT.T])
    assert_allclose((mean, std**2 + 0.1), theirs, atol=2e-5)


@pytest.mark.parametrize(
    ("kind", "model", "stretch", "shape"),
    [
        (Exponential, gstools.Exponential, 1, {}),
        (Spherical, gstools.Spherical, 1, {}),
        (Gaussian, gstools.Gaussian, math.sqrt(2 / math.pi), {}),
        (Matern, gstools.Matern, math.sqrt(2), {"nu": 0.8}),
    ],
)
@pytest.mark.parametrize(
    ("sites", "targets", "lengths", "angles", "theirs"),
    [(X, T, (4, 1), 70, 70), (X3, T3, (4, 2, 1), (20, -35, 50), None)],
    ids=["2D", "3D"],
)
def test_agrees_with_gstools(kind, model, stretch, shape, sites, targets, lengths, angles, theirs):
    if theirs is None:  # it turns about the fixed axes, and we about the turned ones
        theirs = Rotation.from_euler("ZYX", angles, True).as_euler("zyx", True)
    kernel = kind(np.multiply(lengths, stretch), variance=2, angles=angles, **shape)
    mean, std = GaussianProcess(kernel, 0.1).fit(sites, y, Z).predict(targets, True, covariates=ZT)
    model = model(
        len(lengths), var=2, len_scale=lengths, nugget=0.1, angles=np.radians(theirs), **shape
    )
    expected = gstools.krige.ExtDrift(model, sites.T, y, Z.T)(targets.T, ext_drift=ZT.T)
    assert_allclose((mean, std**2 + 0.1), expected, atol=2e-5)


def test_the_log_transform_and_the_noise_agree_with_gstools():
    """It gives the median, and the variance of a new logarithm."""
    model, values = gstools.Exponential(2, var=2, len_scale=3, nugget=0.1), np.exp(y)
    kriging = gstools.krige.Ordinary(model, X.T, values, normalizer=gstools.normalizer.LogNormal)
    median, variance = kriging(T.T)
    gp = GaussianProcess(Exponential(3, 2), 0.1, transform="log").fit(X, values)
    found = gp.predict_quantiles(T, [0.5, 0.841344746], noise=True)
    assert_allclose(found.T, (median, median * np.exp(variance**0.5)), rtol=1e-4)


@pytest.mark.parametrize(
    ("kernel", "trend"),
    [
        (ThinPlate(0.5), "linear"),
        (Power(1.95, 2) + Exponential(1), "constant"),
        (2 * Power(0.3) + ThinPlate(), "linear"),
        (ThinPlate(0.5, (3, 0.2), 30), "linear"),
        (Matern(2, 2.2), "linear"),
    ],
    ids=str,
)
@pytest.mark.parametrize("dense_points", [0, 2000])
def test_agrees_with_the_bordered_system(kernel, trend, tune, dense_points):
    tune(dense_points=dense_points)
    H, HT = columns(trend, X, Z), columns(trend, T, ZT)
    gp = GaussianProcess(kernel, 0.1, trend, restricted=True).fit(X, y, Z)
    mean, covariance = kriged(kernel, 0.1, X, H, y, T, HT)
    std = np.sqrt(covariance.diagonal())
    assert_allclose(gp.predict(T, True, covariates=ZT), (mean, std), atol=3e-5)
    samples = gp.sample_y(T, 3000, covariates=ZT)
    assert np.abs((samples.mean(axis=1) - mean) / std).max() < 0.08
    assert np.abs((np.cov(samples) - covariance) / np.outer(std, std)).max() < 0.11

    inverse = np.linalg.inv(bordered(kernel, 0.1, X, H))
    beta = inverse[200:, :200] @ y
    ours = [gp.intercept_, *gp.coef_[: 2 * (trend == "linear")], *gp.covariate_coef_]
    assert_allclose(ours, beta, rtol=1e-5, atol=1e-5)
    assert_allclose(gp.standard_errors_["covariate_coef"] ** 2, -inverse.diagonal()[-2:], rtol=1e-5)

    contrasts = np.linalg.svd(H)[0][:, H.shape[1] :]
    K, z = contrasts.T @ (kernel(X, X) + 0.1 * np.eye(200)) @ contrasts, contrasts.T @ y
    density = -(np.linalg.slogdet(2 * np.pi * K)[1] + z @ np.linalg.solve(K, z)) / 2
    assert gp.log_marginal_likelihood() == pytest.approx(density, abs=1e-4)

    left_out = gp.leave_one_out()
    for i in (0, 57):
        rest = np.arange(200) != i
        mean, variance = kriged(kernel, 0.1, X[rest], H[rest], y[rest], X[[i]], H[[i]])
        assert_allclose(
            np.array(left_out)[:, i], [mean[0], (variance[0, 0] + 0.1) ** 0.5], atol=1e-4
        )


@pytest.mark.parametrize("d", [1, 2, 3, 6])
@pytest.mark.parametrize("radius", [1e-3, 1e5])
def test_a_lifted_variogram_is_definite_in_its_ball(d, radius):
    points = rng.normal(size=(200, d))
    points *= (
        radius * np.minimum(rng.random((200, 1)) * 2, 1) / np.linalg.norm(points, axis=1)[:, None]
    )
    for kernel in Power(0.1), Power(1), Power(1.99), ThinPlate():
        values = np.linalg.eigvalsh(lifted(kernel, np.full(d, 2 * radius / d**0.5))(points, points))
        assert values[0] > -1e-13 * values[-1]


@pytest.mark.parametrize(
    "kernel",
    [
        Matern((3, 1), 1.5, 2, 30),
        Matern(2, 1.3) * Gaussian((4, 9)) + 2 * Matern(1, 2.5),
        Power(1.5),
        ThinPlate(),
        ThinPlate(1, (2, 1), 20),
    ],
    ids=str,
)
def test_slopes_are_the_means_differences(kernel):
    gp = GaussianProcess(kernel, 0.1, "linear").fit(X + 1e5, np.column_stack([y, -y]), Z)
    at = np.vstack([T, X[:2]]) + 1e5

    def mean(points):
        return gp.predict(points, covariates=np.ones((32, 2)))

    differences = [(mean(at + step) - mean(at - step)) / 2e-4 for step in 1e-4 * np.eye(2)]
    assert_allclose(gp.predict_slopes(at), np.stack(differences, -1), atol=2e-5)


@pytest.fixture(scope="module")
def holed():
    """Sites with a hole, repeated sites, unequal noise and a covariate."""
    sites = rng.random((1500, 2))
    sites = sites[np.linalg.norm(sites - 0.5, axis=1) > 0.2]
    sites = np.vstack([sites, sites[:100]])
    values = np.sin(9 * sites[:, 0]) + rng.normal(0, 0.1, len(sites))
    return sites, values, rng.uniform(0.005, 0.02, len(sites)), rng.normal(size=len(sites))


@pytest.mark.parametrize("kernel", [Matern((0.3, 0.2), 2.5, 0.01, 40), Power(1.2)], ids=str)
def test_linear_time_deviations_and_their_estimated_error(holed, tune, kernel):
    """The first kernel is smooth beside the noise, so its neighborhoods must grow."""
    sites, values, noise, drift = holed
    gp = GaussianProcess(kernel, noise).fit(sites, values, drift)
    targets, there = 1.2 * rng.random((600, 2)), rng.normal(size=600)
    exact, exactly_left_out = gp.predict(targets, True, covariates=there)[1], gp.leave_one_out()
    tune(exact_variances=100)
    query = Query(gp._outputs[0].design.places(targets, there), rng=rng)
    _, std, estimated = gp._outputs[0].predict(query, Engine.choose(), std=True)
    std = std[:, 0]
    error = np.sqrt(np.mean((std / exact - 1) ** 2))
    assert error < 0.005 and estimated / 4 < error < 4 * estimated
    mean, std = gp.leave_one_out()
    assert 0 < np.abs(std / exactly_left_out[1] - 1).max() < 0.02
    assert_allclose(mean - values, exactly_left_out[0] - values, rtol=0.04)


@pytest.mark.slow
def test_many_sites_take_a_loose_factor_with_the_same_bits_on_a_cluster(holed, client, tune):
    sites, values, noise, drift = holed
    kernel, targets = Spherical((0.3, 0.1), 1, 20) + Power(), rng.random((400, 2))
    H, HT = columns(None, sites, drift), columns(None, targets, np.zeros(400))
    mean, covariance = kriged(kernel, noise, sites, H, values, targets, HT)
    tune(direct_prediction=10, few_sites=10, exact_variances=10, dense_points=0)
    fits = [
        GaussianProcess(kernel, noise, scheduler=s).fit(sites, values, drift)
        for s in (None, client)
    ]
    fits.append(pickle.loads(pickle.dumps(fits[0])))
    here, there, later = (gp.predict(targets, True, covariates=np.zeros(400)) for gp in fits)
    assert_allclose(here[0], mean, atol=1e-4)
    assert_allclose([here[1], later[1]], [covariance.diagonal() ** 0.5] * 2, rtol=0.02)
    np.testing.assert_equal(here, there)


def test_deviations_that_miss_their_accuracy_warn(holed, monkeypatch, tune):
    tune(exact_variances=100, group_solves=0)
    monkeypatch.setattr(local, "_NEIGHBORS", ((32, 1),))
    gp = GaussianProcess(Gaussian(0.3), 1.0).fit(*holed[:2])
    with pytest.warns(h2dask.AccuracyWarning, match="estimated error of .*n_simulations=0"):
        gp.predict(rng.random((600, 2)), True)
    with pytest.warns(h2dask.AccuracyWarning, match="estimated error of .*groups of up to 100"):
        gp.set_params(nugget=0.01).fit(*holed[:2]).leave_one_out(holed[0][:, 0] < 0.5)


def test_a_row_that_the_trend_needs_cannot_be_left_out():
    gp = GaussianProcess(Exponential(2), 0.1).fit(X, y, np.arange(200) == 7)
    with pytest.warns(UserWarning, match="without row 7") as caught:
        mean, std = gp.leave_one_out()
    assert caught[0].filename == __file__
    assert np.flatnonzero(np.isnan(mean)) == np.flatnonzero(np.isinf(std)) == [7]


@pytest.mark.parametrize("flat", [False, True])
@pytest.mark.parametrize("order", [11, 3])
def test_means_on_a_dense_map(monkeypatch, flat, order):
    """With too few nodes, the cells fail their checks and are computed in full."""
    monkeypatch.setitem(interpolation._ORDERS, 2, order)
    sites, weights = rng.random((700, 2)) + 1e4, rng.normal(size=(700, 2))
    targets = rng.random((30000, 2)) * [1, not flat] + 1e4
    kernel, counts = Exponential((0.3, 0.1), angles=None if flat else 25), []

    def counted(kernel, points, *rest):
        counts.append(len(points))
        return sums.cross_product(kernel, points, *rest)

    monkeypatch.setattr(interpolation, "cross_product", counted)
    engine = Engine.choose()
    field = interpolation.field_at(kernel, targets, sites, weights, 1e-7, engine)
    exact = sums.exact_product(kernel, targets, sites, weights, engine)
    assert np.sqrt(np.mean((field - exact) ** 2)) < 4e-7
    assert (sum(counts) < 4000) == (order == 11)


@pytest.mark.parametrize(
    ("gp", "covariates", "message"),
    [
        (GaussianProcess(Power(), trend=None), None, "choose the trend 'constant'"),
        (GaussianProcess(ThinPlate(), trend=None), None, "choose the trend 'linear'"),
        (GaussianProcess(Power() * Gaussian(1)), None, "not a covariance"),
        (GaussianProcess(-1 * Power()), None, "not a covariance"),
        (GaussianProcess(Gaussian(1)), Z[1:], "one row of covariates for each"),
        (GaussianProcess(Gaussian(1)), np.where(Z > 2, np.nan, Z), r"covariates\[.* is nan"),
        (GaussianProcess(Gaussian(1), optimize="angles"), None, "a length for each"),
        (GaussianProcess(Gaussian(1), optimize="nu"), None, "use Matern"),
    ],
)
def test_bad_models(gp, covariates, message):
    with pytest.raises(ValueError, match=message):
        gp.fit(X, y, covariates)


def test_bad_questions():
    gp = GaussianProcess(Exponential(1)).fit(X, y, pd.DataFrame(Z, columns=["a", "b"]))
    with pytest.raises(ValueError, match="had 2 covariate.*targets have 0"):
        gp.predict(T)
    with pytest.raises(ValueError, match="in the order of `fit`"):
        gp.sample_y(T, covariates=pd.DataFrame(ZT, columns=["b", "a"]))
    with pytest.raises(ValueError, match="has no slopes"):
        gp.predict_slopes(T)
    with pytest.raises(ValueError, match="lie on a line"):
        GaussianProcess(ThinPlate(), trend="linear").fit(X[:, [0, 0]], y)
