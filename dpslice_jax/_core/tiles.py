"""Loops over the live slots, a fixed-size tile at a time.

Every floating-point operation on slots happens in such a tile. So the cost follows the
live components, and the result is the same to the last bit at any capacity.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from dpslice_jax._backend import one_function as native

T = TypeVar("T")

TILE = 8


def num_slots(capacity: int) -> int:
    """The length of the padded arrays: whole tiles, and a spare one for the leftover mass."""
    return (-(-capacity // TILE) + 1) * TILE


@jax.custom_batching.custom_vmap
def across_chains(count: Array) -> Array:
    """The count itself, or under vmap the largest over the batch.

    A loop with this bound stays a plain loop under vmap. With a batched bound, JAX would
    copy the whole carry at each turn to hold finished chains still.
    """
    return count


@across_chains.def_vmap
def _largest(size: int, batched: Any, count: Array) -> tuple[Array, bool]:
    return across_chains(jnp.max(count, axis=0)), False


def for_tiles(extent: Array, body: Callable[[Array, T], T], carry: T, width: int = TILE) -> T:
    """Run `body(start, carry)` on the tiles that cover the slots below `extent`.

    The body must do no harm past the extent, where a vmapped neighbour may take it.
    """
    tiles = across_chains((extent + (width - 1)) // width)
    return lax.fori_loop(jnp.int32(0), tiles, lambda t, c: body(t * width, c), carry)


def slots_from(start: Array | int, width: int = TILE) -> Array:
    return start + jnp.arange(width, dtype=jnp.int32)


def read(tree: T, start: Array | int, width: int = TILE) -> T:
    return jax.tree.map(
        lambda a: lax.dynamic_slice_in_dim(a, start, width, allow_negative_indices=False), tree
    )


def write(tree: T, start: Array | int, tile: T) -> T:
    return jax.tree.map(
        lambda a, t: lax.dynamic_update_slice_in_dim(a, t, start, 0, allow_negative_indices=False),
        tree,
        tile,
    )


def take(tree: T, index: Array | int) -> T:
    """Index the slot axis with indices that are in range."""
    return jax.tree.map(lambda a: a.at[index].get(mode="clip", wrap_negative_indices=False), tree)


def at(tree: T, slot: Array | int) -> T:
    """One slot."""
    return jax.tree.map(lambda a: a[0], read(tree, slot, 1))


def put(tree: T, index: Array | int, value: T) -> T:
    """Set one slot."""
    return write(tree, index, jax.tree.map(lambda v: v[None], value))


def scatter(array: Array, index: Array, values: Array, wanted: Array) -> Array:
    """Set `array[index] = values` where `wanted`. Those indices are distinct."""
    if not native.active():
        return array.at[jnp.where(wanted, index, len(array))].set(values, mode="drop")

    def one(i: Array, array: Array) -> Array:
        place, value, flag = read((index, values, wanted), i, 1)
        return write(array, place[0], jnp.where(flag, value, read(array, place[0], 1)))

    return lax.fori_loop(jnp.int32(0), jnp.int32(len(index)), one, array)


def largest_first(values: Array, extent: Array) -> tuple[Array, Array]:
    """The slots in order of their values, and each slot's place in that order.

    The values are zero from `extent` on. They are compared in float32, with ties left in order.
    """
    values, slots = values.astype(jnp.float32), slots_from(0, len(values))
    if native.active():

        def place(slot: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
            value = read(values, slot, 1)
            rank = jnp.sum((values > value) | ((values == value) & (slots < slot)), dtype=jnp.int32)
            return put(found[0], rank, slot), put(found[1], slot, rank)

        return lax.fori_loop(jnp.int32(0), extent, place, (slots, slots))
    # The last slot is always empty. Leaving it out keeps XLA from using its slow general sort.
    order = jnp.append(lax.top_k(values, len(values) - 1)[1], slots[-1])
    return order, slots.at[order].set(slots, wrap_negative_indices=False)


def zeros(one: T, count: int) -> T:
    """Zeros for `count` slots, each shaped like `one`."""
    return jax.tree.map(lambda a: jnp.zeros((count, *a.shape), a.dtype), one)


def choose(condition: Array, yes: T, no: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)


def masked_sum(live: Array, tile: T) -> T:
    """Sum a tile's live slots. Whatever the others hold, NaN included, stays out."""
    return jax.tree.map(
        lambda a: jnp.sum(jnp.where(live.reshape(-1, *[1] * (a.ndim - 1)), a, 0), axis=0), tile
    )
