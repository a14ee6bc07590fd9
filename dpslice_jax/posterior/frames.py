"""Results as frames like the input: of its library, and with its index and its types."""

import numbers
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from dpslice_jax._core.optional import require
from dpslice_jax.data.origin import Origin, can_hold
from dpslice_jax.data.support import Support
from dpslice_jax.data.tables import Table


def frame(origin: Origin | None, columns: dict[Any, np.ndarray], *, indexed: bool = True) -> Any:
    """It is a pandas frame unless the input was another library's."""
    if origin and origin.labels is not None and origin.container != "pandas":
        cells = {str(k): a.tolist() if a.dtype == object else a for k, a in columns.items()}
        return nw.from_dict(cells, backend=origin.container).to_native()  # type: ignore[arg-type]
    found = require("pandas", "pandas").DataFrame(columns).infer_objects()
    index = origin.pandas_index() if origin and indexed else None
    return found if index is None or len(index) != len(found) else found.set_axis(index)


def typed_values(table: Table, support: Support | None, column: int, values: np.ndarray) -> Any:
    """New values of a column, which are rounded if it came as integers."""
    if table.is_text(column) or not table.origin or not table.origin.is_whole(column):
        return values
    if all(isinstance(value, numbers.Integral) for value in values):  # which floats could merge
        return values
    values = np.round(values.astype(float))
    return support.nearest_whole(values, column, table.values[:, column]) if support else values


def new_frame(table: Table, support: Support | None, rows: np.ndarray) -> Any:
    """New rows as a frame whose columns have the data's types."""
    origin = (table.origin or Origin()).for_new_rows(table.names)
    columns = [typed_values(table, support, j, own) for j, own in enumerate(rows.T)]
    found = origin.build(columns, table.levels, new=True)
    return found if table.origin and table.origin.labels else found.infer_objects()


def new_array(table: Table, rows: np.ndarray) -> np.ndarray:
    """New rows with the data's own labels, or in its float type if it has only that."""
    origin = table.origin or Origin()
    if origin.objects and table.levels:
        rows = rows.astype(object)
        for j in filter(table.is_text, table.positions(None)):
            rows[:, j] = origin.restored(j, rows[:, j], table.levels[j])
    dtype, *others = {name.lower() for name in origin.dtypes}
    if rows.dtype.kind == "f" and dtype in ("float16", "float32") and not others:
        rows = rows.astype(dtype) if can_hold(dtype, rows[~np.isnan(rows)]) else rows
    return rows[:, 0] if rows.shape[1] == 1 else rows
