"""Normal clusters with an unknown mean and full covariance."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from dpslice_jax import streams
from dpslice_jax._backend import one_function as native
from dpslice_jax._backend.algebra import cholesky, diagonal, invert, matmul, solve, solve_right
from dpslice_jax._core.parameters import GammaPrior, is_traced
from dpslice_jax.data.tables import Table
from dpslice_jax.data.units import Units, namespace
from dpslice_jax.families import defaults
from dpslice_jax.families.maths.gaussian import LOG_TWO_PI, about_prior_mean
from dpslice_jax.families.maths.moments import Moments, MomentsFamily
from dpslice_jax.special import gamma_excess, log_rising


class FullAtom(NamedTuple):
    mean: Array  # (d,)
    root: Array  # (d, d) lower triangular; the precision is root.T @ root
    log_peak: Array  # () the log density at the mean


@dataclasses.dataclass(frozen=True)
class MultivariateNormal(MomentsFamily):
    """S ~ InvWishart(df, scale) and mu ~ N(prior_mean, S / kappa).

    Parameters are in the data's units, and those left out get defaults that suit any units.

    Args:
        prior_mean: A number, or one for each column. Default: the medians.
        kappa: A number or a `GammaPrior`. Default: learned.
        df: A number above d - 1. Default: d + 2.
        scale: A positive definite matrix, or its diagonal as a number, a vector or a
            `GammaPrior`. Default: a learned diagonal.
        rounding_variance: A covariance that each point adds to its cluster's, so that tied
            values cannot collapse it. Default: found from the data if `scale` is left
            out, and otherwise 0.
    """

    atom_type = FullAtom

    prior_mean: Any = None
    kappa: Any = None
    df: Any = None
    scale: Any = None
    rounding_variance: Any = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        self._check("prior_mean", optional=True, max_ndim=1)
        self._check("kappa", optional=True, learnable=True, positive=True)
        self._check("df", optional=True, positive=True)
        self._check("scale", optional=True, learnable=True, max_ndim=2)
        self._check("rounding_variance", optional=True, max_ndim=2)
        _check_covariance("scale", self.scale, definite=True)
        _check_covariance("rounding_variance", self.rounding_variance, definite=False)

    def stand_in(self) -> Table:
        return about_prior_mean(super().stand_in(), self.prior_mean)

    def lower_bound(self, name: str, table: Table) -> float:
        return table.values.shape[1] - 1 if name == "df" else super().lower_bound(name, table)

    def prepare(self, table: Table) -> tuple[Self, Units]:
        table.require_concrete(prior_mean=self.prior_mean, scale=self.scale)
        units = Units.of(table)
        d = len(units.centre)
        df = d + 2.0 if self.df is None else self.df
        if not is_traced(df) and df <= d - 1:
            raise ValueError(f"df must be above {d - 1} for data with {d} columns, but is {df}.")
        if self.scale is None:
            scale = defaults.scale_prior(d, df)
        elif isinstance(self.scale, GammaPrior):
            scale = units.variance("scale", self.scale)
        else:
            scale = units.covariance("scale", self.scale)
        if self.rounding_variance is not None:
            rounding = units.covariance("rounding_variance", self.rounding_variance)
        elif self.scale is None:
            rounding = defaults.rounding_variance(table, units, full=True)
        else:
            rounding = np.zeros((d, d))
        working = self.replace(
            prior_mean=defaults.prior_mean(self.prior_mean, units),
            kappa=defaults.kappa(self.kappa),
            df=df,
            scale=scale,
            rounding_variance=rounding,
        )
        return working, units

    def log_density(self, atom: FullAtom, data: Array) -> Array:
        return atom.log_peak - 0.5 * _squared_distance(atom.mean, atom.root, data)

    def log_penalty(self, atom: FullAtom) -> Array:
        return -0.5 * jnp.sum(matmul(atom.root, self.rounding_variance) * atom.root)

    def log_likelihood(self, atom: FullAtom, statistics: Moments) -> Array:
        n = statistics.size
        z = matmul(atom.root, statistics.mean - atom.mean)
        scatter = statistics.scatter + n * self.rounding_variance
        within = jnp.sum(matmul(atom.root, scatter) * atom.root)
        return n * (atom.log_peak - 0.5 * jnp.sum(z * z)) - 0.5 * within

    def draw_atom(self, stream: streams.Stream, statistics: Moments) -> FullAtom:
        mean, kappa, df, scale = self._posterior(statistics)
        d = len(mean)
        for_diagonal, for_noise = stream.split(2)
        # Bartlett's decomposition: bartlett.T @ bartlett is Wishart(df, identity).
        log_diagonal = 0.5 * (math.log(2) + streams.log_gamma(for_diagonal, _half_degrees(df, d)))
        noise = streams.normal(for_noise, (d, d))
        bartlett = jnp.tril(noise, -1) + jnp.diag(jnp.exp(log_diagonal))
        factor = cholesky(scale)
        root = solve_right(factor, bartlett)
        shift = solve(root, diagonal(noise)[:, None])[:, 0] / jnp.sqrt(kappa)
        log_peak = jnp.sum(log_diagonal - jnp.log(diagonal(factor)) - 0.5 * LOG_TWO_PI)
        return FullAtom(mean + shift, root, log_peak)

    def hyper_evidence(self, atom: FullAtom) -> dict[str, tuple[Array, Array]]:
        z = matmul(atom.root, atom.mean - self.prior_mean)
        return {
            "kappa": (jnp.full((), z.size / 2, z.dtype), 0.5 * jnp.sum(z * z)),
            "scale": (jnp.full_like(z, self.df / 2), 0.5 * jnp.sum(atom.root**2, axis=0)),
        }

    def hyper_units(self, units: Units) -> dict[str, np.ndarray]:
        return {"scale": units.spread**2}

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

        prior_pivots = self.scale if self.scale.ndim == 1 else diagonal(cholesky(self.scale)) ** 2
        return (
            log_normaliser(df, 2 * jnp.log(diagonal(cholesky(scale))))
            - log_normaliser(self.df, jnp.log(prior_pivots))
            + d / 2 * (jnp.log(self.kappa / kappa) - statistics.size * (LOG_TWO_PI + 1))
        )

    def log_predictive(self, statistics: Moments, data: Array) -> Array:
        mean, kappa, df, scale = self._posterior(statistics)
        d = len(mean)
        root = invert(cholesky(scale * (1 + 1 / kappa)))
        log_peak = log_rising((df - d + 1) / 2, d / 2) + jnp.sum(
            jnp.log(diagonal(root)) - 0.5 * math.log(math.pi)
        )
        return log_peak - (df + 1) / 2 * jnp.log1p(_squared_distance(mean, root, data))

    def log_join(self, statistics: Moments, data: Array) -> Array:
        charged = statistics._replace(scatter=statistics.scatter + self.rounding_variance)
        before, after = (diagonal(cholesky(self._posterior(s)[3])) for s in (statistics, charged))
        penalty = (self.df + statistics.size) * jnp.sum(jnp.log(before / after))
        return self.log_predictive(charged, data) + penalty

    def draw_point(self, stream: streams.Stream, atom: FullAtom, given: Array) -> Array:
        return atom.mean + solve(atom.root, streams.normal(stream, (len(atom.mean), 1)))[:, 0]

    def describe(self, atoms: FullAtom, units: Units) -> dict[str, Any]:
        xp = namespace(atoms)
        factor = xp.linalg.inv(xp.asarray(atoms.root, float)) * units.spread[None, :, None]
        return {"mean": units.decode(atoms.mean), "covariance": factor @ factor.swapaxes(1, 2)}

    def marginal(self, columns: np.ndarray) -> Self:
        dropped = len(self.prior_mean) - len(columns)
        kept = jax.tree.map(lambda a: a[np.ix_(*[columns] * a.ndim)], self)
        return kept.replace(df=self.df - dropped)

    def marginal_atom(self, atom: FullAtom, columns: np.ndarray) -> FullAtom:
        rows = invert(atom.root)[columns]
        root = invert(cholesky(matmul(rows, rows.T)))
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


def _squared_distance(mean: Array, root: Array, data: Array) -> Array:
    if native.active():
        gap = data - mean[:, None]

        def add_row(total: Array, row: Array) -> tuple[Array, None]:
            return total + functools.reduce(jnp.add, map(jnp.multiply, row, gap)) ** 2, None

        return lax.scan(add_row, jnp.zeros_like(data[0]), root, unroll=len(mean) <= 4)[0]
    # With the mean taken off afterwards, a tile of clusters is one matrix product.
    z, shift = matmul(root, data), matmul(root, mean)
    if len(mean) > 64:
        return jnp.sum((z - shift[:, None]) ** 2, axis=0)
    # A CPU adds a few rows faster than it reduces a short axis.
    return functools.reduce(jnp.add, [(row - s) ** 2 for row, s in zip(z, shift, strict=True)])


def _check_covariance(name: str, value: Any, *, definite: bool) -> None:
    if value is None or isinstance(value, GammaPrior) or is_traced(value):
        return
    matrix = value if np.ndim(value) == 2 else np.diag(np.atleast_1d(value))
    valid = matrix.shape[0] == matrix.shape[1]
    if valid:
        size = np.sqrt(np.abs(np.diag(matrix)))
        size[size == 0] = 1
        scaled = matrix / np.outer(size, size)  # so that the columns' units do not matter
        least = np.linalg.eigvalsh(scaled)[0]
        valid = np.allclose(scaled, scaled.T, atol=1e-6) and least > (1e-14 if definite else -1e-10)
    if not valid:
        raise ValueError(
            f"MultivariateNormal's {name} must be a symmetric positive "
            f"{'definite' if definite else 'semidefinite'} matrix, or the diagonal of one, but is "
            f"{value}."
        )
