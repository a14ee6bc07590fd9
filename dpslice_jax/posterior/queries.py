"""Matching new rows and chosen columns to the data that was fitted."""

from typing import Any

import numpy as np

from dpslice_jax.arguments import is_integer
from dpslice_jax.tables import Table, read_table, some


def column_names(fitted: Table) -> tuple[str, ...]:
    """Names to show: the data's own, or x0, x1 and so on."""
    return fitted.columns or tuple(f"x{j}" for j in range(fitted.values.shape[1]))


def pick_columns(fitted: Table, columns: Any) -> tuple[int, ...]:
    """The positions of columns given by name or position. None means all."""
    d = fitted.values.shape[1]
    if columns is None:
        return tuple(range(d))
    names, picked = column_names(fitted), []
    for column in [columns] if isinstance(columns, str) or is_integer(columns) else columns:
        if is_integer(column) and -d <= column < d:
            picked.append(int(column) % d)
        elif isinstance(column, str) and column in names:
            picked.append(names.index(column))
        else:
            raise ValueError(
                f"The data has no column {column!r}. Give a position below {d}, or one of "
                f"{some(names, 10)}."
            )
    if not picked or len(set(picked)) < len(picked):
        raise ValueError(
            f"columns must name at least one column and none twice, but is {columns!r}."
        )
    return tuple(picked)


def read_rows(fitted: Table, x: Any, columns: tuple[int, ...]) -> np.ndarray:
    """New rows over these columns, (m, len(columns)). Frames are matched by name."""
    if np.isscalar(x) or getattr(x, "shape", None) == ():
        x = [x]
    values, names = read_table(x, "x")
    if names and fitted.columns:
        wanted = [fitted.columns[j] for j in columns]
        faults = [
            f"{fault} {some(found)}"
            for fault, found in (
                ("lacks", [name for name in wanted if name not in names]),
                ("has the unexpected", [name for name in names if name not in wanted]),
            )
            if found
        ]
        if faults:
            raise ValueError(
                f"x {' and '.join(faults)}. Give exactly the columns {some(wanted, 10)}."
            )
        return values[:, [names.index(name) for name in wanted]]
    if values.shape == (len(columns), 1) and np.ndim(x) == 1:
        return values.T  # a single row
    if values.shape[1] != len(columns):
        raise ValueError(
            f"x has {values.shape[1]} columns, but needs {len(columns)}. Give it shape "
            f"(m, {len(columns)})."
        )
    return values
