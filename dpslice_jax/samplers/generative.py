"""Algorithm 1 of Franzolini and Gaffi, corrected: a slice sampler of the prior.

As printed it redraws the occupied weights from the prior's sticks, which does not keep the
Dirichlet process. With weights from Dirichlet(n_1, ..., n_H, alpha) it is Algorithm 2 under
a flat likelihood, followed by atoms from the base measure and data from the atoms.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from dpslice_jax import streams
from dpslice_jax._backend import ARRAYS
from dpslice_jax._core import tiles
from dpslice_jax.families.maths.base import Likelihood
from dpslice_jax.samplers.atoms import given_statistics
from dpslice_jax.samplers.kernels import slice_kernel
from dpslice_jax.samplers.state import Model, State


class PriorInfo(NamedTuple):
    """What one step of `prior_sampler` did.

    Attributes:
        overflow: As in `Info`.
        num_clusters: The same.
        num_components: The same.
        data: Rows drawn for the new state's labels, (n, d), or (n,) for one column.
    """

    overflow: Array
    num_clusters: Array
    num_components: Array
    data: Array


def step(
    stream: streams.Stream, state: State, flat: Model, family: Likelihood
) -> tuple[State, PriorInfo]:
    """`flat` is a model with the `Flat` likelihood, whose data is what the family is given."""
    for_labels, for_base, for_atoms, for_data = stream.split(4)
    kernel = slice_kernel(flat)
    state, info, _, _ = kernel(ARRAYS, for_labels, state, flat)

    family = family.replace(
        **{
            name: jnp.exp(streams.log_gamma(for_base.fold(i), prior.shape + 0 * prior.rate))
            / prior.rate
            + getattr(prior, "shift", 0)
            for i, (name, prior) in enumerate(family.hyperpriors().items())
        }
    )
    empty, slots = family.empty_statistics(flat.rows.data), tiles.num_slots(state.capacity)
    blank = tiles.zeros(jax.eval_shape(family.draw_atom, for_atoms, empty), slots)
    extent = jnp.minimum(info.num_components, state.capacity)
    atoms = given_statistics(ARRAYS, for_atoms, family, tiles.zeros(empty, slots), blank, extent)[0]
    substreams = for_data.fold(tiles.slots_from(0, len(state.labels)))
    given = tiles.window(flat.rows.data, jnp.int32(0), len(state.labels))
    data = jax.vmap(family.draw_point, (0, 0, -1))(
        substreams, tiles.take(atoms, state.labels), given
    )
    return state, PriorInfo(info.overflow, info.num_clusters, info.num_components, data)
