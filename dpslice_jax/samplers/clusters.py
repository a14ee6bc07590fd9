"""Counting the clusters and renumbering them: lines 3 to 5 of Algorithm 2."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from dpslice_jax._backend import loops as looped
from dpslice_jax._backend import one_function as native
from dpslice_jax._core import tiles
from dpslice_jax.data.rows import Batch, Points
from dpslice_jax.families.base import Atom, Likelihood, Statistics
from dpslice_jax.samplers import shards
from dpslice_jax.samplers.state import State


class Clusters(NamedTuple):
    """A partition whose clusters fill the first slots. The other slots' statistics are zero."""

    labels: Array  # (padded,) with -1 on the padding
    statistics: Statistics  # (slots, ...)
    number: Array  # () H
    overflow: Array  # () bool; whether some label lies beyond the capacity

    @property
    def counts(self) -> Array:
        return self.statistics.count


@native.whole
def relabel(state: State, points: Points, family: Likelihood) -> tuple[Clusters, Atom]:
    """Number the occupied clusters from the largest down, and move their atoms with them."""
    labels = points.pad_labels(state.labels)
    slots = tiles.num_slots(state.capacity)
    statistics, extent = _summarise(family, points, labels, slots)
    statistics, extent = shards.pooled(points, family, statistics), shards.most(points, extent)
    return _renumber(state, labels, statistics, extent)


@native.whole
def _renumber(
    state: State, labels: Array, statistics: Statistics, extent: Array
) -> tuple[Clusters, Atom]:
    order, rank = tiles.largest_first(statistics.count, jnp.minimum(extent, state.capacity))
    clusters = Clusters(
        labels=jnp.where(labels < 0, -1, tiles.take(rank, labels)),
        statistics=tiles.take(statistics, order),
        number=jnp.sum(statistics.count > 0, dtype=jnp.int32),
        overflow=extent > state.capacity,
    )
    return clusters, tiles.take(state.atoms, order)


@native.whole
def _summarise(
    family: Likelihood, points: Points, labels: Array, slots: int
) -> tuple[Statistics, Array]:
    """Each slot's statistics, and the number of slots in use."""
    if native.active():
        return looped.summarise(family, points, labels, slots)
    # A CPU finds the maxima of floats much faster than those of integers.
    highest = points.by_row(jnp.max, labels.astype(jnp.float32)).astype(jnp.int32)
    extent = jnp.max(highest) + 1

    def add(start: Array, batch: Batch, totals: Statistics) -> Statistics:
        members = batch.take(labels)[None] == tiles.slots_from(start, points.tile)[:, None]
        found = jax.vmap(family.statistics, (None, 0))(batch.take(points.data), members)
        so_far = tiles.read(totals, start, points.tile)
        return tiles.write(totals, start, jax.vmap(family.combine)(so_far, found))

    empty = tiles.zeros(family.empty_statistics(points.data), slots)
    covered = jnp.minimum(extent, slots - tiles.TILE)
    return points.for_tiles(covered, lambda start: highest >= start, add, empty), extent
