"""Gibbs updates of the learned parameters of the process and of the base measure."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from dpslice_jax import streams
from dpslice_jax._core import tiles
from dpslice_jax._core.types import Atom
from dpslice_jax.samplers.iteration import Iteration
from dpslice_jax.samplers.kernel import shardable, step
from dpslice_jax.streams import Stream

T = TypeVar("T")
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
    family = it.model.family.replace(**moved).using(it.backend.algebra)
    if not (priors := family.hyperpriors()):
        return it

    def evidence(atom: Atom) -> Evidence:
        found = family.hyper_evidence(atom)
        return {name: found[name] for name in priors}

    totals = {name: (prior.shape, prior.rate) for name, prior in priors.items()}
    totals = sum_over_clusters(it, evidence, it.atoms, totals)
    shapes, unravel = ravel_pytree({name: shape for name, (shape, _) in totals.items()})
    gammas = unravel(jnp.exp(streams.log_gamma(stream, shapes)))
    drawn = moved | {name: gammas[name] / rate for name, (_, rate) in totals.items()}
    return it.replace(learned=tiles.choose(it.state.has_atoms, drawn, it.learned))


def sum_over_clusters(it: Iteration, function: Callable[[Atom], T], atoms: Atom, totals: T) -> T:
    """The totals, plus the function of each occupied atom."""

    def add(start: Array, width: int, totals: T) -> T:
        each = tiles.mapped(function, tiles.read(atoms, start, width))
        found = tiles.masked_sum(tiles.slots_from(start, width) < it.clusters.number, each)
        return jax.tree.map(jnp.add, totals, found)

    return it.backend.for_tiles(it.clusters.number, add, totals, atoms)
