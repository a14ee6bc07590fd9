"""The samplers, each a list of steps.

Moves and the process's update integrate the weights out, and moves the atoms too. So they come
before the steps that draw those afresh.
"""

from dpslice_jax.families.maths.base import Likelihood, is_pairwise, needs_gradients
from dpslice_jax.samplers import allocation, atoms, hyperparameters, network, sticks, sweep
from dpslice_jax.samplers.clusters import relabel
from dpslice_jax.samplers.kernel import Kernel, Step
from dpslice_jax.samplers.moves.gradient import gradient_move
from dpslice_jax.samplers.moves.split_merge import split_merge

# What `split_merge=True` adds. Each keeps the posterior of the partition.
MOVES = (split_merge,)
_SLICES = (sticks.draw_weights, sticks.draw_slices, sticks.extend_sticks)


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


def _head(family: Likelihood, moves: tuple[Step, ...], collapsed: bool = False) -> list[Step]:
    # Where the points moved without atoms, the base measure's update needs current ones.
    refresh = [atoms.refresh_atoms] if collapsed else []
    base = [*refresh, hyperparameters.update_base] if family.hyperpriors() else []
    return [relabel, *base, *moves, hyperparameters.update_process]


def _atoms(family: Likelihood) -> Step:
    return gradient_move if needs_gradients(family) else atoms.draw_atoms
