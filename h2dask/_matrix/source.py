"""The true matrix, as a source of entries. Indices are positions in the tree's order."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from h2dask._batch.blocks import Array, native, prefix_sum
from h2dask._batch.workspace import Phase, Workspace, thread_workspace
from h2dask.kernels import Kernel
from h2dask.kernels._compiled import fill_blocks, program

_MOST_PER_CALL = 1 << 20  # entries, so that a callable's temporaries stay small

KernelFunction = Callable[[Array, Array], Any]


class Request(NamedTuple):
    """A batch of blocks to evaluate: two ragged lists of int64 indices."""

    rows: Array
    row_offsets: Array
    cols: Array
    col_offsets: Array

    @classmethod
    def single(cls, rows: Array, cols: Array) -> "Request":
        offsets = prefix_sum([len(rows)]), prefix_sum([len(cols)])
        return cls(native(rows, np.int64), offsets[0], native(cols, np.int64), offsets[1])

    @property
    def offsets(self) -> Array:
        """Where each column-major block starts in the output."""
        return prefix_sum(np.diff(self.row_offsets) * np.diff(self.col_offsets))

    @property
    def entries(self) -> int:
        rows, cols = self.row_offsets, self.col_offsets
        return int((rows[1:] - rows[:-1]) @ (cols[1:] - cols[:-1]))

    def job(self, number: int) -> tuple[Array, Array]:
        rows, cols = self.row_offsets[number : number + 2], self.col_offsets[number : number + 2]
        return self.rows[slice(*rows)], self.cols[slice(*cols)]


@dataclass(frozen=True, eq=False)
class Source(ABC):
    """Entries in double precision, without the nugget."""

    order: Array  # the caller's index of each position

    @abstractmethod
    def _call(self, rows: Array, cols: Array) -> Any:
        """What the user's code returns for one block."""

    @property
    @abstractmethod
    def name(self) -> str:
        """The argument that errors blame."""

    @property
    def is_compiled(self) -> bool:
        """Whether an entry costs about as much to evaluate as to fetch from fresh memory."""
        return False

    @property
    def seconds_per_entry(self) -> float:
        """A guess, for sizing tasks."""
        return 1.5e-9 if self.is_compiled else 1.5e-8

    @property
    def nbytes(self) -> int:
        return self.order.nbytes

    def fill(self, workspace: Workspace, request: Request, out: Array) -> None:
        """Write the requested blocks into `out`, one after another."""
        offsets = request.offsets
        with workspace.phase(Phase.EVALUATE, nbytes=8 * offsets[-1]):
            for job in np.flatnonzero(np.diff(offsets)).tolist():
                rows, cols = request.job(job)
                block = out[offsets[job] : offsets[job + 1]].reshape(len(cols), len(rows))
                step = max(_MOST_PER_CALL // len(rows), 1)
                for first in range(0, len(cols), step):
                    # The matrix is symmetric, so its row-major transpose is the block we want.
                    block[first : first + step] = self._checked(cols[first : first + step], rows)

    def block(self, rows: Array, cols: Array) -> Array:
        """One block, outside of any task."""
        out = np.empty(len(rows) * len(cols))
        self.fill(thread_workspace(), Request.single(rows, cols), out)
        return out.reshape(len(cols), len(rows)).T

    def _checked(self, rows: Array, cols: Array) -> Array:
        result = self._call(rows, cols)
        if np.ma.is_masked(result):
            raise ValueError(f"{self.name} returned masked values; fill them, as with `.filled(0)`")
        block = np.asarray(result)
        if block.dtype.kind not in "biufc":
            raise TypeError(
                f"{self.name} returned a {type(result).__name__} that is not a dense array of "
                "numbers; return a NumPy array"
            )
        if block.dtype.kind == "c":
            raise TypeError(
                f"{self.name} returned {block.dtype} values, but h2dask handles real symmetric "
                "matrices only, not complex ones; return an array of real numbers"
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


@dataclass(frozen=True, eq=False)
class KernelSource(Source):
    points: Array  # in the tree's order
    kernel: KernelFunction
    name = "the kernel"

    def _call(self, rows: Array, cols: Array) -> Any:
        return self.kernel(self.points[rows], self.points[cols])

    @cached_property
    def _program(self) -> Array | None:
        if not isinstance(self.kernel, Kernel):
            return None
        return program(self.kernel._terms(), self.points.shape[1])

    @property
    def is_compiled(self) -> bool:
        return self._program is not None

    def fill(self, workspace: Workspace, request: Request, out: Array) -> None:
        if self._program is not None:
            arguments = native(self._program), native(self.points), *request, out
            if workspace.call(fill_blocks, np.float64, *arguments):
                return
        super().fill(workspace, request, out)  # which also finds a value that is not finite


@dataclass(frozen=True, eq=False)
class EntrySource(Source):
    entries: Callable[[Array, Array], Any]
    name = "`entries`"

    def _call(self, rows: Array, cols: Array) -> Any:
        return self.entries(self.order[rows], self.order[cols])
