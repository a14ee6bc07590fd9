"""Allocating all points at once: lines 21 to 25 of Algorithm 2.

Drawn latent values would hold a point in its cluster, so each chooses by what was observed.
"""

from dpslice_jax.samplers import shards
from dpslice_jax.samplers.iteration import Allocated
from dpslice_jax.samplers.kernel import shardable, step
from dpslice_jax.samplers.sticks import Sliced, Truncated
from dpslice_jax.streams import Stream


@shardable
@step
def under_slices(stream: Stream, it: Sliced) -> Allocated:
    """Give each point a component above its slice, in proportion to the likelihood."""
    rows = it.model.rows
    labels, atoms = it.backend.allocate_under_slices(
        shards.own(rows, stream), it.family, rows, it.atoms, it.extent, it.weights, it.slices
    )
    return it.allocated(labels, atoms)


@shardable
@step
def by_weight(stream: Stream, it: Truncated) -> Allocated:
    """Give each point a component in proportion to weight times likelihood."""
    rows = it.model.rows
    labels, _ = it.backend.allocate_by_weight(
        shards.own(rows, stream), it.family, rows, it.atoms, it.extent, it.log_weights
    )
    return it.allocated(labels)
