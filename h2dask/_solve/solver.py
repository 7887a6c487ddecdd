"""A loose factor joined to a tight product by Krylov steps.

It is the cheaper for a few products with a small matrix, or one whose far field does not compress.

The factor is tightened only if the steps stall. The product alone carries the accuracy, and
evaluates its blocks on demand. `_policy/thresholds.py` says how both thresholds are chosen.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.linalg import LinAlgError

from h2dask._batch.blocks import Array
from h2dask._build.problem import Problem
from h2dask._build.scales import check_range
from h2dask._build.verify import Screen, scaled, unscaled, with_suspects
from h2dask._entries.source import Source
from h2dask._entries.task_points import task_points
from h2dask._factor.data import FactorData
from h2dask._factor.graph import factor
from h2dask._matrix.data import H2Data, scaled_norms, source_field
from h2dask._matrix.exact import build_error, product_with
from h2dask._matrix.h2matrix import H2Matrix
from h2dask._matrix.stored import largest_entries, stored
from h2dask._policy import plans, thresholds
from h2dask._policy.sampling import SMOOTH_COLUMNS
from h2dask._policy.thresholds import (
    AFTER_STALL,
    DRIFT,
    KRYLOV,
    KRYLOV_GOAL,
    PRODUCT,
    STALLED,
    Remedy,
    tighten,
)
from h2dask._profile.records import Stage
from h2dask._runtime.engine import Engine
from h2dask._runtime.graph import Graph
from h2dask._runtime.memory import free_memory, freeing_on_failure
from h2dask._solve.accuracy import is_definite, sweep_with
from h2dask._solve.factorization import Factorization
from h2dask._solve.krylov import descend
from h2dask._structure.lists import Lists
from h2dask._structure.partition import Partition
from h2dask._structure.tree import Tree
from h2dask._vectors.columns import Operator, norms
from h2dask._vectors.partitioned import Vectors
from h2dask._vectors.shuffle import as_numpy, in_tree_order

_LEAST_TILE, _MOST_DEPTH = 128, 8
_MOST_STORED = 1.5e9  # bytes
_DOUBLE = np.dtype(np.float64)
_EPSILON = float(np.finfo(float).eps)


def _survey(source: Source, tree: Tree, pairs: Lists, least: float, engine: Engine) -> Lists:
    """The pairs of tiles that have an entry above `least`. It evaluates every entry once."""
    graph, upper = Graph("survey", engine), pairs.upper()
    held = task_points(graph, source)
    pieces = [
        graph.add(
            Stage("survey", tree.depth),
            shard,
            largest_entries,
            *held.at_leaves(tree, upper, shard),
            pairs=upper.pairs(shard.clusters),
        )
        for shard in engine.shards(len(pairs), tree.size**2 / 2 * source.seconds_per_entry)
    ]
    i, j = upper.pairs()
    kept = (np.concatenate([*map(graph.run(fetch=pieces).value, pieces)]) > least) | (i == j)
    off = kept & (i != j)
    return Lists.from_pairs(len(pairs), np.r_[i[kept], j[off]], np.r_[j[kept], i[off]])


def pairwise_matrix(problem: Problem, threshold: float, engine: Engine) -> H2Data:
    """A matrix that is all near field, and good for products only."""
    tree = problem.geometry.tree
    depth = min(max((tree.size // _LEAST_TILE).bit_length() - 1, 0), _MOST_DEPTH, tree.depth)
    tree, count = Tree(tree.order, tree.offsets(depth).copy()), 1 << depth
    pairs = Lists.from_pairs(count, *np.divmod(np.arange(count * count), count))
    negligible = threshold / tree.size  # all such entries together stay within the threshold
    if problem.fraction_above(negligible) < 0.7:
        pairs = _survey(problem.source, tree, pairs, negligible, engine)
    nothing = np.zeros(0, np.int64)
    none = tuple(Lists.from_pairs(1 << level, nothing, nothing) for level in range(depth + 1))
    own = tuple(Lists.from_pairs(1 << at, *[np.arange(1 << at)] * 2) for at in range(depth))
    partition, graph = Partition(tree, (*own, pairs), none), Graph("build", engine)

    source = source_field(graph, problem.source)
    matrix = H2Data(partition, problem.source.dtype, None, {}, {}, {}, problem.scales, 0.0)
    matrix = replace(matrix, device=engine.device)
    matrix = problem.own(replace(matrix, source=source and graph.run([source]).kept(source)))
    room = min(_MOST_STORED, free_memory(engine) / 2)
    nbytes = matrix.sides * matrix.dtype.itemsize * partition.near_entries / 2
    return stored(matrix, engine) if nbytes < room and not problem.source.is_compiled else matrix


class Solution(NamedTuple):
    x: Vectors
    residuals: Array  # each column's norm, against the true matrix


class Solver:
    """Solves with one matrix, and keeps its factor and product from call to call."""

    def __init__(self, problem: Problem, engine: Engine, columns: int = 1) -> None:
        """`columns` is how many right-hand sides are to come in all."""
        if problem.singular is not None:
            raise LinAlgError(problem.singular)
        check_range(problem.scales, _DOUBLE)
        self.problem, self.engine, self._columns = problem, engine, columns
        self.tight: H2Data | None = None
        self._is_unscreened = False
        self._factor_at(plans.first_preconditioner(problem, columns, free_memory(engine)))

    @property
    def floor(self) -> float:
        return self.problem.scales.floor(_DOUBLE)

    @property
    def can_tighten(self) -> bool:
        return self.factor.threshold >= 2 * self.floor

    @property
    def factors(self) -> Factorization:
        """The loose factorization, with the loose matrix that it was made from."""
        return Factorization(H2Matrix(self._loose), self.factor)

    @property
    def product(self) -> Operator:
        """The product with the tight matrix of the latest solve."""
        assert self.tight is not None, "nothing has been solved yet"
        return product_with(self.tight, self.engine)

    def sweep(self, b: Vectors) -> Vectors:
        return sweep_with(self.factor, self.engine)(b)

    def size_of(self, x: Vectors) -> Array:
        return scaled_norms(self._loose.scaling, x)

    def rounding(self, x: Array) -> Array:
        """For each column, the residual that rounding leaves in a product."""
        return _EPSILON * self.problem.scales.norm * self.size_of(x)

    @freeing_on_failure
    def _factor_at(self, threshold: float, is_first: bool = True) -> None:
        self.__dict__.pop("factor", None)  # two at once may not fit
        problem, engine = self.problem, self.engine
        self._loose = problem.carry_out(plans.plan_preconditioner_build(problem, threshold), engine)
        ranks = self._loose.mean_ranks
        plan = plans.plan_preconditioner(problem, threshold, ranks, is_first=is_first)
        self.factor: FactorData = factor(self._loose, plan, engine)

    def tighten(self) -> bool:
        """Make the factor tighter, unless it is at rounding already."""
        if not self.can_tighten:
            return False
        self._factor_at(max(AFTER_STALL * self.factor.threshold, self.floor), is_first=False)
        return True

    def product_at(self, threshold: float) -> Operator:
        threshold, engine = max(threshold, self.floor), self.engine
        if self.tight is None or threshold < thresholds.WORTH_BUILDING * self.tight.threshold:
            is_first, self.tight = self.tight is None, None
            problem, build = plans.plan_product(
                self.problem, threshold, self._columns, free_memory(engine), is_first=is_first
            )
            self._is_unscreened = build is not None and not build.exact_columns
            if build is None:
                self.tight = pairwise_matrix(problem, threshold, engine)
            else:
                self.tight = problem.carry_out(build, engine)
        return self._screening_product(self.tight)

    def _screening_product(self, matrix: H2Data) -> Operator:
        """The product. Its first call with an unchecked matrix carries one more vector, which finds
        the rows that the check of a solution must not miss."""
        product = product_with(matrix, self.engine)

        def screening(x: Vectors) -> Vectors:
            if not self._is_unscreened:
                return product(x)
            screen, self._is_unscreened = Screen.of(len(x), SMOOTH_COLUMNS // 2, 1), False
            both = product(np.hstack([x, unscaled(matrix, screen.vectors(x))]))
            found = screen.apply(matrix, [scaled(matrix, both[:, -1:])], self.engine)
            self.tight = with_suspects(matrix, found)
            return both[:, :-1]

        return screening

    @freeing_on_failure
    def solve(self, b: Vectors, allowed: Array) -> Solution:
        """For (n, k) vectors in double precision, and the norm that each column's residual may
        have. If that is out of reach, it gives the best solution found."""
        if type(b) is np.ndarray:
            found = self.solve(in_tree_order(b, self.problem.source.order, self.engine), allowed)
            return found._replace(x=as_numpy(found.x))
        best = Solution(np.zeros_like(b), norms(b))
        if (best.residuals <= allowed).all():
            return best
        search = _Search(self, b, allowed, best)
        tighten(
            Remedy(PRODUCT, lambda: (search.missed, allowed), search.with_finer_product),
            Remedy(KRYLOV, lambda: (search.errors, allowed), search.with_more_steps),
        )
        return search.best


class _Search:
    """The cycles of one solve. Once only rounding is left, its errors count as 0."""

    def __init__(self, solver: Solver, b: Vectors, allowed: Array, best: Solution) -> None:
        self._solver, self._b, self._allowed, self.best = solver, b, allowed, best
        self._x, self._at_rounding = np.zeros_like(b), False
        first = solver.sweep(b)
        self._threshold = thresholds.product_threshold(allowed, solver.size_of(first))
        self._cycle(first)

    def _cycle(self, swept: Vectors = None) -> None:
        solver, b, x, allowed = self._solver, self._b, self._x, self._allowed
        product = solver.product_at(self._threshold)
        step, r, self._is_stalled = descend(
            product,
            solver.sweep,
            b - product(x) if x.any() else b,
            np.maximum(KRYLOV_GOAL * allowed, 0.1 * solver.rounding(x)),
            definite=is_definite(solver.factor),
            impatient=solver.can_tighten and not self._at_rounding,
            swept=swept,
        )
        x = self._x = x + step
        if (DRIFT * (rounding := solver.rounding(x)) > allowed).any():
            r = b - product(x)
        assert solver.tight is not None
        left, missed = norms(r), build_error(solver.tight, x, b - r, solver.engine)
        reached, best = np.hypot(left, missed), self.best
        better, self._has_gained = (
            reached < best.residuals,
            (reached < STALLED * best.residuals).any(),
        )
        self.best = Solution(np.where(better, x, best.x), np.where(better, reached, best.residuals))
        errors = np.hypot(left, 2 * missed)  # the second is only sampled
        is_open = ((errors > allowed) & (reached > 0.1 * rounding)).any()
        self._at_rounding = not ((errors > allowed) & (reached > rounding)).any()
        self.errors, self.missed = is_open * errors, is_open * missed

    def _tightens_factor(self) -> bool:
        if is_tighter := self._is_stalled and not self._at_rounding and self._solver.tighten():
            self._x = self.best.x
        return is_tighter

    def with_finer_product(self, ratio: float) -> bool:
        assert self._solver.tight is not None
        if is_possible := (built := self._solver.tight.threshold) > 2 * self._solver.floor:
            self._threshold = ratio * min(self._threshold, built)
            self._tightens_factor()
            self._cycle()
        return is_possible

    def with_more_steps(self, _: float) -> bool:
        if is_worth := self._tightens_factor() or bool(self._has_gained):
            self._cycle()
        return is_worth
