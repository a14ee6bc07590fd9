"""Gibbs updates of alpha and of the base measure's learned parameters."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from dpslice_jax import streams
from dpslice_jax._backend import one_function as native
from dpslice_jax._core import tiles
from dpslice_jax._core.parameters import GammaPrior
from dpslice_jax.families.base import Atom, Likelihood
from dpslice_jax.samplers.clusters import Clusters
from dpslice_jax.samplers.state import State
from dpslice_jax.special import lgamma, log_rising

_GRID = 16


@native.whole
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


@native.whole
def update_finite_alpha(
    stream: streams.Stream,
    prior: Array | GammaPrior,
    alpha: Array,
    clusters: Clusters,
    n: Array,
    truncation: int,
) -> Array:
    """Update alpha under weights Dirichlet(alpha / L), which are integrated out.

    It has no conjugate form. So a grid in log alpha is laid with the current value at a
    random place, and a Gibbs step picks among the grid's points.
    """
    if not isinstance(prior, GammaPrior):
        return prior
    for_place, for_spacing, for_choice = streams.uniform(stream, (3,))
    # The posterior's spread in log alpha is about 1 / sqrt(shape + H).
    spacing = 1.5 * for_spacing / jnp.sqrt(prior.shape + clusters.number.astype(alpha.dtype))
    grid = alpha * jnp.exp(
        spacing * (jnp.arange(_GRID, dtype=alpha.dtype) - jnp.floor(for_place * _GRID))
    )
    each = grid / truncation

    def add(start: Array, total: Array) -> Array:
        sizes = tiles.read(clusters.counts, start).astype(alpha.dtype)
        terms = jax.vmap(log_rising, (0, None))(jnp.maximum(sizes, 1), each) - lgamma(each)[None]
        return total + tiles.masked_sum(sizes > 0, terms)

    start = prior.shape * jnp.log(grid) - prior.rate * grid
    start += lgamma(grid) - log_rising(n.astype(alpha.dtype), grid)
    # A grid point that underflows gives NaN; it gets no mass.
    log_target = jnp.nan_to_num(tiles.for_tiles(clusters.number, add, start), nan=-jnp.inf)
    running = jnp.cumsum(jax.nn.softmax(log_target))
    return tiles.take(grid, jnp.sum(running < for_choice * running[-1], dtype=jnp.int32))


@native.whole
def update_base(
    stream: streams.Stream, family: Likelihood, state: State, atoms: Atom, num_clusters: Array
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
