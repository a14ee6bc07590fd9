"""The proposal of the split-merge move: dividing a cluster's points between two anchors.

The members are visited in a random order, in stages that double in size. Each picks a side
by the side's size and its predictive density, given the earlier stages. Scoring a split in
this way learns that split as it goes, whether it is sharp or diffuse. That is what lets
merges succeed, where a proposal built beforehand seldom explains the split it meets.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from dpslice_jax import streams
from dpslice_jax._backend import Backend
from dpslice_jax._core import tiles
from dpslice_jax._core.types import Data, Statistics
from dpslice_jax.families.maths.base import Conjugate
from dpslice_jax.samplers import shards
from dpslice_jax.samplers.kernel import Iteration

# Shards pool their sides' statistics up to this many times, each after twice as many points as the
# last. The limit keeps their traffic from growing with the points.
EXCHANGES = 8


class Division(NamedTuple):
    second: Array  # (padded,) bool; the members on the second anchor's side
    statistics: Statistics  # (2, ...) of the two sides
    log_probability: Array  # () of proposing it


class _Progress(NamedTuple):
    place: Array  # () in the order of the members
    division: Division
    unshared: Statistics  # of the points that other shards have not been told of, or None


def divide(
    stream: streams.Stream, it: Iteration, pair: Array, anchors: Array, counted: Array
) -> Division:
    """Divide the points of a pair of clusters, or of one given twice, between two anchors.

    `counted` is the running count of those points, or all zeros to skip the work.

    Anchors of one cluster get a new division. Anchors of two get their current one, scored.
    The order and the stages depend only on the union, so both get the same probabilities.
    """
    rows, labels, backend = it.rows, it.clusters.labels, it.backend
    for_order, for_sides = shards.own(rows, stream).split(2)
    everyone = tiles.slots_from(0, len(labels))
    member = (labels == pair[0]) | (labels == pair[1])
    members = backend.scatter(everyone, counted - 1, everyone, member & (counted > 0))
    size, lanes = counted[-1], backend.stage_size(rows)
    depth = (size + (lanes - 1)) // lanes
    end = lanes * depth
    # The order deals from `lanes` runs of adjacent members, each cut at a random place. So
    # every stage spans the data even if that is sorted, and no sort is needed.
    words = streams.words(for_order, (lanes + 2,))
    cuts = (words[:lanes] % jnp.maximum(depth, 1).astype(jnp.uint32)).astype(jnp.int32)
    stride, shift = (words[lanes:] % lanes).astype(jnp.int32)
    spacing = end // jnp.maximum(size, 1)  # places for each member

    uniforms = streams.uniform(for_sides, labels.shape)

    def stage(backend: Backend, limit: Array, progress: _Progress) -> _Progress:
        family = it.conjugate.using(backend.algebra)
        combine = jax.vmap(family.combine)
        start, (second, statistics, log_probability), unshared = progress
        width = jnp.minimum(jnp.sum(statistics.count, dtype=jnp.int32), lanes) * spacing
        stop = jnp.minimum(start + jnp.minimum(width, lanes), limit)
        place = tiles.slots_from(start, lanes)
        lane = ((place & (lanes - 1)) * (stride | 1) + shift) & (lanes - 1)
        turn = (place >> (lanes.bit_length() - 1)) + tiles.take(cuts, lane)
        rank = lane * depth + jnp.where(turn < depth, turn, turn - depth)
        index = tiles.take(members, rank)
        free = (place < stop) & (rank < size) & (index != anchors[0]) & (index != anchors[1])

        data = backend.gather(rows.data, index)
        scores = jax.vmap(family.log_guess, (0, None))(statistics, data)
        scores += jnp.log(statistics.count.astype(scores.dtype))[:, None]
        odds = scores[1] - scores[0]
        against = jnp.exp(-jnp.abs(odds))
        # Draw the unlikely side with a small uniform, where uniforms are finest.
        drawn = (odds > 0) ^ (tiles.take(uniforms, index) * (1 + against) < against)
        side = jnp.where(pair[0] == pair[1], drawn, tiles.take(labels, index) == pair[1])
        log_chance = jnp.minimum(jnp.where(side, odds, -odds), 0) - jnp.log1p(against)

        found = _summarise(family, data, free[None] & (side[None] == np.array([[False], [True]])))
        division = Division(
            backend.scatter(second, index, side, free),
            combine(statistics, found),
            log_probability + jnp.sum(jnp.where(free, log_chance, 0)),
        )
        return _Progress(stop, division, unshared and combine(unshared, found))

    def deal(backend: Backend, progress: _Progress, limit: Array) -> _Progress:
        return lax.while_loop(
            lambda p: tiles.across_chains(limit - p.place) > 0,
            functools.partial(stage, backend, limit),
            progress,
        )

    held = jax.tree.map(
        lambda a: jnp.where(jnp.broadcast_to(anchors >= 0, a.shape), a, 0),
        backend.gather(rows.data, anchors),
    )
    seeds = _summarise(it.conjugate, shards.total(rows, held), jnp.eye(2, dtype=bool))
    seeded = Division(everyone == anchors[1], seeds, jnp.zeros((), streams.float_type()))
    if not rows.axis:
        return deal(backend, _Progress(jnp.int32(0), seeded, None), end).division

    exchanges = min(EXCHANGES, (rows.padded // 64).bit_length())

    def exchange(number: Array, progress: _Progress) -> _Progress:
        limit = end >> (exchanges - 1 - number)
        place, division, unshared = backend.compile(deal, progress, limit)
        pooled = shards.pooled(rows, it.conjugate, unshared)
        shared = jax.vmap(it.conjugate.combine)(progress.division.statistics, pooled)
        return _Progress(place, division._replace(statistics=shared), progress.unshared)

    start = _Progress(jnp.int32(0), seeded, jax.tree.map(jnp.zeros_like, seeds))
    division = lax.fori_loop(jnp.int32(0), jnp.int32(exchanges), exchange, start).division
    return division._replace(log_probability=shards.total(rows, division.log_probability))


def _summarise(family: Conjugate, data: Data, sides: Array) -> Statistics:
    return jax.vmap(family.statistics, (None, 0))(data, sides)
