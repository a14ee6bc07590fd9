"""The change from the data's units to those that the kernels work in.

Columns are centred and scaled in float64 on the host, so that float32 never has to hold
a large offset or square an extreme scale. Parameters are converted with them, so the
model is the one that the user stated.
"""

from typing import Any, NamedTuple

import numpy as np

from dpslice_jax.parameters import GammaPrior, is_traced
from dpslice_jax.streams import float_type
from dpslice_jax.tables import Table, some

# A value this many typical deviations from the median is left out of its column's spread.
FAR = 50.0


class Units(NamedTuple):
    """working value = (value - centre) / spread"""

    centre: np.ndarray  # (d,)
    spread: np.ndarray  # (d,)

    @classmethod
    def of(cls, table: Table) -> "Units":
        """Each column's median, and its standard deviation without gross outliers."""
        d = table.values.shape[1]
        if is_traced(table.values):
            return cls(np.zeros(d), np.ones(d))
        centre = np.median(table.values, axis=0)
        spread = [_spread(column, mid) for column, mid in zip(table.values.T, centre, strict=True)]
        return cls(centre, np.array(spread))

    @property
    def log_jacobian(self) -> float:
        """Add this to a log density in working units to get it in the data's."""
        return -float(np.log(self.spread).sum())

    def encode(self, values: Any) -> Any:
        """Turn (n, d) values into the kernels' data, (d, n)."""
        working = (values - self.centre[None]) / self.spread[None]
        if is_traced(values):
            return working.T
        too_far = np.abs(working) > np.finfo(float_type()).max ** 0.35
        if too_far.any():
            raise ValueError(
                f"Rows {some(np.flatnonzero(too_far.any(axis=1)))} lie up to "
                f"{np.abs(working).max():.0e} times the data's spread from its median, too far to "
                f"square in {float_type()}. Drop those rows, or take logs of the data."
            )
        return np.ascontiguousarray(working.T, dtype=float_type())

    def decode(self, working: Any) -> np.ndarray:
        """Turn (..., d) working values back into the data's units."""
        return self.centre + self.spread * np.asarray(working)

    def location(self, name: str, value: Any) -> Any:
        """Convert a mean, (d,)."""
        return (self._per_column(name, value) - self.centre) / self.spread

    def variance(self, name: str, value: Any) -> Any:
        """Convert a variance for each column, (d,), or a prior on them."""
        if isinstance(value, GammaPrior):
            return value.replace(
                shape=self._per_column(name, value.shape),
                rate=self._per_column(name, value.rate) * self.spread**2,
            )
        return self._per_column(name, value) / self.spread**2

    def covariance(self, name: str, value: Any) -> Any:
        """Convert a matrix, (d, d). A number or a vector stands for its diagonal."""
        d = len(self.centre)
        if np.ndim(value) < 2:
            return np.eye(d) * self.variance(name, value)[None]
        if value.shape != (d, d):
            raise ValueError(
                f"{name} has shape {value.shape}, but the data has {d} columns. Give a "
                f"({d}, {d}) matrix."
            )
        return value / np.outer(self.spread, self.spread)

    def _per_column(self, name: str, value: Any) -> Any:
        d = len(self.centre)
        if np.shape(value) not in ((), (1,), (d,)):
            raise ValueError(
                f"{name} has shape {np.shape(value)}, but the data has {d} columns. Give one "
                "number, or one for each column."
            )
        return value * np.ones(d)


def is_near(deviation: np.ndarray) -> np.ndarray:
    """Which of a column's deviations from its median are not gross outliers."""
    size = np.abs(deviation)
    if not size.any():
        return np.ones(len(size), bool)
    return size <= FAR * np.quantile(size[size > 0], 0.5, method="lower")


def _spread(column: np.ndarray, median: float) -> float:
    deviation = column - median
    near = deviation[is_near(deviation)]
    largest = np.abs(near).max()
    if largest == 0:  # a constant column has only its size to go by
        return abs(median) or 1.0
    return float(largest * np.std(near / largest))
