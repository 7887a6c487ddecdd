"""Properties of the tree, the partition, the colors and the fill, for any point cloud."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from h2dask._build.geometry import Geometry
from h2dask._structure.schedule import patterns_of, schedules

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=60)


@st.composite
def geometries(draw):
    n, dimension = draw(st.integers(1, 400)), draw(st.integers(1, 3))
    rng = np.random.default_rng(draw(st.integers(0, 100)))
    points = draw(
        st.sampled_from(
            [
                rng.random((n, dimension)),
                rng.standard_cauchy((n, dimension)),
                rng.integers(0, 4, (n, dimension)).astype(float),
            ]
        )
    )
    leaf_size, eta = draw(st.integers(1, 20)), draw(st.sampled_from([0.5, 0.9, 1.5]))
    return points, leaf_size, eta, Geometry.of(points, leaf_size, eta)


def spread(tree, level, lists):
    """How often the lists of a level cover each pair of points."""
    owner = np.repeat(np.arange(1 << level), tree.sizes(level))
    return lists.to_sparse().toarray()[np.ix_(owner, owner)].astype(int)


@seeded
@given(geometries())
def test_the_tree_halves_along_the_longest_side(drawn):
    points, leaf_size, _, geometry = drawn
    tree, sizes = geometry.tree, geometry.tree.sizes(geometry.tree.depth)
    assert sorted(tree.order) == list(range(len(points)))
    assert 1 <= sizes.min() <= sizes.max() <= min(sizes.min() + 1, max(leaf_size, 2))
    for level, boxes in enumerate(geometry.boxes):
        for i, cluster in enumerate(np.split(points[tree.order], tree.offsets(level)[1:-1])):
            assert (boxes.low[i] == cluster.min(0)).all()
            assert (boxes.high[i] == cluster.max(0)).all()
            if level < tree.depth:
                sides, below = np.ptp(cluster, axis=0), geometry.boxes[level + 1]
                split = below.high[2 * i] <= below.low[2 * i + 1]
                assert (split & (sides >= sides.max() * (1 - 1e-8))).any()


@seeded
@given(geometries())
def test_blocks_tile_the_matrix_and_far_ones_are_admissible(drawn):
    _, _, eta, geometry = drawn
    tree, partition = geometry.tree, geometry.partition
    far = sum(spread(tree, level, lists) for level, lists in enumerate(partition.far))
    assert (far + spread(tree, tree.depth, partition.near[-1]) == 1).all()
    assert (far == far.T).all()
    for boxes, near, far in zip(geometry.boxes, partition.near, partition.far, strict=True):
        diameters = np.linalg.norm(boxes.high - boxes.low, axis=1)
        centers = (boxes.high + boxes.low) / 2
        for lists, sign in ((far, 1), (near, -1)):
            i, j = lists.pairs()
            distance = np.linalg.norm(centers[i] - centers[j], axis=1)
            room = eta * distance - (diameters[i] + diameters[j]) / 2
            assert (sign * room >= -1e-9).all()


@seeded
@given(geometries())
def test_rings_and_samples_cover_each_far_field_once(drawn):
    geometry = drawn[-1]
    tree, far, outer = geometry.tree, 0, 0
    for level in range(tree.depth + 1):
        far = far + spread(tree, level, geometry.partition.far[level])
        outer = outer + spread(tree, level, geometry.far_field.outer[level])
        assert (outer + spread(tree, level, geometry.far_field.ring[level]) == far).all()


@seeded
@given(geometries())
def test_no_two_clusters_of_one_color_are_neighbors(drawn):
    for plan in schedules(drawn[-1].partition):
        i, j = plan.near.pairs()
        assert ((plan.colors[i] == plan.colors[j]) == (i == j)).all()
        assert plan.color_count <= plan.near.lengths.max()


@seeded
@given(geometries())
def test_the_fill_pattern_holds_every_pair_with_a_common_neighbor(drawn):
    for plan, pattern in patterns_of(drawn[-1].partition):
        near, reach = plan.near.to_sparse().toarray(), pattern.reach.to_sparse().toarray()
        assert not (near & pattern.inherited.to_sparse().toarray()).any()
        assert (np.triu(near[:, ~plan.deferred] @ near[~plan.deferred]) <= reach).all()


def test_upper_paths_count_the_terms_of_a_merge():
    near = Geometry.of(np.random.default_rng(0).random((900, 2)), 16, None).partition.near[-1]
    ones = near.to_sparse().toarray().astype(int)
    np.testing.assert_equal(near.upper_paths(), np.triu(ones @ ones).sum(1))
