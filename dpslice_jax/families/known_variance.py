"""The paper's family: Normal clusters with a known variance."""

import dataclasses
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from dpslice_jax import streams
from dpslice_jax.data.tables import Table
from dpslice_jax.data.units import Units
from dpslice_jax.families.maths.gaussian import LOG_TWO_PI, DiagonalAtom, IndependentGaussian
from dpslice_jax.families.maths.moments import Moments


@dataclasses.dataclass(frozen=True)
class KnownVarianceNormal(IndependentGaussian):
    """y ~ N(mu, variance), with mu ~ N(prior_mean, prior_variance).

    Columns are independent within a cluster. Each parameter is a number, or one for each
    column, in the data's units.
    """

    variance: Any = 1.0
    prior_mean: Any = 0.0
    prior_variance: Any = 1.0

    def __post_init__(self) -> None:
        self._check("variance", positive=True, max_ndim=1)
        self._check("prior_mean", max_ndim=1)
        self._check("prior_variance", positive=True, max_ndim=1)

    def prepare(self, table: Table) -> tuple[Self, Units]:
        units = Units.of(table)
        working = self.replace(
            variance=units.variance("variance", self.variance),
            prior_mean=units.location("prior_mean", self.prior_mean),
            prior_variance=units.variance("prior_variance", self.prior_variance),
        )
        return working, units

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
