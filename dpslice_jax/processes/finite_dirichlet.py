"""L components with weights Dirichlet(alpha / L), which approximate a Dirichlet process."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from dpslice_jax._core import tiles
from dpslice_jax._core.caller import warn
from dpslice_jax._core.parameters import static
from dpslice_jax._core.types import Parameter
from dpslice_jax.samplers.process import A, Process, TruncationWarning
from dpslice_jax.special import lgamma, log_beta, log_rising, log_urn

# The truncation binds if this share of the draws fill every component.
BINDING_SHARE = 0.01


@dataclasses.dataclass(frozen=True)
class FiniteDirichlet(Process):
    alpha: Parameter
    components: int = static(None)

    def join_weight(self, sizes: A) -> A:
        return sizes + self.alpha / self.components

    def open_weight(self, number: A) -> A:
        return self.alpha * (1 - number / self.components)

    def log_split_ratio(self, first: Array, second: Array, number: Array) -> Array:
        each = self.alpha / self.components
        free = (self.components + 1 - number).astype(first.dtype)
        sizes = log_beta(first + each, second + each) + log_rising(first + second + each, each)
        return jnp.log(free) + sizes - lgamma(each)

    def log_prior(self, counts: Array, number: Array, n: Array) -> Array:
        alpha = self.alpha
        each = alpha / self.components

        def add(start: Array, total: Array) -> Array:
            sizes = tiles.read(counts, start)
            terms = jnp.log(each) - log_urn(each, jnp.maximum(sizes, 1))
            return total + tiles.masked_sum(sizes > 0, terms)

        return tiles.for_tiles(number, add, log_urn(alpha, n) - jnp.log(alpha))

    def review(self, traces: dict[str, np.ndarray], n: int) -> None:
        share = np.mean(traces["num_clusters"] >= self.components)
        if share >= BINDING_SHARE and self.components < n:
            warn(
                f"The truncation binds: {share:.0%} of the draws fill all {self.components} "
                "components. Raise truncation, or use method='slice', which has none.",
                TruncationWarning,
            )
