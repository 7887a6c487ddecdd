"""Devices by name. The GPU back end is imported only once one is asked for."""

import re
import sys
import threading
from typing import Any

import dask
import numba

from h2dask._checks import is_cupy_array

CPU, REPLAY = "cpu", "replay"
LEAST_NUMBA = 0, 65  # for a card's kernels, as in the extra `gpu`
_opened: dict[str, Any] = {CPU: None}
_opening = threading.Lock()


def device_name(device: Any, *inputs: Any) -> str:
    """What a `device` argument means: itself, or that of the `inputs`, or Dask's setting."""
    if device is None:
        held = (f"cuda:{x.device.id}" for x in inputs if is_cupy_array(x))
        device = next(held, None) or dask.config.get("h2dask.device", None) or CPU
    if not isinstance(device, str):
        raise TypeError(f"device is {device!r}; pass a string: 'cpu', 'cuda' or 'cuda:1'")
    if not re.fullmatch(f"{CPU}|{REPLAY}|cuda(:(0|[1-9][0-9]*))?", device):
        raise ValueError(f"device is {device!r}; pass 'cpu', 'cuda', or 'cuda:1' for a second card")
    return "cuda" if device == "cuda:0" else device


def is_card(name: str) -> bool:
    return name.startswith("cuda")


def _open(name: str) -> Any:
    if sys.platform != "linux":
        raise RuntimeError(f"device={name!r} needs Linux; use device='cpu'")
    if name == REPLAY:
        from h2dask._gpu.replay import Replay

        return Replay(name)
    try:
        import cupy
    except ImportError as error:
        raise RuntimeError(
            f"device={name!r} needs CuPy, which cannot be imported ({error}). In a clone of "
            "h2dask, run `pip install '.[gpu]'`; or use device='cpu'"
        ) from None
    try:
        count = cupy.cuda.runtime.getDeviceCount()
    except RuntimeError as error:
        raise RuntimeError(
            f"device={name!r} needs an NVIDIA card and its driver, and CUDA finds none ({error}). "
            "See what `nvidia-smi` says, or use device='cpu'"
        ) from None
    if (number := int(name.partition(":")[2] or 0)) >= count:
        raise RuntimeError(f"device={name!r} is not there: CUDA finds {count}, numbered from 0")
    if numba.version_info.short < LEAST_NUMBA:
        raise RuntimeError(
            f"device={name!r} needs a later Numba than {numba.__version__}. In a clone of h2dask, "
            "run `pip install '.[gpu]'`"
        )
    from h2dask._gpu.cuda import Card

    return Card(name, number)


def open_device(name: str) -> Any:
    """This process's `Device` of that name, or None for the CPU."""
    if name not in _opened:
        with _opening:
            if name not in _opened:
                _opened[name] = _open(name)
    return _opened[name]


def like_input(result: Any, given: Any) -> Any:
    """A NumPy array as one of CuPy's, on the same card, if the input was."""
    if not is_cupy_array(given):
        return result
    with given.device:
        return sys.modules["cupy"].asarray(result)
