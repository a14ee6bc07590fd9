"""Algorithm 2 for a process with heavy tails, where the sticks under the lowest slice are too many.

The slices get a floor. A point whose cluster is lighter than that stays where it is, and the others
choose among the components above both the floor and their slices. Given the weights, that is a
Gibbs step within a set that the point cannot leave, so nothing is truncated.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from dpslice_jax._core import tiles
from dpslice_jax._core.types import float_type
from dpslice_jax.processes.base import HeavyTailed
from dpslice_jax.samplers import allocation
from dpslice_jax.samplers.kernel import Iteration, shardable, step
from dpslice_jax.streams import Stream

# On the scale where a cluster weighs about its size. Then K stays near 2 H at any discount.
FLOOR = 0.1


@shardable
@step
def fill_to_floor(stream: Stream, it: Iteration) -> Iteration:
    """Add the empty components above the floor. A point that must stay gets an infinite slice."""
    process, block, (for_rate, for_times) = it.process, it.backend.sticks, stream.split(2)
    assert isinstance(process, HeavyTailed)
    rate, lowest = (
        process.draw_rate(for_rate, it.clusters.number),
        jnp.maximum(it.lowest_slice, FLOOR),
    )
    turns, through = tiles.slots_from(0, block), np.tri(block, dtype=bool)

    def add_block(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        weights, number, first, time, _ = carry
        for_gaps, for_keeping = for_times.pairs(first + turns)
        times = time - jnp.sum(jnp.where(through, jnp.log(for_gaps)[None], 0), axis=1) / rate
        found, chance = process.candidate(times)
        kept = (found >= lowest) & (for_keeping < chance)
        places = jnp.sum(through & kept[None], axis=1, dtype=jnp.int32)
        new = jnp.sum(
            jnp.where(kept[None] & (places[None] == turns[:, None] + 1), found[None], 0), 1
        )
        more = (found[-1] >= lowest) & (number + places[-1] <= it.capacity)
        return (
            tiles.write(weights, number, new),
            number + places[-1],
            first + block,
            times[-1],
            more,
        )

    zero, no_time = jnp.int32(0), jnp.zeros((), float_type())
    start = jnp.pad(it.weights, (0, block)), it.clusters.number, zero, no_time, jnp.array(True)
    weights, number, *_ = lax.while_loop(
        lambda carry: tiles.across_chains(carry[-1]),
        add_block,
        add_block(start) if it.backend.is_eager else start,
    )
    stays = tiles.lookup(it.weights, 0)(it.clusters.labels) < FLOOR
    return it.replace(
        weights=weights[:-block],
        slices=jnp.where(stays, jnp.inf, jnp.maximum(it.slices, FLOOR)),
        num_components=number,
        overflow=it.overflow | (number > it.capacity),
    )


@shardable
@step
def above_floor(stream: Stream, it: Iteration) -> Iteration:
    # With the heaviest already first, no backend renumbers the components.
    order, rank = it.backend.largest_first(it.weights, it.extent)
    weights, atoms = tiles.take((it.weights, it.atoms), order)
    moved = allocation.under_slices.run(stream, it.replace(weights=weights, atoms=atoms))
    old = tiles.lookup(rank, -1)(it.clusters.labels)
    labels = jnp.where(it.slices == jnp.inf, old, moved.labels)
    return it.replace(labels=labels, next_atoms=moved.next_atoms)
