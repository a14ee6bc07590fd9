"""The atoms: lines 7 to 9 and 16 of Algorithm 2."""

import jax
import jax.numpy as jnp
from jax import Array

from dpslice_jax.families.base import Atom, Likelihood, Statistics
from dpslice_jax.samplers import tiles
from dpslice_jax.streams import Stream, float_type


def draw_atoms(
    stream: Stream, family: Likelihood, statistics: Statistics, atoms: Atom, extent: Array
) -> tuple[Atom, Array]:
    """Draw each atom below `extent` given its points, which for a new stick means from the base.

    Returns the atoms and the log-likelihood of the data under them.
    """

    def draw(start: Array, carry: tuple[Atom, Array]) -> tuple[Atom, Array]:
        atoms, total = carry
        summaries = tiles.read(statistics, start)
        substreams = stream.fold(tiles.slots_from(start))
        drawn = jax.vmap(family.draw_atom)(substreams, summaries, tiles.read(atoms, start))
        terms = jax.vmap(family.log_likelihood)(drawn, summaries)
        return tiles.write(atoms, start, drawn), total + tiles.masked_sum(
            summaries.count > 0, terms
        )

    return tiles.for_tiles(extent, draw, (atoms, jnp.zeros((), float_type())))
