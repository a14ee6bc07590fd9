"""What the user's data came as, and making another like it."""

import contextlib
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np
import scipy.sparse

from dpslice_jax._core.optional import require
from dpslice_jax._core.trees import as_tuples

ORDERED = "ordered category"


class Origin(NamedTuple):
    container: str = "array"  # or "masked", "list", "sparse", or the name of a frame's library
    flat: bool = False  # whether it had one axis
    dtypes: tuple[str, ...] = ("float64",)  # of a frame's columns, or the one of an array
    labels: tuple[Any, ...] | None = None  # of a frame's columns, which need not be text
    index: Any = None  # pandas' own, or a dict as a file holds it

    @classmethod
    def of_frame(cls, frame: Any, columns: list[Any]) -> "Origin":
        """From narwhals' view of a frame or a series."""
        library, flat = frame.implementation.value, isinstance(frame, nw.Series)
        labels = tuple(column.name for column in columns)
        if library != "pandas":
            return cls(library, flat, tuple(type(c.dtype).__name__ for c in columns), labels)
        types = [column.to_native().dtype for column in columns]
        dtypes = tuple(ORDERED if getattr(t, "ordered", False) else str(t) for t in types)
        return cls(library, flat, dtypes, labels, frame.to_native().index)

    def to_json(self) -> dict[str, Any]:
        index = self.index
        if index is not None and not isinstance(index, dict):
            index = _index_as_json(index)
        return self._replace(labels=_plain(self.labels), index=index)._asdict()

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "Origin":
        return cls(**{name: as_tuples(value) for name, value in fields.items()})

    def build(self, columns: list[np.ndarray], levels: Any) -> Any:
        """Data of this kind, from columns of floats with NaN for a gap, or of objects with None.

        Each keeps its type if that can hold its values. `levels` is as in `Table`.
        """
        levels = levels or [None] * len(columns)
        if self.container == "pandas":
            return self._pandas(columns, levels)
        if self.labels is not None:
            frame = nw.from_dict(
                dict(zip(self.labels, map(self._series, columns, self.dtypes, levels), strict=True))
            )
            return (frame[:, 0] if self.flat else frame).to_native()
        matrix = np.stack(columns, axis=1)
        gaps, kind = _gaps(matrix), np.dtype(self.dtypes[0]).kind
        if kind in "fO" or (_is_whole(matrix) if kind in "iub" else not gaps.any()):
            # Text may now be longer than the type that it came in.
            matrix = matrix.astype(kind if kind in "UST" else self.dtypes[0])
        if self.container == "sparse":
            return scipy.sparse.csr_array(matrix)
        found = np.ma.array(matrix, mask=gaps) if self.container == "masked" else matrix
        found = found[:, 0] if self.flat else found
        return found.tolist() if self.container == "list" else found

    def pandas_index(self) -> Any:
        return _index_from_json(self.index) if isinstance(self.index, dict) else self.index

    def _pandas(self, columns: list[np.ndarray], levels: Any) -> Any:
        pandas = require("pandas", "pandas")
        index = self.pandas_index()

        def series(values: np.ndarray, dtype: str, own: Any, label: Any) -> Any:
            found, kind = pandas.Series(values, index, values.dtype, label), dtype.lower()
            if "category" in kind or "dictionary" in kind:
                categories = _with_new(own, values)
                return found.astype(pandas.CategoricalDtype(categories, dtype == ORDERED))
            fits = not kind.startswith(("int", "uint", "bool")) or _is_whole(values[~_gaps(values)])
            with contextlib.suppress(TypeError, ValueError):
                return found.astype(dtype) if fits else found
            return found

        every = list(map(series, columns, self.dtypes, levels, self.labels or ()))
        return every[0] if self.flat else pandas.concat(every, axis=1)

    def _series(self, values: np.ndarray, dtype: str, own: Any) -> Any:
        gaps = _gaps(values)
        cells = np.where(gaps, np.array(None), values).tolist()
        found = nw.new_series("", cells, backend=self.container)  # type: ignore[arg-type]
        if dtype.startswith(("Int", "UInt", "Bool")) and not _is_whole(values[~gaps]):
            return found
        # A type with parameters, such as Decimal, cannot be made from its name.
        with contextlib.suppress(Exception):
            kind = nw.Enum(_with_new(own, values)) if dtype == "Enum" else getattr(nw, dtype)()
            return found if dtype == "Decimal" else found.cast(kind)
        return found


def _gaps(values: np.ndarray) -> np.ndarray:
    return (values != values) | np.equal(values, np.array(None))


def _is_whole(values: np.ndarray) -> bool:
    with contextlib.suppress(TypeError, ValueError):
        return bool((values.astype(float) % 1 == 0).all())
    return False


def _with_new(levels: Any, values: np.ndarray) -> list[Any]:
    return list(dict.fromkeys([*(levels or ()), *values[~_gaps(values)]]))


def _plain(value: Any) -> Any:
    value = value.item() if isinstance(value, np.number | np.bool_) else value
    if isinstance(value, tuple | list):
        return [*map(_plain, value)]
    return value if isinstance(value, str | int | float | None) else str(value)


def _index_as_json(index: Any) -> dict[str, Any]:
    names = _plain(list(index.names))
    if hasattr(index, "step"):
        return {"names": names, "range": _plain([index.start, index.stop, index.step])}
    parts = [index.get_level_values(i) for i in range(index.nlevels)]
    values = [_plain(part.astype(object).where(part.notna(), None).tolist()) for part in parts]
    return {"names": names, "values": values, "dtypes": [str(part.dtype) for part in parts]}


def _index_from_json(saved: dict[str, Any]) -> Any:
    pandas, names = require("pandas", "pandas"), as_tuples(saved["names"])
    if "range" in saved:
        return pandas.RangeIndex(*saved["range"], name=names[0])
    parts = []
    for name, values, dtype in zip(names, saved["values"], saved["dtypes"], strict=True):
        parts.append(pandas.Index(as_tuples(values), object, name=name, tupleize_cols=False))
        with contextlib.suppress(TypeError, ValueError):
            parts[-1] = parts[-1].astype(dtype)
    return pandas.MultiIndex.from_arrays(parts) if len(parts) > 1 else parts[0]
