"""A multivariate Normal's law of a point's observed values, and of its gaps given those.

With z = root @ (point - mean), filling the gaps moves z within the span of their columns of the
root. So the part of z across that span has the marginal law, and the part along it is free. Each
point has its own span, found by Gram-Schmidt, with one turn for each gap.
"""

import jax.numpy as jnp
from jax import Array

from dpslice_jax._backend.algebra import Algebra
from dpslice_jax._core import tiles

# The key in `Cells.side` of each point's gaps, (most, n): their columns from 1 up, and then zeros.
GAPS = "gaps"


def across(algebra: Algebra, root: Array, gaps: Array, z: Array) -> tuple[Array, Array]:
    """The part of each z, (d, n), across its span, and the log of its gaps' columns' volume."""

    def without(unit: Array, vectors: Array) -> Array:
        return vectors - unit * jnp.sum(unit * vectors, axis=0)[None]

    def add(turn: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        basis, z, log_volume = carry
        column = tiles.at(gaps, turn)
        picked = (tiles.slots_from(1, len(root))[:, None] == column[None]).astype(z.dtype)
        new = tiles.repeat(
            turn, lambda k, new: without(tiles.at(basis, k), new), algebra.matmul(root, picked)
        )
        length = jnp.sqrt(jnp.where(column > 0, jnp.sum(new * new, axis=0), 1))
        basis = tiles.put(basis, turn, new / length[None])
        return basis, without(tiles.at(basis, turn), z), log_volume + jnp.log(length)

    start = tiles.zeros(z, len(gaps)), z, jnp.zeros_like(z[0])
    return tiles.repeat(tiles.across_chains(jnp.max(number(gaps))), add, start)[1:]


def number(gaps: Array) -> Array:
    """Of each point's gaps."""
    return jnp.sum(gaps > 0, axis=0, dtype=jnp.int32)


def mask(gaps: Array, d: int) -> Array:
    """Where they are, (d, n)."""
    return jnp.any(gaps[:, None] == tiles.slots_from(1, d)[None, :, None], axis=0)
