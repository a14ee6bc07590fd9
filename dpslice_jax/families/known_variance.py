"""The paper's family: Normal clusters with a known variance."""

import dataclasses
from collections.abc import Iterator
from typing import Any, Self

import numpy as np
from scipy.special import chdtr, ndtr

from dpslice_jax._core.parameters import is_traced, static
from dpslice_jax._core.types import Data, Parameter
from dpslice_jax.data.tables import Table
from dpslice_jax.data.units import Units
from dpslice_jax.families import conflicts, gaps, side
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

    def prior_conflicts(self, table: Table, units: Units) -> Iterator[str]:
        own, errors = side.split(table, self.side_columns, "standard errors")
        centre, spread = self._modelled(units)
        deviations = (own.values - centre) / spread - self.prior_mean
        noise = self.variance + ((errors.values / spread) ** 2 if self.standard_error else 0)
        weights = np.where(own.gaps, 0, 1 / np.maximum(noise, 1e-100))

        def tail(deviation: np.ndarray, noise: Any = 0) -> np.ndarray:
            return 2 * ndtr(-np.abs(deviation) / np.sqrt(self.prior_variance + noise))

        total = np.maximum(weights.sum(axis=0), 1e-300)
        found = conflicts.of_totals(
            np.nansum(weights * deviations, axis=0) / total, 1 / total, tail
        )
        scores = deviations / np.sqrt(self.prior_variance + noise)
        found |= conflicts.far_rows(scores, tail, deviations, noise)
        if found:
            # About the median, and wide enough for the farthest row.
            reach = np.nan_to_num(np.fmax.reduce(np.abs(own.values - centre)))
            wide = np.maximum(np.maximum(reach / 3, spread) ** 2, self.prior_variance * spread**2)
            mean, variance = _shown(centre, wide), _shown(wide, wide**2)
            mend = f"Give prior_mean={mean} and prior_variance={variance}."
            yield from (conflicts.outside(own, j, row, self, mend) for j, row in found.items())

        degrees, squares = conflicts.scatter(deviations, weights)
        narrow = (squares < degrees / 10) & (chdtr(degrees, squares) < conflicts.FALSE_ALARM)
        for j in np.flatnonzero(narrow & (self.variance > 0) & (squares > 0)).tolist():
            mend = (
                "Give variance=0."
                if self.standard_error
                else "Give a smaller variance, or use DiagonalNormal(), which learns it."
            )
            yield conflicts.too_narrow(own, j, self, mend)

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


def _shown(values: np.ndarray, variances: np.ndarray) -> str:
    """As an argument, with the digits that matter beside such variances."""
    places = 1 - np.floor(np.log10(variances) / 2).astype(int)
    found = [f"{round(value, own):.15g}" for value, own in zip(values, places, strict=True)]
    return found[0] if len(found) == 1 else f"[{', '.join(found)}]"
