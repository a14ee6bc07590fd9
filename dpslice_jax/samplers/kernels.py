"""The samplers, each a list of steps.

Moves and the process's update integrate the weights out, and moves the atoms too. So they come
before the steps that draw those afresh.
"""

import jax.numpy as jnp
from jax import Array

from dpslice_jax.families.maths.base import Likelihood, is_pairwise, needs_gradients
from dpslice_jax.families.maths.latent import num_places
from dpslice_jax.samplers import (
    allocation,
    atoms,
    degrees,
    hyperparameters,
    latent,
    network,
    sticks,
    sweep,
)
from dpslice_jax.samplers.clusters import relabel
from dpslice_jax.samplers.iteration import Iteration
from dpslice_jax.samplers.kernel import Kernel, Step, repeated
from dpslice_jax.samplers.label_free import move as label_free
from dpslice_jax.samplers.moves.birth_death import birth_death
from dpslice_jax.samplers.moves.collapsed_sweep import collapsed_sweep
from dpslice_jax.samplers.moves.gradient import gradient_move
from dpslice_jax.samplers.moves.split_blocks import split_blocks
from dpslice_jax.samplers.moves.split_merge import split_merge
from dpslice_jax.samplers.process import ProcessSteps
from dpslice_jax.samplers.state import Model

Steps = tuple[Step, ...]
# Unless the process brings its own.
USUAL = ProcessSteps(
    first=(),
    update=hyperparameters.update_process,
    slices=sticks.draw_slices,
    sticks=sticks.extend_sticks,
    allocate=allocation.under_slices,
)


def _tries(it: Iteration) -> float | Array:
    """On little data a second try costs less than it gains. A wide table has few clusters that
    are in doubt, and there a try costs several iterations."""
    rows = it.rows
    if rows.axis:
        return 1
    least = 2 if rows.padded * rows.width <= 2**13 else 1 if rows.width <= 256 else 0.5
    if it.pace is None or it.backend.is_eager:
        return least
    return jnp.maximum(it.pace.tries(rows), least)


def _sweeps(it: Iteration) -> float | Array:
    """A sweep visits few of many points, but then counts them all afresh. The label-free move's
    births do much of its work."""
    share = min(1, max(0.1, 2**14 / it.rows.padded))
    if it.pace is None:
        return share
    if it.backend.is_eager:  # where births come in every iteration, and each point moved is dear
        return share if it.process.birth_rate is None else share / 10
    return share * (1 - 0.9 * it.pace.worth(it.rows))


# What the slice sampler adds for a conjugate family, unless `split_merge=False`. Each keeps the
# posterior of the partition.
MOVES = (repeated(split_merge, _tries), repeated(collapsed_sweep, _sweeps))
# A fit costs several iterations.
_BIRTHS = repeated(birth_death, lambda it: 0.3)


def moves_for(family: Likelihood) -> Steps:
    if is_pairwise(family):
        return (split_blocks,)
    return (_BIRTHS,) if needs_gradients(family) else MOVES


def slice_kernel(model: Model, moves: Steps = ()) -> Kernel:
    """Algorithm 2 of Franzolini and Gaffi.

    Atoms are independent of weights and slices, so old and new ones are drawn together.
    """
    own = model.process.steps(USUAL)
    return Kernel.of(
        *given_partition(model, moves),
        sticks.draw_weights,
        own.slices,
        own.sticks,
        *_draw_atoms(model),
        own.allocate,
    )


def label_free_kernel(model: Model, moves: Steps = ()) -> Kernel:
    """The same with the label-free move, which needs no slices to allocate the points."""
    return Kernel.of(
        *given_partition(model, moves),
        sticks.draw_weights,
        label_free.set_floor,
        model.process.steps(USUAL).sticks,
        *_draw_atoms(model),
        label_free.label_free,
    )


def network_kernel(model: Model, moves: Steps = ()) -> Kernel:
    """The same for a network, whose nodes move in turn."""
    own = model.process.steps(USUAL)
    return Kernel.of(
        *given_partition(model, moves),
        sticks.draw_weights,
        own.slices,
        own.sticks,
        network.sweep_nodes,
    )


def collapsed_slice(model: Model, moves: Steps = ()) -> Kernel:
    """The points move in turn under their slices. Atoms are drawn only to be reported."""
    own = model.process.steps(USUAL)
    return Kernel.of(
        *given_partition(model, moves, collapsed=True),
        sticks.draw_weights,
        own.slices,
        own.sticks,
        *_draw_atoms(model),
        sweep.under_slices,
        *_if_latent(model, latent.settle_atoms),
        *_if_held(model, latent.hold_at_the_end),
    )


def blocked_gibbs(model: Model, moves: Steps = ()) -> Kernel:
    """For a finite process, with as many components as the state's capacity."""
    return Kernel.of(
        *given_partition(model, moves),
        sticks.draw_finite_weights,
        *_draw_atoms(model),
        allocation.by_weight,
    )


def crp(model: Model, moves: Steps = ()) -> Kernel:
    """Algorithm 2 of Neal (2000)."""
    return Kernel.of(
        *given_partition(model, moves),
        *_draw_atoms(model),
        sweep.urn_with_atoms,
        *_if_held(model, latent.hold_at_the_end),
    )


def collapsed_crp(model: Model, moves: Steps = ()) -> Kernel:
    """Algorithm 3 of Neal (2000)."""
    return Kernel.of(
        *given_partition(model, moves, collapsed=True),
        *_draw_atoms(model),
        sweep.collapsed_urn,
        *_if_latent(model, latent.settle_atoms),
        *_if_held(model, latent.hold_at_the_end),
    )


def given_partition(model: Model, moves: Steps, collapsed: bool = False) -> Steps:
    """What every sampler does first, with the weights integrated out."""
    own = model.process.steps(USUAL)
    # Where the points moved without atoms, the base measure's update needs current ones.
    base = (
        *[atoms.refresh_atoms] * collapsed,
        *[degrees.update_df] * bool(degrees.learned(model.family, "df")),
        hyperparameters.update_base,
    )
    return (
        *[degrees.update_tail_df] * bool(degrees.learned(model.family, "tail_df")),
        *_if_latent(model, latent.draw_latent),
        relabel,
        *own.first,
        *(base if model.family.hyperpriors() else ()),
        *moves,
        own.update,
    )


def _draw_atoms(model: Model) -> Steps:
    draw = gradient_move if needs_gradients(model.family) else atoms.draw_atoms
    return draw, *_if_held(model, latent.hold_places), *_if_latent(model, latent.score_observed)


def _if_latent(model: Model, step: Step) -> Steps:
    """For data with latent values, which the chain must draw."""
    return (step,) if model.family.has_latent_missing(model.rows.data) else ()


def _if_held(model: Model, step: Step) -> Steps:
    return (step,) if num_places(model.rows.data) else ()
