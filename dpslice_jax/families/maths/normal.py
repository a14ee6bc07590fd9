"""Independent Normal columns, with a Normal-inverse-Gamma base."""

import jax.numpy as jnp
from jax import Array

from dpslice_jax import streams
from dpslice_jax.families.maths.gaussian import (
    CHANGES,
    LOG_TWO_PI,
    DiagonalAtom,
    IndependentGaussian,
    Student,
)
from dpslice_jax.families.maths.moments import Moments
from dpslice_jax.special import gamma_excess, log_rising


class NormalInverseGamma(IndependentGaussian):
    prior_mean: Array
    kappa: Array
    shape: Array
    scale: Array
    rounding_variance: Array

    def log_penalty(self, atom: DiagonalAtom) -> Array:
        return -0.5 * jnp.sum(self.rounding_variance * atom.root**2)

    def draw_atom(self, stream: streams.Stream, statistics: Moments) -> DiagonalAtom:
        mean, kappa, shape, scale = self._posterior(statistics)
        for_variance, for_mean = stream.split(2)
        log_variance = jnp.log(scale) - streams.log_gamma(for_variance, jnp.full_like(scale, shape))
        noise = streams.normal(for_mean, mean.shape) / jnp.sqrt(kappa)
        return DiagonalAtom.of(mean + jnp.exp(0.5 * log_variance) * noise, log_variance)

    def hyper_evidence(self, atom: DiagonalAtom) -> dict[str, tuple[Array, Array]]:
        z = (atom.mean - self.prior_mean) * atom.root
        return {
            "kappa": (jnp.full((), z.size / 2, z.dtype), 0.5 * jnp.sum(z * z)),
            "scale": (jnp.full_like(z, self.shape), atom.root**2),
        }

    def log_marginal(self, statistics: Moments) -> Array:
        _, kappa, shape, scale = self._posterior(statistics)
        excess = gamma_excess(jnp.stack([shape, self.shape]))
        return jnp.sum(
            self.shape * jnp.log(self.scale / self.shape)
            - shape * jnp.log(scale / shape)
            + (excess[0] - excess[1] + 0.5 * jnp.log(self.kappa / kappa))
            - 0.5 * statistics.size * (LOG_TWO_PI + 1)
        )

    def log_predictive(self, statistics: Moments, data: Array) -> Array:
        mean, kappa, shape, scale = self._posterior(statistics)
        width = 2 * scale * (1 + 1 / kappa)
        log_peak = jnp.sum(log_rising(shape, 0.5) - 0.5 * jnp.log(jnp.pi * width))
        squares = (data - mean[:, None]) ** 2 * (1 / width)[:, None]
        return log_peak - (shape + 0.5) * jnp.sum(jnp.log1p(squares), axis=0)

    def log_join(self, statistics: Moments, data: Array) -> Array:
        _, _, shape, scale = self._posterior(statistics)
        charged = statistics._replace(scatter=statistics.scatter + self.rounding_variance)
        penalty = -shape * jnp.sum(jnp.log1p(self.rounding_variance / (2 * scale)))
        return self.log_predictive(charged, data) + penalty

    def predictor(self, statistics: Moments) -> Student:
        mean, kappa, shape, scale = self._posterior(statistics)
        change = CHANGES.astype(scale.dtype)
        rounding = change[:, None] * (self.rounding_variance / 2)[None]
        width = 2 * (scale[None] + rounding) * (1 + change / kappa)[:, None]
        before = shape + (change - 1) / 4  # the shape without the point
        each = (
            log_rising(before, 0.5) - 0.5 * jnp.log(jnp.pi * (1 + 1 / (kappa + (change - 1) / 2)))
        )[:, None]
        charged = (change * shape)[:, None] * jnp.log1p(rounding / scale[None])
        log_peak = jnp.sum(each - charged - 0.5 * jnp.log(2 * (scale[None] + rounding)), axis=1)
        return Student(mean, change[:, None] / width, log_peak, change * shape + 0.5)

    def log_fit(self, predictor: Student, data: Array, member: Array) -> Array:
        mean, precision, log_peak, power = predictor
        own = jnp.where(member[None], precision[1][:, None], precision[0][:, None])
        logs = jnp.sum(jnp.log1p((data - mean[:, None]) ** 2 * own), axis=0)
        return jnp.where(member, log_peak[1] - power[1] * logs, log_peak[0] - power[0] * logs)

    def _posterior(self, statistics: Moments) -> tuple[Array, Array, Array, Array]:
        n = statistics.size
        kappa = self.kappa + n
        gap = self.prior_mean - statistics.mean
        squares = statistics.scatter + n * (self.rounding_variance + self.kappa / kappa * gap * gap)
        mean = statistics.mean + self.kappa / kappa * gap
        return mean, kappa, self.shape + n / 2, self.scale + squares / 2
