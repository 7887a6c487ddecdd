"""The base class: scikit-learn's if it is installed, so that its tools accept the estimator."""

from typing import TYPE_CHECKING, Any

import numpy as np

from h2dask.kernels._kernels import fields_of, with_fields

_PREFIX = "kernel__"

# Without scikit-learn the estimator fits and predicts, but has no `get_params` or `score`.
if TYPE_CHECKING:
    Regressor = object
    NotFittedError = ValueError
else:
    try:
        from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
        from sklearn.exceptions import NotFittedError
        from sklearn.metrics import r2_score
    except ImportError:
        Regressor, NotFittedError = object, ValueError
    else:

        class Regressor(MultiOutputMixin, RegressorMixin, BaseEstimator):
            def __sklearn_clone__(self) -> Any:
                """Clones share the scheduler."""
                bare = object.__new__(type(self))
                vars(bare).update(vars(self), scheduler=None)
                twin = BaseEstimator.__sklearn_clone__(bare)
                twin.scheduler = self.scheduler
                return twin

            def get_params(self, deep: bool = True) -> dict[str, Any]:
                """The arguments of the estimator, as scikit-learn's tools ask for them.

                Parameters
                ----------
                deep : bool
                    Include those of the kernel, under names such as ``kernel__length``.

                Returns
                -------
                dict

                Examples
                --------
                >>> from h2dask.gp import GaussianProcess
                >>> from h2dask.kernels import Gaussian
                >>> GaussianProcess(Gaussian(2)).get_params()["kernel__length"]
                2.0
                """
                own = {name: vars(self)[name] for name in self._get_param_names()}
                has_own = deep and hasattr(self.kernel, "get_params")
                fields = (
                    self.kernel.get_params() if has_own else fields_of(self.kernel) if deep else {}
                )
                return own | {_PREFIX + name: value for name, value in fields.items()}

            def set_params(self, **params: Any) -> Any:
                """Change some arguments of the estimator.

                Parameters
                ----------
                **params
                    Named as in `get_params`. A built-in kernel is replaced, and never changed.

                Returns
                -------
                GaussianProcess
                    The estimator itself.

                Examples
                --------
                >>> from h2dask.gp import GaussianProcess
                >>> from h2dask.kernels import Gaussian
                >>> GaussianProcess(Gaussian(2)).set_params(kernel__length=3).kernel
                Gaussian(length=3.0, variance=1.0)
                """
                kernel = params.get("kernel", self.kernel)
                paths = [name for name in params if name.startswith(_PREFIX)]
                if paths and not hasattr(kernel, "set_params"):
                    changes = {path.removeprefix(_PREFIX): params.pop(path) for path in paths}
                    params["kernel"] = with_fields(kernel, changes)
                return super().set_params(**params)

            def score(
                self, X: Any, y: Any, sample_weight: Any = None, covariates: Any = None
            ) -> Any:
                """The coefficient of determination, R², of the predictions.

                Parameters
                ----------
                X, covariates
                    As in `predict`.
                y : (m,) or (m, k) array
                    The true values at X. Those that are NaN do not count.
                sample_weight : (m,) array, optional
                    The weight of each target.

                Returns
                -------
                float
                    It is 1 if the predictions are perfect.

                Examples
                --------
                >>> from h2dask.gp import GaussianProcess
                >>> from h2dask.kernels import Gaussian
                >>> gp = GaussianProcess(Gaussian(1)).fit([0, 1], [2, 3])
                >>> round(gp.score([0, 1], [2, 3]), 3)
                1.0
                """
                predicted = self.predict(X, covariates=covariates).reshape(len(y), -1).T
                weights = np.ones(len(y)) if sample_weight is None else np.asarray(sample_weight)
                scores = []
                for true, found in zip(
                    np.asarray(y, float).reshape(len(y), -1).T, predicted, strict=True
                ):
                    seen = ~np.isnan(true)
                    scores.append(r2_score(true[seen], found[seen], sample_weight=weights[seen]))
                return float(np.mean(scores))
