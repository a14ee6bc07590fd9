"""The container of the shipped data sets."""

import dataclasses
from typing import Annotated, Any

import numpy as np


@dataclasses.dataclass(frozen=True, eq=False)
class Dataset:
    """Data with its column names and credit. `dp.sample` and `np.asarray` take it as it is.

    Attributes:
        data: The values, (n, d), or (n,) for one column.
        columns: Their names.
        labels: The known groups, (n,), or None.
        credit: Who collected the data, and where it was published.

    Example:
        >>> import dpslice_jax as dp
        >>> dp.datasets.galaxies().credit[:7]
        'Postman'
    """

    data: np.ndarray = dataclasses.field(repr=False)
    columns: tuple[str, ...]
    labels: Annotated[np.ndarray | None, "n"] = dataclasses.field(repr=False)
    credit: str

    def __len__(self) -> int:
        return len(self.data)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.data, dtype=dtype, copy=copy)
