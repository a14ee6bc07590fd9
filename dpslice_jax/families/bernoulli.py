"""Yes-or-no columns, with a Beta base. A missing value is -1."""

import dataclasses
from collections.abc import Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dpslice_jax._core.types import Parameter
from dpslice_jax.data.tables import Table
from dpslice_jax.data.units import Units, namespace, per_column
from dpslice_jax.families import conflicts, laws, missing
from dpslice_jax.families.discrete import DiscreteColumns
from dpslice_jax.families.maths.dirichlet import DirichletLikelihood, Probabilities


@dataclasses.dataclass(frozen=True)
class Bernoulli(DirichletLikelihood, DiscreteColumns):
    """Independent columns of yes or no, each with y ~ Bernoulli(p) and p ~ Beta(a, b).

    Args:
        a: A positive number, or one for each column.
        b: The same.

    Example:
        >>> import dpslice_jax as dp
        >>> family = dp.families.Bernoulli(a=[1.0, 1.0, 5.0])
        >>> dp.sample_prior(0, 20, family, num_samples=10).data.shape
        (10, 20, 3)
    """

    role = "yes or no"

    a: Parameter = 1.0
    b: Parameter = 1.0

    def __post_init__(self) -> None:
        self._check("a", positive=True, max_ndim=1)
        self._check("b", positive=True, max_ndim=1)

    # The formulas of one cluster, in working units.

    def prior_counts(self) -> Array:
        return jnp.stack([self.b, self.a], axis=1)

    def level_counts(self, data: Array) -> Array:
        return data[:, None] == np.arange(2, dtype=data.dtype)[None, :, None]

    def log_density(self, atom: Probabilities, data: Array) -> Array:
        logs = atom.log_probability
        return jnp.sum(
            jnp.where(data > 0, logs[:, 1:], jnp.where(data < 0, 0, logs[:, :1])), axis=0
        )

    def marginal(self, columns: np.ndarray) -> Self:
        return jax.tree.map(lambda a: a[columns], self)

    # From the table to working units, and back.

    def stand_in(self) -> Table:
        return Table(np.zeros_like(super().stand_in().values), None)

    def prepare(self, table: Table) -> tuple[Self, Units]:
        d = table.values.shape[1]
        return self.replace(
            a=per_column("a", self.a, d), b=per_column("b", self.b, d)
        ), Units.plain(d)

    def encode(self, table: Table, units: Units) -> Array:
        if not table.is_abstract:
            table.refuse(
                ~np.isin(table.values, (0, 1)) & ~table.missing,
                "Bernoulli is for 0 and 1, but there are other values",
                "Recode them, or use Categorical.",
            )
        return units.encode(namespace(table.values).nan_to_num(table.values, nan=-1))

    def prior_conflicts(self, table: Table, units: Units) -> Iterator[str]:
        totals = np.nansum(table.values, axis=0), np.count_nonzero(~table.missing, axis=0)
        found = conflicts.of_totals(*totals, conflicts.beta_tail(self.a, self.b))
        return (conflicts.outside(table, j, None, self, "Give a=1 and b=1.") for j in found)

    def features(self, data: Any) -> np.ndarray:
        return missing.filled(data, data >= 0)

    def column_law(self, atoms: Probabilities, units: Units, rows: Table, column: int) -> laws.Law:
        return laws.tabulated((0, 1), np.exp(atoms.log_probability[:, column].astype(float)))
