"""The estimator as scikit-learn's tools handle it."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.utils.estimator_checks import check_estimator

from h2dask.gp import GaussianProcess
from h2dask.kernels import Exponential, Gaussian, Matern

rng = np.random.default_rng(0)
X = rng.random((90, 2))
y = np.linalg.cholesky(Matern(0.3, 1.5)(X, X) + 1e-3 * np.eye(90)) @ rng.normal(size=90)


def test_a_client_survives_clone_and_is_left_out_of_a_pickle(client):
    gp = GaussianProcess(Exponential(0.3), 0.1, scheduler=client)
    assert clone(gp).scheduler is client and clone(gp).kernel == gp.kernel
    copy = pickle.loads(pickle.dumps(gp.fit(X, y)))
    assert copy.scheduler is None and gp.scheduler is client
    assert_allclose(copy.predict(X, True), gp.predict(X, True))


def test_a_search_over_the_kernels_parameters():
    gp = GaussianProcess(Matern(1, 1.5), 1e-3)
    search = GridSearchCV(gp, {"kernel__length": [0.003, 0.3, 30]}, cv=3).fit(X, y)
    assert search.best_estimator_.kernel_ == Matern(0.3, 1.5) and gp.kernel.length == 1
    gp.set_params(
        kernel=Gaussian(1) + Exponential(2), kernel__left__length=(1, 2), kernel__left__angles=9
    )
    assert gp.kernel == Gaussian((1, 2), 1, 9) + Exponential(2)
    assert gp.get_params()["kernel__right__length"] == 2
    with pytest.raises(ValueError, match="no parameter 'lenght'"):
        gp.set_params(kernel__lenght=2)


def test_a_nugget_for_each_site_in_cross_validation():
    noise = np.geomspace(0.01, 1, 90)
    gp = GaussianProcess(Exponential(0.3), noise)
    with pytest.raises(ValueError, match="params={'nugget': nugget}"):
        cross_val_score(gp, X, y, cv=3, error_score="raise")
    expected = [
        GaussianProcess(gp.kernel, noise[a]).fit(X[a], y[a]).score(X[b], y[b])
        for a, b in KFold(3).split(X)
    ]
    assert_allclose(cross_val_score(gp, X, y, cv=3, params={"nugget": noise}), expected)


def test_scikit_learns_own_checks():
    released = {
        "check_fit1d": "a vector of sites is n points on a line",
        "check_complex_data": "complex data is a TypeError, as everywhere in the package",
    }
    gp = GaussianProcess(Matern(3.0, 1.5), 0.01)
    results = check_estimator(gp, expected_failed_checks=released, on_fail=None, on_skip=None)
    failed = {
        r["check_name"]: r["exception"] for r in results if r["status"] in ("failed", "xfail")
    }
    assert failed.keys() == released.keys(), failed
