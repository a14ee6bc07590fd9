"""What the families of real columns share: stand-in rows, and the names of their parameters."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dpslice_jax import streams
from dpslice_jax._core import tiles
from dpslice_jax._core.limits import MOST_FULL_COLUMNS
from dpslice_jax._core.types import Data
from dpslice_jax.data.rows import GIVEN, Cells, values_of
from dpslice_jax.data.tables import Table
from dpslice_jax.data.units import Units
from dpslice_jax.families import laws, missing, side
from dpslice_jax.families.base import Average, ConjugateFamily
from dpslice_jax.families.maths import latent
from dpslice_jax.families.maths.gaussian import DiagonalAtom
from dpslice_jax.families.maths.moments import MomentsLikelihood


def check_width(d: int, mend: str) -> None:
    """For a family that keeps the product of each two columns."""
    if d > MOST_FULL_COLUMNS:
        raise ValueError(
            f"The data has {d:,} columns, and a family with a full covariance takes at most "
            f"{MOST_FULL_COLUMNS:,}. {mend}"
        )


class RealColumns(MomentsLikelihood, ConjugateFamily):
    takes_missing = True

    def takes_latent(self, column: int) -> bool:
        return self.column_kind(column) == "real"

    def has_latent_missing(self, data: Data) -> bool:
        return latent.is_latent(data)

    def stand_in(self) -> Table:
        # The rows lie about the prior mean, so that an offset in it is taken off in float64.
        table, prior_mean = super().stand_in(), self.named()["prior_mean"]
        usable = isinstance(prior_mean, float | np.ndarray)
        if usable and np.size(prior_mean) in (1, table.values.shape[1]):
            return table._replace(values=table.values + prior_mean)
        return table


class IndependentRealColumns(RealColumns):
    """Within a cluster, the columns are independent Normals."""

    full = False
    atom_type = DiagonalAtom
    advice = (
        "Skewed or correlated columns take many overlapping clusters, which mix slowly: take logs, "
        "or use MultivariateNormal. posterior.groups() is often settled before the clusters are."
    )

    def log_density(self, atom: DiagonalAtom, data: Data) -> Array:
        if latent.is_latent(data):
            return self._law(atom, data).log_density(data)
        return atom.log_density(data)

    def completed(self, stream: streams.Stream, atom: DiagonalAtom, data: Data) -> Data:
        if not latent.is_latent(data):
            return data
        return latent.plain(data, self._law(atom, data).drawn(stream, data))

    def draw_missing(self, stream: streams.Stream, atom: DiagonalAtom, point: Data) -> Array:
        fresh = self.draw_point(stream, atom, point)
        if not latent.is_latent(point):
            return fresh
        row = values_of(self.completed(stream.fold(0), atom, tiles.alone(point)))[:, 0]
        seen = point.kept(jnp.ones_like(row)) > 0
        if self.side_columns:
            row = side.whole_row(row, point, self.side_columns)
            seen = side.whole_row(seen, point, self.side_columns)
        return jnp.where(seen, row, fresh)

    def _law(self, atom: DiagonalAtom, data: Cells) -> latent.Independent:
        sd = 1 / atom.root[:, None]
        sd = jnp.sqrt(sd**2 + data.side[GIVEN] ** 2) if self.side_columns else sd
        return latent.Independent(atom.mean[:, None], sd)

    def draw_point(self, stream: streams.Stream, atom: DiagonalAtom, given: Data) -> Array:
        return atom.mean + streams.normal(stream, atom.mean.shape) / atom.root

    def marginal(self, columns: np.ndarray) -> Self:
        return jax.tree.map(lambda a: a[columns] if a.ndim else a, self)

    def marginal_atom(self, atom: DiagonalAtom, columns: np.ndarray) -> DiagonalAtom:
        return DiagonalAtom.of(atom.mean[columns], -2 * jnp.log(atom.root[columns]))

    def encode(self, table: Table, units: Units) -> Data:
        working, marks = units.encode(table.values), missing.of_independent(table, units)
        if not table.has_missing and not marks:
            return working
        return missing.by_cell(table, working)._replace(side=marks)

    def describe(self, atoms: DiagonalAtom, units: Units) -> dict[str, Any]:
        return {
            "mean": units.decode(atoms.mean),
            "variance": (units.spread[None] / atoms.root) ** 2,
        }

    def column_law(self, atoms: DiagonalAtom, units: Units, rows: Table, column: int) -> laws.Law:
        own = side.modelled(len(rows.names), self.side_columns).index(column)
        mean, variance = (a[:, own, None] for a in self.describe(atoms, units).values())
        errors = side.beside(self, rows, column) if self.side_columns else 0
        return laws.normal(mean, variance + errors**2)

    def pool(self, pieces: dict[str, Any], average: Average, rows: Table) -> dict[str, Any]:
        mean = average(pieces["mean"])
        return {
            "mean": mean,
            "variance": average(pieces["variance"] + (pieces["mean"] - mean) ** 2),
        }
