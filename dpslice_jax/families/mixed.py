"""Groups of columns that are independent within a cluster, each with its own likelihood."""

import dataclasses
import functools
import re
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Annotated, Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from dpslice_jax._backend.algebra import Algebra
from dpslice_jax._core.parameters import static
from dpslice_jax._core.types import Atom, Data, Statistics
from dpslice_jax.data.reading import read_table
from dpslice_jax.data.rows import Rows
from dpslice_jax.data.tables import Table
from dpslice_jax.data.units import Units, namespace
from dpslice_jax.families import laws, side
from dpslice_jax.families.base import Average, ConjugateFamily
from dpslice_jax.families.categorical import Categorical
from dpslice_jax.families.empty import Empty
from dpslice_jax.families.maths.base import Conjugate
from dpslice_jax.families.maths.charts import Joined
from dpslice_jax.families.normal import DiagonalNormal
from dpslice_jax.streams import Stream


class Parts(NamedTuple):
    count: Annotated[Array, "()"]  # type: ignore[assignment]  # int32
    parts: tuple[Statistics, ...]


@dataclasses.dataclass(frozen=True, init=False)
class Mixed(ConjugateFamily):
    """Groups of columns that are independent within a cluster, each with its own family.

    Of the columns left out, those of text, categories or True and False are `Categorical`, and the
    rest are `DiagonalNormal`. A part's parameters are named after its first column, as in
    "height_kappa". A part finds its side columns, such as an exposure, in the whole table, and
    several parts may share one.

    Args:
        parts: A dict from a column's name or position, or a tuple of them, to a conjugate family.

    Example:
        >>> import dpslice_jax as dp
        >>> family = dp.families.Mixed({"waiting": dp.families.Poisson()})
        >>> drawn = dp.sample_prior(0, 272, family, num_samples=10, given=dp.datasets.faithful())
        >>> sorted(drawn.atoms)
        ['eruptions_mean', 'eruptions_variance', 'waiting_rate']
    """

    parts: tuple[ConjugateFamily, ...]
    columns: tuple[tuple[Any, ...], ...] = static(())  # once prepared, positions
    prefixes: tuple[str, ...] = static(())

    def __init__(self, parts: Mapping[Any, ConjugateFamily] | None = None) -> None:
        parts = {} if parts is None else parts
        if not isinstance(parts, Mapping):
            raise TypeError("Mixed takes a dict, such as {'visits': Poisson()}.")
        for key, part in parts.items():
            if not isinstance(part, ConjugateFamily) or isinstance(part, Mixed):
                raise TypeError(
                    f"Mixed combines single conjugate families, but {key!r} has {part!r}. Give "
                    "one such as Poisson(), or write the whole row's likelihood with Custom."
                )
        columns = tuple(key if isinstance(key, tuple) else (key,) for key in parts)
        prefixes = _prefixes([group[0] for group in columns if group])
        vars(self).update(parts=tuple(parts.values()), columns=columns, prefixes=prefixes)

    # The formulas of one cluster, in working units.

    def named(self) -> dict[str, Any]:
        return self._prefixed(part.named() for part in self.parts)

    def using(self, algebra: Algebra) -> Self:
        return self.unchecked(
            **self.fields() | {"parts": self._each("using", [algebra] * len(self.parts))}
        )

    def replace(self, **changes: Any) -> Self:
        def changed(prefix: str, part: Conjugate) -> Conjugate:
            names = [name for name in part.named() if prefix + name in changes]
            return part.replace(**{name: changes.pop(prefix + name) for name in names})

        parts = tuple(map(changed, self.prefixes, self.parts))
        return super().replace(**{"parts": parts} | changes)

    def log_density(self, atom: Atom, data: Data) -> Array:
        return self._total("log_density", atom, data)

    def log_penalty(self, atom: Atom) -> Array:
        return self._total("log_penalty", atom)

    def log_penalty_waived(self, atom: Atom, data: Data) -> Array | float:
        return sum(self._each("log_penalty_waived", atom, data))

    def has_latent_missing(self, data: Data) -> bool:
        return any(self._each("has_latent_missing", data))

    def completed(self, stream: Stream, atom: Atom, data: Data) -> Data:
        return self._each("completed", stream.split(len(self.parts)), atom, data)

    def with_held_places(self, atom: Atom, data: Data, completed: Data) -> Data:
        return self._each("with_held_places", atom, data, completed)

    def independent_parts(self, *trees: Any) -> list[tuple[Any, ...]]:
        return [*zip(self.prefixes, self.parts, *trees, strict=True)]

    @property
    def has_weighted_statistics(self) -> bool:
        return any(part.has_weighted_statistics for part in self.parts)

    def statistics(self, data: Data, member: Array) -> Parts:
        return _parts(self._each("statistics", data, [member] * len(data)))

    def combine(self, first: Parts, second: Parts) -> Parts:
        return _parts(self._each("combine", first.parts, second.parts))

    def remove(self, whole: Parts, part: Parts) -> Parts:
        return _parts(self._each("remove", whole.parts, part.parts))

    def draw_atom(self, stream: Stream, statistics: Parts) -> Atom:
        return self._each("draw_atom", stream.split(len(self.parts)), statistics.parts)

    def log_likelihood(self, atom: Atom, statistics: Parts) -> Array:
        return self._total("log_likelihood", atom, statistics.parts)

    def log_marginal(self, statistics: Parts) -> Array:
        return self._total("log_marginal", statistics.parts)

    def log_predictive(self, statistics: Parts, data: Data) -> Array:
        return self._total("log_predictive", statistics.parts, data)

    def log_join(self, statistics: Parts, data: Data) -> Array:
        return self._total("log_join", statistics.parts, data)

    def log_guess(self, statistics: Parts, data: Data) -> Array:
        return self._total("log_guess", statistics.parts, data)

    def predictor(self, statistics: Parts) -> Any:
        return self._each("predictor", statistics.parts)

    def log_fit(self, predictor: Any, data: Data, member: Array) -> Array:
        return self._total("log_fit", predictor, data, [member] * len(data))

    def chart(self, rows: Rows) -> Joined | None:
        charts = self._each("chart", [rows.replace(data=own) for own in rows.data])
        return Joined(charts) if all(charts) else None

    def hyper_evidence(self, atom: Atom) -> dict[str, tuple[Array, Array]]:
        return self._prefixed(self._each("hyper_evidence", atom))

    def draw_point(self, stream: Stream, atom: Atom, given: Data) -> Array:
        pieces = self._each("draw_point", stream.split(len(self.parts)), atom, given)
        return jnp.concatenate(pieces)[self._order()]

    def draw_missing(self, stream: Stream, atom: Atom, point: Data) -> Array:
        pieces = self._each("draw_missing", stream.split(len(self.parts)), atom, point)
        return jnp.concatenate(pieces)[self._order()]

    def marginal(self, columns: np.ndarray) -> Self:
        kept = list(self._kept(columns))
        place = list(columns).index
        return self.unchecked(
            parts=tuple(
                self.parts[i] if own is None else self.parts[i].marginal(own) for i, own in kept
            ),
            columns=tuple(
                tuple(place(j) for j in self.columns[i] if j in columns) for i, _ in kept
            ),
            prefixes=tuple(self.prefixes[i] for i, _ in kept),
        )

    def marginal_atom(self, atom: Atom, columns: np.ndarray) -> Atom:
        return tuple(
            atom[i] if own is None else self.parts[i].marginal_atom(atom[i], own)
            for i, own in self._kept(columns)
        )

    def _kept(self, columns: np.ndarray) -> Iterator[tuple[int, np.ndarray | None]]:
        """The parts with some of these columns, and which of their own, or None for all."""
        for i, group in enumerate(self.columns):
            if len(own := np.flatnonzero(np.isin(group, columns))):
                yield i, own if len(own) < len(group) else None

    def _order(self) -> np.ndarray:
        """Puts the parts' columns, laid end to end, back in the table's order, each once."""
        return np.unique(np.concatenate(self.columns), return_index=True)[1]

    def _each(self, method: str, *arguments: Any) -> tuple[Any, ...]:
        rows = zip(self.parts, *arguments, strict=True)
        return tuple(getattr(part, method)(*own) for part, *own in rows)

    def _total(self, method: str, *arguments: Any) -> Array:
        return functools.reduce(jnp.add, self._each(method, *arguments))

    def _prefixed(self, dicts: Any) -> dict[str, Any]:
        pairs = zip(self.prefixes, dicts, strict=True)
        return {prefix + name: value for prefix, own in pairs for name, value in own.items()}

    # From the table to working units, and back.

    @classmethod
    def of(cls, parts: dict[str, tuple[Any, Any]]) -> Self:
        """From each part's prefix, to its columns and its family."""
        columns, families = zip(*parts.values(), strict=True)
        return cls.unchecked(parts=families, columns=tuple(map(tuple, columns)), prefixes=(*parts,))

    @property
    def side_columns(self) -> tuple[Any, ...]:
        return tuple(group[j] for part, group in self._pairs() for j in part.side_columns)

    def read(self, data: Any, name: str = "data") -> Table:
        return read_table(data, name, categories=True, missing=True)

    def stand_in(self) -> Table:
        keys = [key for group in self.columns for key in group]
        if not keys:
            raise ValueError("Without data, Mixed needs a family for each of its columns.")
        values, levels = [], []
        for group, part in zip(self.columns, self.parts, strict=True):
            rows = part.stand_in()
            picked = np.minimum(np.arange(len(group)), rows.values.shape[1] - 1)
            values.append(rows.values[:, picked])
            levels += [rows.levels and rows.levels[j] for j in picked]
        named = all(isinstance(key, str) for key in keys)
        table = Table(np.hstack(values), tuple(keys) if named else None, tuple(levels))
        return table if named else table.select(np.argsort(keys))

    def prepare(self, table: Table) -> tuple[Self, Units]:
        groups, parts, prefixes = self._completed(table)
        units = Units.plain(table.values.shape[1])
        for i, group in enumerate(groups):
            parts[i], own = parts[i].prepare(parts[i].read(table.select(group)))
            units.centre[list(group)], units.spread[list(group)] = own
        return self.unchecked(parts=tuple(parts), columns=tuple(groups), prefixes=prefixes), units

    def _completed(self, table: Table) -> tuple[list[tuple[int, ...]], list[Any], tuple[str, ...]]:
        """Columns, families and prefixes that cover the table."""
        groups, parts, modelled, given = [], [], [], set()
        names, empty = table.names, table.empty_columns
        for part, key in self._pairs():
            group, own = table.positions(key), side.positions(part, table)
            kept = [i for i, j in enumerate(group) if not empty[j]]
            if own:
                part = part.replace(**{part.side_field: tuple(names[j] for j in own)})
            elif len(kept) < len(group) and (narrow := part.narrowed(kept, len(group))):
                part, group = (narrow, tuple(group[i] for i in kept)) if kept else (Empty(), group)
            modelled += [j for j in group if j not in own]
            given |= set(own)
            groups.append(tuple(dict.fromkeys(group + own)))
            parts.append(part)
        if twice := [j for j, times in Counter([*modelled, *given]).items() if times > 1]:
            raise ValueError(f"Mixed gives {names[twice[0]]!r} two families. Give each column one.")
        rest = set(table.positions(None)) - {*modelled, *given}
        blank = sorted(j for j in rest if empty[j])
        labelled = [j for j in sorted(rest - {*blank}) if table.is_text(j)]
        labelled += [j for j in sorted(rest - {*blank}) if table.is_kind(j, "flag")]
        numeric = sorted(rest - {*blank, *labelled})
        for columns, default in (
            (numeric, DiagonalNormal()),
            (labelled, categories_of(table, labelled)),
            (blank, Empty()),
        ):
            if columns:
                groups.append(tuple(columns))
                parts.append(default)
        firsts = [names[group[0]] for group in groups[len(self.parts) :]]
        return groups, parts, _prefixes(firsts, self.prefixes)

    def lower_bound(self, name: str, table: Table) -> float:
        i, own = self._owner(name)
        return self.parts[i].lower_bound(own, table.select(table.positions(self.columns[i])))

    def encode(self, table: Table, units: Units) -> Data:
        return tuple(
            part.encode(part.read(table.select(group)), units.select(group))
            for part, group in self._pairs()
        )

    def prior_conflicts(self, table: Table, units: Units) -> Iterator[str]:
        for part, group in self._pairs():
            yield from part.prior_conflicts(part.read(table.select(group)), units.select(group))

    @property
    def checks_prior(self) -> bool:
        return all(part.checks_prior or isinstance(part, Empty) for part in self.parts)

    def decode(self, points: Any, units: Units) -> Any:
        pieces = [p.decode(points[..., list(g)], units.select(g)) for p, g in self._pairs()]
        return namespace(pieces).concatenate(pieces, axis=-1)[..., self._order()]

    def features(self, data: Data) -> np.ndarray:
        return np.hstack(self._each("features", data))

    def log_jacobian(self, units: Units) -> float:
        return sum(part.log_jacobian(units.select(group)) for part, group in self._pairs())

    def column_kind(self, column: int) -> str:
        part, own = self._places[column]
        return self.parts[part].column_kind(own)

    def column_role(self, column: int) -> str:
        part, own = self._places[column]
        return self.parts[part].column_role(own)

    def takes_latent(self, column: int) -> bool:
        part, own = self._places[column]
        return self.parts[part].takes_latent(own)

    def drawable(self, table: Table) -> np.ndarray:
        each = self._each("drawable", map(table.select, self.columns))
        return np.hstack(each)[:, self._order()]

    def hyper_units(self, units: Units) -> dict[str, np.ndarray]:
        return self._prefixed(self._each("hyper_units", map(units.select, self.columns)))

    def describe(self, atoms: Atom, units: Units) -> dict[str, Any]:
        return self._prefixed(self._each("describe", atoms, map(units.select, self.columns)))

    def pool(self, pieces: dict[str, Any], average: Average, rows: Table) -> dict[str, Any]:
        own: list[dict[str, Any]] = [{} for _ in self.parts]
        for name, values in pieces.items():
            part, short = self._owner(name)
            own[part][short] = values
        averages = [average] * len(own)
        return self._prefixed(self._each("pool", own, averages, map(rows.select, self.columns)))

    def entry_names(self, parameter: str, columns: tuple[str, ...]) -> tuple[str, ...]:
        i, own = self._owner(parameter)
        return self.parts[i].entry_names(own, tuple(columns[j] for j in self.columns[i]))

    def column_law(self, atoms: Atom, units: Units, rows: Table, column: int) -> laws.Law:
        i, own = self._places[column]
        group = self.columns[i]
        return self.parts[i].column_law(atoms[i], units.select(group), rows.select(group), own)

    def short_name(self, parameter: str) -> str:
        return self._owner(parameter)[1]

    def response_of(self, parameter: str) -> int | None:
        i, own = self._owner(parameter)
        response = self.parts[i].response_of(own)
        return None if response is None else self.columns[i][response]

    @functools.cached_property
    def _places(self) -> dict[int, tuple[int, int]]:
        """The first part that has each column, and the column's position there."""
        groups = reversed([*enumerate(self.columns)])
        return {column: (i, own) for i, group in groups for own, column in enumerate(group)}

    def _owner(self, name: str) -> tuple[int, str]:
        """The part that a prefixed name belongs to, and its own name for it."""
        prefix = max((p for p in self.prefixes if name.startswith(p)), key=len)
        return self.prefixes.index(prefix), name.removeprefix(prefix)

    def _pairs(self) -> Iterator[tuple[ConjugateFamily, tuple[int, ...]]]:
        return zip(self.parts, self.columns, strict=True)


def categories_of(table: Table, columns: list[int]) -> Categorical:
    """The default for these columns."""
    flags = {table.names[j]: (False, True) for j in columns if table.is_kind(j, "flag")}
    return Categorical(levels=flags or None)


def _prefixes(firsts: list[Any], taken: tuple[str, ...] = ()) -> tuple[str, ...]:
    """Distinct names that files and ArviZ accept."""
    found = list(taken)
    for first in firsts:
        prefix = (re.sub(r"\W", "_", first) if isinstance(first, str) else f"x{first}") + "_"
        while prefix in found:
            prefix += "_"
        found.append(prefix)
    return tuple(found)


def _parts(parts: tuple[Statistics, ...]) -> Parts:
    return Parts(parts[0].count, parts)
