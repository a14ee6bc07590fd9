"""Normal clusters with an unknown mean and variance in each column."""

import dataclasses
from collections.abc import Iterator
from typing import Self

import numpy as np

from dpslice_jax._core.types import Parameter
from dpslice_jax.data.tables import Table
from dpslice_jax.data.units import Units
from dpslice_jax.families import conflicts, defaults
from dpslice_jax.families.maths.normal import NormalInverseGamma
from dpslice_jax.families.real import IndependentRealColumns
from dpslice_jax.families.rounding import of_columns

# The law of each variance under MultivariateNormal's default df.
DEFAULT_SHAPE = 1.5


@dataclasses.dataclass(frozen=True)
class DiagonalNormal(NormalInverseGamma, IndependentRealColumns):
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
