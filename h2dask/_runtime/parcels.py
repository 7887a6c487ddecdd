"""Values on their way to and from the workers, as one compressed array of bytes.

Dask passes an array on without a copy, where it would copy `bytes` at every stop. The scheduler
keeps each input for recovery, and lists of clusters shrink about tenfold.
"""

import io
import pickle
from functools import cache
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

from h2dask._batch.blocks import Array

_OWN_BUFFER, _SEGMENT = 1 << 14, 1 << 22  # bytes


class Parcel(NamedTuple):
    """A pickle and its buffers, each in segments that are compressed apart."""

    buffers: list[tuple[int, list[int]]]  # each one's bytes, and those of its compressed segments
    data: Array


@cache
def _codec() -> Any:
    from numcodecs import Blosc  # which slows every start

    return Blosc("lz4", shuffle=Blosc.SHUFFLE)


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        if type(value) is np.ndarray and value.ndim and len(value) > 1 and not value.strides[0]:
            return np.broadcast_to, (value[0], value.shape)
        return super().reducer_override(value)


def pack(value: Any) -> Parcel:
    stream, buffers = io.BytesIO(), list[Array]()

    def stays_inside(buffer: pickle.PickleBuffer) -> bool:
        if (raw := buffer.raw()).nbytes >= _OWN_BUFFER:
            size = memoryview(buffer).itemsize  # by which the bytes are shuffled
            buffers.append(np.frombuffer(raw, {4: np.uint32, 8: np.uint64}.get(size, np.uint8)))
        return raw.nbytes < _OWN_BUFFER

    _Pickler(stream, 5, stays_inside).dump(value)
    layout, segments = [], []
    for buffer in (np.frombuffer(stream.getbuffer(), np.uint8), *buffers):
        step = _SEGMENT // buffer.itemsize
        own = [_codec().encode(buffer[at : at + step]) for at in range(0, len(buffer), step)]
        layout.append((buffer.nbytes, [*map(len, own)]))
        segments += own
    return Parcel(layout, np.frombuffer(b"".join(segments), np.uint8))


def unpack(parcel: Parcel) -> Any:
    buffers, at = [], 0
    for nbytes, sizes in parcel.buffers:
        buffers.append(buffer := np.empty(nbytes, np.uint8))
        for start, size in zip(range(0, nbytes, _SEGMENT), sizes, strict=True):
            _codec().decode(parcel.data[at : at + size], buffer[start : start + _SEGMENT])
            at += size
    return pickle.loads(buffers[0].data, buffers=buffers[1:])
