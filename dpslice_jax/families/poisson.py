"""Clusters of counts."""

import dataclasses
from typing import Any, Self

import jax
import numpy as np

from dpslice_jax._core.types import Parameter
from dpslice_jax.data.rows import Cells
from dpslice_jax.data.tables import Table
from dpslice_jax.data.units import Units, per_column
from dpslice_jax.families import counts
from dpslice_jax.families.base import ConjugateFamily
from dpslice_jax.families.maths.poisson import PoissonGamma, Rates


@dataclasses.dataclass(frozen=True)
class Poisson(PoissonGamma, ConjugateFamily):
    """Independent columns, each with y ~ Poisson(r) and r ~ Gamma(shape, rate).

    Args:
        shape: A number, or one for each column.
        rate: A number, one for each column, or a `GammaPrior`. Default: the rate that gives r
            its column's mean.
    """

    atom_type = Rates

    shape: Parameter = 1.0
    rate: Parameter = None

    def __post_init__(self) -> None:
        self._check("shape", positive=True, max_ndim=1)
        self._check("rate", optional=True, learnable=True, positive=True, max_ndim=1)

    def stand_in(self) -> Table:
        return Table(np.ones_like(super().stand_in().values), None)

    def prepare(self, table: Table) -> tuple[Self, Units]:
        table.require_concrete(rate=self.rate)
        counts.check(table, "Poisson")
        n, d = table.values.shape
        shape, rate = per_column("shape", self.shape, d), self.rate
        if rate is None:
            rate = shape / np.maximum(table.values.mean(axis=0), 1 / n)
        rate = jax.tree.map(lambda value: per_column("rate", value, d), rate)
        return self.replace(shape=shape, rate=rate), Units.plain(d)

    def encode(self, table: Table, units: Units) -> Cells:
        counts.check(table, "Poisson")
        y = table.values
        return counts.cells(y, -counts.log_factorial_excess(y).sum(axis=1))

    def decode(self, points: Any, units: Units) -> Any:
        return points.astype(int)

    def features(self, data: Cells) -> np.ndarray:
        return np.sqrt(data.values.T)  # which steadies the variance

    def column_kind(self, column: int) -> str:
        return "discrete"
