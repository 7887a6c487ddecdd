"""Algorithms 1 and 2: `graph.factor`, and `color._skeletonize`."""
