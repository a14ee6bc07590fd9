"""Refusing the rows that the user's own likelihood can never take."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dpslice_jax._backend import programs
from dpslice_jax._core import tiles
from dpslice_jax._core.types import Data
from dpslice_jax.families.maths.base import Likelihood, Position, needs_gradients
from dpslice_jax.inference.blocks import map_rows
from dpslice_jax.inference.model import Prepared
from dpslice_jax.inference.simulation import draw_base_atoms

# Atoms from the base are tried a few at a time, and then further out than the base would put them.
AT_ONCE, STRETCHES = 16, (1,) * 8 + (2, 4, 8, 16) * 2


@programs.traced_once()
def refuse_impossible_rows(prepared: Prepared) -> None:
    family, table = prepared.family, prepared.table
    if not needs_gradients(prepared.model.family):
        return
    points = jax.tree.map(lambda a: np.moveaxis(a, -1, 0), prepared.data)
    atoms = draw_base_atoms(
        np.random.default_rng(0), family, prepared.data, {}, AT_ONCE * len(STRETCHES)
    )
    left = np.arange(len(table.values))
    for stretch, positions in zip(STRETCHES, np.split(atoms.position, len(STRETCHES)), strict=True):
        rows = jax.tree.map(lambda a, left=left: a[left], points)
        left = left[~map_rows(_is_possible, (family, stretch * positions), rows)]
        if not len(left):
            return
    bad = np.zeros(table.values.shape, bool)
    bad[left] = True
    table.refuse(
        bad,
        "No atom that was tried gives a finite log-likelihood to the values",
        "Drop those rows, or move them inside the likelihood's support and off its bounds.",
    )


def _is_possible(shared: tuple[Likelihood, Array], point: Data) -> Array:
    (family, positions), alone = shared, tiles.alone(point)
    return jnp.isfinite(jax.vmap(lambda x: family.log_density(Position(x), alone))(positions)).any()
