"""Allocating all points at once: lines 21 to 25 of Algorithm 2."""

import functools

from jax import Array

from dpslice_jax import streams
from dpslice_jax._backend import Backend
from dpslice_jax._core.types import Atom
from dpslice_jax.samplers import shards
from dpslice_jax.samplers.kernel import Iteration, shardable, step
from dpslice_jax.streams import Stream


@shardable
@step
def under_slices(stream: Stream, it: Iteration) -> Iteration:
    """Give each point a component above its slice, in proportion to the likelihood."""
    uniforms = functools.partial(streams.uniform_at, shards.own(it.rows, stream))

    def allocate(backend: Backend) -> tuple[Array, Atom]:
        family = it.family.using(backend.algebra)
        return backend.allocate_under_slices(
            uniforms, family, it.rows, it.atoms, it.extent, it.weights, it.slices
        )

    labels, atoms = it.backend.compile(allocate)
    return it.replace(labels=labels, next_atoms=atoms)


@shardable
@step
def by_weight(stream: Stream, it: Iteration) -> Iteration:
    """Give each point a component in proportion to weight times likelihood."""
    uniforms = functools.partial(streams.uniform_at, shards.own(it.rows, stream))

    def allocate(backend: Backend) -> Array:
        family = it.family.using(backend.algebra)
        return backend.allocate_by_weight(
            uniforms, family, it.rows, it.atoms, it.extent, it.log_weights
        )

    return it.replace(labels=it.backend.compile(allocate))
