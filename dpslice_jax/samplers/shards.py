"""What shards of the points tell each other. With one shard, each function does nothing.

As in Ge et al. (2015), every shard draws the same weights, sticks and atoms from the same
stream. So they exchange only cluster statistics and the smallest slice, and nothing here grows
with the number of points.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from dpslice_jax.families.base import Likelihood, Statistics
from dpslice_jax.samplers import tiles
from dpslice_jax.samplers.points import Points
from dpslice_jax.streams import Stream


def own(points: Points, stream: Stream) -> Stream:
    """The stream of this shard's points."""
    return stream.fold(lax.axis_index(points.axis)) if points.axis else stream


def least(points: Points, value: Array) -> Array:
    return lax.pmin(value, points.axis) if points.axis else value


def most(points: Points, value: Array) -> Array:
    return lax.pmax(value, points.axis) if points.axis else value


def total(points: Points, tree: Any) -> Any:
    """Summed in one order, so that all shards get the same bits."""
    if not points.axis:
        return tree
    return jax.tree.map(lambda a: a.sum(axis=0, dtype=a.dtype), lax.all_gather(tree, points.axis))


def before(points: Points, counts: Array) -> Array:
    """The sum over the earlier shards."""
    if not points.axis:
        return jnp.zeros_like(counts)
    every = lax.all_gather(counts, points.axis)
    return tiles.masked_sum(
        tiles.slots_from(0, len(every)) < lax.axis_index(points.axis), every
    ).astype(counts.dtype)


def pooled(points: Points, family: Likelihood, statistics: Statistics) -> Statistics:
    """Each slot's statistics over all shards."""
    if not points.axis:
        return statistics

    def add(totals: Statistics, part: Statistics) -> tuple[Statistics, None]:
        return jax.vmap(family.combine)(totals, part), None

    empty = jax.tree.map(jnp.zeros_like, statistics)
    return lax.scan(add, empty, lax.all_gather(statistics, points.axis))[0]
