"""Algorithm 2 of Franzolini and Gaffi: the posterior slice sampler."""

import dataclasses

import jax.numpy as jnp

from dpslice_jax.samplers import shards
from dpslice_jax.samplers.allocation import allocate
from dpslice_jax.samplers.iteration import begin, finish, update_atoms
from dpslice_jax.samplers.state import Draw, Info, Model, State
from dpslice_jax.samplers.sticks import draw_slices, draw_weights, extend_sticks
from dpslice_jax.samplers.sweep import sweep_slices
from dpslice_jax.streams import Stream


@dataclasses.dataclass(frozen=True)
class SliceKernel:
    """One iteration. If `collapsed`, the points move in turn, with the atoms integrated out."""

    split_merge: bool
    collapsed: bool = False

    def __call__(self, stream: Stream, state: State, model: Model) -> tuple[State, Info, Draw]:
        points, capacity, rng = model.points, state.capacity, stream.split(8)
        opening = begin(stream, state, model, self.split_merge, collapsed=self.collapsed)
        clusters, _, family, alpha, _ = opening

        weights, log_rest = draw_weights(rng[3], clusters.counts, clusters.number, alpha)
        slices = draw_slices(shards.own(points, rng[4]), weights, clusters.labels, points)
        lowest = shards.least(points, slices.lowest)
        weights, number, overflow = extend_sticks(
            rng[5], weights, log_rest, clusters.number, lowest, alpha, capacity
        )
        extent = jnp.minimum(number, capacity)
        # Atoms are independent of weights and slices, so old and new ones are drawn together.
        drawn = update_atoms(rng[6], state, model, opening, extent)
        if self.collapsed:
            labels = sweep_slices(rng[7], family, points, clusters, slices, weights, extent)
            allocated = labels, drawn.atoms
        else:
            allocated = allocate(
                shards.own(points, rng[7]), family, points, slices, weights, drawn.atoms, extent
            )
        return finish(state, opening, drawn, allocated, number, overflow)
