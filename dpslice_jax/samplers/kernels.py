"""The samplers, each a list of steps.

Moves and the process's update integrate the weights out, and moves the atoms too. So they come
before the steps that draw those afresh.
"""

import jax.numpy as jnp
from jax import Array

from dpslice_jax.families.maths.base import Likelihood, is_pairwise, needs_gradients
from dpslice_jax.processes.base import HeavyTailed, Process
from dpslice_jax.samplers import (
    allocation,
    atoms,
    floor,
    gaps,
    hyperparameters,
    network,
    sites,
    sticks,
    sweep,
)
from dpslice_jax.samplers.clusters import relabel
from dpslice_jax.samplers.kernel import Iteration, Kernel, Step, repeated
from dpslice_jax.samplers.label_free import move as label_free
from dpslice_jax.samplers.moves.birth_death import birth_death
from dpslice_jax.samplers.moves.collapsed_sweep import collapsed_sweep
from dpslice_jax.samplers.moves.gradient import gradient_move
from dpslice_jax.samplers.moves.split_blocks import split_blocks
from dpslice_jax.samplers.moves.split_merge import split_merge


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
    if it.pace is None or it.backend.is_eager:
        return share
    return share * (1 - 0.9 * it.pace.worth(it.rows))


# What the slice sampler adds for a conjugate family, unless `split_merge=False`. Each keeps the
# posterior of the partition.
MOVES = (repeated(split_merge, _tries), repeated(collapsed_sweep, _sweeps))
# A fit costs several iterations.
_BIRTHS = repeated(birth_death, lambda it: 0.3)
_SLICES = (sticks.draw_weights, sticks.draw_slices, sticks.extend_sticks)


def moves_for(family: Likelihood) -> tuple[Step, ...]:
    if is_pairwise(family):
        return (split_blocks,)
    return (_BIRTHS,) if needs_gradients(family) else MOVES


def slice_kernel(family: Likelihood, moves: tuple[Step, ...] = ()) -> Kernel:
    """Algorithm 2 of Franzolini and Gaffi."""
    if is_pairwise(family):
        return Kernel((*_head(family, moves), *_SLICES, network.sweep_nodes))
    # Atoms are independent of weights and slices, so old and new ones are drawn together.
    return Kernel((*_head(family, moves), *_SLICES, _atoms(family), allocation.under_slices))


def collapsed_slice(family: Likelihood, moves: tuple[Step, ...] = ()) -> Kernel:
    """The points move in turn under their slices. Atoms are drawn only to be reported."""
    if is_pairwise(family):
        return slice_kernel(family, moves)
    head = _head(family, moves, collapsed=True)
    return Kernel((*head, *_SLICES, atoms.draw_atoms, sweep.under_slices))


def blocked_gibbs(family: Likelihood, moves: tuple[Step, ...] = ()) -> Kernel:
    """For a finite process, with as many components as the state's capacity."""
    weights = sticks.draw_finite_weights
    return Kernel((*_head(family, moves), weights, _atoms(family), allocation.by_weight))


def crp(family: Likelihood, moves: tuple[Step, ...] = ()) -> Kernel:
    """Algorithm 2 of Neal (2000)."""
    return Kernel((*_head(family, moves), atoms.draw_atoms, sweep.urn_with_atoms))


def collapsed_crp(family: Likelihood, moves: tuple[Step, ...] = ()) -> Kernel:
    """Algorithm 3 of Neal (2000)."""
    return Kernel((*_head(family, moves, collapsed=True), atoms.draw_atoms, sweep.collapsed_urn))


def with_gaps(kernel: Kernel) -> Kernel:
    """For data whose gaps the chain must draw."""
    *first, last = gaps.fill_gaps, *kernel.steps
    if last in (allocation.under_slices, allocation.by_weight):
        return Kernel((*first, gaps.score_observed, gaps.forget_gaps, last))
    settle = [] if last is sweep.urn_with_atoms else [gaps.settle_atoms]
    return Kernel((*first, gaps.score_observed, last, *settle))


def for_process(kernel: Kernel, process: Process) -> Kernel:
    """With other steps in the place of those that the process cannot use."""
    others: dict[Step, tuple[Step, ...]] = {}
    if isinstance(process, HeavyTailed):
        others = {
            sticks.extend_sticks: (floor.fill_to_floor,),
            allocation.under_slices: (floor.above_floor,),
        }
    elif process.has_sites:
        others = {
            relabel: (relabel, sites.start_shares),
            hyperparameters.update_process: (sites.draw_tables,),
            sticks.draw_slices: (sites.set_floor,),
            allocation.under_slices: (sites.by_site,),
        }
    return Kernel(tuple(new for step in kernel.steps for new in others.get(step, (step,))))


def with_paths(kernel: Kernel) -> Kernel:
    """The slice sampler, in which the label-free move takes turns with the last step."""
    *first, last = (step for step in kernel.steps if step is not gaps.forget_gaps)
    first = [label_free.draw_slices if step is sticks.draw_slices else step for step in first]
    return Kernel((*first, label_free.in_turn_with(last)))


def _head(family: Likelihood, moves: tuple[Step, ...], collapsed: bool = False) -> list[Step]:
    # Where the points moved without atoms, the base measure's update needs current ones.
    refresh = [atoms.refresh_atoms] if collapsed else []
    base = [*refresh, hyperparameters.update_base] if family.hyperpriors() else []
    return [relabel, *base, *moves, hyperparameters.update_process]


def _atoms(family: Likelihood) -> Step:
    return gradient_move if needs_gradients(family) else atoms.draw_atoms
