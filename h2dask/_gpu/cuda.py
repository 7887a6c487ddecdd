"""An NVIDIA card, through CuPy. Tapes call the driver themselves, since they hold no GIL."""

import ctypes
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import cupy
import numpy as np
from cupy.cuda import driver, runtime

from h2dask._gpu.calls import OUT_OF_MEMORY, STREAM, Driver
from h2dask._gpu.device import Device
from h2dask._gpu.ptx import KERNELS, ptx_of
from h2dask._gpu.tape import BUFFER_BYTES, RESULT_BYTES

_LEAST_CAPABILITY = 80  # the first with tensor cores for doubles
_ALL, _PROBE_SIZE = 2**64 - 1, 6144


class _Allocation:
    def __init__(self, card: "Card", start: int) -> None:
        self._card, self._start = card, start

    def __del__(self) -> None:
        self._card.release(self._start)


class Card(Device):
    chunk_bytes = 64 << 20
    _word = ctypes.c_uint64  # at hand even while Python shuts down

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
        runtime.setDevice(number)
        runtime.free(0)  # which makes sure of a context
        self._pool = runtime.deviceGetMemPool(number)
        runtime.memPoolSetAttribute(self._pool, runtime.cudaMemPoolAttrReleaseThreshold, _ALL)
        # These calls take microseconds. CuPy's would give up the GIL, and wait far longer for it.
        library = self._library = ctypes.PyDLL("libcuda.so.1")
        self._context, self._stream = (
            ctypes.c_void_p(driver.ctxGetCurrent()),
            ctypes.c_void_p(STREAM),
        )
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
        self._library.cuCtxSetCurrent(self._context)

    def explain(self, status: int) -> str:
        return str(driver.CUDADriverError(status))

    def allocate(self, nbytes: int) -> tuple[Any, int]:
        """From the driver's pool, which moves pages as needed, and so does not fragment."""
        start = ctypes.c_uint64()
        given = ctypes.byref(start), ctypes.c_uint64(nbytes), self._stream
        status = self._in_context(self._library.cuMemAllocAsync, *given)
        if status == OUT_OF_MEMORY:
            raise MemoryError(f"{self.name} has no room for {nbytes / 1e9:,.2f} GB more")
        if status:
            raise RuntimeError(f"{self.name} has failed: {self.explain(status)}")
        return _Allocation(self, start.value), start.value

    def release(self, start: int) -> None:
        """In whichever thread lets go of it last. Its readers have waited for their streams."""
        self._in_context(self._library.cuMemFreeAsync, self._word(start), self._stream)

    def _in_context(self, function: Any, *args: Any) -> int:
        self._library.cuCtxPushCurrent_v2(self._context)
        status = function(*args)
        self._library.cuCtxPopCurrent_v2(None)
        return status

    def transfer(self, target: int, source: int, nbytes: int) -> None:
        self.enter()
        runtime.memcpyAsync(target, source, nbytes, runtime.memcpyDefault, STREAM)
        runtime.streamSynchronize(STREAM)

    def equipment(self) -> tuple[dict[str, int], Any]:
        with self._lock:
            kernels = self._kernels[0]
        pinned = cupy.cuda.PinnedMemory(BUFFER_BYTES + RESULT_BYTES, runtime.hostAllocMapped)
        copy, events = self._new(BUFFER_BYTES, np.uint8), [cupy.cuda.Event() for _ in range(2)]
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

    def peak_bytes(self) -> int:
        """The most that has been in use since the last call."""
        peak = runtime.memPoolGetAttribute(self._pool, runtime.cudaMemPoolAttrUsedMemHigh)
        runtime.memPoolSetAttribute(self._pool, runtime.cudaMemPoolAttrUsedMemHigh, 0)
        return peak

    def trim(self) -> None:
        """Leave what is not in use to other processes."""
        with cupy.cuda.Device(self.number) as card:
            card.synchronize()
            runtime.memPoolTrimTo(self._pool, 0)

    def ceilings(self) -> tuple[float, float]:
        """The bytes per second of a copy, read and written, and the flops per second of cuBLAS."""
        with cupy.cuda.Device(self.number), cupy.cuda.using_allocator(None):
            a = cupy.asarray(np.random.default_rng(0).random((_PROBE_SIZE, _PROBE_SIZE)))
            out = cupy.empty_like(a)
            steps = (
                partial(out.data.copy_from_device_async, a.data, a.nbytes),
                partial(cupy.dot, a, a, out),
            )
            copying, multiplying = (min(_seconds(step) for _ in range(4)) for step in steps)
        return 2 * a.nbytes / copying, 2 * _PROBE_SIZE**3 / multiplying


def _seconds(step: Callable[[], Any]) -> float:
    start, stop = cupy.cuda.Event(), cupy.cuda.Event()
    step()  # so that the card is busy while the next are launched
    start.record()
    step()
    stop.record()
    stop.synchronize()
    return cupy.cuda.get_elapsed_time(start, stop) / 1e3
