"""A level's near pairs as a NetworkX graph. NetworkX is slow to import, so import this late."""

import networkx as nx
import numpy as np

from h2dask._checks import check_flag
from h2dask._matrix.data import H2Data


def cluster_graph(matrix: H2Data, level: int, with_indices: bool) -> nx.Graph:
    """The graph that `H2Matrix.cluster_graph` describes."""
    partition, tree = matrix.partition, matrix.partition.tree
    message = f"level is {level!r}; pass a whole number from 0, the root, to {tree.depth}"
    if isinstance(level, bool) or not isinstance(level, int | np.integer):
        raise TypeError(message)
    if not 0 <= (level := int(level)) <= tree.depth:
        raise ValueError(message)
    colors, sizes = partition.colors[level], tree.sizes(level)
    ranks, graph = matrix.ranks.get(level, 0 * sizes), nx.Graph()
    for i, (color, size, rank) in enumerate(np.column_stack([colors, sizes, ranks]).tolist()):
        graph.add_node(i, color=color, size=size, rank=rank)
    rows, cols = partition.near[level].pairs()
    graph.add_edges_from(np.column_stack([rows, cols])[rows < cols].tolist())
    if check_flag(with_indices, "indices"):
        members = np.split(np.array(tree.order), tree.offsets(level)[1:-1])
        nx.set_node_attributes(graph, dict(enumerate(members)), "indices")
    return graph
