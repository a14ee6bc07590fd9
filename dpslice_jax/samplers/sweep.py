"""Visiting the points in turn, for the samplers in which one point's move changes the next's odds.

Most visits leave the point where it is. So a window of points choose at once, as if none
before them had moved, and their choices stand up to the first that does move. Each point
has its own uniforms, so this is the very chain of a one-by-one sweep, in fewer steps.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from dpslice_jax import streams
from dpslice_jax._backend import one_function as native
from dpslice_jax._core import tiles
from dpslice_jax.data.rows import Points, window
from dpslice_jax.families.base import Atom, ConjugateFamily, Count, Data, Likelihood, Statistics
from dpslice_jax.families.maths.flat import Flat
from dpslice_jax.samplers.allocation import Choice, log_likelihoods, pick
from dpslice_jax.samplers.clusters import Clusters
from dpslice_jax.samplers.sticks import Slices

NEW = -2  # the choice of a new cluster


class Seating(NamedTuple):
    position: Array  # () the next point to visit
    labels: Array  # (padded,)
    statistics: Statistics  # (slots, ...) only counts, when there are atoms
    atoms: Atom  # (slots, ...), or None when they are integrated out
    extent: Array  # () no component lies at or past this slot
    refused: Array  # () new clusters that found no room


class Move(NamedTuple):
    point: Array
    own: Array  # its slot
    target: Array  # the slot that it chose, or NEW
    moving: Array  # bool


def _width() -> int:
    """The points in a window. Steps are cheap in one compiled function, so it needs fewer."""
    return 4 if native.active() else 16


@native.whole
def sweep_slices(
    stream: streams.Stream,
    family: Likelihood,
    points: Points,
    clusters: Clusters,
    slices: Slices,
    weights: Array,
    extent: Array,
) -> Array:
    """Each point picks among the components above its slice, by their predictive densities."""

    def log_prior(start: Array, first: Array, others: Array) -> Array:
        above = (
            tiles.read(weights, start)[:, None] >= tiles.read(slices.values, first, _width())[None]
        )
        return jnp.where(above, 0, -jnp.inf)

    zero = jnp.int32(0)
    seating = Seating(zero, clusters.labels, clusters.statistics, None, extent, zero)
    never = jnp.full(points.padded, -jnp.inf, weights.dtype)
    return _sweep(stream, family, points, seating, log_prior, never, len(weights)).labels


@native.whole
def sweep_restaurant(
    stream: streams.Stream,
    family: Likelihood,
    points: Points,
    clusters: Clusters,
    atoms: Atom,
    alpha: Array,
    capacity: int,
) -> Seating:
    """Each point picks a cluster by its size and fit, or a new one by alpha and the base's fit."""
    assert isinstance(family, ConjugateFamily)
    statistics = clusters.statistics if atoms is None else Count(clusters.counts)
    seating = Seating(
        jnp.int32(0), clusters.labels, statistics, atoms, clusters.number, jnp.int32(0)
    )
    log_new = jnp.log(alpha) + family.log_join(family.empty_statistics(points.data), points.data)

    def log_prior(start: Array, first: Array, others: Array) -> Array:
        return jnp.log(others.astype(alpha.dtype))

    return _sweep(stream, family, points, seating, log_prior, log_new, capacity)


def _sweep(
    stream: streams.Stream,
    family: Any,
    points: Points,
    seating: Seating,
    log_prior: Callable[[Array, Array, Array], Array],
    log_new: Array,
    capacity: int,
) -> Seating:
    """`log_prior(tile's start, window's start, each cluster's other members)` is (tile, window)."""
    for_choices, for_atoms = stream.split(2)
    collapsed, width = seating.atoms is None, _width()
    # Points not yet visited have their old labels. Reading them apart from the new ones lets
    # XLA write those in place. A step that moves no point writes to one spare label.
    old = seating.labels
    seating = seating._replace(labels=jnp.append(old, jnp.int32(-1)))

    def advance(seating: Seating) -> Seating:
        first = jnp.minimum(seating.position, points.padded - width)
        ids, own = tiles.slots_from(first, width), tiles.read(old, first, width)
        data = window(points.data, first, width)
        home = tiles.take(seating.statistics, own)
        fit_at_home = _leave_one_out(family, home, data) if collapsed else None

        def choose(start: Array, so_far: Choice) -> Choice:
            statistics = tiles.read(seating.statistics, start)
            at_home = tiles.slots_from(start)[:, None] == own[None]
            if fit_at_home is None:
                fit = log_likelihoods(family, tiles.read(seating.atoms, start), data)
            else:
                fit = jax.vmap(family.log_join, (0, None))(statistics, data)
                fit = jnp.where(at_home, fit_at_home[None], fit)
            others = statistics.count[:, None] - at_home.astype(jnp.int32)
            uniform = streams.uniform_at(for_choices.fold(start), ids)
            return pick(uniform, fit + log_prior(start, first, others), start, so_far)

        fresh = jnp.full(width, NEW, jnp.int32), tiles.read(log_new, first, width)
        chosen, _ = tiles.for_tiles(seating.extent, choose, fresh)
        moves = (chosen != own) & (ids >= seating.position) & (ids < points.n)
        if collapsed:  # without an atom, a singleton's new cluster is its old one
            moves &= (chosen != NEW) | (home.count > 1)
        place = jnp.min(jnp.where(moves, tiles.slots_from(0, width), width))
        last = jnp.minimum(place, width - 1)
        move = tiles.at(Move(ids, own, chosen, moves), last)
        return _move(for_atoms, family, points, seating, move, capacity)

    seating = lax.while_loop(
        lambda s: tiles.across_chains(points.n - s.position) > 0, advance, seating
    )
    return seating._replace(labels=seating.labels[:-1])


def _move(
    stream: streams.Stream,
    family: Any,
    points: Points,
    seating: Seating,
    move: Move,
    capacity: int,
) -> Seating:
    """Move one point if it is `moving`, and go on to the next."""
    _, labels, statistics, atoms, extent, refused = seating
    point, own, target, moving = move
    data = window(points.data, point, 1)
    opening = moving & (target == NEW)

    def open_cluster() -> tuple[Array, Atom]:
        slots = tiles.slots_from(0, len(statistics.count))
        empty = statistics.count == (slots == own).astype(jnp.int32)
        slot = jnp.min(jnp.where(empty, slots, len(slots) - 1))
        if atoms is None:
            return slot, None
        return slot, family.draw_atom(
            stream.fold(point), family.statistics(data, jnp.ones(1, bool))
        )

    # Opening is rare and costs an atom, so it waits until some chain needs it.
    wanted = tiles.across_chains(opening.astype(jnp.int32)) > 0
    slot, atom = lax.cond(wanted, open_cluster, lambda: (own, tiles.take(atoms, 0)))
    no_room = opening & (slot >= capacity)
    opening, moving = opening & ~no_room, moving & ~no_room
    target = jnp.where(opening, slot, jnp.where(moving, target, own))

    tally = family if atoms is None else Flat()
    one = tally.statistics(data, moving[None])
    source, sink = jnp.maximum(own, 0), jnp.maximum(target, 0)  # the padding never moves
    statistics = tiles.put(statistics, source, tally.remove(tiles.at(statistics, source), one))
    statistics = tiles.put(statistics, sink, tally.combine(tiles.at(statistics, sink), one))
    if atoms is not None:
        atoms = tiles.put(atoms, sink, tiles.choose(opening, atom, tiles.at(atoms, sink)))
    labels = tiles.put(labels, jnp.where(moving, point, points.padded), target)
    extent, refused = jnp.maximum(extent, target + 1), refused + no_room.astype(jnp.int32)
    return Seating(
        jnp.maximum(seating.position, point + 1), labels, statistics, atoms, extent, refused
    )


def _leave_one_out(family: ConjugateFamily, homes: Statistics, data: Data) -> Array:
    """How each point fits the other members of its own cluster."""

    def fit(home: Statistics, point: Data) -> Array:
        point = jax.tree.map(lambda a: a[..., None], point)
        others = family.remove(home, family.statistics(point, jnp.ones(1, bool)))
        return family.log_join(others, point)[0]

    return jax.vmap(fit, (0, -1))(homes, data)
