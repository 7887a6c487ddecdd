"""Sums and blocks of other sources."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from h2dask._batch.blocks import Array
from h2dask._entries.source import Source


class Term(NamedTuple):
    """diag(left) A diag(right) for a source A, at a place in a grid of equal blocks. The factors
    are in the caller's order."""

    source: Source
    positions: Array  # of each of the caller's indices, in the source
    left: Array
    right: Array
    row: int = 0
    col: int = 0


@dataclass(frozen=True, eq=False)
class CombinedSource(Source):
    terms: tuple[Term, ...]
    name = "a matrix of the sum"

    @property
    def is_smooth(self) -> bool:
        return all(term.source.is_smooth for term in self.terms)

    @property
    def seconds_per_entry(self) -> float:
        share = len(self.terms[0].positions) / len(self.order)
        return 5e-9 + share**2 * sum(term.source.seconds_per_entry for term in self.terms)

    @property
    def reaches(self) -> Array:
        longest = np.max([term.source.reaches[term.positions] for term in self.terms], axis=0)
        return longest[self.order % len(longest)]

    def gives_complex(self) -> bool:
        return any(x.dtype.kind == "c" for t in self.terms for x in (t.source, t.left, t.right))

    def _call(self, rows: Array, cols: Array) -> Array:
        n, total = len(self.terms[0].positions), np.zeros((len(cols), len(rows)), self.dtype).T
        (p, rows), (q, cols) = np.divmod(self.order[rows], n), np.divmod(self.order[cols], n)
        for source, positions, left, right, row, col in self.terms:
            i, j = rows[is_row := p == row], cols[is_col := q == col]
            if len(i) and len(j):
                place = ... if total.size == len(i) * len(j) else np.ix_(is_row, is_col)
                total[place] += left[i, None] * source.block(positions[i], positions[j]) * right[j]
        return total
