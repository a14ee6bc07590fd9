"""What the pictures share: colours, axes that suit a column, and legends beside the data."""

from typing import Any

import numpy as np

from dpslice_jax._core.optional import require
from dpslice_jax.posterior.fit import Fit

# Okabe and Ito's, which colour-blind readers can tell apart. Markers differ beyond them.
COLOURS = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#000000"
MARKERS = "os^"
MODEL, SECOND, DATA, PALE = COLOURS[0], COLOURS[1], "0.25", "0.85"
# More points than this only hide each other, so an even sample is drawn.
MOST_POINTS = 5000
DRAWS = 1000


def pyplot() -> Any:
    return require("matplotlib.pyplot", "plot")


def axes(ax: Any) -> Any:
    if ax is None:
        ax = pyplot().subplots(figsize=(7, 4), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def colour(number: int) -> str:
    return COLOURS[number % len(COLOURS)]


def plain(text: Any) -> str:
    """Matplotlib would read dollars as mathematics, and hide a label that begins with _."""
    text = str(text).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def legend(ax: Any, **options: Any) -> None:
    ax.legend(
        loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False, fontsize="small", **options
    )


def percent(level: float) -> str:
    return f"{100 * level:g}%"


def sample(n: int, most: int = MOST_POINTS) -> np.ndarray:
    return np.sort(np.random.default_rng(0).permutation(n)[:most])


def dot_size(n: int) -> float:
    return float(np.clip(400 / np.sqrt(max(n, 1)), 5, 28))


class Column:
    """One column of the data, as an axis shows it."""

    def __init__(self, fit: Fit, position: int) -> None:
        table, family = fit.table, fit.family
        self.position, self.name, self.support = position, table.names[position], fit.support
        self.kind, self.values = kind_of(fit, position), table.values[:, position]
        self.levels: Any = None  # if it has some, `values` holds their places
        self.ordinal = fit.support.levels(position) if fit.support else None
        if self.ordinal:
            self.levels, index = self.ordinal.labels, self.ordinal.codes(table, position)
            self.values = np.where(index < 0, np.nan, index)
        elif table.is_text(position) or family.column_role(position) == "categories":
            self.levels, index = table.distinct(position)
            self.values = np.where(index < 0, np.nan, index)
            if table.is_kind(position, "flag"):
                self.levels = tuple(map(bool, self.levels))
        self.rows, self.is_exact = fit.own_rows, not table.select([position]).is_indirect
        self.seen = self.values[self.rows][~np.isnan(self.values[self.rows])]
        if not len(self.seen):
            raise ValueError(f"Column {self.name!r} is empty. Pick others with columns=.")

    def label(self, axis: Any) -> None:
        axis.set_label_text(plain(self.name) + " (given)" * (self.kind == "given"))
        if self.levels:
            shown = range(0, len(self.levels), -(-len(self.levels) // 30))
            names = [plain(self.levels[k]) for k in shown]
            crowded = axis.axis_name == "x" and sum(map(len, names)) > 45
            axis.set_ticks(shown, names, **{"rotation": 45, "ha": "right"} if crowded else {})
        elif self.kind == "discrete":
            axis.get_major_locator().set_params(integer=True)

    def jittered(self, rows: np.ndarray) -> np.ndarray:
        noise = np.random.default_rng(self.position).uniform(-0.25, 0.25, len(rows))
        return self.values[rows] + noise * (self.kind == "discrete")

    def grid(self, points: int, margin: float = 0.12) -> np.ndarray:
        """A range that shows the data, though not its gross outliers."""
        low, high = np.quantile(self.seen, [0.05, 0.95], method="nearest")
        near = self.seen[np.abs(self.seen - (low + high) / 2) <= (3 * (high - low) or np.inf)]
        ends = [near.min(), near.max()] + margin * (np.ptp(near) or abs(near[0]) or 1) * np.array(
            [-1, 1]
        )
        if self.support:
            ends = ends.clip(self.support.low[self.position], self.support.high[self.position])
        return np.linspace(ends[0], ends[1], points)

    def places(self) -> np.ndarray:
        """Of a discrete column: each level, or every integer in its range, up to 2,000 of them."""
        if self.levels:
            return np.arange(len(self.levels))
        low, high = max(self.seen.min() - 2, 0), self.seen.max()
        return np.arange(low, high + 1, -(-(high + 1 - low) // 2000))

    def shares(self, values: np.ndarray) -> np.ndarray:
        """How often these values are at each of its `places`."""
        values, places = np.sort(values[~np.isnan(values)]), self.places()
        return (np.searchsorted(values, places, "right") - np.searchsorted(values, places)) / len(
            values
        )


def pick(fit: Fit, columns: Any, most: int, default: Any = None) -> list[Column]:
    """By default the first columns that have values, or the first of `default`."""
    fit.require_rows()
    table = fit.table
    picked: Any = table.positions(columns)
    if columns is None:
        picked = (default or np.flatnonzero(~table.empty_columns).tolist())[:most]
    if len(picked) > most:
        allowed = {1: "one column", 2: "one column or two"}.get(most, f"up to {most} columns")
        raise ValueError(f"This picture shows {allowed}, but got {len(picked)}. Give fewer.")
    return [Column(fit, j) for j in picked]


def of_kind(fit: Fit, *kinds: str) -> list[int]:
    fit.require_rows()
    return [j for j in fit.table.positions(None) if kind_of(fit, j) in kinds]


def kind_of(fit: Fit, column: int) -> str:
    is_ordinal = fit.support and fit.support.levels(column)
    return "discrete" if is_ordinal else fit.family.column_kind(column)


def held(fit: Fit, but: Any) -> dict[str, Any]:
    """What is given cannot be summed out. So numbers are held at medians, and text at modes."""
    table, found = fit.table, {}
    for j in of_kind(fit, "given"):
        labels, index = table.distinct(j)
        if len(index := index[index >= 0]) and (but is None or (j,) != table.positions(but)):
            middle = np.quantile(index, 0.5, method="lower")
            found[table.names[j]] = labels[
                np.bincount(index).argmax() if table.is_text(j) else middle
            ]
    return found
