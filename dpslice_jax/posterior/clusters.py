"""The table of the point estimate's clusters.

Labels mean nothing from one draw to the next, so each draw is matched to the estimate by
the points that their clusters share. Where a draw has several pieces of a cluster, they are pooled.
"""

import dataclasses
import re
from collections import Counter
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from dpslice_jax._core import display
from dpslice_jax._core.optional import require
from dpslice_jax.data.ordinal import Levels
from dpslice_jax.data.support import Support
from dpslice_jax.families.base import Family
from dpslice_jax.posterior.fit import Fit
from dpslice_jax.posterior.intervals import Interval, is_unbounded
from dpslice_jax.posterior.matching import Matches

if TYPE_CHECKING:
    from pandas import DataFrame

SHOWN_CLUSTERS, SHOWN_ROWS = 8, 24


@dataclasses.dataclass(frozen=True, repr=False)
class ClusterTable:
    """What `Posterior.clusters` returns. The first axis of every array runs over the clusters.

    Attributes:
        size: The rows in each cluster, (clusters,).
        weight: An `Interval` for each cluster's weight in the population.
        parameters: An `Interval` for each of the family's parameters, such as "mean" and
            "variance".
        columns: The names of the data's columns.
        level: The probability of the credible intervals.
    """

    size: np.ndarray
    weight: Interval
    parameters: dict[str, Interval]
    columns: tuple[str, ...]
    level: float
    _entries: dict[str, tuple[str, ...]]  # the names along each parameter's axes
    # What is printed, by label: standard deviations in place of variances, and no covariances.
    _shown: dict[str, Interval] = dataclasses.field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.size)

    def to_pandas(self) -> "DataFrame":
        """The table as a pandas frame.

        Returns:
            A frame with a row for each cluster and quantity, and the interval in its columns.

        Example:
            >>> list(posterior.clusters().to_pandas().columns)
            ['size', 'mean', 'lower', 'upper']
        """
        pandas = require("pandas", "pandas")
        every = {"weight": self.weight} | by_entry(self.parameters, self._entries)
        rows = [
            (cluster, self.size[cluster], name, *(a[cluster] for a in interval))
            for cluster in range(len(self))
            for name, interval in every.items()
        ]
        frame = pandas.DataFrame(rows, columns=["cluster", "size", "quantity", *Interval._fields])
        return frame.set_index(["cluster", "quantity"])

    def _parts(self) -> list[display.Part]:
        shown = range(min(len(self), SHOWN_CLUSTERS))
        quantities = [("weight", self.weight), *self._shown.items()]
        rows = [["cluster", *map(str, shown)], ["size", *(str(self.size[k]) for k in shown)]]
        for name, interval in quantities[:SHOWN_ROWS]:
            rows.append([name, *(_cell(*(a[k] for a in interval)) for k in shown)])
        note = f"Posterior means with {100 * self.level:g}% credible intervals."
        if len(self) > SHOWN_CLUSTERS or len(quantities) > SHOWN_ROWS:
            note += f" This is part of the table of {len(self)} clusters; to_pandas() gives it all."
        return [rows, note]

    def __repr__(self) -> str:
        return display.as_text(self._parts())

    def _repr_html_(self) -> str:
        return display.as_html(self._parts())


def by_entry(parameters: dict[str, Any], entries: dict[str, tuple[str, ...]]) -> dict[str, Any]:
    """Each number of each parameter along the first axis, under a name such as "mean height"."""
    found = {}
    for name, values in parameters.items():
        labels, shape = entries[name], jax.tree.leaves(values)[0].shape[1:]
        for index in np.ndindex(shape):
            names, kind = [labels[j] if labels else str(j) for j in index], name
            if name.endswith(("covariance", "scale_matrix")) and len(index) == 2:
                if index[0] > index[1]:
                    continue
                if index[0] == index[1] and name.endswith("covariance"):
                    kind, names = name.removesuffix("covariance") + "variance", names[:1]
            key = f"{kind} {', '.join(names)}" if names else kind
            while key in found:  # names with commas in them can spell the same key
                key += "'"
            found[key] = jax.tree.map(lambda a, index=index: a[(slice(None), *index)], values)
    return found


def with_medians(
    parameters: dict[str, Any], family: Family, columns: tuple[str, ...], support: Support | None
) -> tuple[dict[str, Any], dict[str, tuple[str, ...]]]:
    """A batch of parameters, and the names along their axes.

    The mean of a bounded column's logs is its median in the data's units, which is added.
    """
    shown, found = support.names(columns) if support else columns, dict(parameters)
    entries = {name: family.entry_names(name, shown) for name in parameters}
    for name, values in parameters.items():
        of_means = family.entry_names(name, columns) if name.endswith("mean") else ()
        bounded = [(i, columns.index(c)) for i, c in enumerate(of_means) if c not in shown]
        bounded = [(i, j) for i, j in bounded if not (support and _is_text(support.levels(j)))]
        if support and bounded:
            median = name.removesuffix("mean") + "median"
            found[median] = np.stack([support.inverse(values[:, i], j) for i, j in bounded], axis=1)
            entries[median] = tuple(columns[j] for _, j in bounded)
    return found, entries


def _is_text(levels: Levels | None) -> bool:
    return levels is not None and not levels.are_numbers


def _readable(
    parameters: dict[str, Any], entries: dict[str, tuple[str, ...]], family: Family
) -> dict[str, np.ndarray]:
    """The draws of what is printed. A part's prefix is left off unless that would be unclear."""
    short: list[tuple[str, np.ndarray]] = []
    long: list[str] = []
    for name, values in parameters.items():
        own, ending = family.short_name(name), re.compile("(co)?variance|scale_matrix")
        if not family.is_code and ending.fullmatch(own):
            values = np.sqrt(np.diagonal(values, axis1=1, axis2=2) if values.ndim == 3 else values)
            own = "scale" if own == "scale_matrix" else "sd"
        prefix = name.removesuffix(family.short_name(name))
        found = by_entry(
            {own: values[:, :SHOWN_ROWS] if values.ndim == 2 else values}, {own: entries[name]}
        )
        short += found.items()
        long += [prefix + label for label in found]
    repeats = Counter(label for label, _ in short)
    return {a if repeats[a] == 1 else b: values for (a, values), b in zip(short, long, strict=True)}


def _cell(mean: float, lower: float, upper: float) -> str:
    # Enough digits to tell the ends apart, even on a large offset.
    width, size = upper - lower, max(abs(lower), abs(upper))
    digits = int(np.clip(np.log10(size / width) + 3, 3, 15)) if width > 0 else 4
    if 1e3 <= size < 1e7:  # 3700 reads better than 3.7e+03
        digits = max(digits, len(f"{size:.0f}"))
    return f"{mean:.{digits}g} [{lower:.{digits}g}, {upper:.{digits}g}]"


def cluster_table(
    fit: Fit, partition: np.ndarray, matches: Matches, drawn: np.ndarray, level: float
) -> ClusterTable:
    """`drawn` has a draw of the weight of each of the draws' clusters."""
    draws, family, units, data, support = fit.draws, fit.family, fit.units, fit.fitted, fit.support
    sizes, columns = np.bincount(partition), data.names
    entries: dict[str, tuple[str, ...]] = {}
    owner = draws.draw_of_cluster[matches.drawn]
    weights = np.zeros((len(draws.offsets) - 1, len(sizes)))
    np.add.at(weights, (owner, matches.estimated), drawn[matches.drawn] * matches.share)

    def describe(cluster: int) -> list[dict[str, Interval]]:
        own = matches.estimated == cluster
        draw, shared = owner[own], matches.shared[own]
        firsts = np.flatnonzero(np.diff(draw, prepend=-1))
        shares = shared / np.add.reduceat(shared, firsts)[draw]

        def average(values: np.ndarray) -> np.ndarray:
            return np.add.reduceat((values.T * shares).T, firsts)[draw]

        pieces = family.describe(jax.tree.map(lambda a: a[matches.drawn[own]], draws.atoms), units)
        pooled = family.pool(pieces, average, data.rows(partition == cluster))
        found, names = with_medians(
            {k: a[firsts] for k, a in pooled.items()}, family, columns, support
        )
        entries.update(names)
        both = found, _readable(found, names, family) if cluster < SHOWN_CLUSTERS else {}
        return [
            {name: Interval.of(a, level, unbounded=is_unbounded(name)) for name, a in each.items()}
            for each in both
        ]

    def stacked(clusters: Any) -> dict[str, Interval]:
        return {k: Interval(*np.stack([c[k] for c in clusters if c], axis=1)) for k in clusters[0]}

    parameters, shown = map(stacked, zip(*map(describe, range(len(sizes))), strict=True))
    return ClusterTable(
        sizes, Interval.of(weights, level), parameters, columns, level, entries, shown
    )
