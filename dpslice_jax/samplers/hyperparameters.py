"""Gibbs updates of alpha and of the base measure's learned parameters."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from dpslice_jax import streams
from dpslice_jax.families.base import Atom, Family
from dpslice_jax.parameters import GammaPrior
from dpslice_jax.samplers import tiles
from dpslice_jax.samplers.state import State


def update_alpha(
    stream: streams.Stream, prior: Array | GammaPrior, alpha: Array, num_clusters: Array, n: Array
) -> Array:
    """Escobar and West's update. It integrates the weights out, so draw them afresh after it.

    Given eta ~ Beta(alpha + 1, n), alpha is a mixture of two Gammas. The simpler update
    with Beta(alpha, n) is exact too, but crawls and then underflows when alpha is near 0.
    """
    if not isinstance(prior, GammaPrior):
        return prior
    for_gammas, for_choice = stream.split(2)
    n = n.astype(alpha.dtype)
    shape = prior.shape + (num_clusters - 1).astype(alpha.dtype)
    shapes = jnp.stack([alpha + 1, n, shape, shape + 1])
    log_gamma = streams.log_gamma(for_gammas, shapes)
    rate = prior.rate + jax.nn.softplus(log_gamma[1] - log_gamma[0])  # rate - log eta
    larger = streams.uniform(for_choice) * (shape + n * rate) < shape
    return jnp.exp(jnp.where(larger, log_gamma[3], log_gamma[2])) / rate


def update_base(
    stream: streams.Stream, family: Family, state: State, atoms: Atom, num_clusters: Array
) -> dict[str, Array]:
    """Draw the learned parameters given the occupied atoms. Empty slots are integrated out."""
    priors = family.hyperpriors()
    if not priors:
        return {}

    def add(start: Array, totals: dict[str, tuple[Array, Array]]) -> dict[str, tuple[Array, Array]]:
        evidence = jax.vmap(family.hyper_evidence)(tiles.read(atoms, start))
        found = tiles.masked_sum(tiles.slots_from(start) < num_clusters, evidence)
        return jax.tree.map(jnp.add, totals, {name: found[name] for name in priors})

    totals = tiles.for_tiles(num_clusters, add, {k: (p.shape, p.rate) for k, p in priors.items()})
    shapes, unravel = ravel_pytree({name: shape for name, (shape, _) in totals.items()})
    gammas = unravel(jnp.exp(streams.log_gamma(stream, shapes)))
    drawn = {name: gammas[name] / rate for name, (_, rate) in totals.items()}
    return tiles.choose(state.has_atoms, drawn, state.hyperparameters)
