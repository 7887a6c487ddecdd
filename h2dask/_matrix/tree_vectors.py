"""Vectors in the tree's order, for Krylov steps and checks. They can stay on the workers."""

import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from h2dask._batch.blocks import Array
from h2dask._batch.workspace import Workspace
from h2dask._matrix import vectors
from h2dask._runtime.arguments import Argument
from h2dask._runtime.field import Shard
from h2dask._runtime.graph import Graph
from h2dask._runtime.records import Stage
from h2dask._structure.subdomains import subdomain_bounds

RowTask = Callable[..., Array]  # (workspace, positions, *args), with a row for each position


class Work(NamedTuple):
    """Vectors whose rows take so long that they need tasks of their own."""

    function: RowTask
    args: Callable[[Shard, int, int], tuple[Argument, ...]]  # for a shard's run of positions
    step: int  # rows for each call
    seconds: float
    columns: int
    dtype: np.dtype


def _side_by_side(*parts: Array) -> Array:
    return np.hstack(parts)


def _columns(x: Array, chosen: Any) -> Array:
    return x[:, chosen]


def _own_rows(span: slice, x: Array, rows: Array) -> Array:
    return x[rows[(span.start <= rows) & (rows < span.stop)] - span.start]


def in_steps(workspace: Workspace, function: RowTask, starts: Array, *args: Any) -> Array:
    """The rows between the first and the last of `starts`, by one call for each step."""
    return np.concatenate(
        [function(workspace, np.arange(*ends), *args) for ends in pairwise(starts)]
    )


def steps_within(bounds: Array, step: int) -> Array:
    """Where steps start that are at most so long and end with their subdomains, and the end."""
    return np.concatenate([*(np.arange(a, b, step) for a, b in pairwise(bounds)), bounds[-1:]])


class Span:
    """As an operand, it stands for the slice of positions that a function is working on."""


class TreeVectors(ABC):
    """An (n, k) array that never changes. It has NumPy's arithmetic with others of its kind, with
    numbers, and with arrays that have a number for each column."""

    __array_ufunc__ = None  # so that NumPy's arrays leave the operators to this class
    ndim = 2

    def __init__(self, order: Array, columns: int, dtype: np.dtype) -> None:
        self.order, self.shape, self.dtype = order, (len(order), columns), dtype
        self.bounds = subdomain_bounds(len(order))

    @abstractmethod
    def map(self, function: Callable[..., Array], *operands: Any) -> "TreeVectors":
        """`function(*operands)`, with some rows in the place of each operand of this kind. Each
        row of the result must follow from the same row of those."""

    @abstractmethod
    def summaries(self, function: Callable[..., Any], *operands: Any) -> list[Any]:
        """`function(*operands)` for each subdomain."""

    @abstractmethod
    def like(self, array: Array) -> "TreeVectors":
        """An (n,) or (n, k) array in the tree's order, as vectors that lie where these do."""

    @abstractmethod
    def read(self, graph: Graph, shard: Shard) -> Argument:
        """For a task, the rows of each of a shard's subdomains."""

    @abstractmethod
    def computed(self, graph: Graph, name: str, work: Work) -> "TreeVectors":
        """Run the graph, with a stage of this name for the work. The result lies where these do."""

    def whole(self) -> Array:
        """The vectors as one array in this process, in the tree's order."""
        return np.concatenate(self.summaries(np.asarray, self))

    @cached_property
    def norms(self) -> Array:
        return vectors.norms(np.array(self.summaries(vectors.norms, self)))

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Any) -> Any:
        """Some columns, by `[:, columns]`; or as a NumPy array, a few rows in ascending order."""
        if not isinstance(index, tuple):
            assert (np.diff(index) >= 0).all()
            return np.concatenate(self.summaries(_own_rows, Span, self, index))
        assert index[0] == slice(None)
        every = np.arange(self.shape[1])
        return (
            self if np.array_equal(every[index[1]], every) else self.map(_columns, self, index[1])
        )

    def __array__(self, *_: Any, **__: Any) -> Array:
        raise TypeError("these vectors are in the tree's order, and may be on the workers")

    def __array_function__(self, function: Any, _: Any, args: Any, named: Any) -> Any:
        if function is np.iscomplexobj:
            return self.dtype.kind == "c"
        if function is np.hstack:
            return self.map(_side_by_side, *args[0]) if len(args[0]) > 1 else self
        if function in (np.zeros_like, np.where) and not named:
            return self.map(function, *args)
        return NotImplemented

    def __add__(self, other: Any) -> "TreeVectors":
        return self.map(operator.add, self, other)

    def __sub__(self, other: Any) -> "TreeVectors":
        return self.map(operator.sub, self, other)

    def __mul__(self, other: Any) -> "TreeVectors":
        return self.map(operator.mul, self, other)

    def __rmul__(self, other: Any) -> "TreeVectors":
        return self.map(operator.mul, other, self)

    def __truediv__(self, other: Any) -> "TreeVectors":
        return self.map(operator.truediv, self, other)

    def conj(self) -> "TreeVectors":
        return self.map(np.conj, self) if self.dtype.kind == "c" else self

    def astype(self, dtype: Any, copy: bool = False) -> "TreeVectors":
        return self if dtype == self.dtype else self.map(np.asarray, self, dtype)

    def any(self) -> bool:
        return bool(self.norms.any())


class LocalVectors(TreeVectors):
    """Vectors that are one array in this process."""

    def __init__(self, order: Array, array: Array) -> None:
        self.array = np.ascontiguousarray(array).reshape(len(order), -1 if array.size else 0)
        super().__init__(order, self.array.shape[1], array.dtype)

    @staticmethod
    def _within(span: slice, operands: Sequence[Any]) -> list[Any]:
        return [
            x.array[span] if isinstance(x, LocalVectors) else span if x is Span else x
            for x in operands
        ]

    def _spans(self) -> list[slice]:
        return [slice(*ends) for ends in pairwise(self.bounds.tolist())]

    def map(self, function: Callable[..., Array], *operands: Any) -> TreeVectors:
        if any(x is Span for x in operands):
            return self.like(np.concatenate(self.summaries(function, *operands)))
        return self.like(function(*self._within(slice(None), operands)))

    def summaries(self, function: Callable[..., Any], *operands: Any) -> list[Any]:
        return [function(*self._within(span, operands)) for span in self._spans()]

    def like(self, array: Array) -> TreeVectors:
        return LocalVectors(self.order, np.asarray(array))

    def read(self, graph: Graph, shard: Shard) -> Argument:
        spans = self._spans()[shard.start : shard.stop]
        return graph.constant([self.array[span] for span in spans], shard.worker)

    def computed(self, graph: Graph, name: str, work: Work) -> TreeVectors:
        starts, stage = steps_within(self.bounds, work.step), Stage(name, 0)
        pieces = []
        for s in graph.engine.shards(len(starts) - 1, work.seconds):
            own = starts[s.start : s.stop + 1]
            args = work.args(s, own[0], own[-1])
            pieces.append(graph.add(stage, s, in_steps, work.function, own, *args))
        return self.like(np.concatenate([*map(graph.run(fetch=pieces).value, pieces)]))


@vectors.norms.register
def _norms(x: TreeVectors) -> Array:
    return x.norms


@vectors.magnitudes.register
def _magnitudes(x: TreeVectors) -> Array:
    return x.norms  # which are often known already


@vectors.is_finite.register
def _is_finite(x: TreeVectors) -> bool:
    with np.errstate(invalid="ignore"):
        return bool(np.isfinite(x.norms).all())


@vectors.dots.register
def _dots(a: TreeVectors, b: TreeVectors) -> Array:
    return np.sum(a.summaries(vectors.dots, a, b), axis=0)


@vectors.by_rows.register
def _by_rows(x: TreeVectors, function: Callable[..., Array], *others: Any) -> TreeVectors:
    return x.map(function, x, *others)


@vectors.in_order_of.register
def _in_order_of(x: TreeVectors, array: Array) -> TreeVectors:
    return x.like(array[np.asarray(x.order)])
