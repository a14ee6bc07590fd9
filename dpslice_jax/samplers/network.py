"""The slice sampler for networks.

One node's label changes the odds of every other's, so the nodes cannot move at once. The
weights, slices and sticks are those of Algorithm 2. Then the nodes are visited in turn, each
choosing among the components above its slice, with the edge probabilities integrated out.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from dpslice_jax import streams
from dpslice_jax._backend import one_function as native
from dpslice_jax._backend.algebra import diagonal
from dpslice_jax._core import tiles
from dpslice_jax.data.rows import Points
from dpslice_jax.families.base import Atom, NetworkFamily
from dpslice_jax.samplers.allocation import Choice, pick
from dpslice_jax.samplers.atoms import Drawn
from dpslice_jax.samplers.clusters import Clusters
from dpslice_jax.samplers.iteration import begin, finish
from dpslice_jax.samplers.state import Draw, Info, Model, State
from dpslice_jax.samplers.sticks import Slices, draw_slices, draw_weights, extend_sticks

T = TypeVar("T")


class Blocks(NamedTuple):
    sizes: Array  # (slots,) int32
    # (slots, slots) int32. The edges between two blocks are the sum of their two entries, so a
    # node's move changes only rows.
    edges: Array

    def between(self, rows: Array, columns: Array) -> tuple[Array, Array]:
        """The edges and the absent edges between two tiles of blocks, each (tile, tile)."""
        shape = (tiles.TILE, tiles.TILE)
        own, mirrored = (
            lax.dynamic_slice(self.edges, at, shape) for at in ((rows, columns), (columns, rows))
        )
        same = tiles.slots_from(rows)[:, None] == tiles.slots_from(columns)[None]
        first, second = tiles.read(self.sizes, rows)[:, None], tiles.read(self.sizes, columns)[None]
        edges = jnp.where(same, own, own + mirrored.T)
        pairs = jnp.where(same, first * (first - 1) // 2, first * second)
        return edges.astype(streams.float_type()), (pairs - edges).astype(streams.float_type())

    def add(self, slot: Array, links: Array, sign: int) -> "Blocks":
        """Add or remove a node that has so many neighbours in each block."""
        size, row = tiles.at(self, slot)
        return tiles.put(self, slot, Blocks(size + sign, row + sign * links))


@dataclasses.dataclass(frozen=True)
class NetworkKernel:
    """One iteration. Its log-likelihood has the edge probabilities integrated out."""

    def __call__(
        self, stream: streams.Stream, state: State, model: Model
    ) -> tuple[State, Info, Draw]:
        points, capacity, rng = model.points, state.capacity, stream.split(8)
        opening = begin(stream, state, model, split_merge=False)
        clusters, atoms, family, alpha, _ = opening
        assert isinstance(family, NetworkFamily)
        blocks = count_edges(points, clusters)
        drawn = _draw_within(rng[6], family, blocks, atoms, clusters.number)

        weights, log_rest = draw_weights(rng[3], clusters.counts, clusters.number, alpha)
        slices = draw_slices(rng[4], weights, clusters.labels, points)
        sticks = extend_sticks(
            rng[5], weights, log_rest, clusters.number, slices.lowest, alpha, capacity
        )
        extent = jnp.minimum(sticks.number, capacity)
        labels = sweep(
            rng[7], family, points, clusters.labels, blocks, slices, sticks.weights, extent
        )
        return finish(state, opening, drawn, (labels, drawn.atoms), sticks.number, sticks.overflow)


@native.whole
def count_edges(points: Points, clusters: Clusters) -> Blocks:
    labels, slots = clusters.labels, len(clusters.counts)

    def add(node: Array, blocks: Blocks) -> Blocks:
        earlier = jnp.where(tiles.slots_from(0, len(labels)) < node, labels, -1)
        links = _links(points, earlier, node, clusters.number, slots)
        return blocks.add(tiles.at(labels, node), links, 1)

    empty = Blocks(jnp.zeros(slots, jnp.int32), jnp.zeros((slots, slots), jnp.int32))
    return _for_nodes(points, add, empty)


def log_marginal(family: NetworkFamily, blocks: Blocks, number: Array) -> Array:
    """Of the network, given its blocks."""

    def add_rows(rows: Array, total: Array) -> Array:
        def add(columns: Array, total: Array) -> Array:
            first, second = tiles.slots_from(rows)[:, None], tiles.slots_from(columns)[None]
            terms = family.log_pair_marginal(*blocks.between(rows, columns))
            return total + jnp.sum(jnp.where((second <= first) & (first < number), terms, 0))

        return tiles.for_tiles(number, add, total)

    return tiles.for_tiles(number, add_rows, jnp.zeros((), streams.float_type()))


@native.whole
def sweep(
    stream: streams.Stream,
    family: NetworkFamily,
    points: Points,
    labels: Array,
    blocks: Blocks,
    slices: Slices,
    weights: Array,
    extent: Array,
) -> Array:
    dtype, slots = weights.dtype, tiles.slots_from(0, len(weights))

    def visit(node: Array, carry: tuple[Array, Blocks]) -> tuple[Array, Blocks]:
        labels, blocks = carry
        occupied = jnp.max(jnp.where(blocks.sizes > 0, slots, 0)) + 1
        links = _links(points, labels, node, occupied, len(slots))
        blocks = blocks.add(tiles.at(labels, node), links, -1)
        visible = weights >= tiles.at(slices.values, node)

        def choose(rows: Array, so_far: Choice) -> Choice:
            def add(columns: Array, gain: Array) -> Array:
                new, size = (
                    a.astype(dtype)[None] for a in tiles.read((links, blocks.sizes), columns)
                )
                terms = family.log_pair_gain(*blocks.between(rows, columns), new, size - new)
                return gain + jnp.sum(jnp.where(size > 0, terms, 0), axis=1)

            gain = tiles.for_tiles(occupied, add, jnp.zeros(tiles.TILE, dtype))
            log_mass = jnp.where(tiles.read(visible, rows), gain, -jnp.inf)[:, None]
            return pick(streams.uniform_at(stream.fold(rows), node[None]), log_mass, rows, so_far)

        nothing = tiles.read(labels, node, 1), jnp.full(1, -jnp.inf, dtype)
        reach = jnp.minimum(jnp.max(jnp.where(visible, slots, 0)) + 1, extent)
        (chosen,), _ = tiles.for_tiles(reach, choose, nothing)
        return tiles.put(labels, node, chosen), blocks.add(chosen, links, 1)

    return _for_nodes(points, visit, (labels, blocks))[0]


def _links(points: Points, labels: Array, node: Array, extent: Array, slots: int) -> Array:
    """How many neighbours a node has in each block."""
    neighbours = jnp.where(tiles.at(points.data, node) > 0, labels, -1)

    def count(start: Array, links: Array) -> Array:
        found = neighbours[None] == tiles.slots_from(start)[:, None]
        return tiles.write(links, start, jnp.sum(found, axis=1, dtype=jnp.int32))

    return tiles.for_tiles(extent, count, jnp.zeros(slots, jnp.int32))


@native.whole
def _draw_within(
    stream: streams.Stream, family: NetworkFamily, blocks: Blocks, atoms: Atom, number: Array
) -> Drawn:
    def draw(start: Array, atoms: Atom) -> Atom:
        inside = map(diagonal, blocks.between(start, start))
        drawn = jax.vmap(family.draw_within)(stream.fold(tiles.slots_from(start)), *inside)
        return tiles.write(atoms, start, drawn)

    return Drawn(tiles.for_tiles(number, draw, atoms), log_marginal(family, blocks, number))


def _for_nodes(points: Points, body: Callable[[Array, T], T], carry: T) -> T:
    return lax.fori_loop(jnp.int32(0), points.n, body, carry)
