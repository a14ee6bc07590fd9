"""Normal clusters of full covariance, with a Normal-inverse-Wishart base."""

import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from dpslice_jax import streams
from dpslice_jax._backend.algebra import diagonal
from dpslice_jax.families.maths.gaussian import CHANGES, LOG_TWO_PI, Student
from dpslice_jax.families.maths.moments import Moments, MomentsLikelihood
from dpslice_jax.special import gamma_excess, log_rising


class FullAtom(NamedTuple):
    mean: Array  # (d,)
    root: Array  # (d, d) lower triangular; the precision is root.T @ root
    log_peak: Array  # () the log density at the mean


class NormalInverseWishart(MomentsLikelihood):
    prior_mean: Array
    kappa: Array
    df: Array
    scale: Array
    rounding_variance: Array

    def log_density(self, atom: FullAtom, data: Array) -> Array:
        return atom.log_peak - 0.5 * self.algebra.squared_norms(
            atom.root, data - atom.mean[:, None]
        )

    def log_penalty(self, atom: FullAtom) -> Array:
        return -0.5 * jnp.sum(self.algebra.matmul(atom.root, self.rounding_variance) * atom.root)

    def log_likelihood(self, atom: FullAtom, statistics: Moments) -> Array:
        n = statistics.size
        z = self.algebra.matmul(atom.root, statistics.mean - atom.mean)
        scatter = statistics.scatter + n * self.rounding_variance
        within = jnp.sum(self.algebra.matmul(atom.root, scatter) * atom.root)
        return n * (atom.log_peak - 0.5 * jnp.sum(z * z)) - 0.5 * within

    def draw_atom(self, stream: streams.Stream, statistics: Moments) -> FullAtom:
        mean, kappa, df, scale = self._posterior(statistics)
        d = len(mean)
        for_diagonal, for_noise = stream.split(2)
        # Bartlett's decomposition: bartlett.T @ bartlett is Wishart(df, identity).
        log_diagonal = 0.5 * (math.log(2) + streams.log_gamma(for_diagonal, _half_degrees(df, d)))
        noise = streams.normal(for_noise, (d, d))
        bartlett = jnp.tril(noise, -1) + jnp.diag(jnp.exp(log_diagonal))
        factor = self.algebra.cholesky(scale)
        root = self.algebra.solve_right(factor, bartlett)
        shift = self.algebra.solve(root, diagonal(noise)[:, None])[:, 0] / jnp.sqrt(kappa)
        log_peak = jnp.sum(log_diagonal - jnp.log(diagonal(factor)) - 0.5 * LOG_TWO_PI)
        return FullAtom(mean + shift, root, log_peak)

    def hyper_evidence(self, atom: FullAtom) -> dict[str, tuple[Array, Array]]:
        z = self.algebra.matmul(atom.root, atom.mean - self.prior_mean)
        return {
            "kappa": (jnp.full((), z.size / 2, z.dtype), 0.5 * jnp.sum(z * z)),
            "scale": (jnp.full_like(z, self.df / 2), 0.5 * jnp.sum(atom.root**2, axis=0)),
        }

    def log_marginal(self, statistics: Moments) -> Array:
        _, kappa, df, scale = self._posterior(statistics)
        d = len(scale)

        def log_normaliser(df: Array, log_pivots: Array) -> Array:
            # Of the inverse Wishart, with the terms of order df log df cancelled by hand.
            half = _half_degrees(df, d)
            lag = jnp.arange(d - 1, -1, -1, dtype=half.dtype) / 2
            return jnp.sum(
                gamma_excess(half) - lag * jnp.log(half) - df / 2 * (log_pivots - jnp.log(2 * half))
            )

        prior_pivots = (
            self.scale if self.scale.ndim == 1 else diagonal(self.algebra.cholesky(self.scale)) ** 2
        )
        return (
            log_normaliser(df, 2 * jnp.log(diagonal(self.algebra.cholesky(scale))))
            - log_normaliser(self.df, jnp.log(prior_pivots))
            + d / 2 * (jnp.log(self.kappa / kappa) - statistics.size * (LOG_TWO_PI + 1))
        )

    def log_predictive(self, statistics: Moments, data: Array) -> Array:
        mean, kappa, df, scale = self._posterior(statistics)
        d = len(mean)
        root = self.algebra.inverse_factor(scale * (1 + 1 / kappa))
        log_peak = log_rising((df - d + 1) / 2, d / 2) + jnp.sum(
            jnp.log(diagonal(root)) - 0.5 * math.log(math.pi)
        )
        squares = self.algebra.squared_norms(root, data - mean[:, None])
        return log_peak - (df + 1) / 2 * jnp.log1p(squares)

    def log_join(self, statistics: Moments, data: Array) -> Array:
        charged = statistics._replace(scatter=statistics.scatter + self.rounding_variance)
        before, after = (
            diagonal(self.algebra.cholesky(self._posterior(s)[3])) for s in (statistics, charged)
        )
        penalty = (self.df + statistics.size) * jnp.sum(jnp.log(before / after))
        return self.log_predictive(charged, data) + penalty

    def predictor(self, statistics: Moments) -> Student:
        mean, kappa, df, scale = self._posterior(statistics)
        d, change = len(mean), CHANGES.astype(scale.dtype)
        # The scale with one point's rounding variance more, with one less, and as it is.
        shifts = (
            np.append(change, 0).astype(scale.dtype)[:, None, None] * self.rounding_variance[None]
        )
        roots = jax.vmap(self.algebra.inverse_factor)(scale[None] + shifts)
        pivots = jax.vmap(diagonal)(roots)
        without = (change - 1) / 2  # the change in size from leaving the point out
        log_peak = log_rising((df + without - d + 1) / 2, d / 2)
        log_peak -= d / 2 * jnp.log(jnp.pi * (1 + 1 / (kappa + without)))
        logs = jnp.log(pivots[:2]) + (change * df)[:, None] * jnp.log(pivots[:2] / pivots[2:])
        metric = roots[:2] * lax.rsqrt(1 + change / kappa)[:, None, None]
        return Student(mean, metric, log_peak + jnp.sum(logs, axis=1), (change * df + 1) / 2)

    def log_fit(self, predictor: Student, data: Array, member: Array) -> Array:
        mean, metric, log_peak, power = predictor
        outside, inside = (
            self.algebra.squared_norms(root, data - mean[:, None]) for root in metric
        )
        logs = jnp.log1p(jnp.where(member, -inside, outside))
        return jnp.where(member, log_peak[1] - power[1] * logs, log_peak[0] - power[0] * logs)

    def draw_point(self, stream: streams.Stream, atom: FullAtom, given: Array) -> Array:
        return (
            atom.mean
            + self.algebra.solve(atom.root, streams.normal(stream, (len(atom.mean), 1)))[:, 0]
        )

    def marginal(self, columns: np.ndarray) -> Self:
        dropped = len(self.prior_mean) - len(columns)
        kept = jax.tree.map(lambda a: a[np.ix_(*[columns] * a.ndim)], self)
        return kept.replace(df=self.df - dropped)

    def marginal_atom(self, atom: FullAtom, columns: np.ndarray) -> FullAtom:
        rows = self.algebra.invert(atom.root)[columns]
        root = self.algebra.inverse_factor(self.algebra.matmul(rows, rows.T))
        return FullAtom(atom.mean[columns], root, jnp.sum(jnp.log(diagonal(root)) - LOG_TWO_PI / 2))

    def _posterior(self, statistics: Moments) -> tuple[Array, Array, Array, Array]:
        n = statistics.size
        kappa = self.kappa + n
        gap = self.prior_mean - statistics.mean
        prior_scale = jnp.diag(self.scale) if self.scale.ndim == 1 else self.scale
        added = self.rounding_variance + self.kappa / kappa * jnp.outer(gap, gap)
        mean = statistics.mean + self.kappa / kappa * gap
        return mean, kappa, self.df + n, prior_scale + statistics.scatter + n * added


def _half_degrees(df: Array, d: int) -> Array:
    return (df - jnp.arange(d - 1, -1, -1, dtype=df.dtype)) / 2
