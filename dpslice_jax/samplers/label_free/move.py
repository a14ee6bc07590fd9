"""The step that moves the measure, and then allocates the points, in place of the slices."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from dpslice_jax import streams
from dpslice_jax._backend.gathers import lookup
from dpslice_jax._core.types import float_type
from dpslice_jax.families.maths import latent
from dpslice_jax.samplers.iteration import Allocated, Iteration
from dpslice_jax.samplers.kernel import Tally, move, step
from dpslice_jax.samplers.label_free.births import births_and_deaths
from dpslice_jax.samplers.label_free.measure import LEAST, Measure
from dpslice_jax.samplers.label_free.path import follow_path
from dpslice_jax.samplers.sticks import Floored, Weighted
from dpslice_jax.streams import Stream

# Births are tried so often for each step of the path. An accelerator makes them one after another.
BIRTHS_PER_STEP, BIRTHS_ON_AN_ACCELERATOR = 3, 16


@step
def set_floor(stream: Stream, it: Weighted) -> Floored:
    """In place of the slices, so that the sticks reach every component that the move needs."""
    return it.into(Floored, lowest_slice=jnp.full((), LEAST, float_type()))


@move
def label_free(stream: Stream, it: Floored) -> tuple[Allocated, Tally]:
    """As often as the pace says, the measure moves. Then the points choose among its components."""
    for_choice, for_measure, for_labels = stream.split(3)
    pace, old = it.pace, it.clusters.labels
    assert pace
    masses = jnp.where((it.weights > LEAST) | (it.clusters.counts > 0), it.weights, 0)
    ordered, atoms, stays = it.heaviest_first(masses)
    measure = Measure(ordered, atoms)
    free, never = lookup(masses, 0)(old) > LEAST, jnp.array(False)

    moved = functools.partial(_moved, for_measure, it, measure, free)
    if it.backend.is_eager:  # chains that run side by side would all pay for a path
        tried, found = ~never, moved()
    else:
        tried = streams.uniform(for_choice) < pace.paths(it.rows)
        still = _Moved(measure, never, jnp.zeros((), float_type()), never)
        found = lax.cond(tried, moved, lambda: still)

    # Drawn latent values would hold a point in its cluster, so it chooses by what was observed.
    chosen, _ = found.measure.allocate(for_labels, it, it.model.rows)
    labels = jnp.where(free, chosen, stays)
    changed = jnp.sum(labels != stays, dtype=float_type()) / jnp.asarray(it.rows.n, float_type())
    pace = pace.after(it.clusters.number, changed, tried, found.chance)
    after = it.replace(pace=pace, overflow=it.overflow | found.overflow)
    return after.allocated(labels, found.measure.atoms), Tally(tried, found.accepted)


class _Moved(NamedTuple):
    measure: Measure
    accepted: Array  # whether the path was
    chance: Array  # of that
    overflow: Array


def _moved(stream: Stream, it: Iteration, measure: Measure, free: Array) -> _Moved:
    """After a path, and some births and deaths."""
    (for_length, for_path, for_births), pace = stream.split(3), it.pace
    assert pace
    # At random, so that no path comes back to its start each time.
    size, share = streams.uniform(for_length, (2,))
    step_size = jnp.exp(pace.log_step) * (0.7 + 0.6 * size)
    # Chains that run side by side would all wait for the longest path.
    length = 1 if it.backend.is_eager else 0.5 + share
    steps = jnp.ceil(pace.steps(it.rows) * length).astype(jnp.int32)
    # Drawn weights would hold the shapes of overlapping t clusters, as labels do.
    seeds = latent.reweighted(it.rows.data, 1)
    it = it.replace(rows=it.rows.replace(data=latent.reweighted(it.rows.data, None)))
    path = follow_path(for_path, it, measure, free, step_size, steps)
    measure, overflow = path.measure, jnp.array(False)
    if it.process.birth_rate is not None:
        tries = BIRTHS_ON_AN_ACCELERATOR if it.backend.is_eager else BIRTHS_PER_STEP * steps
        measure, overflow = births_and_deaths(
            for_births, it, seeds, measure, path.log_totals, free, tries
        )
    return _Moved(measure, path.accepted, path.chance, overflow)
