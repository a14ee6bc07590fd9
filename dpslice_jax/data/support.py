"""Bounded and ordinal columns. The family models their logs, logits or latent values, which have
no bounds."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from dpslice_jax._core.caller import warn
from dpslice_jax.data.ordinal import Levels
from dpslice_jax.data.tables import DataWarning, Table, some

# Values on a bound are spread over at most this share of the others.
MOST_COVERED = 0.05


class Support(NamedTuple):
    """Each field has an entry for each column. An open end is infinite."""

    low: np.ndarray
    high: np.ndarray
    # A value on a bound stands for one within this distance of it.
    low_cell: np.ndarray
    high_cell: np.ndarray
    step: np.ndarray  # and a repeated value for one within half of this
    ordinals: tuple[Levels | None, ...] = ()  # or none at all, if no column is ordinal

    @classmethod
    def unbounded(cls, table: Table) -> "Support":
        d, known = len(table.names), table.observed_as
        ordinals = tuple(map(known.levels, table.names)) if known else ()
        ends = np.full(d, -np.inf), np.full(d, np.inf)
        return cls(*ends, *np.zeros((3, d)))._replace(ordinals=ordinals if any(ordinals) else ())

    @classmethod
    def of(cls, given: Any, table: Table, real: list[int]) -> "Support":
        """`real` lists the columns that may have bounds."""
        d, found = len(table.names), cls.unbounded(table)
        real = [j for j in real if not found.levels(j)]
        if not isinstance(given, Mapping):
            given = {table.names[j]: given for j in real or range(d)}
        allowed, columns = set(real), table.positions(list(given)) if given else ()
        for j, bounds in zip(columns, given.values(), strict=True):
            if j not in allowed or (table.errors and table.errors[j] is not None):
                raise ValueError(
                    f"support is for real columns that the family models, with no standard error, "
                    f"and {table.names[j]!r} is not one. Give a dict of those that are."
                )
            found.low[j], found.high[j] = _checked(bounds)
        found.refuse_outside(table)
        table = table.without_bounded()
        for j in np.flatnonzero(found.bounded).tolist():
            values, low, high = table.values[:, j], found.low[j], found.high[j]
            inside = np.sort(values[(low < values) & (values < high)])
            found.low_cell[j] = _cell(inside - low, np.sum(values == low), high - low)
            found.high_cell[j] = _cell(high - inside[::-1], np.sum(values == high), high - low)
            steps = np.diff(np.unique(inside))
            found.step[j] = np.quantile(steps, 0.5, method="lower") if len(steps) else 0
        return found

    @property
    def bounded(self) -> np.ndarray:
        return np.isfinite(self.low) | np.isfinite(self.high)

    def select(self, columns: Any) -> "Support":
        ordinals = self.ordinals and tuple(self.ordinals[j] for j in columns)
        ends: list[Any] = [a[list(columns)] for a in self[:5]]
        return Support(*ends)._replace(ordinals=ordinals)

    def levels(self, column: int) -> Levels | None:
        return self.ordinals[column] if self.ordinals else None

    def changes(self, column: int) -> bool:
        """Whether the family sees this column on another scale."""
        return bool(self.bounded[column] or self.levels(column))

    def names(self, names: tuple[str, ...]) -> tuple[str, ...]:
        """Of the columns as the family sees them."""

        def name(column: str, low: float, high: float) -> str:
            if np.isfinite(high):
                return f"logit({column})" if np.isfinite(low) else f"-log({high:g} - {column})"
            if low == 0:
                return f"log({column})"
            return f"log({column} {'-+'[int(low < 0)]} {abs(low):g})" if low > -np.inf else column

        found = enumerate(map(name, names, self.low, self.high))
        return tuple(f"latent({own})" if self.levels(j) else own for j, own in found)

    def refuse_outside(self, table: Table) -> None:
        low, high = table.all_bounds()
        outside = (high < self.low) | (low > self.high)
        outside |= (low < high) & ((high == self.low) | (low == self.high))
        table.refuse(
            outside, "Some values lie outside the support", "Widen it, or drop those rows."
        )

    def warn_of_bounds(self, table: Table) -> None:
        table = table.without_bounded()
        for bounds, cells in ((self.low, self.low_cell), (self.high, self.high_cell)):
            for j in np.flatnonzero((table.values == bounds).any(axis=0)):
                rows = np.flatnonzero(table.values[:, j] == bounds[j])
                warn(
                    f"Column {table.names[j]!r} is on its bound, {bounds[j]:g}, in rows "
                    f"{some(rows)}. Those values are taken as rounded, and spread evenly within "
                    f"{cells[j]:.3g} of it. If the bound itself has a chance, as a true zero does, "
                    "make them NaN and add a True/False column that marks them. If they stand for "
                    "values beyond a limit of measurement, use dp.Censored.",
                    DataWarning,
                )

    def fitted(self, table: Table) -> Table:
        """The data on the family's scale."""
        return self.forward(self.spread(table))[0]

    def spread(self, table: Table) -> Table:
        """With equal values spread evenly over what they stand for. Their logs would lie ever
        further apart towards a bound, and each would get a spike of its own."""
        self.refuse_outside(table)
        values = table.without_bounded().values.copy()
        for j in np.flatnonzero(self.bounded):
            # A fixed shuffle keeps the places from following the rows' order or another column's.
            order = np.random.default_rng(j).permutation(len(values))
            order = order[np.argsort(values[order, j], kind="stable")]
            x, low, high = values[order, j], self.low[j], self.high[j]
            first, end = (np.searchsorted(x, x, side) for side in ("left", "right"))
            share = (np.arange(len(x)) - first + 0.5) / (end - first)
            width = np.minimum(self.step[j], 2 * np.minimum(x - low, high - x))
            spread = x + (share - 0.5) * width
            spread = np.where(x == low, x + share * self.low_cell[j], spread)
            values[order, j] = np.where(x == high, x - share * self.high_cell[j], spread)
        return table._replace(values=np.where(np.isnan(values), table.values, values))

    def forward(self, table: Table) -> tuple[Table, np.ndarray]:
        """Rows on the family's scale, and what to add to each one's log density there."""
        values, log_jacobian = table.without_bounded().values.copy(), np.zeros(len(table.values))
        bounds = list(table.bounds or [None] * values.shape[1])
        for j in np.flatnonzero(self.bounded).tolist():
            x, low, high = values[:, j], self.low[j], self.high[j]
            outside = (x < low) | (x > high)
            x = np.where(x == low, x + self.low_cell[j] / 2, x)
            x = np.where(x == high, x - self.high_cell[j] / 2, x)
            # The distances to the bounds, with 1 for an open end and for a row that has no density.
            ends = (np.where(outside | np.isinf(a), 1, a) for a in (x - low, high - x))
            above, below = (np.log(np.maximum(a, np.finfo(float).tiny)) for a in ends)
            values[:, j] = above - below
            terms = (np.log(high - low) if high - low < np.inf else 0) - above - below
            log_jacobian += np.where(outside, -np.inf, np.where(np.isnan(x), 0, terms))
        for j, own in enumerate(bounds):
            if own is not None:
                values[:, j], bounds[j], is_outside = self._censored(j, values[:, j], own)
                log_jacobian[is_outside] = -np.inf
            elif (levels := self.levels(j)) and not np.isnan(values[:, j]).all():
                values[:, j], bounds[j] = levels.latent(table, j)
        found = table._replace(values=values)
        if self.ordinals:
            found = found.as_numbers([j for j, own in enumerate(self.ordinals) if own])
        has_bounds = any(own is not None for own in bounds)
        return found._replace(bounds=tuple(bounds) if has_bounds else None), log_jacobian

    def _censored(self, column: int, exact: np.ndarray, ends: np.ndarray) -> tuple[Any, ...]:
        """A column's values and bounds on the family's scale, and the rows that are outside."""
        is_bounded, low, high = ends[:, 0] < ends[:, 1], self.low[column], self.high[column]
        if self.bounded[column]:
            inside = ends.clip(low, high)
            with np.errstate(divide="ignore", invalid="ignore"):
                above = np.log(inside - low) if low > -np.inf else 0
                ends = np.subtract(above, np.log(high - inside) if high < np.inf else 0)
        is_outside = is_bounded & (ends[:, 0] == ends[:, 1]) & np.isinf(ends[:, 0])
        stand_ins = np.where(np.isfinite(ends[:, 0]), ends[:, 0], ends[:, 1])
        values = np.where(is_bounded, np.where(np.isfinite(stand_ins), stand_ins, np.nan), exact)
        is_bounded &= ~np.isnan(values)
        return values, np.where(is_bounded[:, None], ends, values[:, None]), is_outside

    def inverse(self, values: np.ndarray, column: int) -> np.ndarray:
        """One column back in the data's units."""
        low, high = self.low[column], self.high[column]
        if levels := self.levels(column):
            return levels.at(values)
        if not self.bounded[column]:
            return values
        values = np.asarray(values, float)
        with np.errstate(over="ignore"):
            if high - low < np.inf:
                found = low + (high - low) * expit(values)
            else:
                found = low + np.exp(values) if high == np.inf else high - np.exp(-values)
        # Far in a tail, rounding alone would put a value on the bound.
        return np.clip(found, np.nextafter(low, high), np.nextafter(high, low))

    def nearest_whole(self, values: np.ndarray, column: int, data: np.ndarray) -> np.ndarray:
        """The nearest integers inside the bounds, or on one that the data reaches."""
        low = np.fmin(np.floor(self.low[column]) + 1, np.fmin.reduce(data))
        high = np.fmax(np.ceil(self.high[column]) - 1, np.fmax.reduce(data))
        return np.clip(np.round(values), low, high)

    def restored(self, rows: np.ndarray) -> np.ndarray:
        """All the columns, (..., d), back in the data's units."""
        has_text = any(own and not own.are_numbers for own in self.ordinals)
        rows = rows.astype(object if has_text else rows.dtype)
        for j in filter(self.changes, range(len(self.low))):
            rows[..., j] = self.inverse(rows[..., j], j)
        return rows


def _checked(bounds: Any) -> tuple[float, float]:
    try:
        if isinstance(bounds, str):
            return {"positive": (0.0, np.inf)}[bounds]
        low, high = bounds
        low, high = float(-np.inf if low is None else low), float(np.inf if high is None else high)
        if low < high:
            return low, high
    except (TypeError, ValueError, KeyError):
        pass
    raise ValueError(
        "support must be 'positive', (low, high) with None for an open end, or a dict of those by "
        f"column, but has {bounds!r}."
    )


def _cell(distances: np.ndarray, count: int, width: float) -> float:
    """How far from a bound its `count` values reach, given the others' distances in order."""
    if not len(distances) or np.isinf(distances[0]):
        return min(1.0, width / 2)
    if len(distances) > 1 and distances[0] == distances[1]:  # the data lies on a grid
        return distances[0] / 2
    return distances[int(np.clip(count - 1, 0, MOST_COVERED * len(distances)))]
