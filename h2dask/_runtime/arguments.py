"""A task's arguments that are made of other tasks' results, once those are there.

Dask's nested tasks would do, but they cost more to wire and to run than many steps' own work. So
Dask sees one flat task for each step, with each dependency named once.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

from dask.task_spec import Task, TaskRef
from dask.typing import Key

from h2dask._batch.blocks import Batches, Blocks

Argument = Any  # a `Deferred`, or else the value itself


class Deferred:
    """A value that follows from the results of `keys`."""

    keys: Collection[Key]

    def resolve(self, results: Mapping[Key, Any]) -> Any:
        raise NotImplementedError


class Whole(Deferred):
    """One task's result."""

    def __init__(self, key: Key) -> None:
        self.key, self.keys = key, (key,)

    def resolve(self, results: Mapping[Key, Any]) -> Any:
        return results[self.key]


class Picked(Deferred):
    """One part of several bundles, as a list that starts with the batches `at_hand`."""

    def __init__(self, part: str, keys: Sequence[Key], at_hand: list[Blocks]) -> None:
        self.part, self.keys, self.at_hand = part, keys, at_hand

    def resolve(self, results: Mapping[Key, Any]) -> Batches:
        if len(self.keys) == 1 and not self.at_hand:  # it may come with its table
            (key,) = self.keys
            return results[key][self.part]
        batches, part = self.at_hand.copy(), self.part
        for key in self.keys:
            batches += results[key][part]
        return batches


class Call(Deferred):
    """`function(*args, **named)`, where any argument may be deferred."""

    def __init__(self, function: Callable[..., Any], /, *args: Argument, **named: Argument) -> None:
        self.function, self.args, self.named = function, args, named
        every = *args, *named.values()
        self.keys = tuple({key for a in every if isinstance(a, Deferred) for key in a.keys})

    def resolve(self, results: Mapping[Key, Any]) -> Any:
        args = [a.resolve(results) if isinstance(a, Deferred) else a for a in self.args]
        named = {
            name: a.resolve(results) if isinstance(a, Deferred) else a
            for name, a in self.named.items()
        }
        return self.function(*args, **named)

    def as_task(self, key: Key, reference: Callable[[Key], TaskRef]) -> Task:
        return Task(key, _resolve, self, *map(reference, self.keys))


def _resolve(call: Call, *results: Any) -> Any:
    return call.resolve(dict(zip(call.keys, results, strict=True)))


def after(key: Key, task: Task) -> Task:
    """The same task, which also waits for `key`."""
    return Task(task.key, _second, TaskRef(key), task)


def _second(_: Any, result: Any) -> Any:
    return result


def listed(*values: Any) -> list[Any]:
    return list(values)


def chained(*lists: Batches) -> list[Blocks]:
    return [batch for batches in lists for batch in batches]
