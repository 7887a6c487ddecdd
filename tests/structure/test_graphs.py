"""Clusters and tasks as NetworkX graphs."""

import io
import json
import pickle

import dask
import networkx as nx
import numpy as np
import pytest

import h2dask
from h2dask._profile.graphs import seconds_to_end
from h2dask.kernels import Exponential

POINTS, ETA = np.random.default_rng(0).random((1500, 2)), 0.9


@pytest.fixture(scope="module")
def A():
    return h2dask.from_kernel(POINTS, Exponential(0.1), nugget=0.01, leaf_size=24, eta=ETA)


def test_clusters_are_near_if_their_parents_are_and_they_are_not_admissible(A):
    parents, ranks = A.cluster_graph(0), []
    assert dict(parents.nodes(data=True)) == {0: {"color": 0, "size": 1500, "rank": 0}}
    for level in range(1, 7):
        graph = A.cluster_graph(level, indices=True)
        members = [graph.nodes[i]["indices"] for i in range(2**level)]
        assert sorted(np.concatenate(members)) == list(range(1500))
        assert [size for _, size in graph.nodes(data="size")] == list(map(len, members))
        low, high = (np.array([f(POINTS[x], axis=0) for x in members]) for f in (np.min, np.max))
        diameters, centers = np.linalg.norm(high - low, axis=1), (low + high) / 2
        assert set(graph.edges) == {
            (i, j)
            for j in graph
            for i in range(j)
            if (i // 2 == j // 2 or parents.has_edge(i // 2, j // 2))
            and diameters[[i, j]].mean() > ETA * np.linalg.norm(centers[i] - centers[j])
        }
        assert all(graph.nodes[i]["color"] != graph.nodes[j]["color"] for i, j in graph.edges)
        parents, ranks = graph, ranks + [rank for _, rank in graph.nodes(data="rank")]
    assert max(ranks) == A.max_rank > 0
    nx.write_graphml(A.cluster_graph(np.int64(6)), io.BytesIO())


@pytest.mark.parametrize("level", [-1, 7, 1.0, True, None])
def test_a_level_that_does_not_exist(A, level):
    with pytest.raises(ValueError if type(level) is int else TypeError, match="root, to 6"):
        A.cluster_graph(level)


def test_the_tasks_are_those_of_the_factorization(A, tmp_path):
    with dask.config.set(num_workers=4):
        F = h2dask.factorize(A)
    F.solve(np.ones(1500))
    graph = F.profile.task_graph()
    F.profile.to_json(tmp_path / "profile.json")
    runs = json.loads((tmp_path / "profile.json").read_text())["runs"]
    (tasks,) = (run["tasks"] for run in runs if run["kind"] == "factor")
    assert nx.is_directed_acyclic_graph(graph) and graph.size()
    assert "eliminate" not in {
        task["stage"] for task in tasks[len(graph) :]
    }  # they are the check's
    for k, task in enumerate(tasks[: len(graph)]):
        task["color"] = -1 if task["color"] is None else task["color"]
        assert graph.nodes[k].items() <= task.items()
        assert sorted(graph.predecessors(k)) == task["needs"]
    assert nx.utils.graphs_equal(pickle.loads(pickle.dumps(F)).profile.task_graph(), graph)
    nx.write_graphml(graph, io.BytesIO())
    h2dask.save(F, tmp_path / "saved")
    assert not h2dask.load(tmp_path / "saved").profile.task_graph()


def test_a_block_has_the_tasks_of_all_its_calls(A):
    with h2dask.profile() as once:
        A @ np.ones(1500)
    with h2dask.profile() as twice:
        A @ (A @ np.ones(1500))
    assert len(twice.task_graph()) == 2 * len(once.task_graph()) > 0


def test_the_critical_path_follows_seconds_and_not_counts():
    graph = nx.DiGraph([(0, 1), (1, 2), (2, 4), (0, 3), (3, 4)])
    nx.set_node_attributes(graph, dict(enumerate([1, 1, 1, 5, 2])), "seconds")
    assert seconds_to_end(graph) == {0: 8, 1: 4, 2: 3, 3: 7, 4: 2}
