"""The Chinese restaurant samplers: algorithms 2 (with atoms) and 3 (collapsed) of Neal (2000)."""

import dataclasses

import jax.numpy as jnp

from dpslice_jax.samplers.iteration import begin, finish, update_atoms
from dpslice_jax.samplers.state import Draw, Info, Model, State
from dpslice_jax.samplers.sweep import sweep_restaurant
from dpslice_jax.streams import Stream


@dataclasses.dataclass(frozen=True)
class RestaurantKernel:
    """One iteration. It has no empty components, so it reports K = H."""

    split_merge: bool
    collapsed: bool = False

    def __call__(self, stream: Stream, state: State, model: Model) -> tuple[State, Info, Draw]:
        opening = begin(stream, state, model, self.split_merge, collapsed=self.collapsed)
        clusters, _, family, alpha, _ = opening
        # The collapsed sampler draws atoms too, but only to report them.
        drawn = update_atoms(stream.fold(3), state, model, opening, clusters.number)
        used = None if self.collapsed else drawn.atoms
        swept = sweep_restaurant(
            stream.fold(4), family, model.points, clusters, used, alpha, state.capacity
        )
        allocated = swept.labels, drawn.atoms if self.collapsed else swept.atoms
        overflow = swept.refused > 0
        # After an overflow, the clusters that found no room estimate the need.
        needed = jnp.where(overflow, state.capacity + swept.refused, clusters.number)
        return finish(state, opening, drawn, allocated, needed, overflow)
