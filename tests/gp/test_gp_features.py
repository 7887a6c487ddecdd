"""Transforms, blocks, co-kriging and the sphere, against dense algebra."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from scipy.stats import norm, rankdata

import h2dask
from h2dask.gp import GaussianProcess
from h2dask.kernels import Exponential, Gaussian, Matern, Power, Spherical

rng = np.random.default_rng(0)
X, T, KERNEL = rng.random((150, 2)), 1.2 * rng.random((12, 2)), Matern(0.3, 1.5)


def draw(kernel, nugget, sites, seed=0):
    root = np.linalg.cholesky(kernel(sites, sites) + nugget * np.eye(len(sites)))
    return root @ np.random.default_rng(seed).normal(size=len(sites))


def kriged(K, H, y, k, HT, prior):
    right = np.vstack([k, HT.T])
    weights = np.linalg.solve(np.block([[K, H], [H.T, np.zeros((H.shape[1],) * 2)]]), right)
    return weights[: len(y)].T @ y, prior - right.T @ weights


def ordinary(kernel, nugget, y, targets, sites=X):
    K, ones = kernel(sites, sites) + nugget * np.eye(len(y)), np.ones((len(y) + len(targets), 1))
    return kriged(
        K, ones[: len(y)], y, kernel(sites, targets), ones[len(y) :], kernel(targets, targets)
    )


def copies(gp, folder):
    h2dask.save(gp, folder, overwrite=True)
    return gp, h2dask.load(folder), pickle.loads(pickle.dumps(gp))


z = draw(KERNEL, 0.2, X)


def test_noise_and_quantiles():
    gp, (mean, covariance) = GaussianProcess(KERNEL, 0.2).fit(X, z), ordinary(KERNEL, 0.2, z, T)
    for noise in False, True:
        joint = covariance + 0.2 * noise * np.eye(12)
        std = np.sqrt(joint.diagonal())
        assert_allclose(gp.predict(T, True, noise=noise), (mean, std))
        assert_allclose(gp.predict(T, return_cov=True, noise=noise)[1], joint, atol=1e-12)
        expected = norm.ppf([0.05, 0.7], mean[:, None], std[:, None])
        assert_allclose(gp.predict_quantiles(T, [0.05, 0.7], noise=noise), expected)
    with pytest.raises(ValueError, match="between 0 and 1"):
        gp.predict_quantiles(T, [5, 95])


def test_the_logarithm_has_the_lognormal_formulas(tmp_path):
    center, covariance = ordinary(KERNEL, 0.2, z, T)
    variance = covariance.diagonal()
    mean = np.exp(center + (variance + 0.2) / 2)
    for gp in copies(GaussianProcess(KERNEL, 0.2, transform="log").fit(X, np.exp(z)), tmp_path):
        assert_allclose(gp.predict(T, True), (mean, mean * np.expm1(variance) ** 0.5))
        assert_allclose(
            gp.predict(T, True, noise=True), (mean, mean * np.expm1(variance + 0.2) ** 0.5)
        )
    assert_allclose(
        gp.predict(T, return_cov=True)[1], np.outer(mean, mean) * np.expm1(covariance), atol=1e-9
    )
    expected = np.exp(norm.ppf(0.9, center, np.sqrt(variance + 0.2)))
    assert_allclose(gp.predict_quantiles(T, 0.9, noise=True)[:, 0], expected)
    left, spread = GaussianProcess(KERNEL, 0.2).fit(X, z).leave_one_out()
    assert_allclose(gp.leave_one_out()[0], np.exp(left + spread**2 / 2))
    with pytest.raises(ValueError, match="needs positive values"):
        gp.fit(X, z)


@pytest.mark.parametrize("transform", ["log", "normal-score"])
def test_draws_are_positive_and_have_the_predicted_moments(transform, tmp_path):
    gp = copies(GaussianProcess(KERNEL, 0.2, transform=transform).fit(X, np.exp(z)), tmp_path)[1]
    draws, (mean, covariance) = gp.sample_y(T, 100_000), gp.predict(T, return_cov=True)
    std = gp.predict(T, True)[1]
    assert (
        draws.min() > 0 and np.abs((np.cov(draws) - covariance) / np.outer(std, std)).max() < 0.06
    )
    assert_allclose(draws.mean(axis=1), mean, rtol=0.01)
    assert_allclose(
        np.quantile(draws, [0.1, 0.8], axis=1).T, gp.predict_quantiles(T, [0.1, 0.8]), 0.02
    )


def test_normal_scores_are_kriged_and_taken_back():
    y = np.exp(z)
    scores = norm.ppf((rankdata(y) - 0.5) / len(y))
    center, covariance = ordinary(KERNEL, 0.2, scores, T)
    gp = GaussianProcess(KERNEL, 0.2, transform="normal-score").fit(X, y)
    levels = norm.ppf((np.arange(9999) + 0.5) / 9999)[:, None] * np.sqrt(
        covariance.diagonal() + 0.2
    )
    values = np.interp(center + levels, np.sort(scores), np.sort(y))
    assert_allclose(
        gp.predict(T, True, noise=True), (values.mean(axis=0), values.std(axis=0)), 0.01
    )


@pytest.mark.parametrize("transform", ["log", "normal-score"])
def test_means_are_unbiased_at_held_out_sites(transform):
    y = np.exp(
        draw(Exponential(0.05, 0.7), 0.5, sites := np.random.default_rng(1).random((2400, 2)))
    )
    mean = GaussianProcess(transform=transform).fit(sites[:600], y[:600]).predict(sites[600:])
    assert mean.mean() == pytest.approx(y[600:].mean(), rel=0.08)


def in_cells(centers, sizes, count=20):
    offsets = (np.array([*np.ndindex(count, count)]) + 0.5) / count - 0.5
    return np.concatenate(centers[:, None] + offsets * sizes), np.kron(
        np.eye(len(centers)), np.full(count**2, count**-2)
    )


@pytest.mark.parametrize(
    "kernel", [Exponential((0.3, 0.1), 2, 30), Spherical(0.4), Power(1.5)], ids=str
)
@pytest.mark.parametrize("block", [0.05, (0.3, 0.1), (0.2, 0)])
def test_blocks_are_means_over_fine_grids(kernel, block):
    points, average = in_cells(T[:5], np.array(block))
    mean, covariance = ordinary(kernel, 0.05, z, points)
    gp, joint = GaussianProcess(kernel, 0.05).fit(X, z), average @ covariance @ average.T
    found, std = gp.predict(T[:5], True, block=block)
    assert_allclose(std, joint.diagonal() ** 0.5, rtol=0.01)
    assert (np.abs(found - average @ mean) < 0.1 * std).all()
    assert_allclose(
        gp.predict(T[:5], return_cov=True, block=block)[1], joint, atol=0.02 * joint.max()
    )


def test_blocks_in_linear_time(tune):
    sites, targets = rng.random((1500, 2)), rng.random((300, 2))
    gp = GaussianProcess(Exponential(0.3), 0.1, "linear").fit(sites, np.sin(5 * sites[:, 0]))
    exact = gp.predict(targets, True, block=0.04)
    tune(exact_variances=100, dense_points=0)
    assert_allclose(
        gp.fit(sites, np.sin(5 * sites[:, 0])).predict(targets, True, block=0.04), exact, 0.02, 1e-5
    )
    assert_allclose(
        gp.predict(targets[:20], True, block=0.04, n_simulations=999)[1], exact[1][:20], 0.1
    )


def test_blocks_of_a_lognormal_field():
    points, average = in_cells(T[:4], 0.1, 12)
    center, covariance = ordinary(KERNEL, 0.2, z, points)
    mean = np.exp(center + (covariance.diagonal() + 0.2) / 2)
    joint = average @ (np.outer(mean, mean) * np.expm1(covariance)) @ average.T
    gp = GaussianProcess(KERNEL, 0.2, transform="log").fit(X, np.exp(z))
    found, std = gp.predict(T[:4], True, block=0.1, n_simulations=20_000)
    assert_allclose(found, average @ mean, 0.01)
    assert_allclose(std, joint.diagonal() ** 0.5, 0.04)
    assert_allclose(
        gp.predict(T[:4], return_cov=True, block=0.1)[1], joint, atol=0.02 * joint.max()
    )


def two_variables(sites):
    """The second is in other units, falls where the first rises, and is seen at other sites."""
    first, other = (draw(Matern(0.3, 1.5), 1e-9, sites, seed) for seed in (1, 2))
    y = np.c_[first, 50 + 1e3 * (-0.9 * first + 0.44 * other)]
    y += np.random.default_rng(3).normal(size=y.shape) * [0.1, 200]
    y[np.arange(len(y)) % 5 > 0, 0] = y[::10, 1] = np.nan
    return y, first


@pytest.mark.parametrize("dense_points", [0, 2000])
@pytest.mark.parametrize(
    "kernel", [Matern((0.3, 0.2), 1.5, 1, 20), Matern(0.1, 2.5) + Gaussian(0.5)], ids=str
)
def test_cokriging_is_the_dense_system(kernel, tune, dense_points, tmp_path):
    tune(dense_points=dense_points, direct_prediction=0)
    y, _ = two_variables(X)
    gp, seen = GaussianProcess(kernel, cokrige=True).fit(X, y), ~np.isnan(y.T.ravel())
    terms = [kernel.left, kernel.right] if hasattr(kernel, "left") else [kernel]

    def joint(a, b):
        return sum(
            np.kron(B, term(a, b)) for B, term in zip(gp.coregionalization_, terms, strict=True)
        )

    K = (joint(X, X) + np.diag(gp.nugget_.repeat(150)))[np.ix_(seen, seen)]
    H, HT = (block_diag(*[np.ones((count, 1))] * 2) for count in (150, 12))
    mean, covariance = kriged(
        K, H[seen], values := y.T.ravel()[seen], joint(X, T)[seen], HT, joint(T, T)
    )
    expected = np.reshape([mean, covariance.diagonal() ** 0.5], (2, 2, 12)).transpose(0, 2, 1)
    for copy in copies(gp, tmp_path):
        assert_allclose(copy.predict(T, True) / expected[1], expected / expected[1], atol=1e-3)
    assert_allclose(gp.predict(T, return_cov=True)[1][..., 1], covariance[12:, 12:], atol=10)
    draws, std = (
        np.concatenate(gp.sample_y(T, 4000).transpose(1, 0, 2)),
        covariance.diagonal() ** 0.5,
    )
    assert np.abs((np.cov(draws) - covariance) / np.outer(std, std)).max() < 0.1
    left = values - H[seen] @ gp.intercept_
    density = -(np.linalg.slogdet(2 * np.pi * K)[1] + left @ np.linalg.solve(K, left)) / 2
    assert gp.log_marginal_likelihood() == pytest.approx(density, abs=1e-3)
    without = kriged(K[1:, 1:], H[seen][1:], values[1:], K[1:, :1], H[:1], K[:1, :1])
    assert_allclose(
        np.array(gp.leave_one_out())[:, 0, 0], [without[0][0], without[1][0, 0] ** 0.5], 1e-3
    )
    differences = [
        (gp.predict(T + step) - gp.predict(T - step)) / 2e-3 for step in 1e-3 * np.eye(2)
    ]
    assert_allclose(
        gp.predict_slopes(T) / [[1], [1e3]], np.stack(differences, -1) / [[1], [1e3]], atol=0.02
    )


def test_a_second_variable_helps_to_predict_the_first():
    y, true = two_variables(X)
    alone, both = (GaussianProcess(cokrige=each).fit(X, y) for each in (False, True))
    assert np.std(both.predict(X)[:, 0] - true) < 0.8 * np.std(alone.predict(X)[:, 0] - true)
    (sills,) = both.coregionalization_
    assert sills[0, 1] / np.sqrt(sills.diagonal().prod()) < -0.6
    assert both.leave_one_out(X[:, 0] // 0.25)[0].shape == y.shape


def test_the_sphere_with_time(tmp_path):
    def points(coordinates):
        lon, lat = np.radians(coordinates[:, :2].T)
        return np.c_[
            np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat), coordinates[:, 2]
        ]

    sites, targets = (rng.uniform([150, -60, 0], [260, 60, 9], (count, 3)) for count in (150, 12))
    kernel = Matern((0.5, np.inf), 1.5) * Exponential((np.inf, 4))
    plain = Matern((0.5, 0.5, 0.5, np.inf), 1.5) * Exponential((np.inf, np.inf, np.inf, 4))
    y = draw(plain, 0.01, points(sites))
    mean, covariance = ordinary(plain, 0.01, y, points(targets), points(sites))
    for gp in copies(GaussianProcess(kernel, 0.01, sphere=True).fit(sites, y), tmp_path):
        assert_allclose(
            gp.predict(targets - [360, 0, 0], True), (mean, covariance.diagonal() ** 0.5)
        )
    cell, average = in_cells(targets[:3, :2], 8)
    _, covariance = ordinary(
        plain, 0.01, y, points(np.c_[cell, targets[:3, 2].repeat(400)]), points(sites)
    )
    std = gp.predict(targets[:3], True, block=(8, 8, 0))[1]
    assert_allclose(std**2, (average @ covariance @ average.T).diagonal(), 0.01)
    fitted = gp.set_params(optimize=True).fit(sites, y).kernel_
    assert 0.3 < fitted.left.length[0] < 0.8 and 2 < fitted.right.length[1] < 9
    with pytest.raises(ValueError, match="longitude and then latitude"):
        gp.predict(targets[:, [1, 0, 2]])
