"""The estimator that users see."""

import math
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from h2dask import _checks as checks
from h2dask._batch.blocks import Array
from h2dask._errors import warn
from h2dask._policy.kriging import MOST_SAMPLES, MOST_SIMULATIONS
from h2dask._profile.calls import public
from h2dask._runtime.devices import like_input
from h2dask._runtime.memory import check_result_fits
from h2dask.gp import _inputs as inputs
from h2dask.gp._outputs import Query
from h2dask.gp._state import Estimator, fit_by_plan, gathered, outputs_of, with_engines


class GaussianProcess(Estimator):
    """Kriging, or Gaussian process regression, in linear time and memory.

    The model is ``y = trend(x) + f(x) + noise``, where f has the covariance `kernel`. It follows
    scikit-learn's conventions, and is one of its regressors if scikit-learn is installed.

    Parameters
    ----------
    kernel : one of `h2dask.kernels`, or a callable ``k(X, Y)``, optional
        By default a Matérn kernel is fitted, with the smoothness and the axes that suit the data.
    nugget : number or (n,) array, optional
        The variance of the noise. By default it is estimated. That of a scikit-learn `WhiteKernel`
        is added to it.
    trend : {"constant", "linear", None}
        Fitted by generalized least squares. None means a mean of zero. `ThinPlate` always has a
        linear one.
    optimize : bool, or some of "length", "variance", "nugget", "angles", "nu" and "exponent"
        Which parameters to fit by maximum likelihood. True fits the first three, except a nugget
        that is given for each site, and takes a length for each axis and angles if they are
        clearly more likely. A variogram's scale counts as its variance. It needs a built-in kernel.
    transform : {None, "log", "normal-score"}
        For skewed values. The model is of the transformed ones, and so are the kernel, the nugget
        and the likelihood. Predictions are in the data's units, and their means are unbiased.
    sphere : bool
        X has degrees of longitude and latitude, and then any further axes. The kernel's first
        length is in radii, and a callable gets unit vectors.
    cokrige : bool
        Fit the columns of y together, so that each helps to predict the others.
    covariate_columns : names or numbers, optional
        The columns of X that are covariates, and not coordinates.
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
        The parameters in use, fitted or given. Columns of y that are observed at different sites
        have a model each, and these are then lists.
    choices_ : list of str
        What the fit chose of the model's form, in words.
    coregionalization_ : (terms, k, k) array
        With `cokrige`, what multiplies each term of `kernel_` between two variables.
    output_scales_ : (k,) array
        Each output's covariance and nugget are so many times `kernel_` and `nugget_`. They are
        fitted with the variance and the nugget, and else are 1 unless outputs differ in size.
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
        noise: ArrayLike | None = None,
    ) -> Self:
        """Fit the trend, and any parameters that `optimize` names, and condition on the values.

        Parameters
        ----------
        X : (n, d) or (n,) array
            The sites.
        y : (n,) or (n, k) array
            The values there, with NaN where one was not observed. Outputs that have the same sites
            share one factorization, kernel and nugget, up to the factors in `output_scales_`.
        covariates : (n, p) array, optional
            Further columns of the trend. One of text gets a mean for each of its values, and one
            that adds nothing to those before it gets the coefficient 0.
        nugget : number or (n,) array, optional
            It replaces the estimator's. scikit-learn's cross-validation splits it with the sites.
        noise : number or (n,) array, optional
            Variances that the measurements are known to have, besides the nugget.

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
        fit_by_plan(self, X, y, covariates, nugget, noise)
        return self

    def _query(self, X: ArrayLike, covariates: Any, random_state: Any = 0) -> tuple[Query, Any]:
        """The targets, and the shape of their means."""
        places = outputs_of(self)[0].design.places(X, covariates)
        shape = len(places.coordinates), *self._labels["outputs"]
        return Query(places, rng=inputs.generator(random_state)), shape

    @public("log_marginal_likelihood")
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
        return sum(each.log_likelihood(engine) for each, engine in with_engines(self))

    @public("predict")
    def predict(
        self,
        X: ArrayLike,
        return_std: bool = False,
        return_cov: bool = False,
        *,
        covariates: ArrayLike | None = None,
        block: ArrayLike | None = None,
        noise: bool = False,
        n_simulations: int | None = None,
        random_state: Any = 0,
    ) -> Any:
        """The posterior mean at the m targets X, in O(n + m), and its standard deviation.

        Parameters
        ----------
        X : (m, d) array
        return_std : bool
            Also return the standard deviation of trend + f, in the shape of the mean.
        return_cov : bool
            Return the exact covariance of trend + f in its place, in O(n m²). Its shape is
            ``(m, m)``, or ``(m, m, k)`` for k outputs.
        covariates : (m, p) array
            If the fit had any.
        block : number, or one for each axis, optional
            Predict the mean over a cell of this size around each target.
        noise : bool
            Add the nugget, for the deviation of a new observation. If each site has its own, their
            mean is added.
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
        query, shape = self._query(X, covariates, random_state)
        if n_simulations is not None:
            n_simulations = inputs.count(n_simulations, "n_simulations", 0, MOST_SIMULATIONS)
        sizes = inputs.block_sizes(block, query.places.coordinates.shape[1])
        query = query._replace(
            block=sizes, noise=checks.check_flag(noise, "noise"), simulations=n_simulations
        )
        if return_cov:
            remedy = "Use fewer targets, `return_std` or `sample_y`"
            check_result_fits(shape[0] * math.prod(shape), "this covariance", remedy)
        if not shape[0]:
            spread = np.empty((0, *shape) if return_cov else shape)
            return (np.empty(shape), spread) if return_std or return_cov else np.empty(shape)
        first = self._outputs[0]
        if "length" in first.errors and (remark := first.beyond_reach(query.places)):
            warn(remark)
        parts = [
            each.covariance(query, engine)
            if return_cov
            else each.predict(query, engine, std=return_std)
            for each, engine in with_engines(self)
        ]
        mean = like_input(gathered(self, (part[0] for part in parts)).reshape(shape), X)
        if not (return_std or return_cov):
            return mean
        spread = gathered(self, (part[1] for part in parts), -1)
        return mean, like_input(spread.reshape((-1, *shape) if return_cov else shape), X)

    @public("predict_quantiles")
    def predict_quantiles(
        self,
        X: ArrayLike,
        q: ArrayLike,
        *,
        noise: bool = False,
        covariates: ArrayLike | None = None,
    ) -> Array:
        """The posterior's quantiles at each target.

        Parameters
        ----------
        X, noise, covariates
            As in `predict`.
        q : numbers between 0 and 1

        Returns
        -------
        (m, len(q)) array, or (m, k, len(q)) for k outputs

        Examples
        --------
        >>> from h2dask.gp import GaussianProcess
        >>> from h2dask.kernels import Gaussian
        >>> gp = GaussianProcess(Gaussian(1), trend=None, transform="log").fit([0, 1], [2, 3])
        >>> gp.predict_quantiles([99], [0.05, 0.5, 0.95]).round(2)
        array([[0.19, 1.  , 5.18]])
        """
        (query, shape), levels = self._query(X, covariates), inputs.probabilities(q)
        if not shape[0]:
            return np.empty((*shape, len(levels)))
        query = query._replace(noise=checks.check_flag(noise, "noise"))
        parts = [each.quantiles(query, levels, engine) for each, engine in with_engines(self)]
        return like_input(gathered(self, parts).reshape(*shape, len(levels)), X)

    @public("predict_slopes")
    def predict_slopes(self, X: ArrayLike) -> Array:
        """The gradient of the posterior mean, with any covariates held fixed.

        The kernel must be built in and smooth, and there must be no transform.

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
        coordinates = outputs_of(self)[0].design.coordinates(X)
        shape = len(coordinates), *self._labels["outputs"], coordinates.shape[1]
        if not shape[0]:
            return np.empty(shape)
        parts = [each.slopes(coordinates, engine) for each, engine in with_engines(self)]
        return like_input(gathered(self, parts).reshape(shape), X)

    @public("leave_one_out")
    def leave_one_out(self, groups: ArrayLike | None = None) -> tuple[Array, Array]:
        """Predict each observation from all the others, or from all the other groups.

        The trend is fitted again each time, and the kernel is not.

        Parameters
        ----------
        groups : (n,) or (n, q) array, optional
            Rows with the same labels are left out together, as the samples of a hole, a station
            or a track should be. ``X // 500`` gives blocks of side 500. Past 16,384 sites and 16
            groups, several that are no neighbors are left out at a time.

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
        shape = len(outputs_of(self)[0].rows), *self._labels["outputs"]
        numbers = None if groups is None else inputs.group_numbers(groups, shape[0])
        parts = [each.cross_validate(numbers, engine) for each, engine in with_engines(self)]
        mean, std = (gathered(self, each).reshape(shape) for each in zip(*parts, strict=True))
        return mean, std

    @public("sample_y")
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
        query, shape = self._query(X, covariates, random_state)
        shape += (count := inputs.count(n_samples, "n_samples", 1, MOST_SAMPLES),)
        check_result_fits(math.prod(shape), "these samples", "Ask for fewer at a time")
        if not shape[0]:
            return np.empty(shape)
        parts = [each.sample(query, count, engine) for each, engine in with_engines(self)]
        return like_input(gathered(self, parts).reshape(shape), X)
