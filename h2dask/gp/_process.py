"""The estimator that users see."""

import logging
import math
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from h2dask._batch.blocks import Array
from h2dask._errors import warn
from h2dask._policy.kriging import MOST_SAMPLES, MOST_SIMULATIONS
from h2dask._profile.records import job
from h2dask._runtime.devices import like_input
from h2dask._runtime.memory import check_result_fits
from h2dask.gp import _inputs as inputs
from h2dask.gp._reach import beyond_reach
from h2dask.gp._simulate import Simulator
from h2dask.gp._state import Estimator, engine_of, fit_by_plan, fit_of

_log = logging.getLogger("h2dask.gp")


class GaussianProcess(Estimator):
    """Kriging, or Gaussian process regression, in linear time and memory.

    The model is ``y = trend(x) + f(x) + noise``, where f has the covariance `kernel`. It follows
    scikit-learn's conventions, and is one of its regressors if scikit-learn is installed.

    Parameters
    ----------
    kernel : one of `h2dask.kernels`, or a callable ``k(X, Y)``
    nugget : number or (n,) array, optional
        The variance of the noise. By default, a millionth of the kernel's variance. That of a
        scikit-learn `WhiteKernel` is added to it.
    trend : {"constant", "linear", None}
        Fitted by generalized least squares. None means a mean of zero.
    optimize : bool, or some of "length", "variance", "nugget", "angles", "nu" and "exponent"
        Which parameters to fit by maximum likelihood. True fits the first three, except a nugget
        that is given for each site. A variogram's scale counts as its variance. It needs a
        built-in kernel. A fit warns if one length should be one for each axis, and if it leaves
        out copies of rows, which it does when the nugget is fitted.
    restricted : bool
        Use the restricted likelihood, which allows for the fitted trend. `Power` and `ThinPlate`
        have no other.
    tol : float, optional
        As in `h2dask.from_kernel`.
    scheduler : optional
        As in Dask: by default the active ``Client``, or else threads.
    device : optional
        As in `h2dask.from_kernel`. The search for parameters always runs on the CPU.

    Attributes
    ----------
    kernel_, nugget_
        The parameters in use, fitted or given.
    output_scales_ : (k,) array
        Each output's covariance and nugget are so many times `kernel_` and `nugget_`. They are
        fitted if both the variance and the nugget are, and else 1.
    intercept_, coef_, covariate_coef_
        The trend is ``intercept_ + X @ coef_.T + covariates @ covariate_coef_.T``.
    standard_errors_ : dict
        Of "intercept", "coef" and "covariate_coef", and of each fitted parameter by its name.
    residual_ : float
        The relative residual of the fit, measured on 256 exact rows of the true matrix.

    Examples
    --------
    >>> import numpy as np
    >>> from h2dask.gp import GaussianProcess
    >>> from h2dask.kernels import Matern
    >>> X = np.random.default_rng(0).random((2000, 2))
    >>> gp = GaussianProcess(Matern(0.3, 1.5), nugget=1e-4).fit(X, np.sin(3 * X[:, 0]))
    >>> gp.predict([[0.5, 0.5]]).round(2)
    array([1.])
    """

    __module__ = "h2dask.gp"

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        covariates: ArrayLike | None = None,
        *,
        nugget: ArrayLike | None = None,
    ) -> Self:
        """Fit the trend, and any parameters that `optimize` names, and condition on the values.

        Parameters
        ----------
        X : (n, d) or (n,) array
            The sites.
        y : (n,) or (n, k) array
            The values there. Several outputs share one factorization, kernel and nugget, up to
            the factors in `output_scales_`.
        covariates : (n, p) array, optional
            Further columns of the trend.
        nugget : number or (n,) array, optional
            It replaces the estimator's. scikit-learn's cross-validation splits it with the sites.

        Returns
        -------
        GaussianProcess
            The estimator itself.

        Examples
        --------
        >>> from h2dask.gp import GaussianProcess
        >>> from h2dask.kernels import Gaussian
        >>> GaussianProcess(Gaussian(1), trend="linear").fit([0, 1, 2], [1, 3, 5]).coef_.round(2)
        array([2.])
        """
        fit_by_plan(self, X, y, covariates, nugget)
        return self

    def log_marginal_likelihood(self) -> float:
        """The log-density of the values under the fitted kernel, nugget and trend.

        Returns
        -------
        float
            The sum over all outputs. If `restricted`, it is the density of the part of the values
            that is orthogonal to the trend.

        Examples
        --------
        >>> from h2dask.gp import GaussianProcess
        >>> from h2dask.kernels import Gaussian
        >>> gp = GaussianProcess(Gaussian(1), trend=None).fit([0, 99], [0, 0])
        >>> round(gp.log_marginal_likelihood(), 3)  # -log(2 pi)
        -1.838
        """
        return fit_of(self).log_likelihood(engine_of(self))

    def predict(
        self,
        X: ArrayLike,
        return_std: bool = False,
        return_cov: bool = False,
        *,
        covariates: ArrayLike | None = None,
        n_simulations: int | None = None,
        random_state: Any = 0,
    ) -> Any:
        """The posterior mean at the m targets X, in O(n + m), and its standard deviation.

        Parameters
        ----------
        X : (m, d) array
        return_std : bool
            Also return the standard deviation of trend + f, in the shape of the mean. For that
            of a new observation, add `nugget_` to its square.
        return_cov : bool
            Return the exact covariance of trend + f in its place, in O(n m²). Its shape is
            ``(m, m)``, or ``(m, m, k)`` for k outputs.
        covariates : (m, p) array
            If the fit had any.
        n_simulations : int, optional
            By default, standard deviations are exact if n or m is at most 4,096. Otherwise they
            take O(n + m), and an `AccuracyWarning` says if their estimated error is above 0.5%.
            0 gives exact ones, in O(n m). More estimates them from so many conditional
            simulations, with a relative standard error of ``1 / sqrt(2 * n_simulations)``.
        random_state : int or Generator, optional
            Seeds the draws.

        Returns
        -------
        mean : (m,) or (m, k) array
        std or cov : array
            Only if it is asked for.

        Examples
        --------
        >>> from h2dask.gp import GaussianProcess
        >>> from h2dask.kernels import Gaussian
        >>> gp = GaussianProcess(Gaussian(1), trend=None).fit([0, 1], [2, 3])
        >>> mean, std = gp.predict([1, 99], return_std=True)
        >>> mean.round(2), std.round(2)
        (array([3., 0.]), array([0., 1.]))
        """
        if return_std and return_cov:
            raise RuntimeError(
                "At most one of return_std or return_cov can be requested; the deviations are the "
                "roots of the covariance's diagonal"
            )
        fitted, engine = fit_of(self), engine_of(self)
        targets = self._places(X, covariates)
        shape = self._shape(len(targets.points))
        if n_simulations is not None:
            n_simulations = inputs.count(n_simulations, "n_simulations", 0, MOST_SIMULATIONS)
        if return_cov:
            remedy = "Use fewer targets, `return_std` or `sample_y`"
            check_result_fits(shape[0] * math.prod(shape), "this covariance", remedy)
        if not shape[0]:
            spread = np.empty((0, *shape) if return_cov else shape)
            return (np.empty(shape), spread) if return_std or return_cov else np.empty(shape)
        if fitted.parameter_errors and (remark := beyond_reach(fitted.posterior, targets.points)):
            warn(remark)
        _log.info("means at %s targets", f"{shape[0]:,}")
        with job("predict"):
            mean = fitted.posterior.mean(targets, engine)
            if return_cov:
                joint = fitted.posterior.joint_covariance(targets, engine)
                joint = (joint[..., None] * fitted.scales).reshape(-1, *shape)
                return like_input(mean.reshape(shape), X), like_input(joint, X)
            if not return_std:
                return like_input(mean.reshape(shape), X)
            rng = inputs.generator(random_state)
            std, _ = fitted.deviations(targets, n_simulations, rng, engine)
        return like_input(mean.reshape(shape), X), like_input(std.reshape(shape), X)

    def predict_slopes(self, X: ArrayLike) -> Array:
        """The gradient of the posterior mean, with any covariates held fixed.

        The kernel must be built in, and smooth.

        Parameters
        ----------
        X : (m, d) array
            The targets.

        Returns
        -------
        (m, d) array, or (m, k, d) for k outputs

        Examples
        --------
        >>> from h2dask.gp import GaussianProcess
        >>> from h2dask.kernels import Gaussian
        >>> gp = GaussianProcess(Gaussian(5)).fit([0, 1, 2, 3], [0, 2, 4, 6])
        >>> gp.predict_slopes([1.5]).round(1)
        array([[2.]])
        """
        fitted, engine = fit_of(self), engine_of(self)
        targets = self._targets(X)
        shape = (*self._shape(len(targets)), targets.shape[1])
        if not shape[0]:
            return np.empty(shape)
        return like_input(fitted.posterior.slopes(targets, engine).reshape(shape), X)

    def leave_one_out(self, groups: ArrayLike | None = None) -> tuple[Array, Array]:
        """Predict each observation from all the others, or from all the other groups.

        The trend is fitted again each time, and the kernel is not.

        Parameters
        ----------
        groups : (n,) or (n, q) array, optional
            Rows with the same labels are left out together, as the samples of a hole, a station
            or a track should be. ``X // 500`` gives blocks of side 500. Past 16,384 sites, the
            groups are dealt into at most 16 folds, with a warning.

        Returns
        -------
        mean, std : arrays in the shape of y
            The deviation includes the noise. Without `groups` they take O(n), and are exact up
            to 4,096 sites; beyond, an `AccuracyWarning` says if their estimated error is above 2%.

        Examples
        --------
        >>> from h2dask.gp import GaussianProcess
        >>> from h2dask.kernels import Exponential
        >>> gp = GaussianProcess(Exponential(1.0), 0.1).fit([0, 0.1, 9, 9.1], [1, 1, 3, 3])
        >>> gp.leave_one_out(groups=["a", "a", "b", "b"])[0].round(2)
        array([3., 3., 1., 1.])
        """
        fitted, engine = fit_of(self), engine_of(self)
        shape = self._shape(len(fitted.by_given_rows(fitted.problem.values)))
        numbers = None if groups is None else inputs.group_numbers(groups, shape[0])
        with job("leave one out"):
            mean, std = fitted.cross_validate(numbers, engine)
        return mean.reshape(shape), std.reshape(shape)

    def sample_y(
        self,
        X: ArrayLike,
        n_samples: int = 1,
        random_state: Any = 0,
        *,
        covariates: ArrayLike | None = None,
    ) -> Array:
        """Draw trend + f from the posterior at all m targets jointly, in O(n + m) for each draw.

        Parameters
        ----------
        X : (m, d) array
            The targets.
        n_samples : int
            The number of draws.
        random_state : int or Generator, optional
            Seeds the draws.
        covariates : (m, p) array
            If the fit had any.

        Returns
        -------
        (m, n_samples) array, or (m, k, n_samples) for k outputs

        Examples
        --------
        >>> from h2dask.gp import GaussianProcess
        >>> from h2dask.kernels import Gaussian
        >>> GaussianProcess(Gaussian(1)).fit([0, 1], [2, 3]).sample_y([0.5, 2, 3], 10).shape
        (3, 10)
        """
        fitted, engine = fit_of(self), engine_of(self)
        targets = self._places(X, covariates)
        count = inputs.count(n_samples, "n_samples", 1, MOST_SAMPLES)
        shape = (*self._shape(len(targets.points)), count)
        check_result_fits(math.prod(shape), "these samples", "Ask for fewer at a time")
        if not shape[0]:
            return np.empty(shape)
        rng = inputs.generator(random_state)
        with job("sample"):
            mean = fitted.posterior.mean(targets, engine)
            simulator = Simulator(fitted.posterior, targets, engine)
            errors = np.hstack([*simulator.errors(mean.shape[1] * count, rng)])
        errors = errors.reshape(*mean.shape, count) * np.sqrt(fitted.scales)[:, None]
        return like_input((mean[..., None] + errors).reshape(shape), X)
