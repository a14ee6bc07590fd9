"""Loops over the live slots, a fixed-size tile at a time.

Every floating-point operation on slots happens in such a tile. So the cost follows the
live components, and the result is the same to the last bit at any capacity.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from dpslice_jax._core.types import AnyArray, float_type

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
    return repeat(tiles, lambda t, c: body(t * width, c), carry)


def repeat(count: Array | int, body: Callable[[Array, T], T], carry: T) -> T:
    """Run `body(turn, carry)` so many times, counting in int32 whatever the float type."""
    if isinstance(count, int):  # a device runs a loop of known length without asking the host
        if count == 1:
            return body(jnp.int32(0), carry)
        turns = jnp.int32(0), carry
        return lax.scan(lambda c, _: ((c[0] + 1, body(*c)), None), turns, length=count)[0][1]
    return lax.fori_loop(jnp.int32(0), jnp.asarray(count, jnp.int32), body, carry)


def slots_from(start: Array | int, width: int = TILE) -> Array:
    return start + jnp.arange(width, dtype=jnp.int32)


def read(tree: T, start: Array | int, width: int = TILE) -> T:
    return jax.tree.map(
        lambda a: lax.dynamic_slice_in_dim(a, start, width, allow_negative_indices=False), tree
    )


def write(tree: T, start: Array | int, tile: T) -> T:
    def into(array: Array, new: Array) -> Array:
        if array.shape == new.shape and array.dtype == new.dtype:  # under vmap it would scatter
            return new
        return lax.dynamic_update_slice_in_dim(array, new, start, 0, allow_negative_indices=False)

    return jax.tree.map(into, tree, tile)


def take(tree: T, index: AnyArray | int) -> T:
    """Index the slot axis with indices that are in range."""
    return jax.tree.map(
        lambda a: jnp.asarray(a).at[index].get(mode="clip", wrap_negative_indices=False), tree
    )


def at(tree: T, slot: Array | int) -> T:
    """One slot."""
    return jax.tree.map(lambda a: a[0], read(tree, slot, 1))


def put(tree: T, index: Array | int, value: T) -> T:
    """Set one slot."""
    return write(tree, index, jax.tree.map(lambda v: v[None], value))


def mapped(function: Callable[..., T], *tiles: Any) -> T:
    """`jax.vmap(function)(*tiles)`. A tile of one is traced sooner, and runs faster, without it."""
    if len(jax.tree.leaves(tiles)[0]) > 1:
        return jax.vmap(function)(*tiles)
    return jax.tree.map(lambda a: a[None], function(*jax.tree.map(lambda a: a[0], tiles)))


class Shared(NamedTuple):
    """A part of the data that has no axis of points, and goes whole with any of them."""

    arrays: Any


def map_points(
    function: Callable[..., Any], data: T, shared: Callable[[Shared], Any] = lambda a: a
) -> T:
    """`function` of each array whose last axis runs over points."""
    return jax.tree.map(
        lambda a: shared(a) if isinstance(a, Shared) else function(a),
        data,
        is_leaf=lambda a: isinstance(a, Shared),
    )


def window(data: T, first: Array, width: int) -> T:
    """Some adjacent points."""
    return map_points(
        lambda a: lax.dynamic_slice_in_dim(a, first, width, -1, allow_negative_indices=False), data
    )


def alone(point: T) -> T:
    """One point, as data."""
    return jax.tree.map(lambda a: a[..., None], point)


def zeros(one: T, count: int) -> T:
    """Zeros for `count` slots, each shaped like `one`."""
    return jax.tree.map(lambda a: jnp.zeros((count, *a.shape), a.dtype), one)


def choose(condition: AnyArray, yes: T, no: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)


def masked_sum(live: Array, tile: T) -> T:
    """Sum a tile's live slots. Whatever the others hold, NaN included, stays out."""
    return jax.tree.map(
        lambda a: jnp.sum(jnp.where(live.reshape(-1, *[1] * (a.ndim - 1)), a, 0), axis=0), tile
    )


def widened(tree: T, slots: int) -> T:
    """With zeros added, up to so many slots."""
    return jax.tree.map(lambda a: jnp.pad(a, [(0, slots - len(a))] + [(0, 0)] * (a.ndim - 1)), tree)


def sum_below(number: Array, terms: Callable[[Array], Array]) -> Array:
    """The sum of `terms(a tile of slots)` over the first `number`. No empty slot is asked for.

    A loop with a traced bound has no reverse-mode gradient, so this one adds up its own.
    """

    def tile(start: Array, number: Array) -> Array:
        own = slots_from(start)
        return masked_sum(own < number, terms(jnp.where(own < number, own, 0)))

    traced = jax.make_jaxpr(tile)(jnp.int32(0), number)

    def added(number: Array, inputs: list[Any], moving: list[int]) -> tuple[Array, list[Array]]:
        def of(some: list[Array], start: Array) -> Array:
            every = dict(enumerate(inputs)) | dict(zip(moving, some, strict=True))
            return jax.core.eval_jaxpr(traced.jaxpr, list(every.values()), start, number)[0]

        def add(start: Array, total: Any) -> Any:
            found = jax.value_and_grad(of)(some, start) if some else (of(some, start), [])
            return jax.tree.map(jnp.add, total, found)

        some = [inputs[i] for i in moving]
        return for_tiles(number, add, (jnp.zeros((), float_type()), [*map(jnp.zeros_like, some)]))

    def with_slope(given: Any, changes: Any) -> tuple[Array, Array]:
        moving = [i for i, a in enumerate(changes[1]) if type(a) is not SymbolicZero]
        value, slopes = added(given[0], given[1], moving)
        each = (jnp.sum(slope * changes[1][i]) for i, slope in zip(moving, slopes, strict=True))
        return value, sum(each, jnp.zeros_like(value))

    total = jax.custom_jvp(lambda number, inputs: added(number, inputs, [])[0])
    total.defjvp(with_slope, symbolic_zeros=True)
    return total(number, list(traced.consts))
