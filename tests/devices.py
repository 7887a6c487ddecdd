"""The devices that tests run on. Those that need a card are skipped without one."""

import pytest

from h2dask._runtime.devices import open_device


def has_card():
    try:
        return open_device("cuda") is not None
    except RuntimeError:
        return False


CUDA = pytest.param("cuda", marks=pytest.mark.skipif(not has_card(), reason="there is no GPU"))
