"""Normal clusters of known variance, with a Normal base.

With missing values or standard errors, the statistics weight each value by its precision.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import chdtr, ndtr

from dpslice_jax import streams
from dpslice_jax._core.parameters import is_traced, static
from dpslice_jax._core.types import Data, Parameter
from dpslice_jax.data.rows import GIVEN, Cells, Rows
from dpslice_jax.data.tables import Table
from dpslice_jax.data.units import Units
from dpslice_jax.families import conflicts, missing, side
from dpslice_jax.families.maths.gaussian import LOG_TWO_PI, DiagonalAtom
from dpslice_jax.families.maths.moments import AnyMoments, Weighted, weighted
from dpslice_jax.families.maths.normal_charts import Means
from dpslice_jax.families.real import IndependentRealColumns


@dataclasses.dataclass(frozen=True)
class KnownVarianceNormal(IndependentRealColumns):
    """y ~ N(mu, variance), with mu ~ N(prior_mean, prior_variance).

    Columns are independent within a cluster. The defaults are the paper's, and do not adapt to the
    data.

    Args:
        variance: A number, or one for each column, in the data's units.
        prior_mean: The same.
        prior_variance: The same.
        standard_error: The name or position of a column, or one for each of the others, which is
            then not modelled: y ~ N(mu, variance + standard_error^2). With it the variance may be
            0.

    Example:
        >>> import dpslice_jax as dp
        >>> family = dp.families.KnownVarianceNormal(variance=0.25, prior_variance=9.0)
        >>> dp.sample_prior(0, 20, family, num_samples=10).data.shape
        (10, 20)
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

    # The formulas of one cluster, in working units.

    @property
    def has_weighted_statistics(self) -> bool:
        return self.standard_error is not None

    def statistics(self, data: Data, member: Array) -> AnyMoments:
        if not self.standard_error:
            return super().statistics(data, member)
        # The padding has no variance at all.
        variance = jnp.where(member[None], self._variances(data), 1)
        found = weighted(self.algebra, data.values, data.kept(1 / variance), member)
        logs = jnp.where(member[None], data.kept(LOG_TWO_PI + jnp.log(variance)), 0)
        return found._replace(offset=-0.5 * jnp.sum(logs))

    def log_density(self, atom: DiagonalAtom, data: Data) -> Array:
        if not self.standard_error or self.has_latent_missing(data):
            return super().log_density(atom, data)
        return _log_normal(data, atom.mean, atom.root[:, None] ** -2 + data.side[GIVEN] ** 2)

    def log_likelihood(self, atom: DiagonalAtom, statistics: AnyMoments) -> Array:
        _, mean, scatter, precision, offset = self._by_precision(statistics)
        return offset - 0.5 * jnp.sum(scatter + precision * (mean - atom.mean) ** 2)

    def draw_atom(self, stream: streams.Stream, statistics: AnyMoments) -> DiagonalAtom:
        mean, variance = self._posterior(statistics)
        noise = streams.normal(stream, mean.shape)
        # With standard errors the variance may be 0.
        own = jnp.maximum(self.variance, jnp.finfo(mean.dtype).tiny)
        # Tied to the draw, it is written with it. A GPU would launch a kernel for each constant.
        return DiagonalAtom.of(mean + jnp.sqrt(variance) * noise, jnp.log(own + 0 * noise))

    def log_marginal(self, statistics: AnyMoments) -> Array:
        _, mean, scatter, precision, offset = self._by_precision(statistics)
        ratio = precision * self.prior_variance
        between = precision / (1 + ratio) * (mean - self.prior_mean) ** 2
        return offset - 0.5 * jnp.sum(jnp.log1p(ratio) + scatter + between)

    def log_predictive(self, statistics: AnyMoments, data: Data) -> Array:
        mean, variance = self._posterior(statistics)
        if self.standard_error:
            return _log_normal(data, mean, variance[:, None] + self._variances(data))
        return DiagonalAtom.of(mean, jnp.log(variance + self.variance)).log_density(data)

    def draw_point(self, stream: streams.Stream, atom: DiagonalAtom, given: Data) -> Array:
        if not self.standard_error:
            return super().draw_point(stream, atom, given)
        spread = jnp.sqrt(atom.root**-2 + given.side[GIVEN] ** 2)
        drawn = atom.mean + spread * streams.normal(stream, atom.mean.shape)
        return side.whole_row(drawn, given, self.standard_error)

    def chart(self, rows: Rows) -> Means:
        return Means(self.variance, self.prior_mean, self.prior_variance, rows.average)

    def _variances(self, data: Cells) -> Array:
        return self.variance[:, None] + data.side[GIVEN] ** 2

    def _by_precision(self, statistics: AnyMoments) -> Weighted:
        """Their offset is the sum of the log densities at the mean."""
        if self.standard_error and isinstance(statistics, Weighted):
            return statistics
        n, variance = statistics.size, self.variance
        offset = -0.5 * jnp.sum(n * (LOG_TWO_PI + jnp.log(variance)))
        # XLA turns a division into this on one device but not on a mesh, and they round apart.
        precision = 1 / variance
        scatter = statistics.scatter * precision
        return Weighted(statistics.count, statistics.mean, scatter, n * precision, offset)

    def _posterior(self, statistics: AnyMoments) -> tuple[Array, Array]:
        unit = 1 if self.standard_error else self.variance
        prior_share = unit / (unit + statistics.size * self.prior_variance)
        mean = statistics.mean + prior_share * (self.prior_mean - statistics.mean)
        return mean, prior_share * self.prior_variance

    # From the table to working units, and back.

    def prepare(self, table: Table) -> tuple[Self, Units]:
        working, _ = side.located(self, table)
        columns = side.modelled(table.values.shape[1], working.standard_error)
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
        own, given = self._modelled(units), self._of_errors(units).encode(errors.values)
        cells = missing.by_cell(values, own.encode(values.values))
        return cells._replace(side={GIVEN: given} | missing.of_independent(values, own))

    def prior_conflicts(self, table: Table, units: Units) -> Iterator[str]:
        own, errors = side.split(table, self.side_columns, "standard errors")
        centre, spread = self._modelled(units)
        deviations = (own.values - centre) / spread - self.prior_mean
        noise = self.variance + ((errors.values / spread) ** 2 if self.standard_error else 0)
        weights = np.where(own.missing, 0, 1 / np.maximum(noise, 1e-100))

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
        return units.select(side.modelled(len(units.spread), self.standard_error))

    def _of_errors(self, units: Units) -> Units:
        spread = self._modelled(units).spread[: len(self.side_columns)]
        return Units(np.zeros_like(spread), spread)


def _shown(values: np.ndarray, variances: np.ndarray) -> str:
    """As an argument, with the digits that matter beside such variances."""
    places = 1 - np.floor(np.log10(variances) / 2).astype(int)
    found = [f"{round(value, own):z.15g}" for value, own in zip(values, places, strict=True)]
    return found[0] if len(found) == 1 else f"[{', '.join(found)}]"


def _log_normal(data: Cells, mean: Array, variance: Array) -> Array:
    terms = LOG_TWO_PI + jnp.log(variance) + (data.values - mean[:, None]) ** 2 / variance
    return -0.5 * jnp.sum(data.kept(terms), axis=0)
