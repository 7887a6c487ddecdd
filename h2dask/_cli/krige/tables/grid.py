"""A regular grid of cells, whose centers are the targets."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from h2dask._batch.blocks import Array

_MOST_CELLS = 1 << 31
_OFF_LATTICE = 0.02  # of a cell, that rounding in a file may have moved a point
_SPARSEST = 1000  # cells for each point of a table


class Grid(NamedTuple):
    """`low` is the outer corner of the first cell. Cells are numbered with x running fastest."""

    low: Array
    steps: Array
    counts: tuple[int, ...]

    @classmethod
    def over(
        cls,
        points: Array,
        cell_size: Sequence[float] | None,
        shape: Sequence[float] | None,
        bounds: Sequence[float] | None,
    ) -> "Grid":
        """A grid with this cell size or shape. Without `bounds` it covers the points, and cells of
        a given size start at a multiple of it."""
        d = points.shape[1]
        given, flag = (cell_size, "--cell-size") if cell_size else (shape or (), "--shape")
        if len(given) not in (1, d) or not all(0 < number < math.inf for number in given):
            raise ValueError(f"{flag} takes one positive number, or one for each of the {d} axes")
        if bounds and (len(bounds) != 2 * d or not np.isfinite(bounds).all()):
            raise ValueError(f"--bounds takes {2 * d} numbers: each axis's low end, then its high")
        low, high = np.reshape(bounds or [points.min(axis=0), points.max(axis=0)], (2, d))
        if (high < low).any():
            raise ValueError(
                "--bounds ends before it starts; give all low ends, then all high ones"
            )
        if cell_size:
            steps = np.ones(d) * cell_size
            low = low if bounds else np.floor(low / steps + 1e-9) * steps
            counts = np.maximum(np.ceil((high - low) / steps - 1e-9), 1)
        else:
            counts = np.ones(d) * given
            if (counts % 1).any() or ((high == low) & (counts > 1)).any():
                raise ValueError("--shape takes whole numbers, and 1 for an axis with no extent")
            steps = np.where(high > low, high - low, 1) / counts
        if counts.prod() > _MOST_CELLS:
            raise ValueError(
                f"the grid would have {counts.prod():.3g} cells; choose a coarser {flag}, in the "
                "unit of the coordinates"
            )
        flat = (high == low) if bounds or shape else False  # a slice, as at one time
        return cls(np.where(flat, high - steps / 2, low), steps, tuple(map(int, counts)))

    @classmethod
    def through(cls, points: Array) -> tuple["Grid", Array]:
        """The grid whose centers these points are, and the number of each one's cell."""
        first, spans = points.min(axis=0), np.ptp(points, axis=0)
        steps = np.full(len(spans), np.nan)
        for axis in np.flatnonzero(spans):
            gaps = np.diff(np.unique(points[:, axis]))
            gaps = gaps[gaps > 1e-6 * spans[axis]]
            if len(gaps):
                usual = gaps[gaps < 1.5 * gaps.min()].mean()
                steps[axis] = spans[axis] / np.rint(gaps / usual).sum()
        steps[np.isnan(steps)] = np.nanmin(steps) if np.isfinite(steps).any() else 1.0
        places = (points - first) / steps
        whole = np.rint(places).astype(np.int64)
        counts = tuple((whole.max(axis=0) + 1).tolist())
        sparse = math.prod(counts) > min(_SPARSEST * len(points), _MOST_CELLS)
        if sparse or np.abs(places - whole).max() > _OFF_LATTICE:
            raise ValueError(
                "the targets do not lie on a regular grid, so they make no raster; write .csv, or "
                "give --cell-size or --shape in place of --at"
            )
        cells = np.ravel_multi_index(tuple(whole.T), counts, order="F")
        if len(np.unique(cells)) < len(cells):
            raise ValueError("two targets lie in one cell of the raster; drop one, or write .csv")
        return cls(first - steps / 2, steps, counts), cells

    def within(self, axis: int, limit: float) -> "Grid":
        """Moved and cut along this axis, if a center is farther from zero than `limit`."""
        if np.abs(self.centers(axis)).max() <= limit:
            return self
        low, counts, step = self.low.copy(), list(self.counts), self.steps[axis]
        counts[axis] = max(min(counts[axis], int(2 * limit / step + 1e-9)), 1)
        width = counts[axis] * step
        low[axis] = min(max(low[axis], -limit), max(limit - width, -width / 2))
        return Grid(low, self.steps, tuple(counts))

    def centers(self, axis: int) -> Array:
        return self.low[axis] + (np.arange(self.counts[axis]) + 0.5) * self.steps[axis]

    def points(self) -> Array:
        axes = np.meshgrid(*map(self.centers, range(len(self.counts))), indexing="ij")
        return np.column_stack([axis.ravel("F") for axis in axes])

    def image(self, cells: Array, values: Array) -> Array:
        """The values in these cells and NaN in the rest, indexed [..., y, x]."""
        image = np.full(math.prod(self.counts), np.nan)
        image[cells] = values
        return image.reshape(self.counts[::-1])
