"""The labels, cells and indexes of a frame as JSON, and back."""

import contextlib
import datetime
import decimal
from typing import Any

import numpy as np

from dpslice_jax._core.optional import require


def encoded(value: Any) -> Any:
    """A value that JSON lacks becomes {its type: its parts}, or else its text."""
    value = value.item() if isinstance(value, np.number | np.bool_) else value
    kind = type(value).__name__
    if isinstance(value, tuple | list):
        return [*map(encoded, value)]
    if isinstance(value, str | int | float | dict | None):
        return value
    if isinstance(value, bytes):
        return {"bytes": [value.hex()]}
    if kind == "Interval":
        return {kind: encoded([value.left, value.right, value.closed])}
    if kind == "Timestamp":
        return {kind: [value.isoformat(), value.tz and str(value.tz)]}
    if kind == "Period":
        return {kind: [str(value), value.freqstr]}
    return {kind: [str(value)]} if kind in ("Decimal", "Timedelta", "date") else str(value)


def decoded(value: Any) -> Any:
    """Any other value is returned as it is."""
    if type(value) in (tuple, list):
        return tuple(map(decoded, value))
    if not isinstance(value, dict):
        return value
    ((kind, parts),) = value.items()
    plain: dict[str, Any] = {
        "bytes": bytes.fromhex,
        "Decimal": decimal.Decimal,
        "date": datetime.date.fromisoformat,
    }
    if kind in plain:
        return plain[kind](*parts)
    pandas = require("pandas", "pandas")
    if kind == "Timestamp":
        moment = pandas.Timestamp(parts[0])
        return moment.tz_convert(parts[1]) if parts[1] else moment
    kinds = {"Interval": pandas.Interval, "Period": pandas.Period, "Timedelta": pandas.Timedelta}
    return kinds[kind](*decoded(parts))


def encoded_index(index: Any) -> dict[str, Any]:
    names = encoded(list(index.names))
    if hasattr(index, "step"):
        return {"names": names, "range": encoded([index.start, index.stop, index.step])}
    parts = [index.get_level_values(i) for i in range(index.nlevels)]
    values = [encoded(part.astype(object).where(part.notna(), None).tolist()) for part in parts]
    return {"names": names, "values": values, "dtypes": [str(part.dtype) for part in parts]}


def decoded_index(saved: dict[str, Any]) -> Any:
    pandas, names = require("pandas", "pandas"), decoded(saved["names"])
    if "range" in saved:
        return pandas.RangeIndex(*saved["range"], name=names[0])
    parts = []
    for name, values, dtype in zip(names, saved["values"], saved["dtypes"], strict=True):
        parts.append(pandas.Index(decoded(values), object, name=name, tupleize_cols=False))
        with contextlib.suppress(TypeError, ValueError):
            parts[-1] = parts[-1].astype(dtype)
    return pandas.MultiIndex.from_arrays(parts) if len(parts) > 1 else parts[0]
