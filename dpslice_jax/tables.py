"""Reading the user's data into a checked table of numbers."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import narwhals.stable.v2 as nw
import numpy as np
import scipy.sparse

from dpslice_jax.datasets.dataset import Dataset
from dpslice_jax.parameters import is_traced


class Table(NamedTuple):
    values: Any  # (n, d) float64, or a tracer
    columns: tuple[str, ...] | None  # None if the data came without names


def read_table(data: Any, name: str = "data") -> Table:
    """Read an array, a list, or a pandas or polars frame or series."""
    if is_traced(data):
        return Table(_as_matrix(jnp.asarray(data, dtype=float), name), None)
    if isinstance(data, Dataset | Table):
        values = data.data if isinstance(data, Dataset) else data.values
        return read_table(values, name)._replace(columns=data.columns)
    if scipy.sparse.issparse(data):
        raise TypeError(f"{name} is a sparse matrix. Pass {name}.toarray().")
    frame = nw.from_native(data, allow_series=True, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        raise TypeError(f"{name} is a lazy frame. Pass {name}.collect().")
    if isinstance(frame, nw.Series):
        table = _read_columns([frame], name)
    elif isinstance(frame, nw.DataFrame):
        table = _read_columns(list(frame.iter_columns()), name)
    else:
        table = Table(_as_matrix(_read_array(data, name), name), None)
    _check_finite(table, name)
    return table


def some(items: Sequence[Any] | np.ndarray, most: int = 5) -> str:
    """The first few items, for a message."""
    shown = ", ".join(repr(item) if isinstance(item, str) else str(item) for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most} more"


def _read_columns(columns: list[Any], name: str) -> Table:
    values, refused = [], []
    for column in columns:
        if column.dtype.is_numeric() or column.dtype == nw.Boolean:
            values.append(column.cast(nw.Float64).to_numpy())
            continue
        try:  # pandas keeps mixed numbers, or booleans with gaps, as objects
            if column.dtype not in (nw.Object, nw.Unknown) and not column.is_null().all():
                raise TypeError
            cells = np.where(column.is_null().to_numpy(), np.nan, column.to_numpy().astype(object))
            values.append(_read_array(cells, name))
        except (TypeError, ValueError):
            refused.append(column.name)
    if refused:
        raise TypeError(
            f"{name} has columns that hold text, categories or dates, not numbers: "
            f"{some(refused)}. Drop them, or convert them to numbers."
        )
    matrix = np.array(values, dtype=np.float64).T if values else np.empty((0, 0))
    names = [column.name for column in columns]
    # pandas numbers unnamed columns, and an unnamed series is None or "".
    unnamed = names in ([None], [""], list(range(len(names))))
    return Table(_as_matrix(matrix, name), None if unnamed else tuple(map(str, names)))


def _read_array(data: Any, name: str) -> np.ndarray:
    try:
        array = np.asarray(data)
    except ValueError:
        raise ValueError(f"The rows of {name} differ in length. Give it shape (n, d).") from None
    if array.dtype.kind in "US" or (
        array.dtype == object and any(isinstance(cell, str | bytes) for cell in array.flat)
    ):
        raise TypeError(f"{name} holds text, not numbers. Convert it to numbers first.")
    try:
        if array.dtype.kind in "cmM" or array.dtype.names:
            raise TypeError
        values = array.astype(np.float64)
    except (TypeError, ValueError):
        raise TypeError(
            f"{name} must be an array, list or data frame of real numbers, but is a "
            f"{type(data).__name__} of {array.dtype}."
        ) from None
    return np.where(np.ma.getmask(data), np.nan, values) if np.ma.isMaskedArray(data) else values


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


def _check_finite(table: Table, name: str) -> None:
    bad = ~np.isfinite(table.values)
    if not bad.any():
        return
    columns = [table.columns[j] if table.columns else j for j in np.flatnonzero(bad.any(axis=0))]
    cells = table.values[bad]
    kinds = ["missing (NaN)"] * bool(np.isnan(cells).any()) + ["infinite"] * bool(
        np.isinf(cells).any()
    )
    raise ValueError(
        f"{name} has {' and '.join(kinds)} values in rows {some(np.flatnonzero(bad.any(axis=1)))} "
        f"(counted from 0) of columns {some(columns)}. Drop those rows, or fill them in."
    )
