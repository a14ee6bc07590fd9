"""Matching new rows to the data that was fitted."""

from typing import Any

import numpy as np

from dpslice_jax.data.tables import Table, some
from dpslice_jax.families.base import Family


def read_rows(family: Family, fitted: Table, x: Any, columns: tuple[int, ...]) -> Table:
    """New rows over these columns. Frames are matched by name."""
    if np.isscalar(x) or getattr(x, "shape", None) == ():
        x = [x]
    table = family.read(x, "x")
    values, names, levels = table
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
        return table.select(table.positions(wanted))
    if len(columns) > 1 and values.shape == (len(columns), 1) and np.ndim(x) == 1:
        values, _, levels = family.read([list(x)], "x")  # a single row
    if values.shape[1] != len(columns):
        raise ValueError(
            f"x has {values.shape[1]} columns, but needs {len(columns)}. Give it shape "
            f"(m, {len(columns)})."
        )
    return Table(values, tuple(fitted.names[j] for j in columns), levels)
