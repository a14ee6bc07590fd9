"""Reading the user's data into a checked table of numbers."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import narwhals.stable.v2 as nw
import numpy as np
import scipy.sparse

from dpslice_jax._core.arguments import is_integer
from dpslice_jax._core.parameters import is_traced
from dpslice_jax.data.dataset import Dataset

Column = tuple[np.ndarray, tuple[Any, ...] | None]  # its values, and the labels that they number


class Table(NamedTuple):
    values: Any  # (n, d) float64, or a tracer
    columns: tuple[str, ...] | None  # None if the data came without names
    # For each column of text or categories, the labels that its values number; otherwise None.
    levels: tuple[tuple[Any, ...] | None, ...] | None = None

    @property
    def names(self) -> tuple[str, ...]:
        """Names to show: the data's own, or x0, x1 and so on."""
        return self.columns or tuple(f"x{j}" for j in range(self.values.shape[1]))

    @property
    def is_abstract(self) -> bool:
        """Whether only the shape is known."""
        return not isinstance(self.values, np.ndarray)

    def is_text(self, column: int) -> bool:
        return bool(self.levels and self.levels[column])

    def positions(self, columns: Any) -> tuple[int, ...]:
        """The positions of one or more columns given by name or position. None means all."""
        d = self.values.shape[1]
        if columns is None:
            return tuple(range(d))
        picked = []
        for column in [columns] if isinstance(columns, str) or is_integer(columns) else columns:
            if is_integer(column) and -d <= column < d:
                picked.append(int(column) % d)
            elif isinstance(column, str) and column in self.names:
                picked.append(self.names.index(column))
            else:
                raise ValueError(
                    f"The data has no column {column!r}. Give a position below {d}, or one of "
                    f"{some(self.names, 10)}."
                )
        if not picked or len(set(picked)) < len(picked):
            raise ValueError(
                f"columns must name at least one column and none twice, but is {columns!r}."
            )
        return tuple(picked)

    def select(self, positions: Any) -> "Table":
        if isinstance(self.values, jax.ShapeDtypeStruct):
            values = self.values.update(shape=(self.values.shape[0], len(positions)))
        else:
            values = self.values[:, list(positions)]
        levels = self.levels and tuple(self.levels[j] for j in positions)
        return Table(values, tuple(self.names[j] for j in positions), levels)

    def rows(self, index: Any) -> "Table":
        return self._replace(values=self.values[index])

    def distinct(self, column: int) -> tuple[tuple[Any, ...], np.ndarray]:
        """A column's labels or distinct numbers, and which of them each row has."""
        if self.levels and (labels := self.levels[column]):
            return labels, self.values[:, column].astype(int)
        numbers, index = np.unique(self.values[:, column], return_inverse=True)
        return tuple(int(x) if x.is_integer() else x for x in numbers.tolist()), index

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


def read_table(
    data: Any, name: str = "data", *, categories: bool = False, finite: bool = True
) -> Table:
    """Read an array, a list, or a pandas or polars frame or series.

    Text is refused unless `categories`, and missing or infinite values if `finite`.
    """
    if isinstance(data, Table):
        table = data
    elif is_traced(data):
        table = Table(_as_matrix(jnp.asarray(data, dtype=float), name), None)
    elif isinstance(data, Dataset):
        table = _read(data.data, name)._replace(columns=data.columns)
    else:
        table = _read(data, name)
    if table.levels and any(table.levels) and not categories:
        text = [table.names[j] for j in range(len(table.levels)) if table.is_text(j)]
        raise TypeError(
            f"{name} has columns that hold text or categories, not numbers: {some(text)}. Drop "
            "them, convert them to numbers, or model them with families.Categorical or "
            "families.Mixed."
        )
    if finite and not table.is_abstract and (bad := ~np.isfinite(table.values)).any():
        cells = table.values[bad]
        kinds = {"missing (NaN)": np.isnan(cells).any(), "infinite": np.isinf(cells).any()}
        found = " and ".join(kind for kind in kinds if kinds[kind])
        table.refuse(bad, f"{name} has {found} values", "Drop those rows, or fill them in.")
    return table


def some(items: Sequence[Any] | np.ndarray, most: int = 5) -> str:
    """The first few items, for a message."""
    shown = ", ".join(repr(item) if isinstance(item, str) else str(item) for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most} more"


def _read(data: Any, name: str) -> Table:
    if scipy.sparse.issparse(data):
        raise TypeError(f"{name} is a sparse matrix. Pass {name}.toarray().")
    frame = nw.from_native(data, allow_series=True, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        raise TypeError(f"{name} is a lazy frame. Pass {name}.collect().")
    if isinstance(frame, nw.Series | nw.DataFrame):
        columns = [frame] if isinstance(frame, nw.Series) else list(frame.iter_columns())
        names = [column.name for column in columns]
        # pandas numbers unnamed columns, and an unnamed series is None or "".
        unnamed = names in ([None], [""], list(range(len(names))))
        read = [_read_column(column, name) for column in columns]
        return _joined(read, None if unnamed else tuple(map(str, names)), name)
    try:
        array = np.asarray(data)
    except ValueError:
        raise ValueError(f"The rows of {name} differ in length. Give it shape (n, d).") from None
    if array.dtype.kind in "USO" and array.ndim:
        cells = _as_matrix(np.asarray(data, dtype=object), name)  # which keeps numbers as numbers
        return _joined([_read_cells(column, name) for column in cells.T], None, name)
    values = _as_numbers(array, f"{name} is a {type(data).__name__} of {array.dtype}")
    if np.ma.isMaskedArray(data):
        values = np.where(np.ma.getmask(data), np.nan, values)
    return Table(_as_matrix(values, name), None)


def _joined(columns: list[Column], names: tuple[str, ...] | None, name: str) -> Table:
    matrix = np.array([c[0] for c in columns], float).T if columns else np.empty((0, 0))
    levels = tuple(c[1] for c in columns)
    return Table(_as_matrix(matrix, name), names, levels if any(levels) else None)


def _read_column(column: Any, name: str) -> Column:
    if column.dtype.is_numeric() or column.dtype == nw.Boolean:
        return column.cast(nw.Float64).to_numpy(), None
    if column.dtype.is_temporal():
        raise TypeError(
            f"Column {column.name!r} of {name} holds dates or times. Drop it, or convert it to "
            "numbers."
        )
    # pandas keeps mixed numbers, or booleans with gaps, as objects.
    cells: Any = np.where(column.is_null().to_numpy(), None, column.to_numpy().astype(object))
    declared = None
    if column.dtype in (nw.Categorical, nw.Enum) and column.implementation.is_pandas_like():
        declared = tuple(column.to_native().cat.categories.tolist())
    elif column.dtype == nw.Enum:
        declared = tuple(column.dtype.categories)
    return _read_cells(cells, f"Column {column.name!r} of {name}", declared)


def _read_cells(cells: np.ndarray, name: str, levels: tuple[Any, ...] | None = None) -> Column:
    if levels is None:
        if not any(isinstance(cell, str | bytes) for cell in cells):
            return _as_numbers(cells, f"{name} holds other objects"), None
        present = {cell for cell in cells if cell is not None and cell == cell}
        levels = tuple(sorted(present, key=str))
    place = {level: float(code) for code, level in enumerate(levels)}
    labels = (v if type(v) in (str, int, float, bool) else str(v) for v in levels)
    return np.array([place.get(cell, np.nan) for cell in cells]), tuple(labels)


def _as_numbers(array: np.ndarray, found: str) -> np.ndarray:
    try:
        if array.dtype.kind in "cmM" or array.dtype.names:
            raise TypeError
        return array.astype(np.float64)
    except (TypeError, ValueError):
        raise TypeError(f"{found}. Give an array, list or data frame of real numbers.") from None


def _as_matrix(array: Any, name: str) -> Any:
    if array.ndim not in (1, 2):
        raise ValueError(
            f"{name} must have shape (n,) or (n, d), one row for each point, but has shape "
            f"{array.shape}."
        )
    if array.size == 0:
        raise ValueError(
            f"{name} is empty: its shape is {array.shape}. Give at least one row and one column."
        )
    return array.reshape(len(array), -1)
