"""The user's data as a table of numbers, in which NaN is a missing value."""

import functools
from collections.abc import Hashable, Iterable, Sequence
from typing import Annotated, Any, NamedTuple

import jax
import numpy as np

from dpslice_jax._core.arguments import is_integer
from dpslice_jax._core.caller import warn
from dpslice_jax.data.origin import Origin
from dpslice_jax.data.sparse import SparseCounts


class DataWarning(UserWarning):
    """Something in the data is probably a mistake, or is treated in a way worth knowing."""


class Sites(NamedTuple):
    """The site of each row, under a hierarchical process."""

    codes: Annotated[np.ndarray, "n"]  # int32; among the labels, or -1 for a new site
    labels: tuple[Hashable, ...]
    # If they came as a column of the data: its name and position, and what the whole came as.
    name: str | None = None
    position: int | None = None
    origin: Origin | None = None


class Table(NamedTuple):
    values: Annotated[Any, "n, d"]  # float64, `SparseCounts`, or a tracer
    columns: tuple[str, ...] | None  # None if the data came without names
    # For each column of text or categories, the labels that its values number; otherwise None.
    levels: tuple[tuple[Any, ...] | None, ...] | None = None
    # Each column's "number", "flag" (True or False), "text", or "category" if its type says so.
    kinds: tuple[str, ...] | None = None
    # (n, d) what float64 left off large integers, if there are any.
    rest: np.ndarray | None = None
    # The columns that have missing values in some process's rows, when several processes share the
    # data.
    incomplete: tuple[bool, ...] | None = None
    origin: Origin | None = None
    sites: Sites | None = None
    # For each column, None or the ends that its true values lie between, (n, 2). They are equal or
    # NaN unless the value is censored or ordinal. On a family's scale it is then a stand-in.
    bounds: tuple[np.ndarray | None, ...] | None = None
    errors: tuple[np.ndarray | None, ...] | None = None  # likewise its standard errors, (n,)
    observed_as: Any = None  # the `Observation` that made this table of a wider one

    @property
    def names(self) -> tuple[str, ...]:
        """Names to show: the data's own, or x0, x1 and so on."""
        return self.columns or _unnamed(self.values.shape[1])

    @property
    def is_abstract(self) -> bool:
        """Whether only the shape is known."""
        return not isinstance(self.values, np.ndarray | SparseCounts)

    @property
    def is_sparse(self) -> bool:
        return isinstance(self.values, SparseCounts)

    @property
    def totals(self) -> np.ndarray:
        """Of each column's known values."""
        return self.values.sum(axis=0) if self.is_sparse else np.nansum(self.values, axis=0)

    @property
    def missing(self) -> Any:
        """(n, d). An abstract table counts as complete."""
        if self.is_abstract or self.is_sparse:
            return np.broadcast_to(False, self.values.shape)
        return np.isnan(self.values)

    def count_missing(self, axis: int) -> np.ndarray:
        """In each column or row. A sparse table has far too many cells to look at each."""
        if self.is_abstract or self.is_sparse:
            return np.zeros(self.values.shape[1 - axis], int)
        return np.count_nonzero(self.missing, axis=axis)

    @property
    def empty_columns(self) -> np.ndarray:
        return self.count_missing(0) == self.values.shape[0]

    @property
    def empty_rows(self) -> np.ndarray:
        return self.count_missing(1) == self.values.shape[1]

    @property
    def has_missing(self) -> bool:
        """Whether the kernels' data needs the form that can hold them."""
        return any(self.incomplete or ()) or bool(self.count_missing(0).any())

    @property
    def gaps(self) -> Any:
        """The earlier name of `missing`, which a family's `encode` may use."""
        return self.missing

    @property
    def is_indirect(self) -> bool:
        """Whether some column has bounds or errors."""
        return any(own is not None for own in (*(self.bounds or ()), *(self.errors or ())))

    def all_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The lower and the upper ones of every cell, each (n, d)."""
        low, high = self.values.copy(), self.values.copy()
        for j, own in enumerate(self.bounds or ()):
            if own is not None:
                low[:, j], high[:, j] = own.T
        return low, high

    def all_errors(self) -> np.ndarray:
        """(n, d), with 0 where there is none."""
        found = np.zeros(self.values.shape)
        for j, own in enumerate(self.errors or ()):
            found[:, j] = 0 if own is None else own
        return np.where(self.missing, 0, found)

    def without_bounded(self) -> "Table":
        """With a missing value for each that is known only within bounds."""
        if not self.bounds:
            return self
        is_bounded = np.less(*self.all_bounds())
        return self._replace(values=np.where(is_bounded, np.nan, self.values), bounds=None)

    def only_exact(self) -> "Table":
        """And for each that has an error."""
        found = self.without_bounded()
        if not self.errors:
            return found
        values = np.where(self.all_errors() > 0, np.nan, found.values)
        return found._replace(values=values, errors=None)

    def is_text(self, column: int) -> bool:
        return bool(self.levels and self.levels[column])

    def is_kind(self, column: int, kind: str) -> bool:
        return self.kinds is not None and self.kinds[column] == kind

    def positions(self, columns: Any) -> tuple[int, ...]:
        """The positions of one or more columns given by name or position. None means all."""
        if columns is None:
            return tuple(range(self.values.shape[1]))
        places = {name: j for j, name in reversed([*enumerate(self.names)])}
        wanted = columns if _is_several(columns) else [columns]
        picked = tuple(self._position(column, places) for column in wanted)
        if not picked or len(set(picked)) < len(picked):
            raise ValueError(
                f"columns must name at least one column and none twice, but is {columns!r}."
            )
        return picked

    def _position(self, column: Any, places: dict[str, int]) -> int:
        names, d = self.names, self.values.shape[1]
        label = str(column) if is_integer(column) or isinstance(column, str) else None
        if is_integer(column) and -d <= column < d:
            if label in places and names[column] != label:
                warn(
                    f"{column} is taken as a position, which is the column labelled "
                    f"{names[column]}. Write {label!r} for the one labelled {column}, or "
                    f"{names[column]!r} to be rid of this warning.",
                    DataWarning,
                )
            return int(column) % d
        if label is None or label not in places:
            raise ValueError(
                f"The data has no column {column!r}. Give a position below {d}, or one of "
                f"{some(names, 10)}."
            )
        return places[label]

    def select(self, positions: Any) -> "Table":
        picked = list(positions)
        if isinstance(self.values, jax.ShapeDtypeStruct):
            values = self.values.update(shape=(self.values.shape[0], len(picked)))
        else:
            values = self.values[:, picked]

        def own(entries: Any) -> Any:
            return entries and tuple(entries[j] for j in picked)

        rest = None if self.rest is None else self.rest[:, picked]
        each = "levels", "kinds", "incomplete", "bounds", "errors"
        return Table(values, own(self.names), rest=rest, **{k: own(getattr(self, k)) for k in each})

    def without(self, columns: Any) -> "Table":
        """The others, which still know what they came as."""
        kept, origin = [j for j in self.positions(None) if j not in columns], self.origin
        return self.select(kept)._replace(
            origin=origin.select(kept) if origin and origin.labels else origin
        )

    def as_numbers(self, columns: list[int]) -> "Table":
        """With these columns' values no longer taken as codes or flags."""

        def own(entries: Any, plain: Any) -> Any:
            return entries and tuple(plain if j in columns else a for j, a in enumerate(entries))

        return self._replace(levels=own(self.levels, None), kinds=own(self.kinds, "number"))

    def among(self, positions: tuple[int, ...], names: tuple[str, ...]) -> "Table":
        """A table of these names, with this one's columns at the positions and missing values
        elsewhere."""
        places = {j: i for i, j in enumerate(positions)}
        source = [places.get(j, -1) for j in range(len(names))]
        found = self.select(source)
        found = found._replace(values=np.where(np.array(source) < 0, np.nan, found.values))

        def own(entries: Any) -> Any:
            return entries and tuple(None if j < 0 else entries[j] for j in source)

        each = {name: own(getattr(self, name)) for name in ("levels", "bounds", "errors")}
        return found._replace(columns=names, sites=self.sites, **each)

    def with_column(self, column: int, other: "Table") -> "Table":
        """With another table's only column in this one's place."""
        values = self.values.copy()
        rest = np.zeros(self.values.shape) if self.rest is None else self.rest.copy()
        values[:, column] = other.values[:, 0]
        rest[:, column] = 0 if other.rest is None else other.rest[:, 0]
        levels = list(self.levels or [None] * len(self.names))
        levels[column] = other.levels[0] if other.levels else None
        return self._replace(values=values, rest=rest, levels=tuple(levels))

    def rows(self, index: Any) -> "Table":
        rest = None if self.rest is None else self.rest[index]
        sites = self.sites and self.sites._replace(codes=self.sites.codes[index])

        def own(entries: Any) -> Any:
            return entries and tuple(None if a is None else a[index] for a in entries)

        found = self._replace(values=self.values[index], rest=rest, origin=None, sites=sites)
        return found._replace(bounds=own(self.bounds), errors=own(self.errors), observed_as=None)

    def places_among(
        self, column: int, known: Iterable[Any], unknown: int, missing: Any
    ) -> np.ndarray:
        """Each row's place among the known labels, or one of the two given marks."""
        (labels, index), places = self.distinct(column), {a: k for k, a in enumerate(known)}
        return np.array([*(places.get(label, unknown) for label in labels), missing])[index]

    def label(self, row: int, column: int) -> Any:
        labels, index = self.distinct(column)
        return labels[index[row]]

    def distinct(self, column: int) -> tuple[tuple[Any, ...], np.ndarray]:
        """A column's labels or distinct numbers, and which of them each row has, or -1."""
        values = self.values[:, column]
        seen, index = ~np.isnan(values), np.full(len(values), -1)
        if self.levels and (labels := self.levels[column]):
            index[seen] = values[seen]
            return labels, index
        if self.rest is not None and self.rest[:, column].any():
            pairs = values[seen] + 1j * self.rest[seen, column]
            numbers, index[seen] = np.unique(pairs, return_inverse=True)
            return tuple(int(x.real) + int(x.imag) for x in numbers.tolist()), index
        numbers, index[seen] = np.unique(values[seen], return_inverse=True)
        return tuple(int(x) if x.is_integer() else x for x in numbers.tolist()), index

    def coded(self, rows: np.ndarray) -> np.ndarray:
        """Rows of labels and numbers, (m, d), as this table's values. An unknown label is a missing
        value."""
        values = np.empty(rows.shape)
        for j, column in enumerate(rows.T):
            place = {
                label: code for code, label in enumerate((self.levels and self.levels[j]) or ())
            }
            values[:, j] = [place.get(label, np.nan) for label in column] if place else column
        return values

    def refuse(self, bad: np.ndarray, cause: str, mend: str) -> None:
        """Raise an error that names the bad cells, if there are any."""
        if bad.any():
            columns = [self.columns[j] if self.columns else j for j in np.flatnonzero(bad.any(0))]
            raise ValueError(
                f"{cause} in rows {some(np.flatnonzero(bad.any(axis=1)))} (counted from 0) of "
                f"columns {some(columns)}. {mend}"
            )

    def require_concrete(self, **parameters: Any) -> None:
        missing = [name for name, value in parameters.items() if value is None]
        if missing and self.is_abstract:
            raise ValueError(
                f"The defaults for {' and '.join(missing)} come from the data, which cannot be "
                "looked at under jit or in a NumPyro model. Give them."
            )


def some(items: Sequence[Any] | np.ndarray, most: int = 5) -> str:
    """The first few items, for a message."""
    shown = ", ".join(repr(item) if isinstance(item, str) else str(item) for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most} more"


@functools.lru_cache(maxsize=16)  # since each column in turn may ask for them all
def _unnamed(columns: int) -> tuple[str, ...]:
    return tuple(f"x{j}" for j in range(columns))


def _is_several(columns: Any) -> bool:
    return not isinstance(columns, str) and not is_integer(columns) and np.iterable(columns)
