"""Latent values that a family cannot sum out of its statistics: missing cells, censored and ordinal
ones, the true values behind noisy ones, and the scales of heavy-tailed rows.

They are drawn given the labels and atoms, and the iteration then runs on complete data. They are
summed out again when the points choose their clusters, or they would hold each point where it is.
So they are no part of the chain's state.

Several bounded cells that depend on each other cannot be summed out. The state then holds their
places within the bounds. Those are independent of the label a priori, and give each cluster values
that suit it.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from dpslice_jax._backend import Backend
from dpslice_jax._core import tiles
from dpslice_jax._core.types import Atom, Data
from dpslice_jax.data.rows import Rows
from dpslice_jax.families.maths import latent
from dpslice_jax.families.maths.base import Likelihood, log_member
from dpslice_jax.samplers import shards
from dpslice_jax.samplers.atoms import given_statistics
from dpslice_jax.samplers.clusters import find_clusters
from dpslice_jax.samplers.iteration import Allocated, Iteration, Start
from dpslice_jax.samplers.kernel import Step, shardable, step
from dpslice_jax.samplers.state import State
from dpslice_jax.streams import Stream

# A CPU takes so many points together, each with a copy of its atom, so that they fill its vectors.
BLOCK = 64


@shardable
@step
def draw_latent(stream: Stream, it: Start) -> Start:
    return it.replace(rows=completed(it.backend, stream, it.family, it.model.rows, it.state))


@shardable
@step
def hold_places(stream: Stream, it: Iteration) -> Iteration:
    """Those that give the drawn values under the present atoms."""
    (labels, atoms), rows = it.following, it.model.rows

    def find(_: Array, atom: Atom, point: Data, drawn: Data) -> Any:
        return latent.places_of(it.family.with_held_places(atom, point, drawn))

    places = each_point(it.backend, find, labels, atoms, rows.data, it.rows.data)
    data = latent.with_places(rows.data, jnp.where(labels[None] >= 0, places, 0))
    return it.replace(model=it.model._replace(rows=rows.replace(data=data)))


hold_at_the_end = Step("hold_at_the_end", hold_places.run)


@shardable
@step
def score_observed(stream: Stream, it: Iteration) -> Iteration:
    """Report the log-likelihood of what was observed."""
    rows, labels = it.model.rows, it.clusters.labels

    def score(_: Array, atom: Atom, point: Data) -> Array:
        return log_member(it.family, atom, point)

    terms = each_point(it.backend, score, labels, it.atoms, rows.data)
    return it.replace(log_likelihood=shards.total(rows, jnp.sum(jnp.where(labels >= 0, terms, 0))))


@step
def settle_atoms(stream: Stream, it: Allocated) -> Allocated:
    """After the points have moved without atoms, the next latent values need current ones."""
    state = it.state.replace(labels=it.labels)
    (labels, statistics, number), atoms, _ = find_clusters(it.backend, state, it.rows, it.family)
    atoms, _ = given_statistics(it.backend, stream, it.family, statistics, atoms, number)
    return it.replace(labels=labels, next_atoms=atoms)


def completed(
    backend: Backend, stream: Stream, family: Likelihood, rows: Rows, state: State
) -> Rows:
    """Until there are atoms, the latent cells keep their stand-ins."""
    stream = shards.own(rows, stream)

    def fill(number: Array, atom: Atom, point: Data) -> Data:
        drawn = family.completed(stream.fold(number), atom, point)
        return tiles.choose(state.has_atoms, drawn, latent.stand_ins(point, drawn))

    labels = rows.pad_labels(state.labels)
    return rows.replace(data=each_point(backend, fill, labels, state.atoms, rows.data))


def each_point(
    backend: Backend, function: Callable[..., Any], labels: Array, atoms: Atom, *data: Data
) -> Any:
    """`function(its number, its cluster's atom, itself as data)` of each point, side by side."""

    def one(number: Array, label: Array, points: Any) -> Any:
        found = function(number, tiles.take(atoms, label), *tiles.alone(points))
        return jax.tree.map(lambda a: a[..., 0], found)

    def in_blocks(a: Array) -> Array:
        return jnp.moveaxis(a, -1, 0).reshape(n // size, size, *a.shape[:-1])

    n, size = len(labels), math.gcd(len(labels), BLOCK)
    blocks = jax.tree.map(in_blocks, (tiles.slots_from(0, n), labels, data))
    found = backend.map_chains(jax.vmap(one), *blocks)
    return jax.tree.map(lambda a: jnp.moveaxis(a.reshape(n, *a.shape[2:]), 0, -1), found)
