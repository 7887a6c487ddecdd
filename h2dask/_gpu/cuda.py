"""An NVIDIA card, through CuPy. Tapes call the driver themselves, since they hold no GIL."""

import ctypes
import weakref
from functools import cached_property
from typing import Any

import cupy
import numpy as np
from cupy.cuda import driver, runtime

from h2dask._gpu.calls import OUT_OF_MEMORY, STREAM, Driver
from h2dask._gpu.device import Device, DeviceArray
from h2dask._gpu.launches import KERNELS
from h2dask._gpu.ptx import ptx_of
from h2dask._gpu.tape import BUFFER_BYTES, RESULT_BYTES

_LEAST_CAPABILITY = 80  # the first with tensor cores for doubles
_ALL = 2**64 - 1


class _Allocation:
    """Memory from the driver's pool, which moves pages as needed, and so does not fragment."""

    def __init__(self, card: "Card", nbytes: int) -> None:
        try:
            self.start = runtime.mallocAsync(nbytes, STREAM)
        except runtime.CUDARuntimeError as error:
            if error.status != OUT_OF_MEMORY:
                raise
            raise MemoryError(f"{card.name} has no room for {nbytes / 1e9:,.2f} GB more") from None
        weakref.finalize(self, card.free, self.start).atexit = False


class Card(Device):
    chunk_bytes = 64 << 20

    def __init__(self, name: str, number: int) -> None:
        super().__init__(name)
        self.number, self.capability = number, int(cupy.cuda.Device(number).compute_capability)
        self.identity = runtime.deviceGetPCIBusId(number)
        self.model = runtime.getDeviceProperties(number)["name"].decode()
        if self.capability < _LEAST_CAPABILITY:
            raise RuntimeError(
                f"{name} is a {self.model}, of compute capability {self.capability / 10}; h2dask "
                "needs 8.0 or later, so use a newer card or device='cpu'"
            )
        self.enter()
        self._pool = runtime.deviceGetMemPool(number)
        runtime.memPoolSetAttribute(self._pool, runtime.cudaMemPoolAttrReleaseThreshold, _ALL)
        library = ctypes.CDLL("libcuda.so.1")
        symbols = (ctypes.cast(getattr(library, x.name), ctypes.c_void_p).value for x in Driver)
        self._driver = np.array([*symbols], np.int64)

    @cached_property
    def _kernels(self) -> tuple[np.ndarray, list[Any]]:
        modules = [cupy.cuda.Module() for _ in KERNELS]
        for number, module in enumerate(modules):
            module.load(ptx_of(number, self.capability).encode())
        rows = [(m.get_function("run").ptr, k.warps) for m, k in zip(modules, KERNELS, strict=True)]
        return np.array(rows, np.int64), modules

    def enter(self) -> None:
        runtime.setDevice(self.number)

    def explain(self, status: int) -> str:
        return str(driver.CUDADriverError(status))

    def allocate(self, nbytes: int) -> tuple[Any, int]:
        self.enter()
        owner = _Allocation(self, nbytes)
        return owner, owner.start

    def free(self, start: int) -> None:
        """In whichever thread lets go of it last. Its readers have waited for their streams."""
        with cupy.cuda.Device(self.number):
            runtime.freeAsync(start, STREAM)

    def transfer(self, target: int, source: int, nbytes: int) -> None:
        self.enter()
        runtime.memcpyAsync(target, source, nbytes, runtime.memcpyDefault, STREAM)
        runtime.streamSynchronize(STREAM)

    def clear(self, array: DeviceArray) -> None:
        runtime.memsetAsync(array.start, 0, array.nbytes, STREAM)
        runtime.streamSynchronize(STREAM)

    def equipment(self) -> tuple[dict[str, int], Any]:
        with self._lock:
            kernels = self._kernels[0]
        pinned = cupy.cuda.PinnedMemory(BUFFER_BYTES + RESULT_BYTES, runtime.hostAllocMapped)
        copy, events = self.empty(BUFFER_BYTES, np.uint8), [cupy.cuda.Event() for _ in range(2)]
        ctypes.memset(pinned.ptr + BUFFER_BYTES, 0, 8)
        words = {"buffer": pinned.ptr, "results": pinned.ptr + BUFFER_BYTES}
        words |= {
            "shift": copy.start - pinned.ptr,
            "started": events[0].ptr,
            "ended": events[1].ptr,
        }
        words |= {"driver": self._driver.ctypes.data, "kernels": kernels.ctypes.data}
        runtime.streamSynchronize(STREAM)  # other threads will use this memory too
        return words, (pinned, copy, events)

    def free_bytes(self) -> float:
        with cupy.cuda.Device(self.number):
            kinds = runtime.cudaMemPoolAttrReservedMemCurrent, runtime.cudaMemPoolAttrUsedMemCurrent
            reserved, used = (runtime.memPoolGetAttribute(self._pool, kind) for kind in kinds)
            return runtime.memGetInfo()[0] + reserved - used
