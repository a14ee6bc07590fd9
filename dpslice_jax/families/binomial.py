"""Clusters of successes in given numbers of trials."""

import dataclasses
from collections.abc import Iterator
from typing import Any, Self

import numpy as np

from dpslice_jax._core.parameters import static
from dpslice_jax._core.types import Parameter
from dpslice_jax.data.rows import Cells
from dpslice_jax.data.tables import Table
from dpslice_jax.data.units import Units, namespace, per_column
from dpslice_jax.families import conflicts, counts, laws, side
from dpslice_jax.families.discrete import DiscreteColumns
from dpslice_jax.families.maths.binomial import BetaBinomial
from dpslice_jax.families.maths.dirichlet import Probabilities
from dpslice_jax.families.maths.side import modelled


@dataclasses.dataclass(frozen=True)
class Binomial(BetaBinomial, DiscreteColumns):
    """Independent columns, each with y ~ Binomial(trials, p) and p ~ Beta(a, b).

    Args:
        a: A number, or one for each column of successes.
        b: The same.
        trials: The name or position of a column, or one for each of the others, which is then
            not modelled.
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
        own = modelled(len(rows.names), self.trials).index(column)
        chance = np.exp(atoms.log_probability[:, own, 1:].astype(float))
        return laws.binomial(side.beside(self, rows, column), chance)

    def describe(self, atoms: Probabilities, units: Units) -> dict[str, Any]:
        return {"probability": namespace(atoms).exp(atoms.log_probability[..., 1])}
