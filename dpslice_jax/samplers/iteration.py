"""How every sampler's iteration begins and ends."""

from typing import NamedTuple

import chex
import jax.numpy as jnp
from jax import Array

from dpslice_jax._core import tiles
from dpslice_jax.families.base import Atom, ConjugateFamily, GradientFamily, Likelihood
from dpslice_jax.samplers.atoms import Drawn, draw_atoms
from dpslice_jax.samplers.clusters import Clusters, relabel
from dpslice_jax.samplers.gradient_moves import move_atoms
from dpslice_jax.samplers.hyperparameters import update_alpha, update_base, update_finite_alpha
from dpslice_jax.samplers.split_merge import split_or_merge
from dpslice_jax.samplers.state import Draw, Info, Model, State
from dpslice_jax.streams import Stream


class Opening(NamedTuple):
    clusters: Clusters
    atoms: Atom  # the last iteration's; stale after a split or a merge
    family: Likelihood  # with its learned parameters filled in
    alpha: Array
    learned: dict[str, Array]


def begin(
    stream: Stream,
    state: State,
    model: Model,
    split_merge: bool,
    *,
    collapsed: bool = False,
    truncation: int | None = None,
) -> Opening:
    """Relabel, update the base measure, perhaps split or merge, and update alpha.

    It uses substreams 0, 1, 2 and 8. Weights and atoms must be drawn afresh after it.
    """
    chex.assert_rank(state.labels, 1)
    points, rng = model.points, stream.split(9)
    clusters, atoms = relabel(state, points, model.family)
    if collapsed and state.hyperparameters:
        # The points moved without atoms, and the base measure's update needs current ones.
        family = model.family.replace(**state.hyperparameters)
        drawn = draw_atoms(rng[8], family, clusters.statistics, atoms, clusters.number)
        atoms = drawn.atoms
    learned = update_base(rng[0], model.family, state, atoms, clusters.number)
    family = model.family.replace(**learned)
    if split_merge:
        assert isinstance(family, ConjugateFamily)
        clusters = split_or_merge(
            rng[1], family, points, clusters, state.alpha, state.capacity, truncation
        )
    if truncation is None:
        alpha = update_alpha(rng[2], model.alpha, state.alpha, clusters.number, points.total)
    else:
        alpha = update_finite_alpha(
            rng[2], model.alpha, state.alpha, clusters, points.total, truncation
        )
    return Opening(clusters, atoms, family, alpha, learned)


def update_atoms(
    stream: Stream, state: State, model: Model, opening: Opening, extent: Array
) -> Drawn:
    """Update the atoms below `extent`, in the way that the family allows."""
    clusters, atoms, family, _, _ = opening
    if isinstance(family, GradientFamily):
        return move_atoms(stream, family, model.points, clusters, atoms, extent, state)
    return draw_atoms(stream, family, clusters.statistics, atoms, extent)


def finish(
    state: State,
    opening: Opening,
    drawn: Drawn,
    allocated: tuple[Array, Atom],
    num_components: Array,
    overflow: Array,
) -> tuple[State, Info, Draw]:
    """The new state, or after an overflow the old one.

    `allocated` holds the new labels with their atoms.
    """
    clusters, n = opening.clusters, len(state.labels)
    (atoms, log_likelihood, tuning), (labels, next_atoms) = drawn, allocated
    overflow |= clusters.overflow
    moved = State(
        labels[:n],
        opening.alpha,
        opening.learned,
        next_atoms,
        jnp.array(True),
        tuning,
        state.capacity,
    )
    return (
        tiles.choose(overflow, state, moved),
        Info(overflow, clusters.number, num_components, log_likelihood),
        Draw(clusters.labels[:n], clusters.counts, atoms),
    )
