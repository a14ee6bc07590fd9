"""Independent Normal columns, with a Normal-inverse-Gamma base."""

import dataclasses
from collections.abc import Iterator
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from dpslice_jax import streams
from dpslice_jax._core.types import Data, Parameter
from dpslice_jax.data.rows import Cells, Rows, has_missing, values_of
from dpslice_jax.data.tables import Table
from dpslice_jax.data.units import Units
from dpslice_jax.families import conflicts, defaults
from dpslice_jax.families.maths.gaussian import CHANGES, LOG_TWO_PI, DiagonalAtom, Student
from dpslice_jax.families.maths.moments import AnyMoments
from dpslice_jax.families.maths.normal_charts import Columns
from dpslice_jax.families.real import IndependentRealColumns
from dpslice_jax.families.rounding import of_columns
from dpslice_jax.special import gamma_excess, log_rising

# The law of each variance under MultivariateNormal's default df.
DEFAULT_SHAPE = 1.5


@dataclasses.dataclass(frozen=True)
class DiagonalNormal(IndependentRealColumns):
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

    Example:
        >>> import dpslice_jax as dp
        >>> family = dp.families.DiagonalNormal(prior_mean=[0.0, 5.0, 10.0], kappa=0.1)
        >>> dp.sample_prior(0, 20, family, num_samples=10).data.shape
        (10, 20, 3)
    """

    prior_mean: Parameter = None
    kappa: Parameter = None
    shape: Parameter = None
    scale: Parameter = None
    rounding_variance: Parameter = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        self._check("prior_mean", optional=True, max_ndim=1)
        self._check("kappa", optional=True, learnable=True, positive=True)
        self._check("shape", optional=True, positive=True)
        self._check("scale", optional=True, learnable=True, positive=True, max_ndim=1)
        self._check("rounding_variance", optional=True, negative=False, max_ndim=1)

    # The formulas of one cluster, in working units.

    def log_penalty(self, atom: DiagonalAtom) -> Array:
        return jnp.sum(self._penalties(atom))

    def log_penalty_waived(self, atom: DiagonalAtom, data: Data) -> Array | float:
        if not isinstance(data, Cells):
            return 0.0
        return jnp.sum(data.kept(self._penalties(atom)[:, None]), axis=0) - self.log_penalty(atom)

    def log_likelihood(self, atom: DiagonalAtom, statistics: AnyMoments) -> Array:
        n = statistics.size
        squares = statistics.scatter + n * (statistics.mean - atom.mean) ** 2
        if n.ndim:
            peaks = jnp.sum(n * (atom.log_peaks + self._penalties(atom)))
        else:
            peaks = n * (atom.log_peak + self.log_penalty(atom))
        return peaks - 0.5 * jnp.sum(squares * atom.root**2)

    def draw_atom(self, stream: streams.Stream, statistics: AnyMoments) -> DiagonalAtom:
        mean, kappa, shape, scale = self._posterior(statistics)
        for_variance, for_mean = stream.split(2)
        log_variance = jnp.log(scale) - streams.log_gamma(
            for_variance, jnp.zeros_like(scale) + shape
        )
        noise = streams.normal(for_mean, mean.shape) / jnp.sqrt(kappa)
        return DiagonalAtom.of(mean + jnp.exp(0.5 * log_variance) * noise, log_variance)

    def hyper_evidence(self, atom: DiagonalAtom) -> dict[str, tuple[Array, Array]]:
        z = (atom.mean - self.prior_mean) * atom.root
        return {
            "kappa": (jnp.full((), z.size / 2, z.dtype), 0.5 * jnp.sum(z * z)),
            "scale": (jnp.full_like(z, self.shape), atom.root**2),
        }

    def log_marginal(self, statistics: AnyMoments) -> Array:
        _, kappa, shape, scale = self._posterior(statistics)
        excess = gamma_excess(jnp.stack(jnp.broadcast_arrays(shape, self.shape)))
        return jnp.sum(
            self.shape * jnp.log(self.scale / self.shape)
            - shape * jnp.log(scale / shape)
            + (excess[0] - excess[1] + 0.5 * jnp.log(self.kappa / kappa))
            - 0.5 * statistics.size * (LOG_TWO_PI + 1)
        )

    def log_predictive(self, statistics: AnyMoments, data: Data) -> Array:
        mean, kappa, shape, scale = self._posterior(statistics)
        width = 2 * scale * (1 + 1 / kappa)
        log_peaks = log_rising(shape, 0.5) - 0.5 * jnp.log(jnp.pi * width)
        logs = jnp.log1p((values_of(data) - mean[:, None]) ** 2 * (1 / width)[:, None])
        if isinstance(data, Cells):
            return jnp.sum(data.kept(log_peaks[:, None] - (shape[:, None] + 0.5) * logs), axis=0)
        return jnp.sum(log_peaks) - (shape + 0.5) * jnp.sum(logs, axis=0)

    def log_join(self, statistics: AnyMoments, data: Data) -> Array:
        _, _, shape, scale = self._posterior(statistics)
        charged = statistics._replace(scatter=statistics.scatter + self.rounding_variance)
        penalties = (-shape * jnp.log1p(self.rounding_variance / (2 * scale)))[:, None]
        penalties = data.kept(penalties) if isinstance(data, Cells) else penalties
        return self.log_predictive(charged, data) + jnp.sum(penalties, axis=0)

    def predictor(self, statistics: AnyMoments) -> Student:
        mean, *rest = self._posterior(statistics)
        kappa, shape, scale = (a.reshape(1, -1) for a in rest)
        change = CHANGES.astype(scale.dtype)[:, None]
        rounding = change * (self.rounding_variance / 2)[None]
        width = 2 * (scale + rounding) * (1 + change / kappa)
        before = shape + (change - 1) / 4  # the shape without the point
        each = log_rising(before, 0.5) - 0.5 * jnp.log(
            jnp.pi * (1 + 1 / (kappa + (change - 1) / 2))
        )
        charged = change * shape * jnp.log1p(rounding / scale)
        log_peak = each - charged - 0.5 * jnp.log(2 * (scale + rounding))
        power = change * shape + 0.5
        if not statistics.size.ndim:
            log_peak, power = jnp.sum(log_peak, axis=1), power[:, 0]
        return Student(mean, change / width, log_peak, power)

    def log_fit(self, predictor: Student, data: Data, member: Array) -> Array:
        def own(both: Array) -> Array:
            return jnp.where(member[None], both[1][:, None], both[0][:, None])

        mean, precision, log_peak, power = predictor
        logs = jnp.log1p((values_of(data) - mean[:, None]) ** 2 * own(precision))
        if isinstance(data, Cells):
            return jnp.sum(data.kept(own(log_peak) - own(power) * logs), axis=0)
        logs = jnp.sum(logs, axis=0)
        return jnp.where(member, log_peak[1] - power[1] * logs, log_peak[0] - power[0] * logs)

    def chart(self, rows: Rows) -> Columns:
        base = self.prior_mean, self.kappa, self.shape, self.scale
        return Columns(*base, self.rounding_variance, has_missing(rows.data))

    def _penalties(self, atom: DiagonalAtom) -> Array:
        return -0.5 * self.rounding_variance * atom.root**2

    def _posterior(self, statistics: AnyMoments) -> tuple[Array, Array, Array, Array]:
        n = statistics.size
        kappa = self.kappa + n
        offset = self.prior_mean - statistics.mean
        squares = statistics.scatter + n * (
            self.rounding_variance + self.kappa / kappa * offset * offset
        )
        mean = statistics.mean + self.kappa / kappa * offset
        return mean, kappa, self.shape + n / 2, self.scale + squares / 2

    # From the table to working units, and back.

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
            rounding = of_columns(table, units)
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

    def prior_conflicts(self, table: Table, units: Units) -> Iterator[str]:
        deviations = (table.values - units.centre) / units.spread - self.prior_mean
        return conflicts.of_normals(self, table, deviations, self.shape, self.scale)

    def hyper_units(self, units: Units) -> dict[str, np.ndarray]:
        return {"scale": units.spread**2}


@dataclasses.dataclass(frozen=True)
class Normal(DiagonalNormal):
    """One column, with y ~ N(mu, s2), s2 ~ InvGamma(shape, scale) and mu ~ N(prior_mean, s2 /
    kappa).

    Args:
        prior_mean: A number, in the data's units. Default: the median.
        kappa: A number or a `GammaPrior`. Default: learned.
        shape: A number. Default: 1.5.
        scale: A number or a `GammaPrior`. Default: learned.
        rounding_variance: As for `DiagonalNormal`.

    Example:
        >>> import dpslice_jax as dp
        >>> family = dp.families.Normal(prior_mean=20.0, kappa=0.05, shape=2.0, scale=1.0)
        >>> round(dp.sample(0, dp.datasets.galaxies(), family, alpha=1.0).num_clusters.mean())
        8
    """

    def prepare(self, table: Table) -> tuple[Self, Units]:
        if (d := table.values.shape[1]) != 1:
            raise ValueError(
                f"Normal is for one column, but the data has {d}. Use MultivariateNormal or "
                "DiagonalNormal."
            )
        return super().prepare(table)
