"""Clusters of counts."""

import dataclasses
from collections.abc import Iterator
from typing import Any, Self

import jax
import numpy as np

from dpslice_jax._core.parameters import static
from dpslice_jax._core.types import Parameter
from dpslice_jax.data.rows import Cells
from dpslice_jax.data.tables import Table
from dpslice_jax.data.units import Units, per_column
from dpslice_jax.families import conflicts, counts, laws, side
from dpslice_jax.families.base import ConjugateFamily
from dpslice_jax.families.maths.poisson import PoissonGamma, Rates
from dpslice_jax.families.maths.side import modelled


@dataclasses.dataclass(frozen=True)
class Poisson(PoissonGamma, ConjugateFamily):
    """Independent columns, each with y ~ Poisson(r) and r ~ Gamma(shape, rate).

    Args:
        shape: A number, or one for each column.
        rate: A number, one for each column, or a `GammaPrior`. Default: the rate that gives r
            its column's mean, for each unit of exposure.
        exposure: The name or position of a column, or one for each of the others, which is then
            not modelled: y ~ Poisson(r * exposure).
    """

    atom_type = Rates
    takes_gaps = True
    side_field = "exposure"

    shape: Parameter = 1.0
    rate: Parameter = None
    exposure: Any = static(None, kw_only=True)

    def __post_init__(self) -> None:
        side.check_names(self)
        self._check("shape", positive=True, max_ndim=1)
        self._check("rate", optional=True, learnable=True, positive=True, max_ndim=1)

    def stand_in(self) -> Table:
        return Table(np.ones_like(super().stand_in().values), None)

    def prepare(self, table: Table) -> tuple[Self, Units]:
        table.require_concrete(rate=self.rate)
        working, d = side.located(self, table)
        shape, rate = per_column("shape", self.shape, d), self.rate
        rate = working._default_rate(shape, table) if rate is None else rate
        rate = jax.tree.map(lambda value: per_column("rate", value, d), rate)
        return working.replace(shape=shape, rate=rate), Units.plain(table.values.shape[1])

    def encode(self, table: Table, units: Units) -> Cells:
        y, exposure = self._read(table)
        return counts.cells(y, -counts.log_factorial_excess(y.values), exposure)

    def prior_conflicts(self, table: Table, units: Units) -> Iterator[str]:
        y, exposure = side.split(table, self.side_columns, "exposure")
        size = exposure.values if self.exposure else 1.0

        def under(shape: Any, rate: Any) -> dict[int, int | None]:
            return conflicts.of_counts(y.values, size, conflicts.gamma_tail(shape, rate))

        if found := under(self.shape, self.rate):
            shapes = (10.0**-power for power in range(9))
            wide = next((s for s in shapes if not under(s, self._default_rate(s, table))), 1e-9)
            mend = f"Give shape={wide:g}, and leave out rate."
            yield from (conflicts.outside(y, j, row, self, mend) for j, row in found.items())

    def decode(self, points: Any, units: Units) -> Any:
        return points.astype(float if self.exposure else int)

    def features(self, data: Cells) -> np.ndarray:
        return counts.features(data.values, self.counts(data)[1])

    def column_kind(self, column: int) -> str:
        return "given" if column in self.side_columns else "discrete"

    def column_law(self, atoms: Rates, units: Units, rows: Table, column: int) -> laws.Law:
        rate = atoms.rate[:, modelled(len(rows.names), self.exposure).index(column), None]
        return laws.poisson(
            np.asarray(rate, float) * (side.beside(self, rows, column) if self.exposure else 1)
        )

    def _default_rate(self, shape: Any, table: Table) -> np.ndarray:
        y, exposure = self._read(table)
        total = np.sum(~y.gaps * (exposure.values if self.exposure else 1), axis=0)
        return shape * np.where(total > 0, total, 1) / np.maximum(np.nansum(y.values, 0), 1)

    def _read(self, table: Table) -> tuple[Table, Table]:
        y, exposure = side.split(table, self.side_columns, "exposure")
        counts.check(y, "Poisson")
        if self.exposure and not table.is_abstract:
            exposure.refuse(exposure.values < 0, "There are negative exposures", "Mend them.")
            impossible = (exposure.values == 0) & (y.values > 0)
            y.refuse(impossible, "There are events with no exposure", "Mend or drop those rows.")
        return y, exposure
