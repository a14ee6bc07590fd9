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

from dpslice_jax import streams
from dpslice_jax._backend import gathers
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
        return gathers.take(self.by_group(atom.position), data[0].astype(jnp.int32))


def by_group(terms: Terms, owners: np.ndarray, groups: int) -> Callable[[Array], Array]:
    """From one position for all the groups to each one's log-likelihood."""
    add = group_sums(owners, groups)
    return lambda position: add(terms(jnp.broadcast_to(position, (groups, len(position)))))


def group_sums(owners: np.ndarray, groups: int) -> Callable[[Array], Array]:
    """From the terms to each group's sum. A scatter would not be reproducible on a GPU, so groups
    of about the same size are gathered as the rows of a matrix."""
    order = np.argsort(owners, kind="stable")
    firsts = np.searchsorted(owners[order], np.arange(groups + 1))
    sizes = np.diff(firsts)
    kinds = np.ceil(np.log2(np.maximum(sizes, 8)) / 2)
    members = [np.flatnonzero(kinds == kind) for kind in np.unique(kinds)]

    def add(terms: Array) -> Array:
        terms, sums = jnp.append(terms, 0), []
        for own in members:
            places = np.arange(max(sizes[own].max(), 1))
            index = np.append(order, 0).take(firsts[own, None] + places, mode="clip")
            index = np.where(places < sizes[own, None], index, len(owners))
            sums.append(jnp.sum(gathers.take(terms, index.astype(np.int32)), axis=1))
        return (
            jnp.concatenate(sums).at[np.argsort(np.concatenate(members))].get(unique_indices=True)
        )

    return add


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


def strays(stream: streams.Stream, terms: Terms, owners: np.ndarray, positions: Array) -> Array:
    """Whether moving a random half of the groups changes a term that is not theirs.

    `find_owners` looks at two points. This check follows the chain.
    """
    for_half, for_shift = stream.split(2)
    moved = streams.uniform(for_half, positions.shape[:1]) < 0.5
    shifted = positions + moved[:, None] * streams.normal(for_shift, positions.shape)
    before, after = jax.vmap(terms)(jnp.stack([positions, shifted]))
    theirs = (owners != NOBODY) & moved[owners]
    return jnp.any(~theirs & (jnp.abs(after - before) > 1e-4 * (1 + jnp.abs(before))))
