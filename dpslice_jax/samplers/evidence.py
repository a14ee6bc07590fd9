"""Log densities given a partition, in forms that can be differentiated."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from dpslice_jax._core import tiles
from dpslice_jax._core.types import Data, Statistics
from dpslice_jax.families.maths.base import Conjugate
from dpslice_jax.samplers.state import Clusters
from dpslice_jax.streams import float_type


def log_marginal(family: Conjugate, statistics: Statistics, number: Array) -> Array:
    """Of the data, given the statistics of its clusters."""
    return sum_over_clusters(
        lambda slots: jax.vmap(family.log_marginal)(tiles.take(statistics, slots)),
        number,
        len(statistics.count),
    )


def log_marginal_afresh(family: Conjugate, data: Data, clusters: Clusters) -> Array:
    """The same where the statistics, too, depend on what is being differentiated."""

    def one(slot: Array) -> Array:
        return family.log_marginal(family.statistics(data, clusters.labels == slot))

    return sum_over_clusters(jax.vmap(one), clusters.number, len(clusters.counts))


def sum_over_clusters(terms: Callable[[Array], Array], number: Array, slots: int) -> Array:
    """The sum of `terms(a tile of slots)` over the first `number`. No empty slot is asked for.

    A loop with a traced bound has no reverse-mode gradient. So the first tile, which is usually
    all there is, stands alone, and a loop of fixed length skips what it can of the rest.
    """
    most = tiles.across_chains(number)

    def tile(start: Array) -> Array:
        own = tiles.slots_from(start)
        return tiles.masked_sum(own < number, terms(jnp.where(own < number, own, 0)))

    def nothing(_: Array) -> Array:
        return jnp.zeros((), float_type())

    def add(total: Array, start: Array) -> tuple[Array, None]:
        return total + lax.cond(start < most, jax.checkpoint(tile), nothing, start), None

    def rest(first: Array) -> Array:
        starts = jnp.arange(tiles.TILE, slots, tiles.TILE, jnp.int32)
        return lax.scan(add, nothing(first), starts)[0]

    zero = jnp.int32(0)
    return tile(zero) + lax.cond(most > tiles.TILE, jax.checkpoint(rest), nothing, zero)
