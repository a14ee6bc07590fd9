"""Learning degrees of freedom, which have no conjugate prior."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax.numpy as jnp
from jax import Array

from dpslice_jax._core import tiles
from dpslice_jax._core.types import Atom, Data
from dpslice_jax.families.maths.base import Likelihood
from dpslice_jax.samplers import shards
from dpslice_jax.samplers.grid import grid_step
from dpslice_jax.samplers.hyperparameters import sum_over_clusters
from dpslice_jax.samplers.iteration import Iteration, Start
from dpslice_jax.samplers.kernel import shardable, step
from dpslice_jax.samplers.latent import each_point
from dpslice_jax.streams import Stream

S = TypeVar("S", bound=Start)


def learned(family: Likelihood, name: str, *trees: Any) -> list[tuple[Any, ...]]:
    """The family's `independent_parts` that learn these degrees of freedom."""
    pieces = family.independent_parts(*trees)
    return [
        own for own in pieces if name in own[1].learnable_degrees and name in own[1].hyperpriors()
    ]


@shardable
@step
def update_df(stream: Stream, it: Iteration) -> Iteration:
    """Those of the inverse Wishart, given the occupied atoms. A learned scale would hold them
    where they are, so it is summed out, and must be drawn next."""

    def update(stream: Stream, value: Array, part: Any, atoms: Atom) -> Array:
        d, count = atoms.mean.shape[1], it.clusters.number.astype(value.dtype)
        nothing = jnp.zeros_like(value), jnp.zeros(d, value.dtype)
        sums = sum_over_clusters(it, part.df_evidence, atoms, nothing)
        log_likelihood = functools.partial(part.log_df_likelihood, number=count, sums=sums)
        return grid_step(stream, log_likelihood, part.df, value, count * d * d / 4)

    return _each_piece(stream, it, "df", update, it.atoms)


@shardable
@step
def update_tail_df(stream: Stream, it: Start) -> Start:
    """Those of Student's t, given the labels and atoms, with the rows' latent values summed out."""
    rows = it.model.rows
    labels = rows.pad_labels(it.state.labels)

    def update(stream: Stream, value: Array, part: Any, atoms: Atom, data: Data) -> Array:
        found = each_point(it.backend, lambda _, *a: part.distances(*a), labels, atoms, data)
        distances = tiles.choose(labels >= 0, found, (0, 0))

        def log_likelihood(df: Array) -> Array:
            own = part.log_tail_likelihood(df, *distances, atoms.mean.shape[1])
            return shards.total(rows, own)

        return grid_step(stream, log_likelihood, part.tail_df, value, jnp.asarray(rows.total))

    return _each_piece(stream, it, "tail_df", update, it.atoms, rows.data)


def _each_piece(stream: Stream, it: S, name: str, update: Callable[..., Array], *trees: Any) -> S:
    moved = dict(it.learned)
    for prefix, *piece in learned(it.model.family.using(it.backend.algebra), name, *trees):
        moved[prefix + name] = update(stream.named(prefix), moved[prefix + name], *piece)
    return it.replace(learned=tiles.choose(it.state.has_atoms, moved, it.learned))
