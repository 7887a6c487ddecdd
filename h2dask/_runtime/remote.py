"""Arrays with a row for each point that lie on a worker, and not on the client.

Tasks get them from worker to worker, wherever one stands in their arguments. To any other code one
acts as the NumPy array, which is then fetched. So forgetting one costs memory, and nothing else.
"""

import dataclasses
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from dask.sizeof import sizeof
from distributed import Client, Future
from numpy.lib.mixins import NDArrayOperatorsMixin

from h2dask._batch.blocks import Array, native
from h2dask._runtime.waiting import wait_for

Value = TypeVar("Value")


class Aligned:
    """An array as a task's result. It is aligned once on arrival, and not by each reader."""

    def __init__(self, array: Array) -> None:
        self.array = native(array)
        self.nbytes = self.array.nbytes

    def __reduce__(self) -> tuple[Any, ...]:
        return Aligned, (self.array,)


@sizeof.register(Aligned)
def _sizeof_aligned(aligned: Aligned) -> int:
    return aligned.nbytes


def _pick(aligned: Aligned, index: Any) -> Array:
    return aligned.array[index]


class RemoteArray(NDArrayOperatorsMixin):
    """The array of the `Aligned` that is the result of `future`."""

    def __init__(self, future: Future, shape: tuple[int, ...], dtype: np.dtype) -> None:
        self.future, self.shape, self.dtype = future, shape, dtype
        self.ndim, self.size = len(shape), int(np.prod(shape))
        self.nbytes = self.size * dtype.itemsize
        self.copies: dict[str | None, Future] = {}  # by worker; see `replicas`

    @property
    def client(self) -> Client:
        return self.future.client

    def _result(self, future: Future) -> Any:
        wait_for(self.client, [future])
        return future.result()

    @cached_property
    def fetched(self) -> Array:
        return self._result(self.future).array

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Any) -> Array:
        """A few rows are picked where the array lies."""
        rows = index[0] if isinstance(index, tuple) else index
        is_few = isinstance(rows, np.ndarray) and rows.nbytes < 1 << 20
        if "fetched" in vars(self) or not is_few:
            return self.fetched[index]
        wait_for(self.client, [self.future])
        return self._result(self.client.submit(_pick, self.future, index, pure=False))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.fetched, dtype, copy=copy)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **named: Any) -> Any:
        return getattr(ufunc, method)(*map(fetched, inputs), **named)

    def __iter__(self) -> Any:
        return iter(self.fetched)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(name)
        return getattr(self.fetched, name)

    def __reduce__(self) -> tuple[Any, ...]:
        return np.asarray, (self.fetched,)


def fetched(value: Value) -> Value:
    """An array, or one of our records, with NumPy's arrays in the place of remote ones."""
    record: Any = value
    if isinstance(value, RemoteArray):
        return record.fetched
    if not type(value).__module__.startswith("h2dask."):
        return value
    is_dataclass = dataclasses.is_dataclass(value)
    names = getattr(value, "__dataclass_fields__" if is_dataclass else "_fields", ())
    old = {name: getattr(value, name, None) for name in names}
    changes = {name: new for name in names if (new := fetched(old[name])) is not old[name]}
    if not changes:
        return value
    return dataclasses.replace(record, **changes) if is_dataclass else record._replace(**changes)


def is_uniform(array: Array) -> bool:
    """Whether all its rows are equal. Such an array is never left on a worker."""
    if isinstance(array, RemoteArray):
        return False
    return not array.strides[0] or bool((array == array[0]).all())
