"""Gibbs updates of the learned parameters of the process and of the base measure."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from dpslice_jax import streams
from dpslice_jax._core import tiles
from dpslice_jax.samplers.iteration import Iteration
from dpslice_jax.samplers.kernel import shardable, step
from dpslice_jax.streams import Stream

Evidence = dict[str, tuple[Array, Array]]  # the shape and rate of each learned parameter


@shardable
@step
def update_process(stream: Stream, it: Iteration) -> Iteration:
    if not it.of_process:
        return it
    partition = it.clusters.counts, it.clusters.number, it.rows.total
    return it.replace(of_process=it.model.process.update(stream, it.of_process, *partition))


@shardable
@step
def update_base(stream: Stream, it: Iteration) -> Iteration:
    """Draw the learned parameters given the occupied atoms. Empty slots are integrated out."""
    degrees = {
        p + name
        for p, part in it.model.family.independent_parts()
        for name in part.learnable_degrees
    }
    moved = {name: value for name, value in it.learned.items() if name in degrees}
    family, number = it.model.family.replace(**moved).using(it.backend.algebra), it.clusters.number
    if not (priors := family.hyperpriors()):
        return it

    def add(start: Array, width: int, totals: Evidence) -> Evidence:
        evidence = tiles.mapped(family.hyper_evidence, tiles.read(it.atoms, start, width))
        found = tiles.masked_sum(tiles.slots_from(start, width) < number, evidence)
        return jax.tree.map(jnp.add, totals, {name: found[name] for name in priors})

    totals = {name: (prior.shape, prior.rate) for name, prior in priors.items()}
    totals = it.backend.for_tiles(number, add, totals, it.atoms)
    shapes, unravel = ravel_pytree({name: shape for name, (shape, _) in totals.items()})
    gammas = unravel(jnp.exp(streams.log_gamma(stream, shapes)))
    drawn = moved | {name: gammas[name] / rate for name, (_, rate) in totals.items()}
    return it.replace(learned=tiles.choose(it.state.has_atoms, drawn, it.learned))
