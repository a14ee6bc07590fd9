"""Successes in given trials, with a Beta base.

The failures and the successes are two counts whose exposure is the trials, and whose rates add up
to 1. Arrays hold all the columns' failures, and then their successes.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any, Self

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
from dpslice_jax.families.discrete import DiscreteColumns
from dpslice_jax.families.maths.count_charts import Logits
from dpslice_jax.families.maths.dirichlet import Probabilities
from dpslice_jax.families.maths.moments import AnyMoments
from dpslice_jax.families.maths.rates import CountLikelihood, divergence, loss
from dpslice_jax.special import gamma_excess


@dataclasses.dataclass(frozen=True)
class Binomial(CountLikelihood, DiscreteColumns):
    """Independent columns, each with y ~ Binomial(trials, p) and p ~ Beta(a, b).

    Args:
        a: A number, or one for each column of successes.
        b: The same.
        trials: The name or position of a column, or one for each of the others, which is then
            not modelled.

    Example:
        >>> import dpslice_jax as dp
        >>> family = dp.families.Binomial(trials="rats")
        >>> list(dp.sample(0, dp.datasets.rat_tumours(), family).row_parameters())
        ['probability']
    """

    side_field = "trials"

    a: Parameter = 1.0
    b: Parameter = 1.0
    trials: Any = static(None)

    def __post_init__(self) -> None:
        if self.trials is None:
            raise TypeError(
                "Binomial needs the column of the trials, as in trials='tries'. For one trial in "
                "each row, use Bernoulli."
            )
        side.check_names(self)
        self._check("a", positive=True, max_ndim=1)
        self._check("b", positive=True, max_ndim=1)

    # The formulas of one cluster, in working units.

    def counts(self, data: Cells) -> tuple[Array, Array]:
        successes, trials = super().counts(data)
        assert trials is not None
        return jnp.concatenate([trials - successes, successes]), jnp.concatenate([trials, trials])

    def log_density(self, atom: Probabilities, data: Cells) -> Array:
        return self.log_density_at(_rates(atom)[:, None], data)

    def log_likelihood(self, atom: Probabilities, statistics: AnyMoments) -> Array:
        return -loss(statistics, _rates(atom))

    def draw_atom(self, stream: streams.Stream, statistics: AnyMoments) -> Probabilities:
        logs = streams.log_gamma(stream, self._posterior(statistics))
        return Probabilities(jax.nn.log_softmax(logs.reshape(2, -1).T, axis=1))

    def log_marginal(self, statistics: AnyMoments) -> Array:
        moved, mean = _log_update(jnp.concatenate([self.b, self.a]), self._posterior(statistics))
        return moved - loss(statistics, mean)

    def log_predictive(self, statistics: AnyMoments, data: Cells) -> Array:
        known = self._posterior(statistics)[:, None]
        moved, mean = _log_update(known, known + self.counts(data)[0])
        return moved + self.log_density_at(mean, data)

    def draw_point(self, stream: streams.Stream, atom: Probabilities, given: Cells) -> Array:
        chances = jnp.exp(atom.log_probability[:, 1])
        drawn = jax.random.binomial(streams.as_key(stream), given.side[GIVEN], chances)
        return side.whole_row(drawn.astype(chances.dtype), given, self.trials)

    def chart(self, rows: Rows) -> Logits:
        def level_counts(data: Cells) -> Array:
            return jnp.stack(jnp.split(self.counts(data)[0], 2), axis=1)

        return Logits(jnp.stack([self.b, self.a], axis=1), level_counts, rows.average)

    def _posterior(self, statistics: AnyMoments) -> Array:
        return jnp.concatenate([self.b, self.a]) + statistics.size * statistics.mean

    # From the table to working units, and back.

    def prepare(self, table: Table) -> tuple[Self, Units]:
        working, d = side.located(self, table)
        a, b = per_column("a", self.a, d), per_column("b", self.b, d)
        return working.replace(a=a, b=b), Units.plain(table.values.shape[1])

    def encode(self, table: Table, units: Units) -> Cells:
        counts.check(table, "Binomial")
        y, trials = side.split(table, self.trials, "trials")
        failures, excess = trials.values - y.values, counts.log_factorial_excess
        if not table.is_abstract:
            y.refuse(failures < 0, "There are more successes than trials", "Mend those rows.")
        return counts.cells(y, excess(trials.values) - excess(y.values) - excess(failures), trials)

    def prior_conflicts(self, table: Table, units: Units) -> Iterator[str]:
        y, trials = side.split(table, self.trials, "trials")
        found = conflicts.of_counts(y.values, trials.values, conflicts.beta_tail(self.a, self.b))
        return (conflicts.outside(y, j, row, self, "Give a=1 and b=1.") for j, row in found.items())

    def features(self, data: Cells) -> np.ndarray:
        both, trials = self.counts(data)
        return counts.features(np.asarray(both), trials)

    def column_law(self, atoms: Probabilities, units: Units, rows: Table, column: int) -> laws.Law:
        own = side.modelled(len(rows.names), self.trials).index(column)
        chance = np.exp(atoms.log_probability[:, own, 1:].astype(float))
        return laws.binomial(side.beside(self, rows, column), chance)


def _rates(atom: Probabilities) -> Array:
    return jnp.exp(atom.log_probability.T.ravel())


def _log_update(before: Array, after: Array) -> tuple[Array, Array]:
    """The log of the Beta priors over their posteriors at the latter's means, and those means."""

    def totals(both: Array) -> Array:
        total = both[: len(both) // 2] + both[len(both) // 2 :]
        return jnp.concatenate([total, total])

    def excess(both: Array) -> Array:
        return gamma_excess(both) - gamma_excess(totals(both)) / 2

    mean = after / totals(after)
    terms = excess(after) - excess(before) - divergence(before, totals(before) * mean)
    return jnp.sum(terms, axis=0), mean
