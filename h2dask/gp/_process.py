"""The estimator that users see."""

import logging
import warnings
from collections.abc import Collection
from functools import partial
from numbers import Integral
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from h2dask import _checks as checks
from h2dask._batch.blocks import Array
from h2dask._build.api import KernelFunction, kernel_geometry
from h2dask._runtime.engine import Engine
from h2dask.gp._estimator import NotFittedError, Regressor
from h2dask.gp._optimize import Search
from h2dask.gp._parameters import PARAMETERS, Parameters
from h2dask.gp._posterior import Posterior, factor_covariance, prior_variance, some_rows
from h2dask.gp._simulate import Simulator
from h2dask.gp._trend import TRENDS, Regression, Trend
from h2dask.kernels import Kernel
from h2dask.kernels._terms import is_definite

_log = logging.getLogger("h2dask.gp")

_MOST_EXACT, _SIMULATIONS = 4096, 200
_NUGGET_SHARE = 1e-6  # of the prior variance, by default


def default_simulations(sites: int, targets: int) -> int:
    """None, if either count is small enough to make exact standard deviations about as cheap."""
    return _SIMULATIONS if min(sites, targets) > _MOST_EXACT else 0


def sampling_error(simulations: int) -> float:
    """The relative standard error of a standard deviation from so many draws."""
    return (2 * simulations) ** -0.5


def _points(X: ArrayLike) -> Array:
    points = np.array(checks.numbers(X, "X"), np.float64, order="C")
    if points.ndim not in (1, 2) or points.shape[1:] == (0,):
        raise ValueError(f"X has shape {points.shape}; it must be (n, d), or (n,) in 1D")
    return points[:, None] if points.ndim == 1 else points


def _column_names(X: Any) -> list[str] | None:
    names = list(getattr(X, "columns", [None]))
    return names if all(isinstance(name, str) for name in names) else None


def _count(value: Any, name: str, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} is {value!r}; pass a whole number of at least {least}")
    return int(value)


def _generator(random_state: Any) -> np.random.Generator:
    if isinstance(random_state, np.random.RandomState):
        random_state = random_state.randint(1 << 31, size=4)
    return np.random.default_rng(random_state)


class GaussianProcess(Regressor):
    """Kriging, or Gaussian process regression, in linear time and memory.

    The model is ``y = trend(x) + f(x) + noise``, where f has the covariance `kernel`. It follows
    scikit-learn's conventions, and is one of its regressors if scikit-learn is installed.

    Parameters
    ----------
    kernel : one of `h2dask.kernels`, or a callable ``k(X, Y)``
    nugget : number or (n,) array, optional
        The variance of the noise. By default, a millionth of the kernel's variance.
    trend : {"constant", "linear", None}
        Fitted by generalized least squares. None means a mean of zero.
    optimize : bool, or some of "length", "variance" and "nugget"
        Which parameters to fit by maximum likelihood. True fits all three, except a nugget that
        is given for each site. It needs a built-in kernel.
    tol : float, optional
        As in `h2dask.from_kernel`.
    scheduler : optional
        As in Dask: by default the active ``Client``, or else threads.

    Attributes
    ----------
    kernel_, nugget_
        The parameters in use, fitted or given.
    intercept_, coef_
        The trend is ``intercept_ + X @ coef_.T``.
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

    def __init__(
        self,
        kernel: KernelFunction,
        nugget: ArrayLike | None = None,
        trend: str | None = "constant",
        optimize: bool | Collection[str] = False,
        *,
        tol: float | None = None,
        scheduler: Any = None,
    ) -> None:
        self.kernel = kernel
        self.nugget = nugget
        self.trend = trend
        self.optimize = optimize
        self.tol = tol
        self.scheduler = scheduler

    def _checked_model(self, sites: Array) -> tuple[KernelFunction, Array]:
        kernel = checks.check_kernel(self.kernel)
        if isinstance(kernel, Kernel) and not is_definite(kernel._terms()):
            raise ValueError(f"{kernel} is not a covariance; use Exponential, Matern or Gaussian")
        if self.nugget is None:
            variance = prior_variance(kernel, sites[some_rows(len(sites))]).mean()
            return kernel, np.array(_NUGGET_SHARE * variance)
        nugget = checks.check_nugget(self.nugget, len(sites))
        if nugget.min() < 0:
            raise ValueError(f"nugget is {nugget.min()}; it is a variance, so pass 0 or more")
        return kernel, np.array(nugget if np.ndim(self.nugget) else nugget[0])

    def _free_parameters(self) -> list[str]:
        if isinstance(self.optimize, bool | np.bool_):
            per_site = np.asarray(self.nugget).ndim
            return list(PARAMETERS[: 2 if per_site else 3]) if self.optimize else []
        if not isinstance(self.optimize, Collection):
            raise TypeError(f"optimize is {self.optimize!r}; pass True, False or {PARAMETERS}")
        names = [self.optimize] if isinstance(self.optimize, str) else self.optimize
        return [checks.check_choice(name, "a name in optimize", PARAMETERS) for name in names]

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Condition on values y, of shape ``(n,)`` or ``(n, k)``, at the ``(n, d)`` sites X.

        Several outputs share the kernel, the nugget and one factorization.
        """
        sites, values = _points(X), checks.numbers(y, "y").astype(np.float64)
        n = len(sites)
        if values.ndim not in (1, 2) or len(values) != n or not values.size:
            raise ValueError(
                f"X has shape {sites.shape} and y has {values.shape}; pass one row of each for "
                "every site, and at least one site"
            )
        if self.trend not in TRENDS:
            raise ValueError(f"trend is {self.trend!r}; use 'constant', 'linear' or None")
        (kernel, nugget), free = self._checked_model(sites), self._free_parameters()
        tol, engine = checks.check_tolerance(self.tol), Engine.choose(self.scheduler)
        trend, columns = Trend.of(self.trend, sites), values.reshape(n, -1)
        if not free:
            geometry = kernel_geometry(sites, kernel)
        elif isinstance(kernel, Kernel):
            search = Search(Parameters(kernel, nugget, free), sites, trend, columns)
            (_, kernel, nugget, _), geometry = search.optimum(tol, engine)
        else:
            raise TypeError(
                "optimize needs a kernel from `h2dask.kernels`, since a callable's parameters "
                "are hidden; maximize `log_marginal_likelihood()` over them yourself"
            )

        _log.info("factoring the covariance of %s sites", f"{n:,}")
        noise = np.broadcast_to(nugget, n)
        factors = factor_covariance(geometry, kernel, noise, tol, engine)
        regression = Regression.of(partial(factors._sweep, engine=engine), trend(sites), columns)
        posterior = Posterior(sites, kernel, noise, trend, factors, regression)
        self.residual_ = posterior.checked_residual(engine)
        self._posterior, self._outputs = posterior, values.shape[1:]
        self.kernel_, self.nugget_ = kernel, nugget if np.ndim(nugget) else float(nugget)
        intercept, coef = trend.in_coordinates(regression.beta)
        self.intercept_ = intercept if self._outputs else intercept[0]
        self.coef_ = coef if self._outputs else coef[0]
        self.n_features_in_ = sites.shape[1]
        self.__dict__.pop("feature_names_in_", None)
        if names := _column_names(X):
            self.feature_names_in_ = np.array(names, object)
        return self

    def _fitted(self) -> tuple[Posterior, Engine]:
        if not hasattr(self, "_posterior"):
            raise NotFittedError("this GaussianProcess is not fitted yet; call `fit(X, y)` first")
        return self._posterior, Engine.beside(self.scheduler, self._posterior.factors._data.fields)

    def _targets(self, X: ArrayLike) -> Array:
        targets, names = _points(X), _column_names(X)
        if targets.shape[1] != self.n_features_in_:
            raise ValueError(
                f"X has {targets.shape[1]} features, but GaussianProcess is expecting "
                f"{self.n_features_in_} features as input; pass one row for each target"
            )
        fitted = list(getattr(self, "feature_names_in_", []))
        if names and fitted and names != fitted:
            raise ValueError(f"X has the columns {names}; pass {fitted}, in the order of `fit`")
        return targets

    def log_marginal_likelihood(self) -> float:
        """The log-density of y under the fitted kernel, nugget and trend, summed over outputs."""
        posterior, _ = self._fitted()
        return posterior.regression.log_likelihood(posterior.factors.logdet())

    def predict(
        self,
        X: ArrayLike,
        return_std: bool = False,
        *,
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
        n_simulations : int, optional
            0 gives exact standard deviations, in O(n m). More estimates them from so many
            conditional simulations, in O(n + m), with a relative standard error of
            ``1 / sqrt(2 * n_simulations)``. By default they are exact if n or m is at most 4,096;
            otherwise there are 200 simulations, and a warning that says so.
        random_state : int or Generator, optional
            Seeds the simulations.
        """
        posterior, engine = self._fitted()
        targets = self._targets(X)
        m, shape = len(targets), (len(targets), *self._outputs)
        if n_simulations is not None:
            n_simulations = _count(n_simulations, "n_simulations", 0)
        elif return_std and (n_simulations := default_simulations(len(posterior.sites), m)):
            warnings.warn(
                f"the {m:,} standard deviations come from {n_simulations} simulations, so each has "
                f"a sampling error of {sampling_error(n_simulations):.0%}; pass `n_simulations` to "
                "choose, or 0 for exact ones",
                stacklevel=2,
            )
        if not m:
            return (np.empty(shape), np.empty(shape)) if return_std else np.empty(shape)
        _log.info("means at %s targets", f"{m:,}")
        mean = posterior.mean(targets, engine)
        if not return_std:
            return mean.reshape(shape)
        _log.info("standard deviations")
        if n_simulations:
            simulator = Simulator(posterior, targets, engine)
            variance = simulator.variance(n_simulations, _generator(random_state))
        else:
            variance = posterior.variance(targets, engine)
        return mean.reshape(shape), np.sqrt(variance).repeat(mean.shape[1]).reshape(shape)

    def sample_y(self, X: ArrayLike, n_samples: int = 1, random_state: Any = 0) -> Array:
        """Joint draws of trend + f from the posterior at the targets X, in O(n + m) each.

        The shape is ``(m, n_samples)``, or ``(m, k, n_samples)`` for k outputs.
        """
        posterior, engine = self._fitted()
        targets, count = self._targets(X), _count(n_samples, "n_samples", 1)
        shape = (len(targets), *self._outputs, count)
        if not len(targets):
            return np.empty(shape)
        mean, simulator = posterior.mean(targets, engine), Simulator(posterior, targets, engine)
        errors = np.hstack([*simulator.errors(mean.shape[1] * count, _generator(random_state))])
        return (mean[..., None] + errors.reshape(*mean.shape, count)).reshape(shape)
