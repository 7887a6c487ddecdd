"""The base class: scikit-learn's if it is installed, so that its tools accept the estimator."""

from typing import TYPE_CHECKING


class _Plain:
    """Without scikit-learn, fitting and predicting work, and `get_params` and `score` are gone."""


if TYPE_CHECKING:
    Regressor = _Plain
    NotFittedError = ValueError
else:
    try:
        from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
        from sklearn.exceptions import NotFittedError
    except ImportError:
        Regressor, NotFittedError = _Plain, ValueError
    else:

        class Regressor(MultiOutputMixin, RegressorMixin, BaseEstimator):
            pass
