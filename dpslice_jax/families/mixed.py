"""A family for each group of columns of a table."""

import dataclasses
import functools
import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from dpslice_jax._core.parameters import static
from dpslice_jax.data.tables import Table, read_table
from dpslice_jax.data.units import Units, namespace
from dpslice_jax.families.base import Atom, ConjugateFamily, Data, Statistics
from dpslice_jax.families.categorical import Categorical
from dpslice_jax.families.normal import DiagonalNormal
from dpslice_jax.streams import Stream


class Parts(NamedTuple):
    count: Array  # type: ignore[assignment]  # () int32
    parts: tuple[Statistics, ...]


@dataclasses.dataclass(frozen=True, init=False)
class Mixed(ConjugateFamily):
    """Groups of columns that are independent within a cluster, each with its own family.

        Mixed({"visits": Poisson(), ("height", "weight"): MultivariateNormal()})

    A key is a column's name or position, or a tuple of them. Of the columns left out, those
    of text or categories are `Categorical` and the rest are `DiagonalNormal`. A part's
    parameters are named after its first column, as in "height_kappa".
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

    def named(self) -> dict[str, Any]:
        return self._prefixed(part.named() for part in self.parts)

    def replace(self, **changes: Any) -> Self:
        def changed(prefix: str, part: ConjugateFamily) -> ConjugateFamily:
            names = [name for name in part.named() if prefix + name in changes]
            return part.replace(**{name: changes.pop(prefix + name) for name in names})

        parts = tuple(map(changed, self.prefixes, self.parts))
        return super().replace(**{"parts": parts} | changes)

    def read(self, data: Any, name: str = "data") -> Table:
        return read_table(data, name, categories=True)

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
        groups, parts = [table.positions(group) for group in self.columns], list(self.parts)
        used = [j for group in groups for j in group]
        if twice := [table.names[j] for j in set(used) if used.count(j) > 1]:
            raise ValueError(f"Mixed gives {twice[0]!r} two families. Give each column one.")
        rest = [j for j in range(table.values.shape[1]) if j not in used]
        for default, text in ((DiagonalNormal(), False), (Categorical(), True)):
            if group := tuple(j for j in rest if table.is_text(j) == text):
                groups.append(group)
                parts.append(default)
        units = Units.plain(table.values.shape[1])
        for i, group in enumerate(groups):
            parts[i], own = parts[i].prepare(parts[i].read(table.select(group)))
            units.centre[list(group)], units.spread[list(group)] = own
        firsts = [group[0] for group in self.columns]
        firsts += [table.names[group[0]] for group in groups[len(firsts) :]]
        return self.unchecked(
            parts=tuple(parts), columns=tuple(groups), prefixes=_prefixes(firsts)
        ), units

    def lower_bound(self, name: str, table: Table) -> float:
        i, own = self._owner(name)
        return self.parts[i].lower_bound(own, table.select(table.positions(self.columns[i])))

    def encode(self, table: Table, units: Units) -> Data:
        return tuple(
            part.encode(part.read(table.select(group)), units.select(group))
            for part, group in self._pairs()
        )

    def decode(self, points: Any, units: Units) -> Any:
        pieces = [p.decode(points[..., list(g)], units.select(g)) for p, g in self._pairs()]
        return namespace(pieces).concatenate(pieces, axis=-1)[..., self._order()]

    def features(self, data: Data) -> np.ndarray:
        return np.hstack(self._each("features", data))

    def log_jacobian(self, units: Units) -> float:
        return sum(part.log_jacobian(units.select(group)) for part, group in self._pairs())

    def column_kind(self, column: int) -> str:
        return next(p.column_kind(g.index(column)) for p, g in self._pairs() if column in g)

    def log_density(self, atom: Atom, data: Data) -> Array:
        return self._total("log_density", atom, data)

    def log_penalty(self, atom: Atom) -> Array:
        return self._total("log_penalty", atom)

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

    def hyper_evidence(self, atom: Atom) -> dict[str, tuple[Array, Array]]:
        return self._prefixed(self._each("hyper_evidence", atom))

    def hyper_units(self, units: Units) -> dict[str, np.ndarray]:
        return self._prefixed(self._each("hyper_units", map(units.select, self.columns)))

    def draw_point(self, stream: Stream, atom: Atom, given: Data) -> Array:
        pieces = self._each("draw_point", stream.split(len(self.parts)), atom, given)
        return jnp.concatenate(pieces)[self._order()]

    def describe(self, atoms: Atom, units: Units) -> dict[str, Any]:
        return self._prefixed(self._each("describe", atoms, map(units.select, self.columns)))

    def entry_names(self, parameter: str, columns: tuple[str, ...]) -> tuple[str, ...]:
        i, own = self._owner(parameter)
        return self.parts[i].entry_names(own, tuple(columns[j] for j in self.columns[i]))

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

    def _owner(self, name: str) -> tuple[int, str]:
        """The part that a prefixed name belongs to, and its own name for it."""
        prefix = max((p for p in self.prefixes if name.startswith(p)), key=len)
        return self.prefixes.index(prefix), name.removeprefix(prefix)

    def _kept(self, columns: np.ndarray) -> Iterator[tuple[int, np.ndarray | None]]:
        """The parts with some of these columns, and which of their own, or None for all."""
        for i, group in enumerate(self.columns):
            if len(own := np.flatnonzero(np.isin(group, columns))):
                yield i, own if len(own) < len(group) else None

    def _pairs(self) -> Iterator[tuple[ConjugateFamily, tuple[int, ...]]]:
        return zip(self.parts, self.columns, strict=True)

    def _order(self) -> np.ndarray:
        """Puts the parts' columns, laid end to end, back in the table's order."""
        return np.argsort(np.concatenate(self.columns))

    def _each(self, method: str, *arguments: Any) -> tuple[Any, ...]:
        rows = zip(self.parts, *arguments, strict=True)
        return tuple(getattr(part, method)(*own) for part, *own in rows)

    def _total(self, method: str, *arguments: Any) -> Array:
        return functools.reduce(jnp.add, self._each(method, *arguments))

    def _prefixed(self, dicts: Any) -> dict[str, Any]:
        pairs = zip(self.prefixes, dicts, strict=True)
        return {prefix + name: value for prefix, own in pairs for name, value in own.items()}


def _parts(parts: tuple[Statistics, ...]) -> Parts:
    return Parts(parts[0].count, parts)


def _prefixes(firsts: list[Any]) -> tuple[str, ...]:
    """Distinct names that files and ArviZ accept."""
    found: list[str] = []
    for first in firsts:
        prefix = (re.sub(r"\W", "_", first) if isinstance(first, str) else f"x{first}") + "_"
        while prefix in found:
            prefix += "_"
        found.append(prefix)
    return tuple(found)
