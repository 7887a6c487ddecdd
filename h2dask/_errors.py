"""The one warning of our own; errors use Python's and NumPy's types."""

import inspect
import warnings


class AccuracyWarning(UserWarning):
    """An accuracy that was asked for, or promised by default, was not reached.

    The message gives the accuracy that was reached, and the best result is still returned.

    Examples
    --------
    Make it an error instead:

    >>> import warnings, h2dask
    >>> with warnings.catch_warnings(action="error", category=h2dask.AccuracyWarning):
    ...     h2dask.solve(range(200), h2dask.kernels.Exponential(9), range(200), rtol=1e-30)
    Traceback (most recent call last):
    h2dask.AccuracyWarning: the relative residual against the true matrix is about ...
    """

    __module__ = "h2dask"


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the line of the user's code that called into the package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("h2dask."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def warn_inaccurate(message: str) -> None:
    warn(message, AccuracyWarning)
