"""Algorithm 2 of Franzolini and Gaffi: the posterior slice sampler."""

import chex
import jax.numpy as jnp

from dpslice_jax.samplers import tiles
from dpslice_jax.samplers.allocation import allocate
from dpslice_jax.samplers.atoms import draw_atoms
from dpslice_jax.samplers.clusters import relabel
from dpslice_jax.samplers.hyperparameters import update_alpha, update_base
from dpslice_jax.samplers.state import Draw, Info, Model, State
from dpslice_jax.samplers.sticks import draw_slices, draw_weights, extend_sticks
from dpslice_jax.streams import Stream


def step(stream: Stream, state: State, model: Model) -> tuple[State, Info, Draw]:
    """One iteration. If the components outrun the capacity, the state is returned unchanged."""
    points, capacity = model.points, state.capacity
    chex.assert_shape(state.labels, (points.n,))
    for_base, for_alpha, for_weights, for_slices, for_sticks, for_atoms, for_labels = stream.split(
        7
    )

    clusters, atoms = relabel(state, points, model.family)
    learned = update_base(for_base, model.family, state, atoms, clusters.number)
    family = model.family.replace(**learned)
    alpha = update_alpha(for_alpha, model.alpha, state.alpha, clusters.number, points.n)

    weights, log_rest = draw_weights(for_weights, clusters.counts, clusters.number, alpha)
    slices = draw_slices(for_slices, weights, clusters.labels, points)
    sticks = extend_sticks(
        for_sticks, weights, log_rest, clusters.number, slices.lowest, alpha, capacity
    )
    extent = jnp.minimum(sticks.number, capacity)
    # Atoms are independent of weights and slices, so old and new ones are drawn together.
    atoms, log_likelihood = draw_atoms(for_atoms, family, clusters.statistics, atoms, extent)
    labels, reordered = allocate(for_labels, family, points, slices, sticks.weights, atoms, extent)

    overflow = clusters.overflow | sticks.overflow
    moved = State(labels, alpha, learned, reordered, jnp.array(True), capacity)
    return (
        tiles.choose(overflow, state, moved),
        Info(overflow, clusters.number, sticks.number, log_likelihood),
        Draw(clusters.labels[: points.n], clusters.counts, atoms),
    )
