"""Rows of counts with given totals, with a Dirichlet base."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from scipy import special

from dpslice_jax import streams
from dpslice_jax._backend.entries import Entries
from dpslice_jax._core import tiles
from dpslice_jax._core.types import Parameter
from dpslice_jax.data.rows import Cells, Rows, num_points
from dpslice_jax.data.tables import Table
from dpslice_jax.data.units import Units, namespace, per_column
from dpslice_jax.families import conflicts, counts
from dpslice_jax.families.discrete import DiscreteColumns
from dpslice_jax.families.maths.count_charts import Logits
from dpslice_jax.families.maths.dirichlet import DirichletLikelihood, Probabilities, Tally
from dpslice_jax.special import lgamma, log_rising

# A row's total where there is no data to take it from.
STAND_IN_TOTAL = 100
MANY_COLUMNS = 256
# Sparse rows have their totals beside them, and start from so many coordinates.
TOTAL, COORDINATES, POWER_ROUNDS = "total", 32, 6


@dataclasses.dataclass(frozen=True)
class Multinomial(DirichletLikelihood, DiscreteColumns):
    """A row of counts ~ Multinomial(its total, p), with p ~ Dirichlet(concentration).

    The totals are given, not modelled. The data may be a sparse matrix, such as one of words in
    documents.

    Args:
        concentration: A positive number, or one for each column.

    Example:
        >>> import dpslice_jax as dp
        >>> counts = [[3, 0, 1], [0, 5, 2]]
        >>> drawn = dp.sample_prior(0, 2, dp.families.Multinomial(0.5), given=counts)
        >>> drawn.data[0].sum(axis=1).astype(int).tolist()
        [4, 7]
    """

    concentration: Parameter = 1.0

    takes_sparse = True

    def __post_init__(self) -> None:
        self._check("concentration", positive=True, max_ndim=1)

    # The formulas of one cluster, in working units.

    def prior_counts(self) -> Array:
        return self.concentration[None]

    def level_counts(self, data: Cells) -> Array:
        return data.values[None]

    def statistics(self, data: Cells, member: Array) -> Tally:
        log_ways = jnp.sum(jnp.where(member, data.side["log_constant"], 0))
        if _is_sparse(data):
            totals = self.algebra.column_totals(data.values, self._size, member)
            return Tally(jnp.sum(member, dtype=jnp.int32), totals[None], log_ways)
        return super().statistics(data, member)._replace(log_ways=log_ways)

    def log_density(self, atom: Probabilities, data: Cells) -> Array:
        return data.side["log_constant"] + self._product(atom.log_probability[0], data)

    def log_predictive(self, statistics: Tally, data: Cells) -> Array:
        if _is_sparse(data):
            return self.log_fit(statistics, data, jnp.zeros(num_points(data), bool))
        known = self.posterior_counts(statistics).T
        each = jnp.sum(log_rising(known, data.values), axis=0)
        return (
            data.side["log_constant"]
            + each
            - log_rising(jnp.sum(known), jnp.sum(data.values, axis=0))
        )

    def log_guess(self, statistics: Tally, data: Cells) -> Array:
        counts = self.posterior_counts(statistics)[0]
        return self._product(jnp.log(counts / jnp.sum(counts)), data)

    def guess_within(self, whole: Callable[[], Tally]) -> Callable[[Tally, Cells], Array]:
        """Over many columns, the side that has seen more would know the common ones better, and so
        take every row. Both start from the whole's shares, at one count an effective column."""
        if self._size < MANY_COLUMNS:
            return self.log_guess
        counts = self.posterior_counts(whole())
        shares = counts / jnp.sum(counts)
        effective = jnp.exp(-jnp.sum(shares * jnp.log(shares)))
        return self.replace(concentration=effective * shares[0]).log_guess

    def predictor(self, statistics: Tally) -> Tally:
        return statistics

    def log_fit(self, predictor: Tally, data: Cells, member: Array) -> Array:
        if _is_sparse(data):
            return self._sparse_fit(predictor.totals[0], data, member)
        own = jnp.where(member[None], data.values, 0)
        known = self.prior_counts().T + (predictor.totals.T.astype(own.dtype) - own)
        each = jnp.sum(log_rising(known, data.values), axis=0)
        total = log_rising(jnp.sum(known, axis=0), jnp.sum(data.values, axis=0))
        return data.side["log_constant"] + each - total

    def draw_point(self, stream: streams.Stream, atom: Probabilities, given: Any) -> Array:
        chances = jnp.exp(atom.log_probability[0])
        total = given.side[TOTAL] if _is_sparse(given) else jnp.sum(given.values)
        return jax.random.multinomial(streams.as_key(stream), total, chances)

    def chart(self, rows: Rows) -> Logits | None:
        return None if _is_sparse(rows.data) else super().chart(rows)

    @property
    def _size(self) -> int:
        return self.prior_counts().shape[1]

    def _product(self, logs: Array, data: Cells) -> Array:
        if not _is_sparse(data):
            return self.algebra.matmul(logs, data.values)
        return self.algebra.sum_entries(
            lambda columns, counts: counts * tiles.take(logs, columns), data.values, self._size
        )

    def _sparse_fit(self, totals: Array, data: Cells, member: Array) -> Array:
        prior, totals = self.prior_counts()[0], totals.astype(streams.float_type())

        def rising(prior: Array, totals: Array, counts: Array, member: Array) -> Array:
            return log_rising(prior + (totals - jnp.where(member, counts, 0)), counts)

        each = self.algebra.sum_entries(
            lambda columns, *own: rising(*tiles.take((prior, totals), columns), *own),
            *(data.values, self._size, member),
        )
        whole = rising(jnp.sum(prior), jnp.sum(totals), data.side[TOTAL], member)
        return data.side["log_constant"] + each - whole

    # From the table to working units, and back.

    def stand_in(self) -> Table:
        rows = np.zeros((2, max(2, np.size(self.concentration))))
        rows[:, 0] = STAND_IN_TOTAL
        return Table(rows, None)

    def narrowed(self, kept: list[int], d: int) -> Self:
        return self._per_column(kept, d)

    def prepare(self, table: Table) -> tuple[Self, Units]:
        if (d := table.values.shape[1]) < 2:
            raise ValueError(
                "Multinomial needs a column of counts for each outcome, but the data has one. "
                "Use Poisson for counts, or Categorical for outcomes."
            )
        if not table.is_abstract and table.totals.max() >= 2**31:
            raise ValueError("A column's counts add up to 2^31 or more. Use a sample of the rows.")
        concentration = per_column("concentration", self.concentration, d)
        return self.replace(concentration=concentration), Units.plain(d)

    def encode(self, table: Table, units: Units) -> Cells:
        if table.is_sparse:
            return _sparse_cells(table.values.matrix)
        counts.check(table, "Multinomial")
        if table.has_missing:
            table.refuse(
                table.missing & ~table.missing.all(axis=1, keepdims=True),
                "Multinomial needs each row's total, but some counts are missing",
                "Make them 0 if that is what they mean, drop those rows, or use Poisson.",
            )
            table = table._replace(values=np.nan_to_num(table.values), incomplete=None)
        y, log_gamma = table.values, lgamma if table.is_abstract else special.gammaln
        log_ways = log_gamma(y.sum(axis=1) + 1) - log_gamma(y + 1).sum(axis=1)
        return counts.cells(table, log_ways[:, None])

    def prior_conflicts(self, table: Table, units: Units) -> Iterator[str]:
        totals, own = table.totals, self.concentration.astype(float)
        found = conflicts.of_totals(totals, totals.sum(), conflicts.beta_tail(own, own.sum() - own))
        mend = f"Give concentration={1 / len(own):.1g}."
        return (conflicts.outside(table, j, None, self, mend) for j in list(found)[:1])

    def drawable(self, table: Table) -> np.ndarray:
        # An empty row has no total.
        return np.broadcast_to(True, table.values.shape) if table.is_sparse else ~table.missing

    def features(self, data: Cells) -> np.ndarray:
        if _is_sparse(data):
            return _leading_coordinates(data, self._size)
        return np.sqrt(data.values / np.maximum(data.values.sum(axis=0), 1)).T

    def describe(self, atoms: Probabilities, units: Units) -> dict[str, Any]:
        return {"probability": namespace(atoms).exp(atoms.log_probability[:, 0])}


def _is_sparse(data: Cells) -> bool:
    return isinstance(data.values, Entries)


def _sparse_cells(matrix: scipy.sparse.csr_array) -> Cells:
    factorials = matrix.copy()
    factorials.data = special.gammaln(matrix.data + 1)
    totals = matrix.sum(axis=1)
    side = {"log_constant": special.gammaln(totals + 1) - factorials.sum(axis=1), TOTAL: totals}
    side = {name: a.astype(streams.float_type()) for name, a in side.items()}
    return Cells(Entries.of(matrix), None, side)


def _leading_coordinates(data: Cells, size: int) -> np.ndarray:
    """Of the same roots as dense rows have, along about their leading singular vectors."""
    (columns, counts), lengths = data.values.every.arrays, data.values.length
    roots = np.sqrt(counts[: lengths.sum()] / np.repeat(data.side[TOTAL], lengths))
    parts = roots, columns[: len(roots)], np.append(data.values.first, len(roots))
    matrix = scipy.sparse.csr_array(parts, (len(lengths), size))
    axes = np.random.default_rng(0).normal(size=(size, COORDINATES))
    for _ in range(POWER_ROUNDS):
        axes = np.linalg.qr(matrix.T @ (matrix @ axes))[0]
    # Less of a short row lies along those, and k-means would put all such rows together.
    found = matrix @ axes
    return found / np.maximum(np.linalg.norm(found, axis=1, keepdims=True), 1e-30)
