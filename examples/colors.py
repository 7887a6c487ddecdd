"""One level's clusters in their colors, and the tasks that the colors lead to.

    python examples/colors.py [LEVEL]

Lines join clusters that are near. Those of one color never are, so they are eliminated at once.
It needs pip install matplotlib.
"""

import sys

import networkx as nx
import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

import h2dask

level = int(sys.argv[1]) if sys.argv[1:] else 6
points = np.random.default_rng(0).random((8192, 2))
A = h2dask.from_kernel(points, h2dask.kernels.Exponential(0.1), nugget=0.01)
clusters, tasks = A.cluster_graph(level, indices=True), h2dask.factorize(A).profile.task_graph()
colors = dict(clusters.nodes(data="color"))
print(f"{len(clusters)} clusters in {max(colors.values()) + 1} colors")
print(f"{len(tasks)} tasks, of which {len(nx.dag_longest_path(tasks))} follow one another")

figure = Figure((6, 6), layout="constrained")
axes, centers = figure.subplots(), {}
for cluster, indices in clusters.nodes(data="indices"):
    axes.scatter(*points[indices].T, s=6, color=colormaps["tab20"](colors[cluster] % 20))
    centers[cluster] = points[indices].mean(axis=0)
nx.draw_networkx(clusters, centers, ax=axes, labels=colors, node_color="white", width=0.5)
axes.set(title=f"The clusters of level {level}, and their colors", aspect=1)
figure.savefig("colors.png")
print("wrote colors.png")
