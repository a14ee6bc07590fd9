"""A regression's covariates as numbers. Text gets treatment contrasts, as in a model formula."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from dpslice_jax.data import mistakes
from dpslice_jax.data.tables import Table, some


class Coding(NamedTuple):
    # For each covariate, None or its levels. If there is no text at all, just None.
    levels: tuple[tuple[Any, ...] | None, ...] | None
    intercept: bool

    @staticmethod
    def levels_of(covariates: Table) -> Any:
        """Those that some row has, in the order of a categorical, or else sorted."""

        def used(column: int) -> tuple[Any, ...]:
            # Numbers with a stray word among them would get a coefficient each.
            if grave := [m.message for m in mistakes.in_text(covariates, column) if m.is_grave]:
                raise TypeError(grave[0])
            labels, index = covariates.distinct(column)
            return tuple(labels[k] for k in np.unique(index[index >= 0]))

        every = covariates.positions(None)
        found = tuple((covariates.is_text(j) and used(j)) or None for j in every)
        return found if any(found) else None

    def terms(self, count: int) -> list[tuple[int, int | None]]:
        """For each column of numbers: its covariate, and the level that it marks, if any.

        The first level is the baseline. With no intercept, the first text takes its place.
        """
        found: list[tuple[int, int | None]] = []
        has_baseline = self.intercept
        for j, levels in enumerate(self.levels or [None] * count):
            found += [(j, k) for k in range(has_baseline, len(levels))] if levels else [(j, None)]
            has_baseline |= bool(levels)
        return found

    def names(self, names: tuple[str, ...]) -> tuple[str, ...]:
        levels: Any = self.levels
        terms = self.terms(len(names))
        return tuple(names[j] if k is None else f"{names[j]}={levels[j][k]}" for j, k in terms)

    def numbers(self, covariates: Table) -> Any:
        """(n, terms), with NaN for a missing value."""
        columns, levels = covariates.positions(None), self.levels or ()
        if text := [j for j in columns if covariates.is_text(j) and not (levels and levels[j])]:
            raise TypeError(f"Column {covariates.names[text[0]]!r} holds text. Give numbers.")
        if not levels:
            return covariates.values
        values = [_codes(covariates, j, levels[j]) for j in columns]
        found = [
            values[j] if k is None else np.where(np.isnan(values[j]), np.nan, values[j] == k)
            for j, k in self.terms(len(columns))
        ]
        return np.array(found).reshape(len(found), len(covariates.values)).T

    def codes(self, numbers: Array) -> Array:
        """One row's covariates from its terms, with each text as its level's number."""
        if not self.levels:
            return numbers
        weights = np.zeros((len(self.levels), len(numbers)), numbers.dtype)
        for i, (j, k) in enumerate(self.terms(len(weights))):
            weights[j, i] = 1 if k is None else k
        return jnp.sum(weights * numbers[None], axis=1)


def _codes(table: Table, column: int, levels: tuple[Any, ...] | None) -> np.ndarray:
    if not levels:
        return table.values[:, column]
    codes = table.places_among(column, levels, unknown=-1, missing=np.nan)
    if len(rows := np.flatnonzero(codes < 0)):
        raise ValueError(
            f"Column {table.names[column]!r} has {table.label(rows[0], column)!r} in row "
            f"{rows[0]}, which the data lacked, so it has no coefficient. Give one of "
            f"{some(levels, 10)}."
        )
    return codes
