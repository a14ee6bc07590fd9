"""Normal clusters of known variance, with a Normal base.

With gaps or standard errors, the statistics weight each value by its precision.
"""

import jax.numpy as jnp
from jax import Array

from dpslice_jax import streams
from dpslice_jax._core.types import Data
from dpslice_jax.data.rows import Cells, Rows
from dpslice_jax.families.maths.gaussian import LOG_TWO_PI, DiagonalAtom, IndependentGaussian
from dpslice_jax.families.maths.moments import AnyMoments, Weighted, weighted
from dpslice_jax.families.maths.normal_charts import Means
from dpslice_jax.families.maths.side import GIVEN, whole_row


class NormalMean(IndependentGaussian):
    variance: Array
    prior_mean: Array
    prior_variance: Array
    standard_error: tuple[int, ...] | None

    @property
    def has_weighted_statistics(self) -> bool:
        return self.standard_error is not None

    def statistics(self, data: Data, member: Array) -> AnyMoments:
        if not self.standard_error:
            return super().statistics(data, member)
        # The padding has no variance at all.
        variance = jnp.where(member[None], self._variances(data), 1)
        found = weighted(self.algebra, data.values, data.kept(1 / variance), member)
        logs = jnp.where(member[None], data.kept(LOG_TWO_PI + jnp.log(variance)), 0)
        return found._replace(offset=-0.5 * jnp.sum(logs))

    def log_density(self, atom: DiagonalAtom, data: Data) -> Array:
        if not self.standard_error:
            return atom.log_density(data)
        return _log_normal(data, atom.mean, atom.root[:, None] ** -2 + data.side[GIVEN] ** 2)

    def log_refund(self, atom: DiagonalAtom, data: Data) -> float:
        return 0.0

    def log_likelihood(self, atom: DiagonalAtom, statistics: AnyMoments) -> Array:
        _, mean, scatter, precision, offset = self._by_precision(statistics)
        return offset - 0.5 * jnp.sum(scatter + precision * (mean - atom.mean) ** 2)

    def draw_atom(self, stream: streams.Stream, statistics: AnyMoments) -> DiagonalAtom:
        mean, variance = self._posterior(statistics)
        noise = streams.normal(stream, mean.shape)
        # With standard errors the variance may be 0.
        own = jnp.maximum(self.variance, jnp.finfo(mean.dtype).tiny)
        return DiagonalAtom.of(mean + jnp.sqrt(variance) * noise, jnp.log(own))

    def log_marginal(self, statistics: AnyMoments) -> Array:
        _, mean, scatter, precision, offset = self._by_precision(statistics)
        ratio = precision * self.prior_variance
        between = precision / (1 + ratio) * (mean - self.prior_mean) ** 2
        return offset - 0.5 * jnp.sum(jnp.log1p(ratio) + scatter + between)

    def log_predictive(self, statistics: AnyMoments, data: Data) -> Array:
        mean, variance = self._posterior(statistics)
        if self.standard_error:
            return _log_normal(data, mean, variance[:, None] + self._variances(data))
        return DiagonalAtom.of(mean, jnp.log(variance + self.variance)).log_density(data)

    def draw_point(self, stream: streams.Stream, atom: DiagonalAtom, given: Data) -> Array:
        if not self.standard_error:
            return super().draw_point(stream, atom, given)
        spread = jnp.sqrt(atom.root**-2 + given.side[GIVEN] ** 2)
        drawn = atom.mean + spread * streams.normal(stream, atom.mean.shape)
        return whole_row(drawn, given, self.standard_error)

    def chart(self, rows: Rows) -> Means:
        return Means(self.variance, self.prior_mean, self.prior_variance, rows.average)

    def _variances(self, data: Cells) -> Array:
        return self.variance[:, None] + data.side[GIVEN] ** 2

    def _by_precision(self, statistics: AnyMoments) -> Weighted:
        """Their offset is the sum of the log densities at the mean."""
        if self.standard_error and isinstance(statistics, Weighted):
            return statistics
        n, variance = statistics.size, self.variance
        offset = -0.5 * jnp.sum(n * (LOG_TWO_PI + jnp.log(variance)))
        scatter = statistics.scatter / variance
        return Weighted(statistics.count, statistics.mean, scatter, n / variance, offset)

    def _posterior(self, statistics: AnyMoments) -> tuple[Array, Array]:
        unit = 1 if self.standard_error else self.variance
        prior_share = unit / (unit + statistics.size * self.prior_variance)
        mean = statistics.mean + prior_share * (self.prior_mean - statistics.mean)
        return mean, prior_share * self.prior_variance


def _log_normal(data: Cells, mean: Array, variance: Array) -> Array:
    terms = LOG_TWO_PI + jnp.log(variance) + (data.values - mean[:, None]) ** 2 / variance
    return -0.5 * jnp.sum(data.kept(terms), axis=0)
