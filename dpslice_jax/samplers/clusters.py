"""Counting the clusters and renumbering them: lines 3 to 5 of Algorithm 2."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from dpslice_jax._backend import Backend
from dpslice_jax._core import tiles
from dpslice_jax._core.types import Atom, Statistics
from dpslice_jax.data.rows import Rows
from dpslice_jax.families.maths.base import Likelihood
from dpslice_jax.samplers import shards
from dpslice_jax.samplers.kernel import Iteration, shardable, step
from dpslice_jax.samplers.state import Clusters, State
from dpslice_jax.streams import Stream


@shardable
@step
def relabel(stream: Stream, it: Iteration) -> Iteration:
    return recounted(it, it.model.family, it.state.labels, it.atoms)


def recounted(it: Iteration, family: Likelihood, labels: Array, atoms: Atom) -> Iteration:
    """With the clusters of these labels. Atoms that are None are left as they were, and stale."""
    state = dataclasses.replace(it.state, labels=labels, atoms=(atoms, it.seating.weights))
    clusters, (atoms, weights), overflow = find_clusters(it.backend, state, it.rows, family)
    return it.replace(
        clusters=clusters,
        atoms=it.atoms if atoms is None else atoms,
        seating=it.seating.settled(it, weights, clusters.counts),
        overflow=it.overflow | overflow,
    )


def find_clusters(
    backend: Backend, state: State, rows: Rows, family: Likelihood
) -> tuple[Clusters, Atom, Array]:
    """Number the occupied clusters from the largest down, and move their atoms with them.

    The flag says whether some label lies beyond the capacity.
    """
    labels, slots = rows.pad_labels(state.labels), tiles.num_slots(state.capacity)

    def summarise(backend: Backend) -> tuple[Statistics, Array]:
        return backend.summarise(family.using(backend.algebra), rows, labels, slots)

    def renumber(backend: Backend, statistics: Statistics, extent: Array) -> tuple[Clusters, Atom]:
        order, rank = backend.largest_first(statistics.count, jnp.minimum(extent, state.capacity))
        clusters = Clusters(
            labels=tiles.lookup(rank, -1)(labels),
            statistics=tiles.take(statistics, order),
            number=jnp.sum(statistics.count > 0, dtype=jnp.int32),
        )
        return clusters, tiles.take(state.atoms, order)

    # On a mesh, the parts before and after the shards talk are units of their own.
    statistics, extent = backend.compile(summarise)
    statistics, extent = shards.pooled(rows, family, statistics), shards.most(rows, extent)
    return *backend.compile(renumber, statistics, extent), extent > state.capacity
