"""One transition of NUTS, on a flat vector with unit mass.

It has the law of NumPyro's: multinomial draws within a subtree, a bias toward each new subtree, and
Betancourt's (2017) test for a U-turn. NumPyro's nests two loops over a tree of sites, and needs the
gradient at the start, which a sweep has just outdated. So it would compile the model twice. This is
one loop, whose first turn stays at the start.
"""

from collections.abc import Callable
from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from dpslice_jax import streams
from dpslice_jax._core import tiles
from dpslice_jax.streams import Stream

DIVERGENCE = 1000.0  # in energy, as for NumPyro and Stan


class Point(NamedTuple):
    position: Annotated[Array, "d"]
    gradient: Annotated[Array, "d"]
    energies: Annotated[Array, "2"]  # the potential and the total


class Tree(NamedTuple):
    """Leaf 0 is the start, and the subtree of depth k has the leaves from 2**k to 2**(k+1) - 1."""

    leaves: Annotated[Array, "()"]  # int32
    ends: Annotated[Array, "2, 3, d"]  # the position, momentum and gradient at each
    first_energy: Array
    drawn: Point
    log_weight: Array
    momenta: Annotated[Array, "d"]  # their sum
    # The same three of the subtree that is being built.
    sub_drawn: Point
    sub_log_weight: Array
    sub_momenta: Array
    # Where each of its unfinished parts began: the momentum, and the sum of those before.
    marks: Annotated[Array, "depth, 2, d"]
    chances: Array  # the sum of the leaves' chances of acceptance
    usable: Array  # whether the start has a density and a gradient
    diverging: Array
    ended: Array


def grow_tree(
    stream: Stream,
    potential: Callable[[Array], Array],
    momentum: Array,
    step_size: Array,
    depth: Array | int,
    deepest: int,
) -> Tree:
    """From the origin, to at most `depth`, which is at most `deepest`."""
    for_sides, for_leaves = stream.split(2)
    sides, levels = streams.words(for_sides, ()), tiles.slots_from(0, max(deepest, 1))

    def add_leaf(tree: Tree) -> Tree:
        is_start = tree.leaves == 0
        level = jnp.sum(tree.leaves >> levels > 1, dtype=jnp.int32)
        index = jnp.maximum(tree.leaves - (1 << level), 0)  # within its subtree
        side = (sides >> level.astype(jnp.uint32)).astype(jnp.int32) & 1
        step = jnp.where(is_start, 0, jnp.where(side == 1, step_size, -step_size))

        position, moving, gradient = tiles.at(tree.ends, side)
        moving -= step / 2 * gradient
        position += step * moving
        height, gradient = jax.value_and_grad(potential)(position)
        moving -= step / 2 * gradient
        end = jnp.stack([position, moving, gradient])
        ends = jnp.where(
            (is_start | (tiles.slots_from(0, 2) == side))[:, None, None], end, tree.ends
        )

        energy = height + jnp.sum(moving**2) / 2
        first_energy = jnp.where(is_start, energy, tree.first_energy)
        # An infinite density is an overflow, and would hold the chain for ever.
        is_broken = jnp.isnan(first_energy - energy) | (energy == -jnp.inf)
        own = jnp.where(is_broken, -jnp.inf, first_energy - energy)
        diverging = own < -DIVERGENCE
        within, between = jnp.log(streams.uniform_at(for_leaves, tree.leaves, jnp.arange(2)))
        sub_log_weight = jnp.logaddexp(jnp.where(index == 0, -jnp.inf, tree.sub_log_weight), own)
        leaf = Point(position, gradient, jnp.stack([height, energy]))
        is_drawn = (index == 0) | (within < own - sub_log_weight)
        sub_drawn = tiles.choose(is_drawn, leaf, tree.sub_drawn)

        # An even leaf begins some parts, and an odd one finishes one for each trailing 1 it has.
        before = jnp.where(index == 0, 0, tree.sub_momenta)
        sub_momenta, top = before + moving, lax.population_count(index >> 1)
        begins = ((levels == top) & (index & 1 == 0))[:, None, None]
        marks = jnp.where(begins, jnp.stack([moving, before]), tree.marks)
        finished = (levels <= top) & (levels > top - lax.population_count(index & ~(index + 1)))
        turned = _turned(marks[:, 0], moving[None], sub_momenta[None] - marks[:, 1])
        fails = diverging | jnp.any(finished & turned)

        joins = is_start | (~fails & (index + 1 == 1 << level))
        momenta = tree.momenta + jnp.where(joins, sub_momenta, 0)
        is_taken = is_start | (joins & (between < sub_log_weight - tree.log_weight))
        is_last = _turned(ends[0, 1], ends[1, 1], momenta) | (level + 1 >= depth)
        return Tree(
            tree.leaves + 1,
            ends,
            first_energy,
            tiles.choose(is_taken, sub_drawn, tree.drawn),
            jnp.logaddexp(tree.log_weight, jnp.where(joins, sub_log_weight, -jnp.inf)),
            momenta,
            sub_drawn,
            sub_log_weight,
            sub_momenta,
            marks,
            tree.chances + jnp.where(is_start, 0, jnp.exp(jnp.minimum(own, 0))),
            jnp.where(is_start, jnp.isfinite(energy), tree.usable),
            diverging,
            fails | (joins & is_last & ~is_start),
        )

    origin, zero, no = jnp.zeros_like(momentum), jnp.zeros((), momentum.dtype), jnp.array(False)
    ends = jnp.stack([jnp.stack([origin, momentum, origin])] * 2)
    nothing = Point(origin, origin, jnp.zeros(2, zero.dtype)), zero - jnp.inf, origin
    marks = jnp.zeros((len(levels), 2, len(origin)), zero.dtype)
    seed = Tree(jnp.int32(0), ends, zero, *nothing, *nothing, marks, zero, no, no, no)
    return lax.while_loop(lambda tree: ~tree.ended, add_leaf, seed)


def _turned(first: Array, last: Array, total: Array) -> Array:
    """Of a run of leaves, from the momenta at its ends and the sum of them all."""
    span = total - (first + last) / 2
    return (jnp.sum(first * span, axis=-1) <= 0) | (jnp.sum(last * span, axis=-1) <= 0)
