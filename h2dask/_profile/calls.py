"""The user's calls. Whatever runs within the outermost one belongs to it."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import wraps
from typing import Any, NamedTuple, TypeVar

from h2dask._batch.workspace import Phase, thread_workspace
from h2dask._profile.records import Call

Function = TypeVar("Function", bound=Callable[..., Any])


class Open(NamedTuple):
    call: Call
    on_end: dict[str, Callable[[], object]]  # what tells each cluster that has heard of it


open_call: ContextVar[Open | None] = ContextVar("h2dask_call", default=None)
_collectors: list[list[Call]] = []  # for all threads, since a pool's do not inherit a context


@contextmanager
def collecting_calls() -> Iterator[list[Call]]:
    """A list of all calls that this process starts while the block lasts."""
    _collectors.append(calls := list[Call]())
    try:
        yield calls
    finally:
        _collectors[:] = [other for other in _collectors if other is not calls]


def ending_of(error: BaseException) -> str:
    return f"failed with {type(error).__name__}" if isinstance(error, Exception) else "interrupted"


@contextmanager
def calling(name: str) -> Iterator[Call | None]:
    """The block as a call, or None if it is within another."""
    if open_call.get() is not None:
        yield None
        return
    meter, own = thread_workspace().meter[Phase.EVALUATE], Open(call := Call(name), {})
    restore, before = open_call.set(own), meter[0]
    for calls in _collectors:
        calls.append(call)
    try:
        yield call
    except BaseException as error:
        call.ending = ending_of(error)
        raise
    finally:
        open_call.reset(restore)
        call.evaluating = float(meter[0] - before) / 1e9
        call.seconds = time.perf_counter() - call.began
        for tell in own.on_end.values():
            with suppress(OSError):  # the cluster is lost, which the call itself has said
                tell()


def public(name: str) -> Callable[[Function], Function]:
    """Make a function a call of this name. A matrix or factorization that it returns keeps it."""

    def decorate(function: Function) -> Any:
        @wraps(function)
        def recorded(*args: Any, **named: Any) -> Any:
            with calling(name) as call:
                result = function(*args, **named)
            if call and hasattr(result, "_calls"):
                result._calls += (call,)
            return result

        return recorded

    return decorate


def remark(text: str) -> None:
    """Add a line to the profile of the open call, which keeps the latest few."""
    if (own := open_call.get()) and text not in own.call.remarks:
        own.call.remarks[:] = *own.call.remarks[-3:], text
