"""The atoms: lines 7 to 9 and 16 of Algorithm 2."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from dpslice_jax._backend import one_function as native
from dpslice_jax._core import tiles
from dpslice_jax.families.base import Atom, Likelihood, Statistics
from dpslice_jax.streams import Stream, float_type


class Drawn(NamedTuple):
    atoms: Atom  # (slots, ...)
    log_likelihood: Array  # () of the data under them
    tuning: Any = None  # of the moves that drew them


@native.whole
def draw_atoms(
    stream: Stream, family: Likelihood, statistics: Statistics, atoms: Atom, extent: Array
) -> Drawn:
    """Draw each atom below `extent` given its points, which for a new stick means from the base."""

    def draw(start: Array, so_far: Drawn) -> Drawn:
        summaries = tiles.read(statistics, start)
        drawn = jax.vmap(family.draw_atom)(stream.fold(tiles.slots_from(start)), summaries)
        terms = jax.vmap(family.log_likelihood)(drawn, summaries)
        total = so_far.log_likelihood + tiles.masked_sum(summaries.count > 0, terms)
        return Drawn(tiles.write(so_far.atoms, start, drawn), total)

    return tiles.for_tiles(extent, draw, Drawn(atoms, jnp.zeros((), float_type())))
