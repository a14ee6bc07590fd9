"""Ordered levels, as adjacent intervals of a latent column (Kottas, Müller and Quintana, 2005)."""

import numbers
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from dpslice_jax.data.origin import ORDERED
from dpslice_jax.data.tables import Table, some


class Levels(NamedTuple):
    labels: tuple[Any, ...]
    cutpoints: tuple[float, ...]  # one between each two levels

    @classmethod
    def of(cls, table: Table, column: int, labels: Any, cutpoints: Any, by_data: bool) -> "Levels":
        """By default, one standard Normal gives each level its share of the data, or if not
        `by_data` an equal share. A mixture can fit any shares, so that only saves it clusters."""
        name, found = table.names[column], cls(labels or _labels_of(table, column), ())
        if len(found.labels) < 2:
            raise ValueError(
                f"Column {name!r} has fewer than two levels. List them all, as in "
                "dp.Ordinal([1, 2, 3]), or drop the column."
            )
        codes = found.codes(table, column)
        counts = 0.5 + by_data * np.bincount(codes[codes >= 0], minlength=len(found.labels))
        cutpoints = cutpoints or tuple(ndtri(np.cumsum(counts)[:-1] / counts.sum()).tolist())
        if len(cutpoints) != len(found.labels) - 1:
            raise ValueError(
                f"Column {name!r} has {len(found.labels)} levels, but {len(cutpoints)} cutpoints. "
                "Give one between each two levels."
            )
        return found._replace(cutpoints=cutpoints)

    @property
    def ends(self) -> np.ndarray:
        return np.array([-np.inf, *self.cutpoints, np.inf])

    @property
    def are_numbers(self) -> bool:
        return all(isinstance(label, numbers.Real) for label in self.labels)

    def codes(self, table: Table, column: int) -> np.ndarray:
        """Each row's level, counted from 0, or -1 if it is missing."""
        codes = table.places_among(column, self.labels, unknown=-2, missing=-1)
        if len(rows := np.flatnonzero(codes == -2)):
            raise ValueError(
                f"Column {table.names[column]!r} has {table.label(rows[0], column)!r} in row "
                f"{rows[0]}, which is not among its levels, {some(self.labels, 10)}. If that marks "
                "a missing value, replace it with NaN. Otherwise list all the levels, as "
                "dp.Ordinal([...])."
            )
        return codes

    def latent(self, table: Table, column: int) -> tuple[np.ndarray, np.ndarray]:
        """A stand-in for each row's latent value, and its bounds, (n, 2)."""
        codes, ends = self.codes(table, column), self.ends
        middles = ndtri((ndtr(ends[:-1]) + ndtr(ends[1:])) / 2)
        middles = np.where(np.abs(middles) < 6, middles, ends.clip(ends[1], ends[-2])[1:])
        found = np.column_stack([middles, ends[:-1], ends[1:]])
        found = np.vstack([found, np.full(3, np.nan)])[codes]
        return found[:, 0], found[:, 1:]

    def at(self, latent: np.ndarray) -> np.ndarray:
        """The levels of these latent values."""
        labels = np.array(self.labels, float if self.are_numbers else object)
        return labels[np.searchsorted(self.cutpoints, np.asarray(latent, float))]

    def top(self, values: Any, name: str) -> np.ndarray:
        """For each value, the latent one up to which the level is that or less."""
        values = np.array(values, object).ravel()
        is_rising = self.are_numbers and list(self.labels) == sorted(self.labels)
        if is_rising and all(isinstance(v, numbers.Real) and v == v for v in values):
            return self.ends[np.searchsorted(self.labels, values.astype(float), "right")]
        if unknown := [value for value in values if value not in self.labels]:
            raise ValueError(
                f"{unknown[0]!r} is no level of {name!r}. Give one of {some(self.labels, 10)}."
            )
        return self.ends[[1 + self.labels.index(value) for value in values]]


def _labels_of(table: Table, column: int) -> tuple[Any, ...]:
    labels, origin, name = table.distinct(column)[0], table.origin, table.names[column]
    if table.is_text(column):
        if origin and origin.labels and origin.dtypes[column] in (ORDERED, "Enum"):
            return labels
        labels = tuple(sorted(labels)) if all(type(a) is int for a in labels) else labels
    if not all(type(label) is int for label in labels):
        raise ValueError(
            f"Column {name!r} has {some(labels)}, which are neither integers nor an ordered "
            "categorical. List its levels from the lowest up, as in dp.Ordinal(['low', 'high'])."
        )
    if len(labels) < 2:
        return labels
    # A scale may have a point that nobody chose.
    whole = range(labels[0], labels[-1] + 1, int(np.gcd.reduce(np.diff(labels))))
    return tuple(whole) if len(whole) <= 2 * len(labels) else labels
