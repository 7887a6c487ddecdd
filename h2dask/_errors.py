"""The one warning of our own; errors use Python's and NumPy's types."""


class AccuracyWarning(UserWarning):
    """An accuracy that was asked for, or promised by default, was not reached."""

    __module__ = "h2dask"
