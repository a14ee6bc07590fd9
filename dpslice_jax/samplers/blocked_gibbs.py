"""Blocked Gibbs: a finite mixture of L components with weights Dirichlet(alpha / L).

It is exact for that model, which only approximates the Dirichlet process.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array

from dpslice_jax import streams
from dpslice_jax._backend import one_function as native
from dpslice_jax._core import tiles
from dpslice_jax.samplers import shards
from dpslice_jax.samplers.allocation import allocate_by_weight
from dpslice_jax.samplers.iteration import begin, finish, update_atoms
from dpslice_jax.samplers.state import Draw, Info, Model, State


@dataclasses.dataclass(frozen=True)
class BlockedGibbsKernel:
    """One iteration. The truncation L is the state's capacity, which never grows."""

    split_merge: bool

    def __call__(
        self, stream: streams.Stream, state: State, model: Model
    ) -> tuple[State, Info, Draw]:
        truncation = state.capacity
        opening = begin(stream, state, model, self.split_merge, truncation=truncation)
        clusters, _, family, alpha, _ = opening
        extent: Array = jnp.int32(truncation)

        shapes = clusters.counts.astype(alpha.dtype) + alpha / truncation
        live = tiles.slots_from(0, len(shapes)) < truncation
        log_weights = jnp.where(
            live, native.call(streams.log_gamma, stream.fold(3), shapes), -jnp.inf
        )
        drawn = update_atoms(stream.fold(4), state, model, opening, extent)
        labels = allocate_by_weight(
            shards.own(model.points, stream.fold(5)),
            family,
            model.points,
            log_weights,
            drawn.atoms,
            extent,
        )
        return finish(state, opening, drawn, (labels, drawn.atoms), extent, jnp.array(False))
