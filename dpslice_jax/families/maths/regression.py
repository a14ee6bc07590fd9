"""Linear regressions, with a Normal-inverse-Gamma base. The data is the covariates, then y."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from dpslice_jax import streams
from dpslice_jax._backend.algebra import diagonal
from dpslice_jax._core.types import Data
from dpslice_jax.data.rows import Rows, has_gaps, values_of
from dpslice_jax.families.maths.gaussian import LOG_TWO_PI
from dpslice_jax.families.maths.moments import AnyMoments, MomentsLikelihood, by_whole_rows
from dpslice_jax.families.maths.normal_charts import Triangular
from dpslice_jax.special import gamma_excess, log_rising


class Line(NamedTuple):
    coefficients: Array  # (q,) the intercept first
    root: Array  # () one over the noise's standard deviation


class Fit(NamedTuple):
    """The posterior given a cluster's points."""

    mean: Array  # (q,)
    root: Array  # (q, q); the coefficients' covariance is s2 * root.T @ root
    shape: Array
    scale: Array


class NormalLine(MomentsLikelihood):
    prior_mean: Array
    kappa: Array
    shape: Array
    scale: Array
    rounding_variance: Array
    metric: Array
    response: int
    intercept: bool

    @by_whole_rows
    def log_density(self, atom: Line, data: Array) -> Array:
        z = (data[-1] - self.algebra.matmul(atom.coefficients, self._design(data))) * atom.root
        return jnp.log(atom.root) - 0.5 * (LOG_TWO_PI + z * z)

    def log_penalty(self, atom: Line) -> Array:
        return -0.5 * self.rounding_variance * atom.root**2

    def log_likelihood(self, atom: Line, statistics: AnyMoments) -> Array:
        squares = self._squares(statistics, atom.coefficients) * atom.root**2
        return statistics.size * (jnp.log(atom.root) - 0.5 * LOG_TWO_PI) - 0.5 * squares

    def draw_atom(self, stream: streams.Stream, statistics: AnyMoments) -> Line:
        fit, (for_variance, for_line) = self._fit(statistics), stream.split(2)
        root = jnp.exp(0.5 * (streams.log_gamma(for_variance, fit.shape) - jnp.log(fit.scale)))
        noise = self.algebra.matmul(streams.normal(for_line, fit.mean.shape), fit.root)
        return Line(fit.mean + noise / root, root)

    def hyper_evidence(self, atom: Line) -> dict[str, tuple[Array, Array]]:
        z = (atom.coefficients - self.prior_mean) * atom.root
        return {
            "kappa": (
                jnp.full((), z.size / 2, z.dtype),
                0.5 * self.algebra.matmul(z, self.algebra.matmul(self.metric, z)),
            ),
            "scale": (self.shape, atom.root**2),
        }

    def log_marginal(self, statistics: AnyMoments) -> Array:
        fit = self._fit(statistics)
        excess = gamma_excess(jnp.stack([fit.shape, self.shape]))
        prior_pivots = jnp.sqrt(self.kappa) * diagonal(self.algebra.cholesky(self.metric))
        return (
            self.shape * jnp.log(self.scale / self.shape)
            - fit.shape * jnp.log(fit.scale / fit.shape)
            + (excess[0] - excess[1] + jnp.sum(jnp.log(prior_pivots * diagonal(fit.root))))
            - 0.5 * statistics.size * (LOG_TWO_PI + 1)
        )

    @by_whole_rows
    def log_predictive(self, statistics: AnyMoments, data: Array) -> Array:
        return self._log_student(self._fit(statistics), data)

    @by_whole_rows
    def log_join(self, statistics: AnyMoments, data: Array) -> Array:
        fit, charge = self._fit(statistics), self.rounding_variance / 2
        penalty = -fit.shape * jnp.log1p(charge / fit.scale)
        return self._log_student(fit._replace(scale=fit.scale + charge), data) + penalty

    def predictor(self, statistics: AnyMoments) -> tuple[Fit, Array]:
        fit = self._fit(statistics)
        shapes = fit.shape - jnp.arange(2, dtype=fit.shape.dtype) / 2  # with all, and less one
        return fit, log_rising(shapes, 0.5) - 0.5 * (LOG_TWO_PI + jnp.log(fit.scale))

    @by_whole_rows
    def log_fit(self, predictor: tuple[Fit, Array], data: Array, member: Array) -> Array:
        (fit, log_peak), design = predictor, self._design(data)
        change = 1 - 2 * member.astype(data.dtype)
        leverage = change * self.algebra.squared_norms(fit.root, design)
        squares = (data[-1] - self.algebra.matmul(fit.mean, design)) ** 2 / (1 + leverage)
        gain = jnp.log1p(change * (squares + self.rounding_variance) / (2 * fit.scale))
        logs = change * jnp.log1p(leverage) / 2 + (change * fit.shape + 0.5) * gain
        return jnp.where(member, log_peak[1], log_peak[0]) - logs

    def draw_point(self, stream: streams.Stream, atom: Line, given: Data) -> Array:
        given = values_of(given)
        y = (
            self.algebra.matmul(atom.coefficients, self._design(given))
            + streams.normal(stream) / atom.root
        )
        return jnp.concatenate([given[: self.response], y[None], given[self.response : -1]])

    def chart(self, rows: Rows) -> Triangular:
        q = len(self.prior_mean)
        centred = jnp.hstack([jnp.eye(q), self.prior_mean[:, None]])
        corner = jnp.pad(jnp.ones((1, 1)), (q, 0))
        products = self.algebra.matmul(centred.T, self.algebra.matmul(self.metric, centred))
        return Triangular(
            self.algebra,
            prior=self.kappa * products + 2 * self.scale * corner,
            powers=(2 * self.shape + q)[None],
            rounding=self.rounding_variance * corner,
            intercept=self.intercept,
            has_empty_rows=has_gaps(rows.data),
            to_matrix=lambda line: line.root * jnp.append(-line.coefficients, 1)[None],
            to_atom=lambda at: Line(-at[0, :-1] / at[0, -1], at[0, -1]),
        )

    def _design(self, data: Array) -> Array:
        if not self.intercept:
            return data[:-1]
        return jnp.concatenate([jnp.ones_like(data[:1]), data[:-1]])

    def _squares(self, statistics: AnyMoments, coefficients: Array) -> Array:
        """The sum of squared residuals, with each point's rounding variance."""
        contrast = jnp.append(-coefficients[int(self.intercept) :], 1)
        within = jnp.maximum(
            self.algebra.matmul(contrast, self.algebra.matmul(statistics.scatter, contrast)), 0
        )
        gap = statistics.mean[-1] - self.algebra.matmul(coefficients, self._design(statistics.mean))
        return within + statistics.size * (gap * gap + self.rounding_variance)

    def _fit(self, statistics: AnyMoments) -> Fit:
        n, prior = statistics.size, self.kappa * self.metric
        centre = self._design(statistics.mean)
        scatter = jnp.pad(statistics.scatter, (int(self.intercept), 0))
        root = self.algebra.inverse_factor(
            prior + scatter[:-1, :-1] + n * jnp.outer(centre, centre)
        )
        pull = (
            self.algebra.matmul(prior, self.prior_mean)
            + scatter[:-1, -1]
            + n * centre * statistics.mean[-1]
        )
        mean = self.algebra.matmul(self.algebra.matmul(root, pull), root)
        gap = mean - self.prior_mean
        squares = self._squares(statistics, mean) + self.algebra.matmul(
            gap, self.algebra.matmul(prior, gap)
        )
        return Fit(mean, root, self.shape + n / 2, self.scale + squares / 2)

    def _log_student(self, fit: Fit, data: Array) -> Array:
        design = self._design(data)
        width = 2 * fit.scale * (1 + jnp.sum(self.algebra.matmul(fit.root, design) ** 2, axis=0))
        squares = (data[-1] - self.algebra.matmul(fit.mean, design)) ** 2 / width
        log_peak = log_rising(fit.shape, 0.5) - 0.5 * jnp.log(jnp.pi * width)
        return log_peak - (fit.shape + 0.5) * jnp.log1p(squares)
