"""The true matrix, as a source of entries. Indices are positions in the tree's order."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property, reduce
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from scipy.sparse import csr_array

from h2dask._batch.blocks import Array, native
from h2dask._batch.closures import Closure, array_at
from h2dask._batch.device import Device
from h2dask._batch.workspace import Phase, Workspace, borrowed_workspace, thread_workspace
from h2dask._entries.evaluator import Evaluator, Request, fill_blocks
from h2dask._policy.tuning import tuning
from h2dask._vectors.partitioned import Partitioned, fetched
from h2dask.kernels import Kernel
from h2dask.kernels._compiled import Radial
from h2dask.kernels._kernels import FromTerms
from h2dask.kernels._layers import closure_of
from h2dask.kernels._terms import (
    Terms,
    has_kink,
    has_wave,
    is_numbered,
    numpy_cost,
    shortest_length,
)

_MOST_PER_CALL = 1 << 20  # entries, so that a callable's temporaries stay small
# Entries at a time: a closure's are used while they are in cache, and Python or a GPU is called
# seldom.
_COMPILED_CHUNK, _LARGE_CHUNK = 1 << 14, 1 << 19
_STRIP = 1 << 15  # entries that NumPy takes at once

KernelFunction = Callable[[Array, Array], Any]


@dataclass(frozen=True, eq=False)
class Source(ABC):
    """Entries in double precision, without the nugget.

    With a `balance` d and a `scale` s, they are those of diag(s d) A diag(s / d), whose rows and
    columns are more alike than A's. The `correction` is scaled, and lies in near blocks only.
    """

    order: Array  # the caller's index of each position
    _: KW_ONLY
    symmetric: bool = True
    is_complex: bool = False
    balance: Array | None = None
    scale: Array | None = None
    correction: csr_array | None = None
    is_costly = reaches_far = False  # an `EntrySource` may be found to be so

    @abstractmethod
    def _call(self, rows: Array, cols: Array) -> Any:
        """What the user's code returns for one block."""

    @property
    @abstractmethod
    def name(self) -> str:
        """The argument that errors blame."""

    @property
    def sides(self) -> int:
        return 1 if self.symmetric else 2

    @cached_property
    def scaling(self) -> Array | None:
        """What multiplies each row, and under it what multiplies each column."""
        if self.balance is None and self.scale is None:
            return None
        d, s = (np.ones(len(self.order)) if x is None else x for x in (self.balance, self.scale))
        return np.array([s * d, s / d])

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(np.complex128 if self.is_complex else np.float64)

    @property
    def is_compiled(self) -> bool:
        """Whether an entry costs about as much to evaluate as to fetch from fresh memory."""
        return False

    @property
    def is_smooth(self) -> bool:
        """Whether it is known to have no noise, and no kink but at distance 0."""
        return False

    @property
    def flat_within(self) -> float:
        """A distance over which the entries are known to change by a modest factor."""
        return 0.0

    @property
    def reaches(self) -> Array:
        """For each position, the distance within which its entries must lie in near blocks."""
        return np.zeros(len(self.order))

    @property
    def seconds_per_entry(self) -> float:
        """A guess, for sizing tasks."""
        return (1.5e-9 if self.is_compiled else 1.5e-8) * (3 if self.is_complex else 1)

    @property
    def nbytes(self) -> int:
        return self.order.nbytes

    def gives_complex(self) -> bool:
        ends = np.unique([0, len(self.order) - 1])
        return bool(np.iscomplexobj(self._call(ends, ends)))

    def _closure(self, transposed: bool) -> Closure | None:
        """What evaluates the unscaled blocks without Python, if anything can."""
        return None

    @property
    def _closures(self) -> list[Closure | None]:
        if (closures := _bound.get(self)) is None:
            closures = _bound.setdefault(self, [self._closure(False), self._closure(True)])
        return closures

    def _program(self) -> Radial | None:
        """What a GPU can evaluate the unscaled blocks from, if anything."""
        return None

    def _formula_on(self, device: Device) -> int:
        """The address of the words that `h2dask._gpu` takes for a formula, or 0."""
        known = _formulas.setdefault(self, {})
        if device not in known and (radial := self._program()) is not None:
            arrays = *radial, _UNSCALED if self.scaling is None else native(self.scaling)
            words = (
                *(device.constant(x) if x.size else 0 for x in arrays),
                *radial.coordinates.shape,
            )
            known.setdefault(device, (np.array(words), arrays))
        return known[device][0].ctypes.data if device in known else 0

    def evaluator(self, device: Device | None = None) -> Evaluator:
        """The one way to its entries. It is valid in this process, while the source is alive."""
        first, second = (closure.address if closure else 0 for closure in self._closures)
        return Evaluator(
            closures=(first, second),
            scaling=_UNSCALED if self.scaling is None else native(self.scaling),
            fallback=id(_fill_for_compiled),
            source=id(self),
            side=0,
            sides=self.sides,
            parts=1 + self.is_complex,
            chunk=_COMPILED_CHUNK if first and device is None else _LARGE_CHUNK,
            formula=0 if device is None else self._formula_on(device),
        )

    def fill(self, workspace: Workspace, request: Request, out: Array) -> None:
        """Write the requested blocks one after another, each beside its other side if it has one.
        They are without the correction."""
        workspace.call(fill_blocks, np.float64, self.evaluator(), request, out.view(np.float64))

    def block(self, rows: Array, cols: Array, side: int = 0) -> Array:
        """One block of A, or on side 1 of Aᵀ, with its correction."""
        out, entries = np.empty(len(rows) * len(cols), self.dtype), self.evaluator()
        given = entries._replace(side=side, sides=1), Request.single(rows, cols), out.view(float)
        thread_workspace().attempt(Workspace.call, fill_blocks, np.float64, *given)
        block = out.reshape(len(cols), len(rows)).T
        if self.correction is None:
            return block
        if side:
            return block + self.correction[cols][:, rows].toarray().T
        return block + self.correction[rows][:, cols].toarray()

    def _unscaled(self, rows: Array, cols: Array, side: int) -> Array:
        """A block by Python, where no closure gives it. It names a value that is not finite."""
        if self.symmetric or side:  # a row-major transpose is the column-major block
            return self.by_python(cols, rows).T
        return self.by_python(rows, cols)

    def by_python(self, rows: Array, cols: Array) -> Array:
        """An unscaled block from the user's code or NumPy, checked. Nothing is compiled for it."""
        result = self._call(rows, cols)
        if np.ma.is_masked(result):
            raise ValueError(f"{self.name} returned masked values; fill them, as with `.filled(0)`")
        block = np.asarray(result)
        if block.dtype.kind not in "biufc":
            raise TypeError(
                f"{self.name} returned a {type(result).__name__} that is not a dense array of "
                "numbers; return a NumPy array"
            )
        if block.dtype.kind == "c" and not self.is_complex:
            raise TypeError(
                f"{self.name} returned {block.dtype} values after real ones; return complex ones "
                "for every block"
            )
        if block.shape != (len(rows), len(cols)):
            raise ValueError(
                f"{self.name} returned shape {block.shape} for {len(rows)} rows and {len(cols)} "
                f"columns; it must return the whole block, of shape {(len(rows), len(cols))}"
            )
        if not np.isfinite(block).all():
            i, j = np.argwhere(~np.isfinite(block))[0]
            raise ValueError(
                f"{self.name} is {block[i, j]} between points {self.order[rows[i]]} and "
                f"{self.order[cols[j]]}; return a finite value there (a singular kernel needs "
                "one at distance 0)"
            )
        return block


_bound: WeakKeyDictionary[Source, list[Closure | None]] = WeakKeyDictionary()  # never pickled
_formulas: WeakKeyDictionary[Source, dict[Device, tuple[Array, Any]]] = WeakKeyDictionary()
_UNSCALED = np.empty((2, 0))


def _fill_for_compiled(
    source: Source, side: int, rows: int, height: int, cols: int, width: int, out: int
) -> None:
    i, j = array_at(rows, height, np.int64), array_at(cols, width, np.int64)
    block = array_at(out, height * width, source.dtype).reshape(width, height)
    meter, step = thread_workspace().meter, max(_MOST_PER_CALL // height, 1)
    with borrowed_workspace() as workspace:  # the caller's scratch is in use
        for first in range(0, width, step):
            block[first : first + step] = source._unscaled(i, j[first : first + step], side).T
        meter[:, 1:] += workspace.meter[:, 1:]  # its clock has run on by itself
    meter[Phase.EVALUATE, 2] += block.nbytes


@dataclass(frozen=True, eq=False)
class KernelSource(Source):
    points: Array  # in the tree's order
    kernel: KernelFunction
    name = "the kernel"

    def _call(self, rows: Array, cols: Array) -> Any:
        return self.kernel(self.points[rows], self.points[cols])

    def in_order(self, order: Array) -> "KernelSource":
        """A source in the caller's order, brought into another."""
        return replace(self, order=order, points=self.points[order])

    @property
    def table(self) -> Partitioned | None:
        """If tasks can do with a few of its points, the rows on the workers that hold them: each
        ends with a point, its number in the caller's order, and its position."""
        is_plain = self.balance is None and self.scale is None and self.correction is None
        return self.points.base if is_plain and isinstance(self.points, Partitioned) else None

    @cached_property
    def bare(self) -> "KernelSource":
        """The source without its points, which `of_rows` gives it."""
        return replace(
            self, order=np.empty(0, np.int64), points=np.empty((0, self.points.shape[1]))
        )

    def of_rows(self, *parts: Array) -> "KernelSource":
        """The source among the points in these rows of a `table`."""
        rows, d = np.concatenate(parts) if len(parts) > 1 else parts[0], self.points.shape[1]
        return replace(
            self, order=rows[:, -2].astype(np.int64), points=native(rows[:, -2 - d : -2])
        )

    def among(self, positions: Array) -> "KernelSource":
        """An unscaled source among a few of its points, in this process."""
        if self.table is not None:
            return self.of_rows(self.table[positions])
        return replace(self, order=self.order[positions], points=self.points[positions])

    def block(self, rows: Array, cols: Array, side: int = 0) -> Array:
        if self.table is None:
            is_whole = isinstance(self.points, np.ndarray)
            return Source.block(self if is_whole else fetched(self), rows, cols, side)
        both = np.concatenate([rows, cols])
        numbers = np.arange(len(both))
        return self.among(both).block(numbers[: len(rows)], numbers[len(rows) :], side)

    @property
    def is_compiled(self) -> bool:
        return isinstance(self.kernel, Kernel)

    def gives_complex(self) -> bool:
        return (
            self.kernel._is_complex if isinstance(self.kernel, Kernel) else super().gives_complex()
        )

    @property
    def is_smooth(self) -> bool:
        return isinstance(self.kernel, Kernel) and not has_kink(self.kernel._terms())

    @property
    def flat_within(self) -> float:
        return 2 * shortest_length(self.kernel._terms()) if isinstance(self.kernel, Kernel) else 0.0

    def _closure(self, transposed: bool) -> Closure | None:
        if isinstance(self.kernel, Kernel) and self.kernel._is_complex == self.is_complex:
            return closure_of(self.kernel._terms(), self.points)
        return None

    def _program(self) -> Radial | None:
        if not isinstance(self.kernel, Kernel) or self.is_complex:
            return None
        terms = self.kernel._terms()
        return None if is_numbered(terms) or has_wave(terms) else Radial.of(terms, self.points)

    def _unscaled(self, rows: Array, cols: Array, side: int) -> Array:
        """A sum or product with a wave in it, or a real kernel in a complex matrix, has no closure.
        But each of its factors has one."""
        terms: Terms = self.kernel._terms() if isinstance(self.kernel, Kernel) else []
        has_closures = all(closure_of([[x]], self.points[:1]) for term in terms for x in term)
        if self._closures[side] or not terms or not has_closures:
            return super()._unscaled(rows, cols, side)
        own = self.order[both := np.concatenate([rows, cols])], self.points[both]
        i, j = np.split(np.arange(len(both)), [len(rows)])
        factors = (
            (KernelSource(*own, FromTerms.of([[x]]), is_complex=x.is_complex) for x in term)
            for term in terms
        )
        block: Any = sum(reduce(np.multiply, (x.block(i, j) for x in term)) for term in factors)
        return block if np.isfinite(block).all() else super()._unscaled(rows, cols, side)


@dataclass(frozen=True, eq=False)
class EntrySource(Source):
    entries: Callable[[Array, Array], Any]
    is_costly: bool = False  # so that a build should ask for few entries
    reaches_far: bool = False  # as a Green's function does, so that samples of it can be trusted
    name = "`entries`"

    def _call(self, rows: Array, cols: Array) -> Any:
        return self.entries(self.order[rows], self.order[cols])


def is_plain(kernel: KernelFunction, points: int, entries: float) -> bool:
    """Whether so many entries of a job on so many points are best taken from Python. Compiling
    takes many seconds the first time, and NumPy evaluates a small job in less than one."""
    cost = numpy_cost(kernel._terms()) if isinstance(kernel, Kernel) else 0
    return points <= tuning().dense_points and entries * cost <= tuning().plain_entries


def dense_matrix(source: Source) -> Array:
    """All entries by Python, in strips that stay in cache. Of a symmetric matrix only the lower
    triangle is sure to be there."""
    n = len(source.order)
    matrix, step = np.zeros((n, n), source.dtype), max(_STRIP // n, 1)
    for first in range(0, n, step):
        rows = np.arange(first, min(first + step, n))
        cols = np.arange(rows[-1] + 1 if source.symmetric else n)
        matrix[first : first + step, : len(cols)] = source.by_python(rows, cols)
    return matrix
