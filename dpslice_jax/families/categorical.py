"""Columns of category codes, with a Dirichlet base. A missing value is -1."""

import dataclasses
from collections.abc import Iterator, Mapping, Sized
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from dpslice_jax._core.arguments import count, is_integer
from dpslice_jax._core.limits import LARGEST
from dpslice_jax._core.parameters import static
from dpslice_jax._core.types import Parameter, float_type
from dpslice_jax.data.reading import LARGE, read_table
from dpslice_jax.data.tables import Table, some
from dpslice_jax.data.units import Units, namespace, per_column
from dpslice_jax.families import conflicts, laws
from dpslice_jax.families.discrete import DiscreteColumns
from dpslice_jax.families.maths.dirichlet import DirichletLikelihood, Probabilities, Tally

# Up to this many levels, comparing with each is faster than looking one up.
MOST_COMPARED = 16


@dataclasses.dataclass(frozen=True)
class Categorical(DirichletLikelihood, DiscreteColumns):
    """Independent columns of text, categories or codes, each with p ~ Dirichlet(concentration).

    Args:
        concentration: The parameter of each level: a number, or one for each column.
        levels: The possible values: a list for all columns, a number L for 0 to L - 1, or a
            dict of either by column name or position. Default: those in the data, or in a
            pandas categorical's type. A new row with any other is refused.

    Example:
        >>> import dpslice_jax as dp
        >>> family = dp.families.Categorical(levels=["red", "green", "blue"])
        >>> drawn = dp.sample_prior(0, 2, family, given=["red", "blue"])
        >>> sorted(set(drawn.data.ravel().tolist()))
        ['blue', 'green', 'red']
    """

    role = "categories"

    concentration: Parameter = 1.0
    levels: Any = static(None)  # once prepared, a tuple of levels for each column

    def __post_init__(self) -> None:
        self._check("concentration", positive=True, max_ndim=1)
        if self.levels is not None:
            given = self.levels if isinstance(self.levels, Mapping) else {None: self.levels}
            vars(self)["levels"] = tuple((key, _checked_levels(v)) for key, v in given.items())

    # The formulas of one cluster, in working units.

    def prior_counts(self) -> Array:
        return jnp.where(self._live(), self.concentration[:, None], 0)

    def level_counts(self, data: Array) -> Array:
        return data[:, None] == np.arange(self._live().shape[1], dtype=data.dtype)[None, :, None]

    def statistics(self, data: Array, member: Array) -> Tally:
        (columns, levels), n = self._live().shape, data.shape[1]
        if levels <= MOST_COMPARED or n == 1:
            return super().statistics(data, member)
        starts = levels * np.arange(columns, dtype=np.int32)[:, None]
        codes = jnp.where(data < 0, -1, starts + data.astype(jnp.int32)).ravel()
        totals = self.algebra.histogram(codes, columns * levels, jnp.tile(member, columns))
        count, zero = jnp.sum(member, dtype=jnp.int32), jnp.zeros((), float_type())
        return Tally(count, totals.reshape(columns, levels), zero)

    def log_density(self, atom: Probabilities, data: Array) -> Array:
        logs = atom.log_probability
        if logs.shape[1] > MOST_COMPARED:
            terms = jnp.take_along_axis(logs, data.astype(jnp.int32), axis=1, mode="clip")
            terms = jnp.where(data < 0, 0, terms)
        else:
            terms = jnp.zeros_like(data)
            for level in range(logs.shape[1]):
                terms = jnp.where(data == level, logs[:, level, None], terms)
        return jnp.sum(terms, axis=0)

    def marginal(self, columns: np.ndarray) -> Self:
        levels = tuple(self.levels[j] for j in columns)
        return self.replace(concentration=self.concentration[columns], levels=levels)

    def marginal_atom(self, atom: Probabilities, columns: np.ndarray) -> Probabilities:
        most = max(len(self.levels[j]) for j in columns)
        return Probabilities(atom.log_probability[columns, :most])

    def _live(self) -> np.ndarray:
        sizes = np.array([len(own) for own in self.levels])
        return np.arange(sizes.max()) < sizes[:, None]

    # From the table to working units, and back.

    def read(self, data: Any, name: str = "data") -> Table:
        return read_table(data, name, categories=True, missing=True)

    def stand_in(self) -> Table:
        given = dict(self.levels or ())
        if not given:
            raise ValueError("Without data, Categorical needs its levels. Give levels=.")
        if None in given:
            d, names = np.size(self.concentration), None
            return Table(np.zeros((2, d)), names, (given[None],) * d)
        by_position = all(map(is_integer, given))
        keys = sorted(given) if by_position else list(given)
        names = None if by_position else tuple(keys)
        return Table(np.zeros((2, len(keys))), names, tuple(given[key] for key in keys))

    def prepare(self, table: Table) -> tuple[Self, Units]:
        given = dict(self.levels or ())
        default = given.pop(None, None)
        given = dict(zip(table.positions(given) if given else (), given.values(), strict=True))
        d, levels = table.values.shape[1], []
        for j in range(d):
            own = given.get(j, default)
            table.require_concrete(levels=own)
            levels.append(own or table.distinct(j)[0] or (0,))  # an empty column needs one too
            if len(levels[-1]) > LARGEST["levels"]:
                raise ValueError(
                    f"Column {table.names[j]!r} has {len(levels[-1]):,} distinct values, which is "
                    "too many for Categorical. Drop it, or pool its rare values."
                )
        concentration = per_column("concentration", self.concentration, d)
        return self.replace(concentration=concentration, levels=tuple(levels)), Units.plain(d)

    def encode(self, table: Table, units: Units) -> Any:
        if table.is_abstract:
            hits = [
                table.values[:, j, None] == np.array(own, float_type())[None]
                for j, own in enumerate(self.levels)
            ]
            return jnp.stack([jnp.where(h.any(1), h.argmax(1), -1) for h in hits]).astype(
                float_type()
            )
        codes = np.empty(table.values.shape[::-1], float_type())
        for j, own in enumerate(self.levels):
            found, index = table.distinct(j)
            place = {level: code for code, level in enumerate(own)}
            codes[j] = np.array([*(place.get(level, -1) for level in found), -1])[index]
            if len(rows := np.flatnonzero((codes[j] < 0) & (index >= 0))):
                unseen = [found[i] for i in np.unique(index[rows])]
                raise ValueError(
                    f"Column {table.names[j]!r} has the unseen categories {some(unseen)}, in rows "
                    f"{some(rows)}. Use one of {some(own, 10)}, make them missing values, or list "
                    "them all in Categorical(levels=...) before sampling."
                )
        return codes

    def prior_conflicts(self, table: Table, units: Units) -> Iterator[str]:
        for j, (levels, own) in enumerate(zip(self.levels, self.concentration, strict=True)):
            index = table.distinct(j)[1]
            totals = np.bincount(index[index >= 0], minlength=len(levels))
            tail = conflicts.beta_tail(own, own * (len(levels) - 1))
            if len(levels) > 1 and conflicts.of_totals(np.unique(totals), totals.sum(), tail):
                family = f"Categorical(concentration={1 / len(levels):.1g})"
                mend = f"Give it {family}, as in Mixed({{{table.names[j]!r}: {family}}})."
                yield conflicts.outside(table, j, None, self, mend)

    def decode(self, points: Any, units: Units) -> Any:
        # No array of numbers could hold text, or a large integer beside a float.
        text = any(isinstance(v, str) or abs(v) >= LARGE for own in self.levels for v in own)
        xp = np if text else namespace(points)
        tables = [xp.asarray(own, dtype=object if text else None) for own in self.levels]
        return xp.stack([own[points[..., j].astype(int)] for j, own in enumerate(tables)], axis=-1)

    def features(self, data: Any) -> np.ndarray:
        widths = [min(len(own), MOST_COMPARED) for own in self.levels]  # further levels share
        return np.hstack(
            [
                (row[:, None] % w == np.arange(w)) & (row[:, None] >= 0)
                for row, w in zip(data, widths, strict=True)
            ]
        )

    def column_law(self, atoms: Probabilities, units: Units, rows: Table, column: int) -> laws.Law:
        levels = self.levels[column]
        if any(isinstance(level, str) for level in levels):
            raise TypeError(
                f"Column {rows.names[column]!r} holds text, which has no order or mean. For the "
                "chance of each level use density_band, or conditional(x, response).density."
            )
        logs = atoms.log_probability[:, column, : len(levels)]
        return laws.tabulated(levels, np.exp(logs.astype(float)))

    def describe(self, atoms: Probabilities, units: Units) -> dict[str, Any]:
        return {"probability": namespace(atoms).exp(atoms.log_probability[:, self._live()])}

    def entry_names(self, parameter: str, columns: tuple[str, ...]) -> tuple[str, ...]:
        pairs = zip(columns, self.levels, strict=True)
        return tuple(f"{column}={level}" for column, own in pairs for level in own)


def _checked_levels(given: Any) -> tuple[Any, ...]:
    if is_integer(given):
        return tuple(range(count("levels", given)))
    if isinstance(given, Sized):
        count("levels", max(len(given), 1))
    levels = () if isinstance(given, str) or not np.iterable(given) else tuple(given)
    levels = tuple(v.item() if isinstance(v, np.generic) else v for v in levels)
    plain = all(isinstance(level, str | int | float) for level in levels)
    if not levels or not plain or len(set(levels)) < len(levels):
        raise ValueError(
            "Categorical's levels must be a number, a list of distinct strings or numbers, or a "
            f"dict of those by column, but include {given!r}."
        )
    return levels
