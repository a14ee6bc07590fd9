"""A Metropolis-Hastings move that splits a cluster or merges two, with the atoms integrated out.

Half the moves try a split: a cluster, then two of its points as anchors. The rest try a
merge: a cluster, then a partner that resembles it, then an anchor in each. Either way the
move joins one split state to one merged state, and the same ratio serves both directions.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from dpslice_jax import streams
from dpslice_jax._backend.fusion import once
from dpslice_jax._core import tiles
from dpslice_jax._core.types import Statistics
from dpslice_jax.families.maths.base import Conjugate
from dpslice_jax.samplers import shards
from dpslice_jax.samplers.kernel import Iteration, Tally, move, shardable
from dpslice_jax.samplers.moves.division import divide
from dpslice_jax.samplers.seating import Split
from dpslice_jax.samplers.state import Clusters

# Partners' chances are whole numbers up to this, so that their sum is exact at any capacity.
_BEST_PARTNER = 2**14
_BLOCK = 128  # of points; it divides every padded length


class Partners(NamedTuple):
    """How one cluster would merge with each of the others."""

    log_gain: Array  # (slots,) the change in log marginal likelihood
    tickets: Array  # (slots,) uint32; in proportion to the chance of proposing it


@shardable
@move
def split_merge(stream: streams.Stream, it: Iteration) -> tuple[Iteration, Tally]:
    """One move. It keeps the posterior of the partition given the process and the base measure."""
    family, rows, clusters = it.conjugate, it.rows, it.clusters
    for_choices, for_division, for_test, for_seating = stream.split(4)
    (coins, _), pick, ticket, *ranks = streams.long_words(for_choices, (5,))
    labels, statistics, number = clusters
    splitting = (coins & 1) == 1

    # Small clusters must be split as often as they are merged, and large ones need it most.
    by_size = splitting & ((coins & 2) == 2)
    picked = streams.below(pick, jnp.where(by_size, rows.total, number))
    of_point = jnp.cumsum(clusters.counts, dtype=jnp.int32) <= picked
    first = jnp.where(by_size, jnp.sum(of_point, dtype=jnp.int32), picked)
    before = partners(it, statistics, first, jnp.where(splitting, 0, number))
    running = jnp.cumsum(before.tickets, dtype=jnp.uint32)
    partner = jnp.sum(
        running <= streams.below(ticket, running[-1]).astype(jnp.uint32), dtype=jnp.int32
    )
    possible = jnp.where(splitting, tiles.take(clusters.counts, first), number) > 1
    pair = jnp.stack([first, jnp.where(splitting | ~possible, first, partner)])

    anchors = _draw_anchors(jnp.stack(ranks), it, pair, splitting)
    division = divide(for_division, it, pair, anchors, possible)

    # In the split state the two sides have slots `first` and `second`.
    second = jnp.where(splitting, number, pair[1])
    split = tiles.put(statistics, first, tiles.take(division.statistics, 0))
    split = tiles.put(split, second, tiles.take(division.statistics, 1))
    after = partners(it, split, first, jnp.where(splitting, number + 1, 0))
    in_split = tiles.choose(splitting, after, before)
    sides, split_number = division.statistics.count, jnp.where(splitting, number + 1, number)
    slots, sizes = jnp.stack([first, second]), sides.astype(streams.float_type())
    both = Split(splitting, slots, sizes, split_number, division.second)
    of_prior, seating = it.seating.split(it, for_seating, both)
    log_ratio = (
        of_prior
        - tiles.take(in_split.log_gain, second)
        + _log_choice_ratio(in_split.tickets, second, sides, split_number, rows.total)
        - division.log_probability
    )
    log_uniform = jnp.log(streams.uniform(for_test))
    accepted = once(possible & (log_uniform < jnp.where(splitting, log_ratio, -log_ratio)))

    full = number >= it.capacity
    divided = clusters._replace(
        labels=jnp.where(division.second, second, labels), statistics=split, number=number + 1
    )
    merged, weights = _merged(family, clusters, seating.weights, first, second)
    proposed = tiles.choose(splitting, (divided, seating.weights), (merged, weights))
    moved, weights = tiles.choose(
        accepted & ~(splitting & full), proposed, (clusters, it.seating.weights)
    )
    overflow = it.overflow | (accepted & splitting & full)
    seating = seating._replace(weights=weights)
    return it.replace(clusters=moved, seating=seating, overflow=overflow), Tally(possible, accepted)


def partners(it: Iteration, statistics: Statistics, slot: Array, extent: Array) -> Partners:
    """Rate merging the cluster in `slot` with each other one below `extent`."""
    family, own, counts = it.conjugate, tiles.take(statistics, slot), statistics.count

    def rate(start: Array, width: int, log_gain: Array) -> Array:
        others = tiles.read(statistics, start, width)
        merged = jax.vmap(family.combine, (None, 0))(own, others)
        every = jax.tree.map(lambda a, b, c: jnp.concatenate([a, b, c[None]]), merged, others, own)
        marginal = jax.vmap(family.log_marginal)(every)
        return tiles.write(log_gain, start, marginal[:width] - marginal[width:-1] - marginal[-1])

    nothing = jnp.zeros(counts.shape, streams.float_type())
    log_gain = it.backend.for_tiles(extent, rate, nothing, len(counts))
    slots = tiles.slots_from(0, len(counts))
    other = (slots < extent) & (slots != slot)
    # Over the harmonic size, the loss measures distance. The raw loss would rate a far
    # singleton above the other half of a large cluster.
    sizes = jnp.maximum(counts, 1).astype(log_gain.dtype)
    closeness = jnp.where(other, log_gain * (1 / sizes + 1 / tiles.take(sizes, slot)), -jnp.inf)
    share = jnp.nan_to_num(jnp.exp(closeness - jnp.max(closeness)))
    # Every partner keeps a chance, or a split that undoes an unlikely merge would fail.
    least = 1 + _BEST_PARTNER // (4 * jnp.maximum(extent, 1))
    tickets = (share * _BEST_PARTNER).astype(jnp.int32) + least
    return Partners(log_gain, jnp.where(other, tickets, 0).astype(jnp.uint32))


def _log_choice_ratio(
    tickets: Array, second: Array, sides: Array, number: Array, n: Array
) -> Array:
    """The chance of picking these anchors in the split state, over that in the merged one."""
    counts = (*sides, number, n, tiles.take(tickets, second), jnp.sum(tickets, dtype=jnp.uint32))
    a, b, h, n, ticket, total = (x.astype(streams.float_type()) for x in counts)
    to_merge = ticket / total / (h * a * b)
    to_split = 0.5 * (1 / (h - 1) + (a + b) / n) / ((a + b) * (a + b - 1))
    return jnp.log(to_merge / to_split)


def _draw_anchors(words: Array, it: Iteration, pair: Array, distinct: Array) -> Array:
    """A random member of each of two clusters. One that another shard holds is -1."""
    blocks, count = it.clusters.labels.reshape(-1, _BLOCK), jax.vmap(it.backend.running_count)
    ends = count(jnp.sum(blocks[None] == pair[:, None, None], axis=2, dtype=jnp.int32))
    skip, sizes = distinct.astype(jnp.int32), tiles.take(it.clusters.counts, pair)
    first, second = streams.below(words, sizes - skip * tiles.slots_from(0, 2))
    ranks = jnp.stack([first, second + skip * (second >= first).astype(jnp.int32)])
    ranks = (ranks - shards.before(it.rows, ends[:, -1]))[:, None]
    # First the block that holds that member, and then its place there.
    block = jnp.sum(ends <= ranks, axis=1, dtype=jnp.int32)
    before = jnp.max(jnp.where(ends <= ranks, ends, 0), axis=1, keepdims=True)
    inside = before + count(tiles.take(blocks, block) == pair[:, None])
    index = block * _BLOCK + jnp.sum(inside <= ranks, axis=1, dtype=jnp.int32)
    return jnp.where((ranks[:, 0] >= 0) & (block < len(blocks)), index, -1)


def _merged(
    family: Conjugate, clusters: Clusters, weights: Any, first: Array, second: Array
) -> tuple[Clusters, Any]:
    """Merge two clusters into the lower slot, and move the last cluster into the gap.

    The seating's weights go with them. The union's is in the slot `first`.
    """
    low, high, last = jnp.minimum(first, second), jnp.maximum(first, second), clusters.number - 1
    old = clusters.statistics
    union = family.combine(tiles.take(old, first), tiles.take(old, second))
    slots = tiles.slots_from(0, len(old.count))
    source = jnp.where(slots == last, len(slots) - 1, jnp.where(slots == high, last, slots))
    labels = clusters.labels
    statistics, weights = tiles.put(
        tiles.take((old, weights), source), low, (union, tiles.take(weights, first))
    )
    labels = jnp.where(labels == high, low, jnp.where(labels == last, high, labels))
    return Clusters(labels, statistics, last), weights
