"""Normal clusters with an unknown mean and variance in each column."""

import dataclasses
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from dpslice_jax import streams
from dpslice_jax.data.tables import Table
from dpslice_jax.data.units import Units
from dpslice_jax.families import defaults
from dpslice_jax.families.maths.gaussian import LOG_TWO_PI, DiagonalAtom, IndependentGaussian
from dpslice_jax.families.maths.moments import Moments
from dpslice_jax.special import gamma_excess, log_rising

# The law of each variance under MultivariateNormal's default df.
DEFAULT_SHAPE = 1.5


@dataclasses.dataclass(frozen=True)
class DiagonalNormal(IndependentGaussian):
    """Independent columns, each with s2 ~ InvGamma(shape, scale), mu ~ N(prior_mean, s2 / kappa).

    Use it for wide data, where clusters have too few points for a full covariance.
    Parameters are in the data's units, and those left out get defaults that suit any units.

    Args:
        prior_mean: A number, or one for each column. Default: the medians.
        kappa: A number or a `GammaPrior`. Default: learned.
        shape: A number. Default: 1.5.
        scale: A number, one for each column, or a `GammaPrior`. Default: learned.
        rounding_variance: A variance that each point adds to its cluster's, so that tied
            values cannot collapse it. Default: found from the data if `scale` is left
            out, and otherwise 0.
    """

    prior_mean: Any = None
    kappa: Any = None
    shape: Any = None
    scale: Any = None
    rounding_variance: Any = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        self._check("prior_mean", optional=True, max_ndim=1)
        self._check("kappa", optional=True, learnable=True, positive=True)
        self._check("shape", optional=True, positive=True)
        self._check("scale", optional=True, learnable=True, positive=True, max_ndim=1)
        self._check("rounding_variance", optional=True, negative=False, max_ndim=1)

    def prepare(self, table: Table) -> tuple[Self, Units]:
        table.require_concrete(prior_mean=self.prior_mean, scale=self.scale)
        units = Units.of(table)
        d = len(units.centre)
        shape = DEFAULT_SHAPE if self.shape is None else self.shape
        if self.scale is None:
            scale = defaults.scale_prior(d, shape)
        else:
            scale = units.variance("scale", self.scale)
        if self.rounding_variance is not None:
            rounding = units.variance("rounding_variance", self.rounding_variance)
        elif self.scale is None:
            rounding = defaults.rounding_variance(table, units, full=False)
        else:
            rounding = np.zeros(d)
        working = self.replace(
            prior_mean=defaults.prior_mean(self.prior_mean, units),
            kappa=defaults.kappa(self.kappa),
            shape=shape,
            scale=scale,
            rounding_variance=rounding,
        )
        return working, units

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

    def hyper_units(self, units: Units) -> dict[str, np.ndarray]:
        return {"scale": units.spread**2}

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

    def _posterior(self, statistics: Moments) -> tuple[Array, Array, Array, Array]:
        n = statistics.size
        kappa = self.kappa + n
        gap = self.prior_mean - statistics.mean
        squares = statistics.scatter + n * (self.rounding_variance + self.kappa / kappa * gap * gap)
        mean = statistics.mean + self.kappa / kappa * gap
        return mean, kappa, self.shape + n / 2, self.scale + squares / 2


@dataclasses.dataclass(frozen=True)
class Normal(DiagonalNormal):
    """One column, with s2 ~ InvGamma(shape, scale) and mu ~ N(prior_mean, s2 / kappa).

    The arguments are those of `DiagonalNormal`.
    """

    def prepare(self, table: Table) -> tuple[Self, Units]:
        if (d := table.values.shape[1]) != 1:
            raise ValueError(
                f"Normal is for one column, but the data has {d}. Use MultivariateNormal or "
                "DiagonalNormal."
            )
        return super().prepare(table)
