"""Random effects as a family whose points are groups, and whose likelihood is the model's.

The sweep moves all groups at once. That is right only if the model's log density is a sum with
one part for each group. So each of its terms is traced to the one group that can change it.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dpslice_jax._core.parameters import static
from dpslice_jax.families.custom import Custom
from dpslice_jax.families.maths.base import Position

# Each term of the model, flattened, given each group's unconstrained position.
Terms = Callable[[Array], Array]
NOBODY = -1


@dataclasses.dataclass(frozen=True)
class Effects(Custom):
    """Its data is the groups' numbers, (1, groups)."""

    # Each group's log-likelihood when all have one position. The kernel fills it in.
    by_group: Any = static(None, kw_only=True)

    def __post_init__(self) -> None:
        self._check_base()

    def log_density(self, atom: Position, data: Array) -> Array:
        return self.by_group(atom.position)[data[0].astype(jnp.int32)]


def by_group(terms: Terms, owners: np.ndarray, groups: int) -> Callable[[Array], Array]:
    owned = np.flatnonzero(owners != NOBODY)

    def sums(position: Array) -> Array:
        every = terms(jnp.broadcast_to(position, (groups, len(position))))
        return jax.ops.segment_sum(every[owned], owners[owned], groups)

    return sums


def find_owners(terms: Terms, groups: int, width: int) -> tuple[np.ndarray, np.ndarray]:
    """The group that each term depends on, and whether it depends on several.

    For each binary digit of the groups' numbers, those with a 1 are moved, and then those with
    a 0. A term of one group changes just once for each digit, which spells out its number.
    """
    rng = np.random.default_rng(0)
    digits = (np.arange(groups) >> np.arange(max(groups - 1, 1).bit_length())[:, None]) & 1
    masks = np.stack([digits == 1, digits == 0]).reshape(-1, groups, 1)
    evaluate = jax.jit(terms)
    changed: Any = False
    for spread in (0.3, 2.0):  # a term may be flat near one of the points
        here, there = (spread * rng.normal(size=(2, groups, width))).astype(np.float32)
        before = np.asarray(evaluate(here))
        after = np.stack([evaluate(np.where(mask, there, here)) for mask in masks])
        changed |= (after != before) & ~(np.isnan(after) & np.isnan(before))
    ones, zeros = changed.reshape(2, len(digits), -1)
    owners = np.where(changed.any(axis=0), (1 << np.arange(len(digits))) @ ones, NOBODY)
    return owners, (ones & zeros).any(axis=0) | (changed.any(axis=0) & (ones == zeros).any(axis=0))


def strays(key: Array, terms: Terms, owners: np.ndarray, positions: Array) -> Array:
    """Whether moving a random half of the groups changes a term that is not theirs.

    `find_owners` looks at two points. This check follows the chain.
    """
    for_half, for_shift = jax.random.split(key)
    moved = jax.random.bernoulli(for_half, shape=positions.shape[:1])
    shifted = positions + moved[:, None] * jax.random.normal(for_shift, positions.shape)
    before, after = jax.vmap(terms)(jnp.stack([positions, shifted]))
    theirs = (owners != NOBODY) & moved[owners]
    return jnp.any(~theirs & (jnp.abs(after - before) > 1e-4 * (1 + jnp.abs(before))))
