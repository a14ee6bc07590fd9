"""Normal clusters of full covariance, with a Normal-inverse-Wishart base.

Rows with gaps have no conjugate statistics. The densities sum the gaps out, and all else takes data
that has been `completed`. An empty row is marked as unobserved, and is never completed.
"""

import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from dpslice_jax import streams
from dpslice_jax._backend.algebra import diagonal
from dpslice_jax._core.types import Data
from dpslice_jax.data.rows import Cells, Rows, has_gaps, values_of
from dpslice_jax.families.maths import conditional
from dpslice_jax.families.maths.conditional import GAPS
from dpslice_jax.families.maths.gaussian import CHANGES, LOG_TWO_PI, Student
from dpslice_jax.families.maths.moments import AnyMoments, MomentsLikelihood, by_whole_rows
from dpslice_jax.families.maths.normal_charts import Triangular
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

    def log_density(self, atom: FullAtom, data: Data) -> Array:
        squares, log_volume, gaps = self._observed(atom.root, atom.mean, data)
        return _seen(data, atom.log_peak + (gaps * (LOG_TWO_PI / 2) - log_volume) - 0.5 * squares)

    def has_latent_gaps(self, data: Data) -> bool:
        return isinstance(data, Cells) and GAPS in data.side

    def completed(self, stream: streams.Stream, atom: FullAtom, data: Data) -> Data:
        if not self.has_latent_gaps(data):
            return data
        values, gaps, mean = data.values, data.side[GAPS], atom.mean[:, None]

        def draw() -> Array:
            noise, z = (
                streams.normal(stream, values.shape),
                self.algebra.matmul(atom.root, values - mean),
            )
            z = noise + conditional.across(self.algebra, atom.root, gaps, z - noise)[0]
            drawn = mean + self.algebra.solve(atom.root, z)
            return jnp.where(conditional.mask(gaps, len(values)), drawn, values)

        values = lax.cond(jnp.any(gaps > 0), draw, lambda: values)  # most rows have none
        return values if data.observed is None else Cells(values, data.observed)

    def draw_gaps(self, stream: streams.Stream, atom: FullAtom, point: Data) -> Array:
        fresh = self.draw_point(stream, atom, point)
        if not self.has_latent_gaps(point):
            return fresh
        row = values_of(self.completed(stream, atom, jax.tree.map(lambda a: a[..., None], point)))
        return row[:, 0] if point.observed is None else jnp.where(point.observed, row[:, 0], fresh)

    def log_penalty(self, atom: FullAtom) -> Array:
        return -0.5 * jnp.sum(self.algebra.matmul(atom.root, self.rounding_variance) * atom.root)

    def log_likelihood(self, atom: FullAtom, statistics: AnyMoments) -> Array:
        n = statistics.size
        z = self.algebra.matmul(atom.root, statistics.mean - atom.mean)
        scatter = statistics.scatter + n * self.rounding_variance
        within = jnp.sum(self.algebra.matmul(atom.root, scatter) * atom.root)
        return n * (atom.log_peak - 0.5 * jnp.sum(z * z)) - 0.5 * within

    def draw_atom(self, stream: streams.Stream, statistics: AnyMoments) -> FullAtom:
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

    def log_marginal(self, statistics: AnyMoments) -> Array:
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

    def log_predictive(self, statistics: AnyMoments, data: Data) -> Array:
        mean, kappa, df, scale = self._posterior(statistics)
        d = len(mean)
        root = self.algebra.inverse_factor(scale * (1 + 1 / kappa))
        squares, log_volume, gaps = self._observed(root, mean, data)
        log_peak = log_rising((df - d + 1) / 2, (d - gaps) / 2) - (d - gaps) / 2 * math.log(math.pi)
        log_peak += jnp.sum(jnp.log(diagonal(root))) - log_volume
        return _seen(data, log_peak - (df + 1 - gaps) / 2 * jnp.log1p(squares))

    @by_whole_rows
    def log_join(self, statistics: AnyMoments, data: Array) -> Array:
        charged = statistics._replace(scatter=statistics.scatter + self.rounding_variance)
        before, after = (
            diagonal(self.algebra.cholesky(self._posterior(s)[3])) for s in (statistics, charged)
        )
        penalty = (self.df + statistics.size) * jnp.sum(jnp.log(before / after))
        return self.log_predictive(charged, data) + penalty

    def predictor(self, statistics: AnyMoments) -> Student:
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

    @by_whole_rows
    def log_fit(self, predictor: Student, data: Array, member: Array) -> Array:
        mean, metric, log_peak, power = predictor
        outside, inside = (
            self.algebra.squared_norms(root, data - mean[:, None]) for root in metric
        )
        logs = jnp.log1p(jnp.where(member, -inside, outside))
        return jnp.where(member, log_peak[1] - power[1] * logs, log_peak[0] - power[0] * logs)

    def chart(self, rows: Rows) -> Triangular:
        def to_matrix(atom: FullAtom) -> Array:
            return jnp.hstack([-self.algebra.matmul(atom.root, atom.mean)[:, None], atom.root])

        def to_atom(at: Array) -> FullAtom:
            root = jnp.tril(at[:, 1:])
            log_peak = jnp.sum(jnp.log(diagonal(root)) - LOG_TWO_PI / 2)
            return FullAtom(-self.algebra.solve(root, at[:, :1])[:, 0], root, log_peak)

        d, centre = len(self.prior_mean), jnp.pad(self.prior_mean, (1, 0), constant_values=1)
        scale = jnp.diag(self.scale) if self.scale.ndim == 1 else self.scale
        return Triangular(
            self.algebra,
            prior=self.kappa * jnp.outer(centre, centre) + jnp.pad(scale, (1, 0)),
            powers=self.df - d + 2 * jnp.arange(1, d + 1, dtype=scale.dtype),
            rounding=jnp.pad(self.rounding_variance, (1, 0)),
            intercept=True,
            has_empty_rows=has_gaps(rows.data),
            to_matrix=to_matrix,
            to_atom=to_atom,
        )

    def draw_point(self, stream: streams.Stream, atom: FullAtom, given: Data) -> Array:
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

    def _observed(self, root: Array, mean: Array, data: Data) -> tuple[Array, Any, Any]:
        """Each point's squared distance by its observed values, the log volume that its gaps take
        from the root, and their number."""
        offsets = values_of(data) - mean[:, None]
        if not self.has_latent_gaps(data):
            return self.algebra.squared_norms(root, offsets), 0, 0
        gaps = data.side[GAPS]
        z, log_volume = conditional.across(
            self.algebra, root, gaps, self.algebra.matmul(root, offsets)
        )
        return jnp.sum(z * z, axis=0), log_volume, conditional.number(gaps).astype(z.dtype)

    def _posterior(self, statistics: AnyMoments) -> tuple[Array, Array, Array, Array]:
        n = statistics.size
        kappa = self.kappa + n
        gap = self.prior_mean - statistics.mean
        prior_scale = jnp.diag(self.scale) if self.scale.ndim == 1 else self.scale
        added = self.rounding_variance + self.kappa / kappa * jnp.outer(gap, gap)
        mean = statistics.mean + self.kappa / kappa * gap
        return mean, kappa, self.df + n, prior_scale + statistics.scatter + n * added


def _seen(data: Data, logs: Array) -> Array:
    return data.kept(logs[None])[0] if isinstance(data, Cells) else logs


def _half_degrees(df: Array, d: int) -> Array:
    return (df - jnp.arange(d - 1, -1, -1, dtype=df.dtype)) / 2
