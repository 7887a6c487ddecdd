"""Fits with no tuning, on data as surveys give it."""

import os
import pickle

import dask
import numpy as np
import pandas as pd
import pytest
import sklearn
import surveys
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process import kernels as theirs
from sklearn.model_selection import GridSearchCV

import h2dask
from h2dask.gp import GaussianProcess
from h2dask.kernels import Exponential, Gaussian, Matern, Power, Spherical, ThinPlate

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def draw(kernel, nugget, X, seed=0):
    root = np.linalg.cholesky(kernel(X, X) + nugget * np.eye(len(X)))
    return root @ np.random.default_rng(seed).normal(size=len(X))


def square(n, seed=0, d=2):
    return np.random.default_rng(seed).random((n, d))


def holes(side=4, depths=8):
    return np.array([*np.ndindex(side, side, depths)]) * [150.0, 150, 2]


def dense_kriging(kernel, noise, X, y, T):
    """The ordinary kriging mean and covariance."""
    ones = np.ones((len(X), 1))
    system = np.block([[kernel(X, X) + noise * np.eye(len(X)), ones], [ones.T, 0 * ones[:1]]])
    k = np.vstack([kernel(X, T), np.ones(len(T))])
    weights = np.linalg.solve(system, k)
    return weights[:-1].T @ y, kernel(T, T) - k.T @ weights


@pytest.mark.parametrize("kernel", [None, Matern(1, 1.5), Power(1.5), ThinPlate()], ids=str)
def test_drill_holes_get_a_length_for_each_axis(kernel):
    every = np.vstack([holes(), holes()[:88] + [75, 75, 0]])
    X, T, y, true = (
        *np.split(every, [128]),
        *np.split(draw(Matern((330, 330, 10), 1.5), 0.01, every), [128]),
    )
    gp = GaussianProcess(kernel, optimize=True).fit(X, y)
    assert np.std(gp.predict(T) - true) < 0.3 and "length for each" in gp.choices_[0]


def test_a_list_fits_just_what_it_names_and_a_flat_map_is_warned_of():
    y = draw(Matern((330, 330, 10), 1.5), 0.01, X := holes())
    gp = GaussianProcess(Matern(1, 1.5), optimize=["length", "variance", "nugget"]).fit(X, y)
    with pytest.warns(UserWarning, match="100% of the targets are beyond the reach") as caught:
        gp.predict(X + [75, 75, 0])
    assert caught[0].filename == __file__ and gp.kernel_.length < 30
    alone, by_hole = (np.std(gp.leave_one_out(groups)[0] - y) for groups in (None, X[:, :2]))
    assert by_hole > 3 * alone


def test_skewed_values_get_no_invented_axes():
    for seed in range(12):
        y = np.exp(1.5 * draw(Exponential(0.2), 0, X := square(200, seed), seed + 50))
        assert np.ndim(GaussianProcess().fit(X, y).kernel_.length) == 0


@pytest.mark.parametrize("units", [(1, 1), (1e-3, 86_400)])
def test_turned_axes_are_found(units):
    y = draw(true := Matern((0.8, 0.08), 1.5, 1, 45), 0.01, X := square(500))
    told = GaussianProcess(true, 0.01).fit(X[:200], y[:200]).predict(X[200:])
    found = GaussianProcess().fit(X[:200] * units, y[:200]).predict(X[200:] * units)
    assert np.std(found - y[200:]) < 1.05 * np.std(told - y[200:])


@pytest.mark.parametrize("nu", [0.5, 2.5, np.inf])
def test_the_smoothness_is_chosen(nu):
    y = draw(Matern(0.3, nu), 1e-4, X := square(200))
    assert GaussianProcess().fit(X, y).kernel_.nu == nu


@pytest.mark.parametrize("kernel", [None, Exponential(1)], ids=str)
def test_noise_is_not_taken_for_signal(kernel):
    for seed in range(10):
        X, y = square(200, seed), np.random.default_rng(seed + 50).normal(42, 0.45, 200)
        gp = GaussianProcess(kernel, optimize=True).fit(X, y)
        assert gp.nugget_ > 0.8 * y.var() and gp.predict(X).std() < 0.1


@pytest.mark.parametrize("unit", [1, 1e3])
@pytest.mark.parametrize(
    "kernel", [Gaussian(0.15), lambda a, b: Gaussian(0.15)(a, b)], ids=["built-in", "callable"]
)
def test_a_nugget_that_is_left_out_is_estimated(kernel, unit):
    every = square(400)
    signal = draw(Gaussian(0.15), 1e-9, every)
    y = signal[:200] + np.random.default_rng(1).normal(0, 0.3, 200)
    gp = GaussianProcess(kernel).fit(every[:200], unit * y)
    assert gp.kernel_ == kernel and np.std(gp.predict(every[200:]) / unit - signal[200:]) < 0.2
    assert unit > 1 or gp.nugget_ == pytest.approx(0.09, rel=0.25)
    exact = GaussianProcess(kernel).fit(every[:200], unit * signal[:200])
    assert np.abs(exact.predict(every[:200]) / unit - signal[:200]).max() < 0.01


def test_known_noise_adds_to_the_nugget():
    y = draw(Matern(0.3, 1.5), 0.1, X := square(200))
    plain = GaussianProcess(Matern(1, 1.5), optimize=True).fit(X, y)
    gp = GaussianProcess(Matern(1, 1.5), optimize=True).fit(X, y, noise=np.full(200, 0.03))
    assert gp.nugget_ == pytest.approx(plain.nugget_ - 0.03, rel=1e-2)
    assert gp.log_marginal_likelihood() == pytest.approx(plain.log_marginal_likelihood(), abs=1e-3)


def test_each_column_keeps_its_own_rows(tmp_path):
    X, T = square(120), square(9, 1)
    y = np.column_stack([draw(Exponential(0.3), 0.05, X, seed) for seed in (1, 2, 3)])
    y[::2, 1] = np.nan
    h2dask.save(GaussianProcess().fit(X, np.ma.masked_invalid(y)), tmp_path)
    gp = h2dask.load(tmp_path)
    for columns, rows in ([0, 2], slice(None)), ([1], slice(1, None, 2)):
        alone = GaussianProcess().fit(X[rows], y[rows][:, columns])
        assert_allclose(np.array(gp.predict(T, True))[..., columns], alone.predict(T, True))
        assert_allclose(np.array(gp.leave_one_out())[:, rows][..., columns], alone.leave_one_out())
    assert np.isnan(gp.leave_one_out()[0][::2, 1]).all() and gp.kernel_[0] == gp.kernel_[2]
    with pytest.raises(ValueError, match="column 1 of y is all NaN"):
        gp.fit(X[::2], y[::2])


@pytest.mark.parametrize(
    "options", [{}, {"transform": "log"}, {"kernel": Power(), "optimize": True}]
)
def test_values_that_are_all_equal(options):
    mean, std = (
        GaussianProcess(**options).fit(square(30), np.full(30, 7.0)).predict(square(5, 1), True)
    )
    assert_allclose(mean, 7) or assert_allclose(std, 0, atol=1e-5)


def test_a_thin_plate_brings_its_trend():
    X, y = square(40), square(40, 1)[:, 0]
    fits = (GaussianProcess(ThinPlate(), 0.1, trend).fit(X, y) for trend in ("constant", "linear"))
    assert_array_equal(*(gp.predict(2 * X) for gp in fits))


def test_redundant_covariates_and_those_of_text(tmp_path):
    X, height = square(90), square(90, 1)[:, 0]
    rock = np.array(["shale", "basalt", "chalk"])[np.arange(90) % 3]
    y = draw(Exponential(0.3), 0.01, X) + 2 * height + 5 * (rock == "chalk")
    frame = pd.DataFrame({"m": height, "rock": rock, "ft": height / 0.3048, "year": 2020})
    h2dask.save(GaussianProcess(Exponential(0.3), 0.01).fit(X, y, frame), tmp_path)
    gp, numbers = h2dask.load(tmp_path), np.c_[height, rock == "basalt", rock == "chalk"]
    plain = GaussianProcess(Exponential(0.3), 0.01).fit(X, y, numbers)
    assert_allclose(gp.covariate_coef_, [*plain.covariate_coef_, 0, 0, 0], atol=1e-9)
    assert_allclose(
        gp.predict(X[:2] / 2, True, covariates=frame[:2]),
        plain.predict(X[:2] / 2, True, covariates=numbers[:2]),
    )
    with pytest.raises(ValueError, match="'rock' is 'slate' in row 0, which no observation has"):
        gp.predict(X, covariates=frame.assign(rock="slate"))


@pytest.mark.parametrize("kernel", [Matern((1, 1, 1), 1.5), Power(length=(1, 1, 1))], ids=str)
def test_no_fit_depends_on_a_columns_unit(kernel):
    X, units = square(90, d=3), np.array([1e-3, 1, 8.64e8])
    y = draw(Matern((0.3, 0.5, 0.2), 1.5), 0.01, X)
    plain, mixed = (GaussianProcess(kernel, optimize=True).fit(x, y) for x in (X, X * units))
    ratios = np.divide(mixed.kernel_.length, plain.kernel_.length) / units
    assert_allclose(ratios, ratios[0] if isinstance(kernel, Power) else 1, rtol=0.01)
    assert_allclose(mixed.predict(0.9 * X * units, True), plain.predict(0.9 * X, True), atol=2e-3)


@pytest.mark.parametrize(
    "kernel",
    [Matern((1, 1), 1.5), pytest.param(Power(length=(1, 1, 1)), marks=pytest.mark.slow)],
    ids=str,
)
def test_nor_does_a_fit_of_angles(kernel):
    d, names = len(kernel.length), ["length", "variance", "nugget", "angles"]
    X, units = square(40 * d, d=d), np.array([1e-3, 86400, 1])[:d]
    y = draw(Matern((0.5, 0.15, 0.3)[:d], 1.5, 1, 35 if d == 2 else (30, 20, -40)), 0.01, X)
    plain, mixed = (GaussianProcess(kernel, optimize=names).fit(x, y) for x in (X, X * units))
    assert_allclose(mixed.predict(0.9 * X * units, True), plain.predict(0.9 * X, True), atol=5e-3)
    if isinstance(kernel, Power):
        assert mixed.kernel_.length[0] == pytest.approx(1)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_a_spherical_range_is_found_among_the_bumps(seed):
    X = 300 * square(400, seed)
    y = draw(Spherical(50), 0.25, X, seed + 100)
    gp = GaussianProcess(Spherical(1), optimize=["length", "variance", "nugget"]).fit(X, y)
    held = [
        GaussianProcess(Spherical(length), optimize=["variance", "nugget"]).fit(X, y)
        for length in np.geomspace(30, 200, 12)
    ]
    best = max(each.log_marginal_likelihood() for each in held)
    assert gp.log_marginal_likelihood() > best - 0.05


@pytest.mark.parametrize(
    "optimize", [pytest.param(True, marks=pytest.mark.slow), ["length", "variance"]], ids=str
)
def test_nested_kernels_that_start_equal_come_apart(optimize):
    X = square(130, d=1)
    y = draw(true := Exponential(0.01, 0.5) + Exponential(0.3), 0.01, X, seed=2)
    gp = GaussianProcess(Exponential(1) + Exponential(1), 0.01, optimize=optimize).fit(X, y)
    short, long = sorted([gp.kernel_.left.length, gp.kernel_.right.length])
    assert 0.005 < short < 0.02 and long > 0.1
    at_truth = GaussianProcess(true, 0.01).fit(X, y).log_marginal_likelihood()
    assert gp.log_marginal_likelihood() > at_truth


@pytest.mark.slow
def test_the_search_gives_the_same_bits_on_any_threads():
    X = square(3000)
    y = np.sin(9 * X[:, 0]) * X[:, 1] + np.random.default_rng(1).normal(0, 0.1, len(X))
    fits = []
    for threads in (1, 5):
        with dask.config.set(num_workers=threads):
            fits.append(GaussianProcess(Matern((1, 1), 1.5), optimize=True).fit(X, y))
    assert (fits[0].kernel_, fits[0].nugget_) == (fits[1].kernel_, fits[1].nugget_)


def test_exact_copies_are_left_out_of_a_fit_of_the_nugget(tmp_path):
    X = square(100)
    y, rows = draw(Matern(0.3, 1.5), 0.09, X), np.r_[7, 0:100, 20:29]
    gp = GaussianProcess(Matern(0.3, 1.5), optimize=["variance", "nugget"])
    once = pickle.loads(pickle.dumps(gp.fit(X, y)))
    with pytest.warns(UserWarning, match="10 observation.* repeat an earlier one exactly"):
        gp.fit(X[rows], y[rows])
    assert gp.nugget_ == pytest.approx(once.nugget_, 1e-3) and 0.05 < gp.nugget_ < 0.15
    h2dask.save(gp, tmp_path)
    for twice in (gp, h2dask.load(tmp_path)):
        assert_allclose(twice.leave_one_out(), np.array(once.leave_one_out())[:, rows], atol=1e-3)
    by_strip = np.array(once.leave_one_out(X[:, 0] // 0.2))[:, rows]
    assert_allclose(gp.leave_one_out(X[rows, 0] // 0.2), by_strip, atol=1e-3)
    given = GaussianProcess(Matern(0.3, 1.5), 0.09).fit(X[rows], y[rows])
    assert_allclose(
        given.predict(X), dense_kriging(given.kernel, 0.09, X[rows], y[rows], X)[0], 0, 1e-5
    )


def test_so_are_copies_whose_coordinates_were_rounded():
    X = square(100) * [1, 1e4]
    y, gp = draw(Matern((0.3, 3e3), 1.5), 0.09, X), GaussianProcess(Matern((0.3, 3e3), 1.5))
    once = gp.set_params(optimize=["variance", "nugget"]).fit(X, y).nugget_
    with pytest.warns(UserWarning, match="12 observation.* rounded coordinates"):
        gp.fit(np.r_[X, X[:2], (X[:10] / [1, 1e4]).round(3) * [1, 1e4]], np.r_[y, y[:2], y[:10]])
    assert gp.nugget_ == pytest.approx(once)
    gp.fit(np.r_[X, X[:10] + 1e-6], np.r_[y, y[:10] + 0.3])  # true replicates are kept


def test_rounded_replicates_that_tie_by_chance_are_kept():
    X = square(40).repeat(3, axis=0)
    y = np.rint(draw(Matern(0.3, 1.5, 25), 1.0, X))
    assert len(np.unique(np.c_[X, y], axis=0)) < 105
    gp = GaussianProcess(Matern(0.3, 1.5), optimize=["variance", "nugget"]).fit(X, y)
    assert 0.7 < gp.nugget_ < 1.5


def test_twin_gauges_that_are_both_dry_are_kept():
    X = square(40).repeat(2, axis=0)
    y = np.maximum(draw(Matern(0.1, 1.5), 0.3, X) - 0.5, 0)
    assert (y[::2] == y[1::2]).sum() > 15
    gp = GaussianProcess(Matern(0.1, 1.5), optimize=["variance", "nugget"])
    assert gp.fit(X, y).nugget_ > 0.01  # and with no warning


def test_outputs_in_different_units_get_their_own_scales(tmp_path):
    X, T, units = square(80), square(5, 1), np.array([1, 100])
    y = np.column_stack([draw(Exponential(0.3), 0.05, X, seed) for seed in (1, 2)])
    alike, mixed = (
        GaussianProcess(Exponential(1), optimize=True).fit(X, v) for v in (y, y * units)
    )
    alone = GaussianProcess(Exponential(1), optimize=True).fit(X, y[:, 0])
    assert_allclose(mixed.predict(T, True)[1][:, 0], alone.predict(T, True)[1], rtol=0.2)
    h2dask.save(mixed, tmp_path)
    for gp in (mixed, h2dask.load(tmp_path)):
        assert_allclose(gp.predict(T, True), np.array(alike.predict(T, True)) * units, 2e-3)
    assert_allclose(mixed.leave_one_out()[1], alike.leave_one_out()[1] * units, 2e-3)
    assert_allclose(mixed.sample_y(T, 400).std(axis=2), mixed.predict(T, True)[1], 0.15)
    covariance = mixed.predict(T, return_cov=True)[1]
    assert_allclose(covariance.diagonal().T, mixed.predict(T, True)[1] ** 2, 1e-6)
    errors = [gp.standard_errors_["intercept"] for gp in (mixed, alike)]
    assert_allclose(errors[0], errors[1] * units, 2e-3)
    gap = alike.log_marginal_likelihood() - mixed.log_marginal_likelihood()
    assert gap == pytest.approx(80 * np.log(100), abs=1e-2)
    given = GaussianProcess(Exponential(0.3), 0.05).fit(X, y * units)
    assert given.output_scales_[0] == 1
    assert_allclose(np.divide(*given.predict(T, True)[1].T[::-1]), 100, rtol=0.25)


@pytest.mark.parametrize("nugget", [None, 0.02])
def test_scikit_learns_white_kernel_is_noise(nugget):
    X, T = square(100), square(20, 1)
    y, kernel = draw(Matern(0.3, 2.5), 0.1, X), 2 * (theirs.Matern(0.3) + theirs.WhiteKernel(0.05))
    reference = GaussianProcessRegressor(kernel, alpha=nugget or 0, optimizer=None).fit(X, y)
    gp = GaussianProcess(kernel, nugget, None).fit(X, y)
    assert gp.nugget_ == pytest.approx(0.1 + (nugget or 0))
    (mean, std), expected = gp.predict(T, True), reference.predict(T, True)
    assert_allclose((mean, np.sqrt(std**2 + 0.1)), expected, atol=1e-5)


def test_a_search_with_covariates():
    X, drift = square(45), square(45, 1, 1)
    y, gp = X[:, 0] + 3 * drift[:, 0], GaussianProcess(Gaussian(1), 1e-4)
    search = GridSearchCV(gp, {"kernel__length": [0.01, 1]}, cv=3, error_score="raise")
    with pytest.raises(ValueError, match="covariate_columns"):
        search.fit(X, y, covariates=drift)
    frame = pd.DataFrame({"east": X[:, 0], "height": drift[:, 0], "north": X[:, 1]})
    for table, named in (frame, ["height"]), (frame.to_numpy(), [1]):
        gp.set_params(covariate_columns=named)
        assert search.fit(table, y).best_score_ > 0.999
        assert search.best_estimator_.covariate_coef_ == pytest.approx([3], rel=1e-3)
    gp.set_params(covariate_columns=None)
    with sklearn.config_context(enable_metadata_routing=True):
        gp.set_fit_request(covariates=True).set_score_request(covariates=True)
        assert search.fit(X, y, covariates=drift).best_score_ > 0.999


@pytest.mark.parametrize("way", ["solves", "refits", "folds"])
@pytest.mark.parametrize("kernel", [Exponential(0.3), Power(1.3)], ids=str)
def test_groups_are_left_out_as_by_kriging_without_them(monkeypatch, tune, kernel, way):
    X, noise = square(60), np.linspace(0.05, 0.2, 60)
    y, names = draw(Exponential(0.3), 0.1, X), np.array([*"abc"])[(3 * X[:, 0]).astype(int)]
    gp = GaussianProcess(kernel, noise).fit(X, y)
    if way != "solves":
        tune(group_solves=0)
    if way == "folds":
        monkeypatch.setattr("h2dask.gp.predict.validation.FOLDS", (2,))
        monkeypatch.setattr("h2dask.gp.predict.validation._MOST_MET", 0.2)
    mean, std = gp.leave_one_out(names)

    def agrees(out):
        expected, covariance = dense_kriging(kernel, noise[~out], X[~out], y[~out], X[out])
        spread = np.sqrt(covariance.diagonal() + noise[out])
        return np.allclose((mean[out], std[out]), (expected, spread), atol=1e-5)

    alone = [name for name in "abc" if agrees(names == name)]
    assert len(alone) == 3 if way != "folds" else alone == ["b"] and agrees(names != "b")


@pytest.mark.parametrize("layout", ["strips", "stations"])
def test_groups_that_share_a_fold_hardly_change_each_others_errors(tune, layout):
    X = (
        square(1500)
        if layout == "strips"
        else square(100).repeat(15, axis=0) + square(1500, 1) / 1e4
    )
    groups = X[:, 0] // 0.025 if layout == "strips" else np.arange(1500) // 15
    gp = GaussianProcess(Matern(0.2, 1.5), 0.01).fit(X, y := draw(Matern(0.2, 1.5), 0.01, X))
    mean, std = gp.leave_one_out(groups)
    tune(group_solves=0)
    folded = gp.leave_one_out(groups)
    assert np.std(folded[0] - y) < 1.03 * np.std(mean - y) and 1 < np.mean(folded[1] / std) < 1.02


def test_groups_that_cannot_be_left_out():
    X = square(30)
    west = X[:, 0] < 0.3
    gp = GaussianProcess(Exponential(0.3), 0.1).fit(X, X[:, 1], 1.0 * west)
    with pytest.warns(UserWarning, match="trend cannot be fitted without"):
        mean, std = gp.leave_one_out(X[:, 0] // 0.3)
    assert_array_equal([np.isnan(mean), np.isinf(std)], [west, west])
    for groups, message in [([1] * 30, "one group"), ([1], "shape"), ([None, 1, 2] * 10, "lacks")]:
        with pytest.raises(ValueError, match=message):
            gp.leave_one_out(groups)


@pytest.mark.parametrize("kernel", [Matern(0.3, 1.5), Power(1.5, 2, (3, 1), 30)], ids=str)
def test_the_joint_covariance(kernel):
    X, T = square(70), 3 * square(20, 1) - 1
    gp = GaussianProcess(kernel, 0.1).fit(X, X[:, 0] ** 2)
    for ours, dense in zip(
        gp.predict(T, return_cov=True), dense_kriging(kernel, 0.1, X, X[:, 0] ** 2, T), strict=True
    ):
        assert_allclose(ours, dense, atol=1e-5)
    assert gp.predict(T[:0], return_cov=True)[1].shape == (0, 0)
    with pytest.raises(RuntimeError, match="At most one"):
        gp.predict(T, return_std=True, return_cov=True)


def test_an_anisotropic_power_is_the_plain_one_on_turned_and_stretched_axes():
    X, turn = square(9), np.radians(30)
    axes = np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]]) / [3, 0.5]
    assert_allclose(Power(1.5, 2, (3, 0.5), 30)(X, X), Power(1.5, 2)(X @ axes, X @ axes))


@pytest.mark.parametrize(
    "kernel",
    [
        Matern((np.inf, 0.2), 1.5),
        Gaussian((0.2, np.inf), 1, 25),
        Exponential(0.3) + Gaussian((np.inf, 0.1)),
        Power(1, 1, (np.inf, 2)),
    ],
    ids=str,
)
def test_nothing_changes_along_an_infinite_length(kernel, tmp_path):
    X, T = square(300), square(20, 1)
    y = np.sin(9 * X[:, 1])
    h2dask.save(GaussianProcess(kernel, 0.1).fit(X, y), tmp_path)
    gp, (mean, covariance) = h2dask.load(tmp_path), dense_kriging(kernel, 0.1, X, y, T)
    assert gp.kernel_ == kernel
    assert_allclose(gp.predict(T, True), (mean, covariance.diagonal() ** 0.5), atol=1e-4)


def test_an_infinite_length_stays_so_in_a_fit():
    X = square(60)
    y = draw(Matern(0.2, 1.5), 0.01, X[:, 1:])
    line = GaussianProcess(Matern(1, 1.5), optimize=True).fit(X[:, 1], y)
    gp = GaussianProcess(Matern((np.inf, 1), 1.5), optimize=True).fit(X, y)
    assert_allclose(gp.kernel_.length, (np.inf, line.kernel_.length), 1e-2)
    with pytest.raises(ValueError, match="all but one may be infinite"):
        Matern((np.inf, np.inf), 1.5)


@pytest.mark.slow
def test_simulated_surveys_reach_the_likelihood_of_a_climb_from_the_truth():
    for case in map(surveys.survey, (5, 6, 7, 10, 17, 19)):
        assert surveys.reference(case) - surveys.fitted(case) < 0.1


@pytest.mark.slow
def test_untuned_fits_predict_as_well_as_those_that_are_told_the_family():
    """`H2DASK_SURVEYS=100` runs the whole study."""
    ratios = np.array(
        [*map(surveys.excess_error, range(int(os.environ.get("H2DASK_SURVEYS", 10))))]
    )
    print(f"{(ratios < 1.05).sum()} of {len(ratios)} within 5%; the worst: {np.sort(ratios)[-5:]}")
    assert (ratios < 1.05).mean() >= (0.95 if len(ratios) >= 100 else 0.9)
