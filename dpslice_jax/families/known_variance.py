"""The paper's family: Normal clusters with a known variance."""

import dataclasses
from typing import Any, Self

import numpy as np

from dpslice_jax._core.parameters import is_traced, static
from dpslice_jax._core.types import Data, Parameter
from dpslice_jax.data.tables import Table
from dpslice_jax.data.units import Units
from dpslice_jax.families import gaps, side
from dpslice_jax.families.maths.gaussian import DiagonalAtom
from dpslice_jax.families.maths.known_variance import NormalMean
from dpslice_jax.families.maths.side import GIVEN, modelled
from dpslice_jax.families.real import IndependentRealColumns


@dataclasses.dataclass(frozen=True)
class KnownVarianceNormal(NormalMean, IndependentRealColumns):
    """y ~ N(mu, variance), with mu ~ N(prior_mean, prior_variance).

    Columns are independent within a cluster. Each parameter is a number, or one for each
    column, in the data's units.

    `standard_error` names a column, or one for each of the others, which is then not modelled:
    y ~ N(mu, variance + standard_error^2). With it the variance may be 0.
    """

    side_field = "standard_error"

    variance: Parameter = 1.0
    prior_mean: Parameter = 0.0
    prior_variance: Parameter = 1.0
    standard_error: Any = static(None, kw_only=True)

    def __post_init__(self) -> None:
        side.check_names(self)
        self._check("variance", positive=not self.standard_error, negative=False, max_ndim=1)
        self._check("prior_mean", max_ndim=1)
        self._check("prior_variance", positive=True, max_ndim=1)

    def prepare(self, table: Table) -> tuple[Self, Units]:
        working, _ = side.located(self, table)
        columns = modelled(table.values.shape[1], working.standard_error)
        own, units = Units.of(table.select(columns)), Units.plain(table.values.shape[1])
        units.centre[columns], units.spread[columns] = own
        if len(working.side_columns) == 1:  # which then needs only one conversion
            own.spread[:] = units.spread[columns] = own.spread.max()
        working = working.replace(
            variance=own.variance("variance", self.variance),
            prior_mean=own.location("prior_mean", self.prior_mean),
            prior_variance=own.variance("prior_variance", self.prior_variance),
        )
        return working, units

    def encode(self, table: Table, units: Units) -> Data:
        if not self.standard_error:
            return super().encode(table, units)
        values, errors = side.split(table, self.standard_error, "standard errors")
        if not errors.is_abstract:
            errors.refuse(errors.values < 0, "There are negative standard errors", "Mend them.")
            if not is_traced(self.variance) and not np.all(self.variance):
                mend = "Drop those rows, or give a positive variance."
                errors.refuse(errors.values == 0, "There are standard errors of 0", mend)
        cells = gaps.by_cell(values, self._modelled(units).encode(values.values))
        return cells._replace(side={GIVEN: self._of_errors(units).encode(errors.values)})

    def decode(self, points: Any, units: Units) -> Any:
        spread = units.spread.copy()
        spread[list(self.side_columns)] = self._of_errors(units).spread
        return Units(units.centre, spread).decode(points)

    def describe(self, atoms: DiagonalAtom, units: Units) -> dict[str, Any]:
        found = super().describe(atoms, self._modelled(units))
        return found | {"variance": found["variance"] * (self.variance > 0)[None]}

    def _modelled(self, units: Units) -> Units:
        return units.select(modelled(len(units.spread), self.standard_error))

    def _of_errors(self, units: Units) -> Units:
        spread = self._modelled(units).spread[: len(self.side_columns)]
        return Units(np.zeros_like(spread), spread)
