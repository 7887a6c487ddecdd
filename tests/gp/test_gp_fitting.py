"""Maximum likelihood, and a fitted estimator in a store."""

import logging
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import h2dask
from h2dask.gp import GaussianProcess
from h2dask.gp._model import Model, Observations
from h2dask.gp.fit.parameters import Parameters
from h2dask.gp.fit.vecchia import Sizes, Vecchia
from h2dask.kernels import Exponential, Gaussian, Matern, Power, Spherical, ThinPlate

ESTIMATOR = Path(__file__).parents[1] / "data" / "version-2-estimator.zarr"


def sample(kernel, nugget, n, d=2, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.random((n, d))
    return X, np.linalg.cholesky(kernel(X, X) + nugget * np.eye(n)) @ rng.normal(size=n)


def restricted_likelihood(kernel, nugget, X, y, H):
    contrasts = np.linalg.svd(H)[0][:, H.shape[1] :]
    K, z = contrasts.T @ (kernel(X, X) + nugget * np.eye(len(X))) @ contrasts, contrasts.T @ y
    return -(np.linalg.slogdet(2 * np.pi * K)[1] + z @ np.linalg.solve(K, z)) / 2


@pytest.mark.parametrize("n", [80, 700])
@pytest.mark.parametrize("restricted", [False, True])
def test_vecchias_gradient(n, restricted):
    X, y = sample(Exponential(0.2), 0.1, n)
    H, noise = np.column_stack([np.ones(n), X]), np.linspace(0.5, 1.5, n)
    data = Observations(X, H, np.c_[y, 30 * y**2], noise[:, None], np.zeros(n), restricted)
    model = Model(Matern((0.3, 0.1), 1.5, 2, 20), np.array([0.2]))
    parameters = Parameters(model, ["length", "variance", "nugget", "angles"], profiled=True)
    cheap, x = Vecchia(data, model, np.eye(2), Sizes(128, 48, 8), None), parameters.vector()

    def value(x):
        return cheap.score(parameters, x, derivatives=False).value

    differences = [(value(x + step) - value(x - step)) / 2e-4 for step in 1e-4 * np.eye(len(x))]
    assert_allclose(cheap.score(parameters, x).gradient, differences, rtol=1e-3, atol=0.02)


@pytest.mark.parametrize(
    ("make", "start", "names"),
    [
        (lambda v: Power(v[0], v[1]), Power(0.3, 50), ["exponent", "scale", "nugget"]),
        (lambda v: ThinPlate(v[0]), ThinPlate(1e-4), ["variance", "nugget"]),
        (lambda v: Spherical(v[0], v[1]), Spherical(5, 9), ["length", "variance", "nugget"]),
    ],
    ids=["power", "thin plate", "spherical"],
)
def test_the_restricted_optimum_is_the_dense_one(make, start, names):
    X, y = sample(Matern(0.3, 0.8), 0.05, 150)
    gp = GaussianProcess(start, 3.0, "linear", names, restricted=True).fit(X, y)
    H, ours = np.c_[np.ones(150), X], [*filter(None, vars(gp.kernel_).values()), gp.nugget_]

    def loss(logs):
        return -restricted_likelihood(make(np.exp(logs)), np.exp(logs[-1]), X, y, H)

    assert gp.log_marginal_likelihood() == pytest.approx(-loss(np.log(ours)), abs=1e-4)
    assert -minimize(loss, np.log(ours)).fun < gp.log_marginal_likelihood() + 1e-3


def test_the_order_alone():
    X, y = sample(Matern(0.3, 1.2), 0.01, 80)
    gp = GaussianProcess(Matern(0.3, 2.5), 0.01, optimize="nu").fit(X, y)
    beside = (GaussianProcess(Matern(0.3, gp.kernel_.nu * step), 0.01) for step in (0.98, 1.02))
    assert all(o.fit(X, y).log_marginal_likelihood() < gp.log_marginal_likelihood() for o in beside)


@pytest.mark.slow
def test_angles_and_order_are_found_within_their_standard_errors():
    true = Matern((0.3, 0.08), 1.2, 2, -55)
    X, y = sample(true, 0.01, 350)
    names = ["length", "variance", "nugget", "angles", "nu"]
    gp = GaussianProcess(Matern((1, 1), 2.5), optimize=names).fit(X, y)
    fitted, errors = gp.kernel_, gp.standard_errors_
    swapped = fitted.length[0] < fitted.length[1]
    assert abs((fitted.angles + 90 * swapped + 55 + 90) % 180 - 90) < 3 * errors["angles"] < 10
    assert abs(fitted.nu - 1.2) < 3 * errors["nu"] < 1.2
    assert (
        gp.log_marginal_likelihood()
        > GaussianProcess(true, 0.01).fit(X, y).log_marginal_likelihood()
    )


def test_standard_errors_are_those_of_fishers_information():
    X, y = sample(Exponential(0.2, 2), 0.2, 200)
    gp = GaussianProcess(Exponential(1), optimize=True).fit(X, y)
    length, variance, distances = gp.kernel_.length, gp.kernel_.variance, -Power()(X, X)
    K = gp.kernel_(X, X)
    inverse = np.linalg.inv(K + gp.nugget_ * np.eye(200))
    parts = [inverse @ each for each in (K * distances / length**2, K / variance, np.eye(200))]
    information = [[np.sum(a * b.T) / 2 for a in parts] for b in parts]
    ours = [gp.standard_errors_[name] for name in ("length", "variance", "nugget", "intercept")]
    expected = [*np.linalg.inv(information).diagonal(), 1 / inverse.sum()]
    assert_allclose(np.square(ours), expected, rtol=2e-3)


def test_so_are_those_of_angles_and_their_lengths():
    X, y = sample(Exponential((0.5, 0.1), 1, 30), 0.01, 100)
    X = X * [1, 7]
    gp = GaussianProcess(Exponential((1, 1)), 0.01, optimize=["length", "angles"]).fit(X, y)
    x = np.r_[gp.kernel_.length, gp.kernel_.angles]
    K, *moved = (Exponential(v[:2], 1, v[2])(X, X) for v in (x, *(x + 1e-6 * np.eye(3))))
    parts = [np.linalg.solve(K + 0.01 * np.eye(100), each - K) / 1e-6 for each in moved]
    expected = np.linalg.inv([[np.sum(a * b.T) / 2 for a in parts] for b in parts]).diagonal()
    ours = np.r_[gp.standard_errors_["length"], gp.standard_errors_["angles"]]
    assert_allclose(ours**2, expected, rtol=0.01)


@pytest.mark.parametrize(
    ("kernel", "nugget"), [(Exponential(0.3), 0), (Gaussian(0.2), 1.0)], ids=["exact", "noisy"]
)
def test_a_handful_of_trials_reach_the_optimum(tune, caplog, kernel, nugget):
    """Without noise the nugget ends on its bound; with much, Vecchia's is a poor guide."""
    X, y = sample(kernel, nugget, 500, seed=1)
    gp = GaussianProcess(type(kernel)(0.01), 1.0, optimize=True)
    best = gp.fit(X, y).log_marginal_likelihood()
    tune(dense_likelihood=100)
    with caplog.at_level(logging.INFO, "h2dask.gp"):
        reached = gp.fit(X, y).log_marginal_likelihood()
    assert 3 <= caplog.text.count("trial ") <= 12
    assert reached == pytest.approx(best, abs=2e-3)


def thin_plate():
    X, y = sample(Exponential(0.3), 0.1, 40)
    frame, drift = pd.DataFrame(X, columns=["east", "north"]), np.cos(5 * X[:, 0])
    gp = GaussianProcess(ThinPlate(), np.linspace(0.1, 0.2, 40), "linear", ["variance"])
    return gp.fit(frame, np.c_[y, -y], drift), frame[:5] + 0.1, drift[:5]


def test_a_saved_estimator_is_the_same(tmp_path, monkeypatch):
    gp, T, drift = thin_plate()
    h2dask.save(gp, tmp_path)
    monkeypatch.setattr(pickle, "loads", None)
    loaded = h2dask.load(tmp_path)
    np.testing.assert_equal(loaded.get_params(), gp.get_params())
    np.testing.assert_equal(
        *({k: v for k, v in vars(g).items() if k[-1] == "_"} for g in (loaded, gp))
    )
    np.testing.assert_equal(*(g.predict(T, True, covariates=drift) for g in (loaded, gp)))
    assert loaded.log_marginal_likelihood() == gp.log_marginal_likelihood()


def test_a_version_2_estimator_opens():
    gp, T, drift = thin_plate()
    loaded = h2dask.load(ESTIMATOR)
    assert_allclose(*(g.predict(T, True, covariates=drift) for g in (loaded, gp)), atol=1e-3)


def test_what_cannot_be_saved_or_loaded(tmp_path):
    X, y = sample(Exponential(0.3), 0.1, 20)
    with pytest.raises(ValueError, match="not fitted"):
        h2dask.save(GaussianProcess(Power()), tmp_path / "store")
    with pytest.raises(TypeError, match="kernel of your own"):
        h2dask.save(GaussianProcess(lambda a, b: Gaussian(0.1)(a, b)).fit(X, y), tmp_path / "store")
    assert not (tmp_path / "store").exists()
    h2dask.save(GaussianProcess(Power()).fit(X, y), tmp_path)
    (chunk,) = tmp_path.glob("*/*weights/c.*")
    chunk.write_bytes(chunk.read_bytes()[::-1])
    with pytest.raises(ValueError, match="damaged.*weights"):
        h2dask.load(tmp_path)
