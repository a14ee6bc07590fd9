"""Algorithm 2 of Franzolini and Gaffi: the posterior slice sampler."""

import dataclasses

import chex
import jax.numpy as jnp

from dpslice_jax.families.base import ConjugateFamily
from dpslice_jax.samplers import tiles
from dpslice_jax.samplers.allocation import allocate
from dpslice_jax.samplers.atoms import draw_atoms
from dpslice_jax.samplers.clusters import relabel
from dpslice_jax.samplers.hyperparameters import update_alpha, update_base
from dpslice_jax.samplers.split_merge import split_or_merge
from dpslice_jax.samplers.state import Draw, Info, Model, State
from dpslice_jax.samplers.sticks import draw_slices, draw_weights, extend_sticks
from dpslice_jax.streams import Stream


@dataclasses.dataclass(frozen=True)
class SliceKernel:
    """One iteration. If the components outrun the capacity, the state is returned unchanged."""

    split_merge: bool

    def __call__(self, stream: Stream, state: State, model: Model) -> tuple[State, Info, Draw]:
        points, capacity, rng = model.points, state.capacity, stream.split(8)
        chex.assert_rank(state.labels, 1)

        clusters, atoms = relabel(state, points, model.family)
        learned = update_base(rng[0], model.family, state, atoms, clusters.number)
        family = model.family.replace(**learned)
        if self.split_merge:
            assert isinstance(family, ConjugateFamily)
            clusters = split_or_merge(rng[1], family, points, clusters, state.alpha, capacity)
        labels, statistics, number, overflow = clusters
        alpha = update_alpha(rng[2], model.alpha, state.alpha, number, points.n)

        weights, log_rest = draw_weights(rng[3], clusters.counts, number, alpha)
        slices = draw_slices(rng[4], weights, labels, points)
        sticks = extend_sticks(rng[5], weights, log_rest, number, slices.lowest, alpha, capacity)
        extent = jnp.minimum(sticks.number, capacity)
        # Atoms are independent of weights and slices, so old and new ones are drawn together.
        atoms, log_likelihood = draw_atoms(rng[6], family, statistics, atoms, extent)
        chosen, ordered = allocate(rng[7], family, points, slices, sticks.weights, atoms, extent)

        overflow |= sticks.overflow
        moved = State(
            chosen[: len(state.labels)], alpha, learned, ordered, jnp.array(True), capacity
        )
        return (
            tiles.choose(overflow, state, moved),
            Info(overflow, number, sticks.number, log_likelihood),
            Draw(labels[: len(state.labels)], clusters.counts, atoms),
        )
