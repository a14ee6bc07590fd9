"""The step that moves the measure, and then allocates the points, in place of the slices."""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
from jax import lax

from dpslice_jax import streams
from dpslice_jax._core import tiles
from dpslice_jax.samplers import sticks
from dpslice_jax.samplers.kernel import Iteration, Step, Tally
from dpslice_jax.samplers.label_free.births import births_and_deaths
from dpslice_jax.samplers.label_free.measure import LEAST, Measure
from dpslice_jax.samplers.label_free.path import follow_path
from dpslice_jax.streams import Stream

# Births are tried so often for each step of the path. An accelerator makes them one after another.
BIRTHS_PER_STEP, BIRTHS_ON_AN_ACCELERATOR = 4, 16


def label_free(stream: Stream, it: Iteration) -> tuple[Iteration, Tally]:
    """The iteration's weights and atoms must reach down to `LEAST`."""
    for_length, for_path, for_births, for_labels = stream.split(4)
    pace, old = it.pace, it.clusters.labels
    assert pace
    masses = jnp.where((it.weights > LEAST) | (it.clusters.counts > 0), it.weights, 0)
    order, rank = it.backend.largest_first(masses, it.extent)
    measure, free = (
        Measure(*tiles.take((masses, it.atoms), order)),
        tiles.lookup(masses, 0)(old) > LEAST,
    )

    # At random, so that no path comes back to its start each time.
    size, length = streams.uniform(for_length, (2,))
    step = jnp.exp(pace.log_step) * (0.7 + 0.6 * size)
    steps = jnp.ceil(pace.steps(it.rows) * (0.5 + length)).astype(jnp.int32)
    path = follow_path(for_path, it, measure, free, step, steps)
    measure, overflow = path.measure, it.overflow
    if it.process.birth_rate is not None:
        tries = BIRTHS_ON_AN_ACCELERATOR if it.backend.is_eager else BIRTHS_PER_STEP * steps
        measure, full = births_and_deaths(for_births, it, measure, path.log_totals, free, tries)
        overflow |= full

    # Drawn gaps would hold a point in its cluster, so it chooses by what was observed.
    labels = jnp.where(
        free, measure.allocate(for_labels, it, it.model.rows)[0], tiles.lookup(rank, -1)(old)
    )
    pace = pace.after_path(path.chance, path.jump)
    moved = it.replace(labels=labels, next_atoms=measure.atoms, overflow=overflow, pace=pace)
    return moved, Tally(jnp.array(True), path.accepted)


@functools.cache  # so that equal kernels are equal
def in_turn_with(allocation: Step) -> Step:
    """A kernel's last step, which takes the label-free move's place as often as the pace says."""

    def run(stream: Stream, it: Iteration) -> tuple[Iteration, Tally]:
        (for_choice, for_move, for_slices), pace = stream.split(3), it.pace
        assert pace

        def changed(it: Iteration, tally: Tally) -> tuple[dict[str, Any], Tally]:
            return {k: getattr(it, k) for k in ("labels", "next_atoms", "overflow", "pace")}, tally

        def move() -> tuple[dict[str, Any], Tally]:
            return changed(*label_free(for_move, it))

        def slices() -> tuple[dict[str, Any], Tally]:
            never = jnp.array(False)
            return changed(allocation.run(for_slices, it.replace(filled=None)), Tally(never, never))

        # Chains that run side by side would all pay for both.
        chosen = streams.uniform(for_choice) < pace.paths(it.rows)
        changes, tally = move() if it.backend.is_eager else lax.cond(chosen, move, slices)
        it = it.replace(**changes)
        return it.replace(pace=changes["pace"].after_iteration(it.clusters.number)), tally

    return Step("label_free", run, is_move=True)


def _down_to_least(stream: Stream, it: Iteration) -> Iteration:
    it = sticks.draw_slices.run(stream, it)
    return it.replace(lowest_slice=jnp.minimum(it.lowest_slice, LEAST))


# So that the sticks reach every component that the move needs.
draw_slices = dataclasses.replace(sticks.draw_slices, run=_down_to_least)
