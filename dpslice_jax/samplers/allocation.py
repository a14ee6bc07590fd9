"""Allocating all points at once: lines 21 to 25 of Algorithm 2."""

from dpslice_jax.samplers import shards
from dpslice_jax.samplers.kernel import Iteration, shardable, step
from dpslice_jax.streams import Stream


@shardable
@step
def under_slices(stream: Stream, it: Iteration) -> Iteration:
    """Give each point a component above its slice, in proportion to the likelihood."""
    labels, atoms = it.backend.allocate_under_slices(
        shards.own(it.rows, stream), it.family, it.rows, it.atoms, it.extent, it.weights, it.slices
    )
    return it.replace(labels=labels, next_atoms=atoms)


@shardable
@step
def by_weight(stream: Stream, it: Iteration) -> Iteration:
    """Give each point a component in proportion to weight times likelihood."""
    labels, _ = it.backend.allocate_by_weight(
        shards.own(it.rows, stream), it.family, it.rows, it.atoms, it.extent, it.log_weights
    )
    return it.replace(labels=labels)
