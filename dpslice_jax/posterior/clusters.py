"""The table of the point estimate's clusters.

Labels mean nothing from one draw to the next, so each draw is matched to the estimate by
the points that their clusters share. Where a draw has several pieces of a cluster, they are pooled.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from dpslice_jax._core import display
from dpslice_jax._core.optional import require
from dpslice_jax.data.support import Support
from dpslice_jax.data.tables import Table
from dpslice_jax.data.units import Units
from dpslice_jax.families.base import Family
from dpslice_jax.inference.draws import Draws
from dpslice_jax.posterior.matching import Matches
from dpslice_jax.posterior.predictive import dirichlet_weights

SHOWN_CLUSTERS, SHOWN_ROWS = 8, 24


class Interval(NamedTuple):
    """A posterior mean with an equal-tailed credible interval."""

    mean: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, level: float) -> "Interval":
        """From draws along the first axis."""
        ends = [(1 - level) / 2, (1 + level) / 2]
        # A density can be infinite at the edge of its support, and there interpolation gives NaN.
        method: Any = "nearest" if np.isinf(values).any() else "linear"
        return cls(values.mean(axis=0), *np.quantile(values, ends, axis=0, method=method))


@dataclasses.dataclass(frozen=True, repr=False)
class ClusterTable:
    """The clusters of a point estimate. The first axis of every array runs over them."""

    size: np.ndarray
    weight: Interval
    parameters: dict[str, Interval]  # such as "mean" and "variance"
    columns: tuple[str, ...]
    level: float
    _entries: dict[str, tuple[str, ...]]  # the names along each parameter's axes

    def __len__(self) -> int:
        return len(self.size)

    def to_pandas(self) -> Any:
        """A frame with a row for each cluster and quantity."""
        pandas = require("pandas", "pandas")
        rows = [
            (cluster, self.size[cluster], name, *(a[cluster] for a in interval))
            for cluster in range(len(self))
            for name, interval in self._quantities(covariances=True).items()
        ]
        frame = pandas.DataFrame(rows, columns=["cluster", "size", "quantity", *Interval._fields])
        return frame.set_index(["cluster", "quantity"])

    def _quantities(self, *, covariances: bool) -> dict[str, Interval]:
        found = {"weight": self.weight}
        for name, interval in self.parameters.items():
            labels, shape = self._entries[name], interval.mean.shape[1:]
            for index in np.ndindex(shape):
                names = [labels[j] if labels else str(j) for j in index]
                kind = name
                if name.endswith("covariance") and len(index) == 2:
                    if index[0] == index[1]:
                        kind, names = name.removesuffix("covariance") + "variance", names[:1]
                    elif index[0] > index[1] or not covariances:
                        continue
                entry = Interval(*(a[(slice(None), *index)] for a in interval))
                key = f"{kind} {', '.join(names)}" if names else kind
                while key in found:  # names with commas in them can spell the same key
                    key += "'"
                found[key] = entry
        return found

    def _parts(self) -> list[display.Part]:
        shown = range(min(len(self), SHOWN_CLUSTERS))
        quantities = list(self._quantities(covariances=False).items())
        rows = [["cluster", *map(str, shown)], ["size", *(str(self.size[k]) for k in shown)]]
        for name, interval in quantities[:SHOWN_ROWS]:
            name = name.replace("category_probability ", "probability ")
            rows.append([name, *(_cell(*(a[k] for a in interval)) for k in shown)])
        note = f"Posterior means with {100 * self.level:g}% intervals."
        if len(self) > SHOWN_CLUSTERS or len(quantities) > SHOWN_ROWS:
            note += f" This is part of the table of {len(self)} clusters; to_pandas() gives it all."
        return [rows, note]

    def __repr__(self) -> str:
        return display.as_text(self._parts())

    def _repr_html_(self) -> str:
        return display.as_html(self._parts())


def _cell(mean: float, lower: float, upper: float) -> str:
    # Enough digits to tell the ends apart, even on a large offset.
    width, size = upper - lower, max(abs(lower), abs(upper))
    digits = int(np.clip(np.log10(size / width) + 3, 3, 15)) if width > 0 else 4
    if 1e3 <= size < 1e7:  # 3700 reads better than 3.7e+03
        digits = max(digits, len(f"{size:.0f}"))
    return f"{mean:.{digits}g} [{lower:.{digits}g}, {upper:.{digits}g}]"


def cluster_table(
    draws: Draws,
    family: Family,
    units: Units,
    data: Table,
    partition: np.ndarray,
    matches: Matches,
    level: float,
    support: Support | None = None,
) -> ClusterTable:
    sizes, columns = np.bincount(partition), data.names
    shown, entries = support.names(columns) if support else columns, {}
    owner = draws.draw_of_cluster[matches.drawn]
    weights = np.zeros((len(draws.offsets) - 1, len(sizes)))
    drawn, _ = dirichlet_weights(np.random.default_rng(0), draws)
    np.add.at(weights, (owner, matches.estimated), drawn[matches.drawn] * matches.share)

    def describe(cluster: int) -> dict[str, Interval]:
        own = matches.estimated == cluster
        draw, shared = owner[own], matches.shared[own]
        firsts = np.flatnonzero(np.diff(draw, prepend=-1))
        shares = shared / np.add.reduceat(shared, firsts)[draw]

        def average(values: np.ndarray) -> np.ndarray:
            return np.add.reduceat((values.T * shares).T, firsts)[draw]

        pieces = family.describe(jax.tree.map(lambda a: a[matches.drawn[own]], draws.atoms), units)
        pooled = family.pool(pieces, average, data.rows(partition == cluster))
        for name in list(pooled):
            entries[name] = family.entry_names(name, shown)
            of_means = family.entry_names(name, columns) if name.endswith("mean") else ()
            bounded = [(i, columns.index(c)) for i, c in enumerate(of_means) if c not in shown]
            if support and bounded:  # the mean of the logs is a median in the data's units
                median = name.removesuffix("mean") + "median"
                pooled[median] = np.stack(
                    [support.inverse(pooled[name][:, i], j) for i, j in bounded], 1
                )
                entries[median] = tuple(columns[j] for _, j in bounded)
        return {name: Interval.of(values[firsts], level) for name, values in pooled.items()}

    described = [describe(cluster) for cluster in range(len(sizes))]
    return ClusterTable(
        size=sizes,
        weight=Interval.of(weights, level),
        parameters={
            name: Interval(*np.stack([cluster[name] for cluster in described], axis=1))
            for name in described[0]
        },
        columns=columns,
        level=level,
        _entries=entries,
    )
