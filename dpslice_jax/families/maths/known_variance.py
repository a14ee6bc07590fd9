"""Normal clusters of known variance, with a Normal base."""

import jax.numpy as jnp
from jax import Array

from dpslice_jax import streams
from dpslice_jax.families.maths.gaussian import LOG_TWO_PI, DiagonalAtom, IndependentGaussian
from dpslice_jax.families.maths.moments import Moments


class NormalMean(IndependentGaussian):
    variance: Array
    prior_mean: Array
    prior_variance: Array

    def draw_atom(self, stream: streams.Stream, statistics: Moments) -> DiagonalAtom:
        mean, variance = self._posterior(statistics)
        noise = streams.normal(stream, mean.shape)
        return DiagonalAtom.of(mean + jnp.sqrt(variance) * noise, jnp.log(self.variance))

    def log_marginal(self, statistics: Moments) -> Array:
        n = statistics.size
        return -0.5 * jnp.sum(
            n * (LOG_TWO_PI + jnp.log(self.variance))
            + jnp.log1p(n * self.prior_variance / self.variance)
            + statistics.scatter / self.variance
            + n
            * (statistics.mean - self.prior_mean) ** 2
            / (self.variance + n * self.prior_variance)
        )

    def log_predictive(self, statistics: Moments, data: Array) -> Array:
        mean, variance = self._posterior(statistics)
        return DiagonalAtom.of(mean, jnp.log(variance + self.variance)).log_density(data)

    def _posterior(self, statistics: Moments) -> tuple[Array, Array]:
        prior_share = self.variance / (self.variance + statistics.size * self.prior_variance)
        mean = statistics.mean + prior_share * (self.prior_mean - statistics.mean)
        return mean, prior_share * self.prior_variance
