"""Visiting the points in turn, for the samplers in which one point's move changes the next's odds.

Most visits leave the point where it is. So a window of points choose at once, as if none
before them had moved, and their choices stand up to the first that does move. Each point
has its own uniforms, so this is the very chain of a one-by-one sweep, in fewer steps.

The default sampler's `collapsed_sweep` keeps its scores from one turn to the next, which pays only
where few points move. On the paper's data, where many do, these samplers took twice as long that
way.
"""

from collections.abc import Callable
from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from dpslice_jax import streams
from dpslice_jax._backend.choice import Choice, log_likelihoods, pick
from dpslice_jax._core import tiles
from dpslice_jax._core.types import Atom, Data, Statistics, float_type
from dpslice_jax.families.maths.base import Conjugate, Count
from dpslice_jax.families.maths.flat import Flat
from dpslice_jax.samplers.iteration import Allocated, Iteration
from dpslice_jax.samplers.kernel import step
from dpslice_jax.samplers.sticks import Sliced
from dpslice_jax.streams import Stream

NEW = -2  # the choice of a new cluster


class Sweep(NamedTuple):
    position: Annotated[Array, "()"]  # the next point to visit
    labels: Annotated[Array, "padded"]
    statistics: Annotated[Statistics, "slots, ..."]  # only counts, when there are atoms
    atoms: Atom  # (slots, ...), or None when they are integrated out
    extent: Annotated[Array, "()"]  # no component lies at or past this slot
    number: Annotated[Array, "()"]  # of occupied clusters
    refused: Annotated[Array, "()"]  # new clusters that found no slot


class Visit(NamedTuple):
    point: Array
    own: Array  # its slot
    target: Array  # the slot that it chose, or NEW
    moving: Array  # bool


class Odds(NamedTuple):
    """The log prior of each choice, for the window of points from `first`."""

    # (a tile's start, first, each cluster's other members) -> (tile, window)
    of_old: Callable[[Array, Array, Array], Array]
    # (first, the number of clusters without the point) -> (window,), with the base's fit
    of_new: Callable[[Array, Array], Array]


@step
def under_slices(stream: Stream, it: Sliced) -> Allocated:
    """Each point picks among the components above its slice, by their predictive densities."""
    width = it.backend.window

    def of_old(start: Array, first: Array, others: Array) -> Array:
        above = tiles.read(it.weights, start)[:, None] >= tiles.read(it.slices, first, width)[None]
        # A point under the floor of a heavy-tailed process sees only its own.
        own = tiles.slots_from(start)[:, None] == tiles.read(it.clusters.labels, first, width)[None]
        return jnp.where(above | own, 0, -jnp.inf)

    odds = Odds(of_old, lambda first, number: jnp.full(width, -jnp.inf, float_type()))
    return it.allocated(_sweep(stream, it, None, odds).labels)


@step
def urn_with_atoms(stream: Stream, it: Iteration) -> Allocated:
    return _urn(stream, it, it.atoms)


@step
def collapsed_urn(stream: Stream, it: Iteration) -> Allocated:
    return _urn(stream, it, None)


def _urn(stream: Stream, it: Iteration, atoms: Atom) -> Allocated:
    """Each point picks a cluster by its size and fit, or a new one by the base's fit."""
    family, process, data = it.conjugate, it.process, it.rows.data
    base_fit = family.log_join(family.empty_statistics(data), data)

    def of_old(start: Array, first: Array, others: Array) -> Array:
        return jnp.log(jnp.where(others > 0, process.join_weight(others.astype(float_type())), 0))

    def of_new(first: Array, number: Array) -> Array:
        opening = jnp.log(process.open_weight(number.astype(float_type())))
        return jnp.where(number > 0, opening, 0) + tiles.read(base_fit, first, len(number))

    swept = _sweep(stream, it, atoms, Odds(of_old, of_new))
    overflow = swept.refused > 0
    return it.allocated(swept.labels, swept.atoms).replace(
        overflow=it.overflow | overflow,
        # The clusters that found no slot estimate the need.
        num_components=jnp.where(overflow, it.capacity + swept.refused, it.components),
    )


def _sweep(stream: Stream, it: Iteration, atoms: Atom, odds: Odds) -> Sweep:
    for_choices, for_atoms = stream.split(2)
    family, rows, width, collapsed = it.conjugate, it.rows, it.backend.window, atoms is None
    old, statistics, number = it.clusters

    def advance(sweep: Sweep) -> Sweep:
        first = jnp.minimum(sweep.position, rows.padded - width)
        ids, own = tiles.slots_from(first, width), tiles.read(old, first, width)
        data = tiles.window(rows.data, first, width)
        home = tiles.take(sweep.statistics, own)
        fit_at_home = _leave_one_out(family, home, data) if collapsed else None

        def choose(start: Array, so_far: Choice) -> Choice:
            statistics = tiles.read(sweep.statistics, start)
            at_home = tiles.slots_from(start)[:, None] == own[None]
            if fit_at_home is None:
                fit = log_likelihoods(family, tiles.read(sweep.atoms, start), data)
            else:
                fit = jax.vmap(family.log_join, (0, None))(statistics, data)
                fit = jnp.where(at_home, fit_at_home[None], fit)
            others = statistics.count[:, None] - at_home.astype(jnp.int32)
            uniform = streams.uniform_at(for_choices, ids, start)
            return pick(uniform, fit + odds.of_old(start, first, others), start, so_far)

        without = sweep.number - (home.count == 1).astype(jnp.int32)
        fresh = jnp.full(width, NEW, jnp.int32), odds.of_new(first, without)
        chosen, _ = tiles.for_tiles(sweep.extent, choose, fresh)
        moves = (chosen != own) & (ids >= sweep.position) & (ids < rows.n)
        if collapsed:  # without an atom, a singleton's new cluster is its old one
            moves &= (chosen != NEW) | (home.count > 1)
        place = jnp.min(jnp.where(moves, tiles.slots_from(0, width), width))
        visit = tiles.at(Visit(ids, own, chosen, moves), jnp.minimum(place, width - 1))
        return _move(for_atoms, it, sweep, visit)

    # Points not yet visited have their old labels. Reading them apart from the new ones lets
    # XLA write those in place. A turn that moves no point writes to one spare label.
    zero, labels = jnp.int32(0), jnp.append(old, jnp.int32(-1))
    statistics = statistics if collapsed else Count(statistics.count)
    start = Sweep(zero, labels, statistics, atoms, it.extent, number, zero)
    end = lax.while_loop(lambda s: tiles.across_chains(rows.n - s.position) > 0, advance, start)
    return end._replace(labels=end.labels[:-1])


def _move(stream: Stream, it: Iteration, sweep: Sweep, visit: Visit) -> Sweep:
    """Move one point if it is `moving`, and go on to the next."""
    position, labels, statistics, atoms, extent, number, refused = sweep
    (point, own, target, moving), family = visit, it.family
    data = tiles.window(it.rows.data, point, 1)
    opens = moving & (target == NEW)

    def open_cluster() -> tuple[Array, Atom]:
        slots = tiles.slots_from(0, len(statistics.count))
        empty = statistics.count == (slots == own).astype(jnp.int32)
        slot = jnp.min(jnp.where(empty, slots, len(slots) - 1))
        if atoms is None:
            return slot, None
        alone = family.statistics(data, jnp.ones(1, bool))
        return slot, family.draw_atom(stream.fold(point), alone)

    # A new cluster is rare and costs an atom, so it waits until some chain needs it.
    wanted = tiles.across_chains(opens.astype(jnp.int32)) > 0
    slot, atom = lax.cond(wanted, open_cluster, lambda: (own, tiles.take(atoms, 0)))
    full = opens & (slot >= it.capacity)
    opens, moving = opens & ~full, moving & ~full
    target = jnp.where(opens, slot, jnp.where(moving, target, own))

    tally = family if atoms is None else Flat()
    one = tally.statistics(data, moving[None])
    source, sink = jnp.maximum(own, 0), jnp.maximum(target, 0)  # the padding never moves
    left = tally.remove(tiles.at(statistics, source), one)
    statistics = tiles.put(statistics, source, left)
    statistics = tiles.put(statistics, sink, tally.combine(tiles.at(statistics, sink), one))
    if atoms is not None:
        atoms = tiles.put(atoms, sink, tiles.choose(opens, atom, tiles.at(atoms, sink)))
    return Sweep(
        position=jnp.maximum(position, point + 1),
        labels=tiles.put(labels, jnp.where(moving, point, it.rows.padded), target),
        statistics=statistics,
        atoms=atoms,
        extent=jnp.maximum(extent, target + 1),
        number=number + opens.astype(jnp.int32) - (moving & (left.count == 0)).astype(jnp.int32),
        refused=refused + full.astype(jnp.int32),
    )


def _leave_one_out(family: Conjugate, homes: Statistics, data: Data) -> Array:
    """How each point fits the other members of its own cluster."""

    def fit(home: Statistics, point: Data) -> Array:
        point = tiles.alone(point)
        others = family.remove(home, family.statistics(point, jnp.ones(1, bool)))
        return family.log_join(others, point)[0]

    return jax.vmap(fit, (0, -1))(homes, data)
