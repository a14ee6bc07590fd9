"""The paper's family: Normal clusters with a known variance."""

import dataclasses
from typing import Self

from dpslice_jax._core.types import Parameter
from dpslice_jax.data.tables import Table
from dpslice_jax.data.units import Units
from dpslice_jax.families.maths.known_variance import NormalMean
from dpslice_jax.families.real import IndependentRealColumns


@dataclasses.dataclass(frozen=True)
class KnownVarianceNormal(NormalMean, IndependentRealColumns):
    """y ~ N(mu, variance), with mu ~ N(prior_mean, prior_variance).

    Columns are independent within a cluster. Each parameter is a number, or one for each
    column, in the data's units.
    """

    variance: Parameter = 1.0
    prior_mean: Parameter = 0.0
    prior_variance: Parameter = 1.0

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
