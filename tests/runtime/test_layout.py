"""How steps are joined and blocks are assigned, on clusters that are only planned."""

from collections import Counter

import dask.local
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import h2dask
from h2dask._batch.blocks import Blocks, Bundle
from h2dask._factor.graph import factor
from h2dask._matrix.matvec import matvec
from h2dask._policy.plans import FactorPlan
from h2dask._profile.records import Stage
from h2dask._runtime import engine as rules
from h2dask._runtime.cluster.halos import Want, share
from h2dask._runtime.cluster.shares import MOST_SHARE, plan_moves
from h2dask._runtime.engine import Engine
from h2dask._runtime.field import Field, Piece, Shard
from h2dask._runtime.graph import Graph
from h2dask._solve.sweep import solve, solve_backward, solve_forward

POINTS = np.random.default_rng(0).random((5000, 2))
B = np.random.default_rng(1).standard_normal((len(POINTS), 9))


class Planned:
    """Runs a cluster's graphs here, and keeps the last."""

    def __init__(self, workers, threads=1, room=np.inf):
        self.engine = Engine(self.get, None, workers * threads, tuple("abcdefgh"[:workers]), room)

    def get(self, graph, keys):
        self.graph = graph
        return dask.local.get_sync(graph, keys)


@pytest.mark.parametrize(("workers", "threads", "room"), [(3, 1, np.inf), (8, 1, 1e5), (2, 4, 1e6)])
def test_fusion_and_waves_change_no_bit(monkeypatch, workers, threads, room):
    for cost in ("HOP", "TASK_OVERHEAD", "_CLUSTER_GRAIN", "_SHARD_OVERHEAD"):  # to spread all
        monkeypatch.setattr(rules, cost, 1e-9)
    kernel, planned = h2dask.kernels.Exponential(0.1), Planned(workers, threads, room)

    def results(engine):
        monkeypatch.setattr(Engine, "_local", lambda _: engine)
        A = h2dask.from_kernel(POINTS, kernel, nugget=0.1, tol=1e-7, leaf_size=32)._data
        F = factor(A, FactorPlan(1e-5, A.dtype), engine)
        halves = solve_forward(F, B, engine), solve_backward(F, B, engine)
        narrow = B[:, :1].copy()
        return F, (
            *halves,
            matvec(A, B, engine),
            matvec(A, narrow, engine),
            solve(F, narrow, engine)[0],
        )

    F, spread = results(planned.engine)
    assert F.fields[0].width == workers
    assert any(key[0].startswith("forward") and key[-1] == "fused" for key in planned.graph)
    np.testing.assert_equal(spread, results(Engine(dask.local.get_sync, None, 1))[1])


@pytest.mark.parametrize("count", [127, 128, 129, 32767, 32768])
def test_a_field_can_tell_any_number_of_pieces_apart(count):
    pieces = [Piece(("x", i), "w") for i in range(count)]
    field = Field.of(count, zip(np.arange(count)[:, None], pieces, strict=True))
    assert field.shards()[-1] == Shard(count - 1, count - 1, count, "w")
    graph = Graph("build", Engine(dask.local.get_sync, None, 1, ("w",)))
    assert graph.read(field, "blocks", field.shards()[-1]).keys == [("x", count - 1)]


def test_a_level_of_few_clusters_keeps_to_fewer_workers():
    engine = Planned(8, threads=2).engine
    assert engine.narrowed(32) == engine
    assert (engine.narrowed(16).workers, engine.narrowed(16).threads) == (tuple("aceg"), 8)


def test_one_task_cuts_all_that_a_stage_needs_of_another_worker():
    def rows(_, first):
        return Bundle(x=Blocks.of({(i, 0): np.full((1, 1), i) for i in (first, first + 1)}, float))

    def values(_, x):
        return [value for batch in x for value in batch.data]

    graph, there = Graph("factor", Planned(2).engine), Shard(0, 0, 8, "b")
    shards = [Shard(s, 2 * s, 2 * s + 2, "a", weight=1e3 if s == 3 else 1e9) for s in range(4)]
    made = Field.of(
        8, [(s.clusters, graph.add(Stage("make", 3), s, rows, s.start)) for s in shards]
    )
    read = graph.add(
        Stage("read", 3), there, values, graph.read(made, "x", there, np.arange(1, 8, 2))
    )
    outcome = graph.run(fetch=[read])
    assert outcome.value(read) == [1, 3, 5, 6, 7]  # the small piece came whole
    assert outcome.run.planned[Stage("halo", 3)] == 1


def level(number, nbytes, workers):
    pieces = (
        Piece((number, p), worker, None, nbytes // len(workers)) for p, worker in enumerate(workers)
    )
    return Field(np.arange(len(workers)), tuple(pieces))


def settle(fields, workers, widths):
    for piece, worker in plan_moves(fields, workers, widths).items():
        piece.worker = worker
    loads = Counter()
    for piece in (piece for field in fields for piece in field.pieces):
        loads[piece.worker] += piece.nbytes
    return max(loads.values()) * len(workers) / loads.total()


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.integers(1, 24), st.integers(1, 24), st.floats(0.4, 1), st.integers(0, 8))
def test_shares_become_even_and_stay(before, after, ratio, gathered):
    fields = [
        level(n, int(4e9 * ratio**n), [str(p * max(before >> n, 1) // 128) for p in range(128)])
        for n in range(8)
    ]
    workers = [str(number) for number in range(max(before, after))]
    assert settle(fields, workers, dict.fromkeys(fields[gathered:], 1)) <= MOST_SHARE
    assert not plan_moves(fields, workers, {})


def test_a_small_level_comes_together_though_a_large_one_cannot_be_spread():
    fields = [level(0, 10**9, "a"), level(1, 10**7, "abcd")]
    settle(fields, "abcd", {fields[1]: 1})
    assert [field.width for field in fields] == [1, 1] and fields[1].pieces[0].worker != "a"


def test_wanting_a_pieces_sizes_is_no_reason_to_send_its_blocks():
    every, half = Want(np.arange(8), None), Want(np.arange(4), None)
    assert share({"sizes": every}, 8) == 0
    assert share({"sizes": every, "blocks": half}, 8) == 0.5


def test_small_levels_come_together_on_one_worker():
    fields = [level(n, 10**9 >> 2 * n, "aabb") for n in range(6)]
    settle(fields, "ab", dict.fromkeys(fields[2:], 1))
    assert [field.width for field in fields] == [2, 2, 1, 1, 1, 1]
    assert len({field.pieces[0].worker for field in fields[2:]}) == 1
