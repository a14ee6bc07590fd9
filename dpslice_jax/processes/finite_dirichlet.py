"""L components with weights Dirichlet(alpha / L), which approximate a Dirichlet process."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from dpslice_jax import streams
from dpslice_jax._core import tiles
from dpslice_jax._core.parameters import static
from dpslice_jax._core.types import Parameter
from dpslice_jax.processes.base import A, Process
from dpslice_jax.special import lgamma, log_beta, log_rising
from dpslice_jax.streams import Stream

_GRID = 16


@dataclasses.dataclass(frozen=True)
class FiniteDirichlet(Process):
    alpha: Parameter
    components: int = static(None)

    def join_weight(self, sizes: A) -> A:
        return sizes + self.alpha / self.components

    def open_weight(self, number: A) -> A:
        return self.alpha * (1 - number / self.components)

    def log_split_ratio(self, first: Array, second: Array, number: Array) -> Array:
        each, free = (
            self.alpha / self.components,
            (self.components + 1 - number).astype(first.dtype),
        )
        sizes = log_beta(first + each, second + each) + log_rising(first + second + each, each)
        return jnp.log(free) + sizes - lgamma(each)

    def log_prior(self, counts: Array, number: Array, n: Array) -> Array:
        alpha = self.alpha
        each = alpha / self.components

        def add(start: Array, total: Array) -> Array:
            sizes = tiles.read(counts, start).astype(alpha.dtype)
            terms = log_rising(jnp.maximum(sizes, 1), each) - lgamma(each)
            return total + tiles.masked_sum(sizes > 0, terms)

        return tiles.for_tiles(
            number, add, lgamma(alpha) - log_rising(n.astype(alpha.dtype), alpha)
        )

    def update(
        self, stream: Stream, current: dict[str, Array], counts: Array, number: Array, n: Array
    ) -> dict[str, Array]:
        """Alpha has no conjugate form. So a grid in log alpha is laid with the current value at
        a random place, and a Gibbs step picks among the grid's points."""
        prior, alpha = self.alpha, current["alpha"]
        for_place, for_spacing, for_choice = streams.uniform(stream, (3,))
        # The posterior's spread in log alpha is about 1 / sqrt(shape + H).
        spacing = 1.5 * for_spacing / jnp.sqrt(prior.shape + number.astype(alpha.dtype))
        steps = jnp.arange(_GRID, dtype=alpha.dtype) - jnp.floor(for_place * _GRID)
        grid = alpha * jnp.exp(spacing * steps)
        log_target = jax.vmap(lambda a: self.replace(alpha=a).log_prior(counts, number, n))(grid)
        log_target += prior.shape * jnp.log(grid) - prior.rate * grid
        # A grid point that underflows gives NaN; it gets no mass.
        running = jnp.cumsum(jax.nn.softmax(jnp.nan_to_num(log_target, nan=-jnp.inf)))
        chosen = jnp.sum(running < for_choice * running[-1], dtype=jnp.int32)
        return {"alpha": tiles.take(grid, chosen)}
