"""The weights, the slices and the new sticks: lines 6 and 10 to 20 of Algorithm 2.

The slice sampler only compares weights, so they are left as Gamma draws and never divided
by their sum. They are kept in logs, since the leftover mass underflows when alpha is small.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from dpslice_jax import streams
from dpslice_jax._backend import loops as looped
from dpslice_jax._backend import one_function as native
from dpslice_jax._core import tiles
from dpslice_jax.data.rows import Points


class Slices(NamedTuple):
    values: Array  # (padded,) infinite on the padding
    row_minima: Array  # the least value in each row of points

    @property
    def lowest(self) -> Array:
        return jnp.min(self.row_minima)


class Sticks(NamedTuple):
    weights: Array  # (slots,) zero from K on
    number: Array  # () K, or an estimate of it after an overflow
    overflow: Array  # () bool


@native.whole
def draw_weights(
    stream: streams.Stream, counts: Array, num_clusters: Array, alpha: Array
) -> tuple[Array, Array]:
    """Dirichlet(n_1, ..., n_H, alpha) up to a factor: the weights, and the log of the rest."""

    def draw(start: Array, log_weights: Array) -> Array:
        sizes = tiles.read(counts, start).astype(alpha.dtype)
        shapes = jnp.where(sizes > 0, sizes, alpha)
        return tiles.write(log_weights, start, streams.log_gamma(stream.fold(start), shapes))

    log_weights = tiles.for_tiles(num_clusters + 1, draw, jnp.zeros(counts.shape, alpha.dtype))
    return jnp.where(counts > 0, jnp.exp(log_weights), 0), tiles.take(log_weights, num_clusters)


@native.whole
def draw_slices(stream: streams.Stream, weights: Array, labels: Array, points: Points) -> Slices:
    """u_i ~ Uniform(0, the weight of point i's cluster)."""

    def draw(ids: Array, labels: Array) -> Array:
        values = streams.uniform_at(stream, ids) * tiles.take(weights, labels)
        return jnp.where(labels < 0, jnp.inf, values)

    if native.active():
        return Slices(*looped.fill_with_minima(draw, points, labels))
    values = draw(tiles.slots_from(0, len(labels)), labels)
    return Slices(values, points.by_row(jnp.min, values))


@native.whole
def extend_sticks(
    stream: streams.Stream,
    weights: Array,
    log_rest: Array,
    num_clusters: Array,
    lowest_slice: Array,
    alpha: Array,
    capacity: int,
) -> Sticks:
    """Break Beta(1, alpha) sticks off the rest until no slice lies below it."""
    log_lowest = jnp.log(lowest_slice)

    def unfinished(carry: tuple[Array, Array, Array]) -> Array:
        _, log_rest, number = carry
        return (log_rest > log_lowest) & (number < capacity)

    def break_one(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        weights, log_rest, number = carry
        log_kept = jnp.log(streams.uniform_at(stream, number)) / alpha
        weight = -jnp.exp(log_rest) * jnp.expm1(log_kept)
        return tiles.write(weights, number, weight[None]), log_rest + log_kept, number + 1

    weights, log_rest, number = lax.while_loop(
        unfinished, break_one, (weights, log_rest, num_clusters)
    )
    overflow = log_rest > log_lowest
    # The sticks still needed are 1 + Poisson(alpha log(rest / lowest)).
    needed = 1 + jnp.minimum(alpha * (log_rest - log_lowest), 2.0**30).astype(jnp.int32)
    return Sticks(weights, jnp.where(overflow, number + needed, number), overflow)
