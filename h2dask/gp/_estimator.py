"""The base class: scikit-learn's if it is installed, so that its tools accept the estimator."""

from typing import TYPE_CHECKING, Any

from distributed import Client

from h2dask.kernels._fields import fields_of, with_fields

_PREFIX = "kernel__"


class _Plain:
    """Without scikit-learn, fitting and predicting work, and `get_params` and `score` are gone."""

    def __getstate__(self) -> dict[str, Any]:
        """A connection to a cluster cannot be copied, so a copy takes the default scheduler."""
        state: Any = super().__getstate__()
        scheduler = state.get("scheduler")
        connected = isinstance(getattr(scheduler, "__self__", scheduler), Client)
        return state | {"scheduler": None} if connected else state


if TYPE_CHECKING:
    Regressor = _Plain
    NotFittedError = ValueError
else:
    try:
        from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
        from sklearn.exceptions import NotFittedError
        from sklearn.metrics import r2_score
    except ImportError:
        Regressor, NotFittedError = _Plain, ValueError
    else:

        class Regressor(_Plain, MultiOutputMixin, RegressorMixin, BaseEstimator):
            def __sklearn_clone__(self) -> Any:
                """Clones share the scheduler."""
                bare = object.__new__(type(self))
                vars(bare).update(vars(self), scheduler=None)
                twin = BaseEstimator.__sklearn_clone__(bare)
                twin.scheduler = self.scheduler
                return twin

            def get_params(self, deep: bool = True) -> dict[str, Any]:
                """The arguments, and with `deep`, a built-in kernel's as ``kernel__length``."""
                fields = fields_of(self.kernel) if deep else {}
                return super().get_params(deep) | {_PREFIX + k: v for k, v in fields.items()}

            def set_params(self, **params: Any) -> Any:
                """Kernels never change, so ``kernel__length`` and the like make a new one."""
                kernel = params.get("kernel", self.kernel)
                paths = [name for name in params if name.startswith(_PREFIX)]
                if paths and not hasattr(kernel, "set_params"):
                    changes = {path.removeprefix(_PREFIX): params.pop(path) for path in paths}
                    params["kernel"] = with_fields(kernel, changes)
                return super().set_params(**params)

            def score(
                self, X: Any, y: Any, sample_weight: Any = None, covariates: Any = None
            ) -> Any:
                """The coefficient of determination, R², of the predictions."""
                predicted = self.predict(X, covariates=covariates)
                return r2_score(y, predicted, sample_weight=sample_weight)
