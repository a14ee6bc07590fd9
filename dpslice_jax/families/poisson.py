"""Poisson counts, with a Gamma base."""

import dataclasses
from collections.abc import Iterator
from typing import Annotated, Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dpslice_jax import streams
from dpslice_jax._core.parameters import static
from dpslice_jax._core.types import Parameter
from dpslice_jax.data.rows import GIVEN, Cells, Rows
from dpslice_jax.data.tables import Table
from dpslice_jax.data.units import Units, per_column
from dpslice_jax.families import conflicts, counts, laws, side
from dpslice_jax.families.base import ConjugateFamily
from dpslice_jax.families.maths.count_charts import Roots
from dpslice_jax.families.maths.moments import AnyMoments
from dpslice_jax.families.maths.rates import CountLikelihood, divergence, loss
from dpslice_jax.special import gamma_excess


class Rates(NamedTuple):
    rate: Annotated[Array, "d"]


@dataclasses.dataclass(frozen=True)
class Poisson(CountLikelihood, ConjugateFamily):
    """Independent columns, each with y ~ Poisson(r) and r ~ Gamma(shape, rate).

    Args:
        shape: A number, or one for each column.
        rate: A number, one for each column, or a `GammaPrior`. Default: the rate that gives r
            its column's mean, for each unit of exposure.
        exposure: The name or position of a column, or one for each of the others, which is then
            not modelled: y ~ Poisson(r * exposure).

    Example:
        >>> import dpslice_jax as dp
        >>> list(dp.sample_prior(0, 50, dp.families.Poisson(2.0, 1.0), num_samples=10).atoms)
        ['rate']
    """

    atom_type = Rates
    takes_missing = True
    kind_of_columns = "discrete"
    side_field = "exposure"

    shape: Parameter = 1.0
    rate: Parameter = None
    exposure: Any = static(None, kw_only=True)

    def __post_init__(self) -> None:
        side.check_names(self)
        self._check("shape", positive=True, max_ndim=1)
        self._check("rate", optional=True, learnable=True, positive=True, max_ndim=1)

    # The formulas of one cluster, in working units.

    def log_density(self, atom: Rates, data: Cells) -> Array:
        return self.log_density_at(atom.rate[:, None], data)

    def log_likelihood(self, atom: Rates, statistics: AnyMoments) -> Array:
        return -loss(statistics, atom.rate)

    def draw_atom(self, stream: streams.Stream, statistics: AnyMoments) -> Rates:
        shape, rate = self._posterior(statistics)
        return Rates(jnp.exp(streams.log_gamma(stream, shape)) / rate)

    def hyper_evidence(self, atom: Rates) -> dict[str, tuple[Array, Array]]:
        return {"rate": (self.shape, atom.rate)}

    def log_marginal(self, statistics: AnyMoments) -> Array:
        shape, rate = self._posterior(statistics)
        moved = _log_update(self.shape, self.rate, shape, shape / rate)
        return jnp.sum(moved) - loss(statistics, shape / rate)

    def log_predictive(self, statistics: AnyMoments, data: Cells) -> Array:
        shape, rate = (a[:, None] for a in self._posterior(statistics))
        counts, exposure = self.counts(data)
        mean = (shape + counts) / (rate + (1 if exposure is None else exposure))
        moved = _log_update(shape, rate, shape + counts, mean)
        return jnp.sum(moved, axis=0) + self.log_density_at(mean, data)

    def draw_point(self, stream: streams.Stream, atom: Rates, given: Cells) -> Array:
        drawn = jax.random.poisson(streams.as_key(stream), atom.rate * given.side.get(GIVEN, 1))
        return side.whole_row(drawn.astype(atom.rate.dtype), given, self.exposure)

    def marginal(self, columns: np.ndarray) -> Self:
        return jax.tree.map(lambda a: a[columns], self)

    def chart(self, rows: Rows) -> Roots:
        return Roots(self.shape, self.rate, self.counts, rows.average)

    def _posterior(self, statistics: AnyMoments) -> tuple[Array, Array]:
        return self.shape + statistics.size * statistics.mean, self.rate + statistics.size

    # From the table to working units, and back.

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

    def column_law(self, atoms: Rates, units: Units, rows: Table, column: int) -> laws.Law:
        rate = atoms.rate[:, side.modelled(len(rows.names), self.exposure).index(column), None]
        return laws.poisson(
            np.asarray(rate, float) * (side.beside(self, rows, column) if self.exposure else 1)
        )

    def _default_rate(self, shape: Any, table: Table) -> np.ndarray:
        y, exposure = self._read(table)
        total = np.sum(~y.missing * (exposure.values if self.exposure else 1), axis=0)
        return shape * np.where(total > 0, total, 1) / np.maximum(np.nansum(y.values, 0), 1)

    def _read(self, table: Table) -> tuple[Table, Table]:
        y, exposure = side.split(table, self.side_columns, "exposure")
        counts.check(y, "Poisson")
        if self.exposure and not table.is_abstract:
            exposure.refuse(exposure.values < 0, "There are negative exposures", "Mend them.")
            impossible = (exposure.values == 0) & (y.values > 0)
            y.refuse(impossible, "There are events with no exposure", "Mend or drop those rows.")
        return y, exposure


def _log_update(shape: Array, rate: Array, new_shape: Array, new_mean: Array) -> Array:
    """The log of a Gamma prior over its posterior, at the posterior's mean."""
    return gamma_excess(new_shape) - gamma_excess(shape) - rate * divergence(shape / rate, new_mean)
