"""The graph of y = A x: up through the bases, across the couplings, and down. O(n)."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

from h2dask._batch.blocks import Array
from h2dask._matrix import product
from h2dask._matrix.data import H2Data
from h2dask._matrix.wiring import around, pairs_of, stage_of
from h2dask._profile.records import Stage
from h2dask._runtime.arguments import Argument
from h2dask._runtime.devices import CPU
from h2dask._runtime.engine import Engine
from h2dask._runtime.field import Field, Shard, by_weight
from h2dask._runtime.graph import Graph
from h2dask._structure.lists import Lists, children
from h2dask._vectors.graphs import Wired, apply_wired, give
from h2dask._vectors.partitioned import Partitioned, Vectors, fetched, is_uniform

_MARSHALING = 1 / 6  # of the time that a CPU takes for a product


def sweep_seconds(nbytes: float, columns: int) -> float:
    """About how long it takes to apply blocks of this size to so many vectors."""
    return nbytes * 1e-10 * (1 + columns / 8)


def matvec(data: H2Data, x: Vectors, engine: Engine, side: int = 0) -> Vectors:
    """A x, or on side 1 Aᵀ x, for (n, k) vectors of the matrix's type."""
    tree, wire = data.partition.tree, partial(_wire, data, x, side=side)
    y = apply_wired(data, side, tree, x, engine, wire, may_save=not data.on_demand)
    return with_corrections(data, x, y, side) if data.on_demand else y


def _wire(data: H2Data, x: Vectors, engine: Engine, side: int) -> Wired:
    partition, stages = data.partition, _Stages(Graph("matvec", engine), data, x.shape[1], side)
    tree, near_pairs = partition.tree, partition.near[-1].upper()
    leaves = stages.shards(data.near, near_pairs, tree.sizes(tree.depth))
    x_hat = given = give(stages.graph, tree, x, leaves)
    near, far, above = stages.near(near_pairs, leaves, x_hat), {}, None
    for level in partition.basis_levels:
        x_hat = stages.up(level, x_hat)
        far[level] = stages.couple(level, x_hat)
    for level in reversed(partition.basis_levels):
        above = stages.down(level, far[level], above)
    return Wired(stages.graph, given, stages.sum(near, above))


def with_corrections(data: H2Data, x: Vectors, y: Vectors, side: int) -> Vectors:
    """Add what stored near blocks would include."""
    assert data.exact is not None
    order, correction = data.partition.tree.order, data.exact.source.correction
    if correction is not None and side:
        correction = correction.T
    if not isinstance(x, Partitioned):
        y += data.callers_nugget * x
        if correction is not None:
            order = fetched(order)
            y[order] += correction @ x[order]
        return y
    nugget = data.nugget[:1] if is_uniform(data.nugget) else x.like(data.nugget)
    y = y.map(_with_nugget, y, nugget, x)
    if correction is None:
        return y
    return (y + y.like(correction @ x.fetch())).astype(y.dtype)


def _with_nugget(y: Array, nugget: Array, x: Array) -> Array:
    return y + nugget.astype(y.dtype)[:, None] * x


def _terms_room(pairs: Lists, sizes: Array, shard: Shard) -> product.Room:
    """A term for each of a shard's clusters, and one for each of its pairs."""
    start, stop = shard.start, shard.stop
    blocks = stop - start + pairs.total_in(slice(start, stop))
    return product.Room(blocks, int(sizes[start:stop].sum()) + pairs.sum_over(sizes, start, stop))


@dataclass(frozen=True)
class _Stages:
    graph: Graph
    data: H2Data
    columns: int
    side: int

    @property
    def _on_host(self) -> float:
        """The share of a CPU's seconds that the threads take."""
        return 1.0 if self.graph.engine.device == CPU else _MARSHALING

    def _follow(self, field: Field) -> list[Shard]:
        seconds = sweep_seconds(field.nbytes, self.columns)
        return self.graph.engine.follow(field, self._on_host * seconds)

    def _seconds(self, blocks: Field | None, pairs: Lists, sizes: Array) -> float:
        """The time that it takes to apply the blocks of these pairs, stored or not."""
        if blocks is not None:
            return sweep_seconds(blocks.nbytes, self.columns)
        assert self.data.exact is not None
        entries = self.data.sides * int(pairs.lengths @ sizes**2)
        seconds = entries * self.data.exact.source.seconds_per_entry
        return seconds + sweep_seconds(8 * entries, self.columns)

    @cached_property
    def _near_seconds(self) -> float:
        near, tree = self.data.partition.near[-1], self.data.partition.tree
        return self._seconds(self.data.near, near.upper(), tree.sizes(tree.depth))

    def shards(self, blocks: Field | None, pairs: Lists, sizes: Array) -> list[Shard]:
        """The shards that apply the blocks of these pairs, while the near ones are applied too."""
        seconds = self._seconds(blocks, pairs, sizes)
        engine = self.graph.engine.with_share(seconds / (seconds + self._near_seconds or 1))
        seconds *= self._on_host
        if blocks is not None:
            return engine.follow(blocks, seconds)
        entries = pairs.lengths * sizes**2  # a row has the blocks from its diagonal on
        return by_weight(engine.shards(len(sizes), seconds), entries + 1)

    def near(self, pairs: Lists, shards: list[Shard], x: Field) -> Field:
        tree = self.data.partition.tree
        stage = Stage("near", tree.depth)
        if self.data.near is not None:
            return self._stored(stage, shards, self.data.near, pairs, tree.sizes(tree.depth), x)
        return self._evaluated(stage, shards, pairs, tree.sizes(tree.depth), x)

    def couple(self, level: int, x_hat: Field) -> Field:
        data, stage = self.data, Stage("couple", level)
        blocks, pairs = data.couplings.get(level), data.partition.far[level].upper()
        shards = self.shards(blocks, pairs, data.ranks[level])
        if blocks is not None:
            return self._stored(stage, shards, blocks, pairs, data.ranks[level], x_hat)
        return self._evaluated(stage, shards, pairs, data.ranks[level], x_hat)

    def _stored(
        self, stage: Stage, shards: list[Shard], blocks: Field, pairs: Lists, sizes: Array, x: Field
    ) -> Field:
        def inputs(shard: Shard) -> dict[str, Any]:
            return {
                "blocks": self.graph.read(blocks, "blocks", shard),
                "x": self.graph.read(x, "vectors", shard, around(pairs, shard), halo=False),
                "clusters": shard.clusters,
                "room": _terms_room(pairs, sizes, shard),
            }

        return stage_of(
            self.graph, stage, shards, product.across, inputs, side=self.side, sides=self.data.sides
        )

    def _evaluated(
        self, stage: Stage, shards: list[Shard], pairs: Lists, sizes: Array, x: Field
    ) -> Field:
        held, tree = self.data.source_in(self.graph), self.data.partition.tree

        def inputs(shard: Shard) -> dict[str, Any]:
            read = partial(self.graph.read, x, shard=shard, rows=around(pairs, shard), halo=False)
            if stage.name == "near":
                (source, points), part = held.at_leaves(tree, pairs, shard), "vectors"
            else:
                (source, points), part = held.at_skeletons(read("points")), "at_points"
            return {
                "source": source,
                "points": points,
                "x": read(part),
                "pairs": pairs_of(self.graph, pairs, shard),
                "clusters": shard.clusters,
                "room": _terms_room(pairs, sizes, shard),
            }

        return stage_of(self.graph, stage, shards, product.across_evaluated, inputs, side=self.side)

    def up(self, level: int, below: Field) -> Field:
        graph, data, bases = self.graph, self.data, self.data.bases[level]
        span = 1 if level == data.partition.tree.depth else 2
        parts = {}
        if data.on_demand:
            parts = {"weights": "weights", "skeletons": data.source_in(graph).part}

        def inputs(shard: Shard) -> dict[str, Any]:
            return {
                "bases": graph.read(bases, "blocks", shard),
                "x": graph.read(
                    below, "vectors", shard, children(shard.clusters, span), halo=False
                ),
                "clusters": shard.clusters,
                "ranks": data.ranks[level][shard.clusters],
            } | {name: graph.read(bases, part, shard) for name, part in parts.items()}

        stage = Stage("up", level)
        return stage_of(graph, stage, self._follow(bases), product.up, inputs, span=span)

    def _terms(self, field: Field, pairs: Lists, shard: Shard) -> Argument:
        """The terms that a shard's clusters get from themselves and from earlier clusters."""
        givers = around(pairs, shard)
        return self.graph.read(field, "terms", shard, givers[givers < shard.stop], halo=False)

    def down(self, level: int, far: Field, above: Field | None) -> Field:
        graph, data, bases = self.graph, self.data, self.data.bases[level]
        is_leaf = level == data.partition.tree.depth
        member_sizes = data.partition.tree.sizes(level) if is_leaf else data.ranks[level + 1]

        def inputs(shard: Shard) -> dict[str, Any]:
            return {
                "bases": graph.read(bases, "blocks", shard),
                "weights": graph.read(bases if data.on_demand else None, "weights", shard),
                "clusters": shard.clusters,
                "member_sizes": member_sizes[children(shard.clusters, 1 if is_leaf else 2)],
                "own": self._terms(far, data.partition.far[level], shard),
                "above": graph.read(above, "terms", shard, shard.clusters // 2, halo=False),
            }

        return stage_of(graph, Stage("down", level), self._follow(bases), product.down, inputs)

    def sum(self, near: Field, above: Field | None) -> Field:
        partition, shards = self.data.partition, near.shards()
        if not self.graph.engine.remote:  # workers keep to where their terms are
            terms = partition.near[-1].total * partition.tree.size / len(near.owner) / 2
            shards = self.graph.engine.follow(near, sweep_seconds(80 * terms, self.columns))
        sizes = partition.tree.sizes(partition.tree.depth)

        def inputs(shard: Shard) -> dict[str, Any]:
            return {
                "clusters": shard.clusters,
                "sizes": sizes[shard.clusters],
                "own": self._terms(near, partition.near[-1], shard),
                "above": self.graph.read(above, "terms", shard, halo=False),
            }

        return stage_of(
            self.graph, Stage("sum", partition.tree.depth), shards, product.collect, inputs
        )
