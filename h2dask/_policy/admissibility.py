"""Which clusters are near, which are far, and which of the far ones are read most closely."""

ETA = 0.9  # the most that a far pair's mean diameter may be, over its centers' distance
PRODUCT_ETA = 0.6  # lowers ranks in a volume by a third, which halves a tight build
# Above the leaves, a far pair's gap is at least this times its mean diameter. On a grid, clusters
# that meet at a corner just pass the paper's condition, and their ranks are half as large again.
LEAST_GAP = 0.16
# A cluster's ring is its far list, and what of its parent's ring lies within so many diameters,
# since a short-range kernel has its few large entries there. A lone cluster's reaches the second
# multiple of the gap to its nearest far one.
RING_GAP, NEAREST_SLACK = 0.75, 1.2
