"""Recorded tasks as NetworkX graphs. NetworkX is slow to import, so import this on first use."""

from typing import Any

import networkx as nx

from h2dask._profile.records import Run


def task_graph(run: Run) -> nx.DiGraph:
    """A node for each task, numbered in the order of their starts, and an edge from each task to
    those that needed its result."""
    records = sorted(run.records.values(), key=lambda record: record.start)
    numbers = {(record.stage, record.shard): k for k, record in enumerate(records)}
    graph = nx.DiGraph()
    for k, record in enumerate(records):
        name, level, color = record.stage
        graph.add_node(
            k, stage=name, level=level, color=color, shard=record.shard, seconds=record.seconds
        )
    for task, k in numbers.items():
        needs = run.needs.get(task, ())
        graph.add_edges_from((numbers[need], k) for need in needs if need in numbers)
    return graph


def seconds_to_end(graph: nx.DiGraph) -> dict[Any, float]:
    """For each task, the seconds of the longest path that starts with it. The largest of them is
    the length of the critical path."""
    lengths: dict[Any, float] = {}
    for task in nx.topological_sort(graph.reverse(copy=False)):
        after = max((lengths[successor] for successor in graph[task]), default=0.0)
        lengths[task] = graph.nodes[task]["seconds"] + after
    return lengths
