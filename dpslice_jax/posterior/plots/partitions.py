"""The point estimate: its points, its ellipses and lines, and how sure it is."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from dpslice_jax._core.arguments import count
from dpslice_jax.inference.draws import evenly
from dpslice_jax.posterior import clustering
from dpslice_jax.posterior.clusters import ClusterTable
from dpslice_jax.posterior.fit import Fit
from dpslice_jax.posterior.plots import style
from dpslice_jax.posterior.plots.style import Column

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_CLUSTERS, MOST_PAIRED = 14, 8
# An ellipse holds this share of its cluster, which needs so many points to be given one.
ELLIPSE, FEWEST_OUTLINED = 0.9, 4


class _Estimate:
    def __init__(self, fit: Fit, loss: str, most: int = style.MOST_POINTS) -> None:
        self.fit, self.labels = fit, clustering.partition(fit, loss)
        self.certainty = clustering.certainty(fit, loss)
        self.table = clustering.clusters(fit, loss=loss)
        self.rows = style.sample(len(self.labels), most)
        self.word = "cluster" if fit.groups is None else "group"

    def scatter(self, ax: Any, x: np.ndarray, y: np.ndarray, scale: float = 1) -> None:
        """Of `rows`. The less sure a point is, the smaller and paler."""
        labels, sure = np.minimum(self.labels[self.rows], MOST_CLUSTERS), self.certainty[self.rows]
        for k in np.unique(labels):
            own, rest = labels == k, k == MOST_CLUSTERS
            size = scale * style.dot_size(len(labels)) * (0.25 + 0.75 * sure[own] ** 2)
            colour, marker = (
                ("0.6", "d") if rest else (style.colour(k), style.MARKERS[k // len(style.COLOURS)])
            )
            ax.scatter(
                x[own],
                y[own],
                size,
                colour,
                marker=marker,
                alpha=0.2 + 0.6 * sure[own] ** 2,
                linewidths=0,
            )

    def key(self, ax: Any) -> None:
        """Entries for a legend."""
        sizes = self.table.size
        for k, size in enumerate(sizes[:MOST_CLUSTERS]):
            marker = style.MARKERS[k // len(style.COLOURS)]
            ax.plot([], [], marker, color=style.colour(k), label=f"{self.word} {k} (n = {size:,})")
        if len(sizes) > MOST_CLUSTERS:
            ax.plot([], [], "d", color="0.6", label=f"{len(sizes) - MOST_CLUSTERS} smaller")
        ax.plot(
            [],
            [],
            "o",
            color="0.3",
            alpha=0.35,
            markersize=3.5,
            markeredgewidth=0,
            label="in doubt",
        )

    def outline(self, ax: Any, x: Column, y: Column) -> None:
        """Each cluster's ellipse, or its line if y is regressed on x, within the data's limits."""
        ax.margins(0.08)
        ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim())
        for k in np.flatnonzero(self.table.size[:MOST_CLUSTERS] >= FEWEST_OUTLINED).tolist():
            flipped = self._line(k, y, x)
            if path := self._ellipse(k, x, y) or self._line(k, x, y) or (flipped and flipped[::-1]):
                support = self.fit.support
                pairs = zip(path, (x, y), strict=True)
                own = [support.inverse(a, c.position) if support else a for a, c in pairs]
                ax.plot(*own, color=style.colour(k), linewidth=1.4, path_effects=_halo())

    def _ellipse(self, k: int, x: Column, y: Column) -> Any:
        found = [_moments(self.fit, self.table, column) for column in (x, y)]
        if not found[0] or not found[1]:
            return None
        (first, i), (second, j), every = found[0], found[1], self.table.parameters

        def entry(prefix: str, a: int, b: int) -> float:
            if f"{prefix}covariance" in every:
                return every[f"{prefix}covariance"].mean[k, a, b]
            return every[f"{prefix}variance"].mean[k, a] * (a == b)

        across = entry(first, i, j) if first == second else 0
        spreads = np.sqrt([entry(first, i, i), entry(second, j, j)]) * np.sqrt(
            -2 * np.log1p(-ELLIPSE)
        )
        lag = np.arccos(
            np.clip(across / np.sqrt(entry(first, i, i) * entry(second, j, j) or 1), -1, 1)
        )
        turn = np.linspace(0, 2 * np.pi, 100)
        return (
            every[f"{first}mean"].mean[k, i] + spreads[0] * np.cos(turn),
            every[f"{second}mean"].mean[k, j] + spreads[1] * np.cos(turn + lag),
        )

    def _line(self, k: int, x: Column, y: Column) -> Any:
        """Over the cluster's own range, with the other covariates at its means."""
        table, family = self.fit.table, self.fit.family
        for name, entries in self.table._entries.items():
            if family.response_of(name) == y.position and x.name in entries and not y.ordinal:
                rows = table.values[self.labels == k]
                at = np.linspace(np.nanmin(rows[:, x.position]), np.nanmax(rows[:, x.position]), 50)
                means = dict(
                    zip(
                        table.names,
                        np.nan_to_num(rows).sum(0) / np.isfinite(rows).sum(0).clip(1),
                        strict=True,
                    )
                )
                for j in filter(table.is_text, table.positions(None)):
                    for code, level in enumerate(table.distinct(j)[0]):
                        means[f"{table.names[j]}={level}"] = np.mean(rows[:, j] == code)
                design = [
                    at if entry == x.name else means.get(entry, 1) + 0 * at for entry in entries
                ]
                return at, self.table.parameters[name].mean[k] @ design
        return None


def _halo() -> list[Any]:
    from matplotlib.patheffects import withStroke

    return [withStroke(linewidth=2.8, foreground="white")]


def _moments(fit: Fit, table: ClusterTable, column: Column) -> tuple[str, int] | None:
    """The prefix of the mean and the variance that a column has, and its place in them."""
    names = fit.table.names
    shown = (fit.support.names(names) if fit.support else names)[column.position]
    for name, entries in table._entries.items():
        prefix = name.removesuffix("mean")
        spread = {f"{prefix}variance", f"{prefix}covariance"} & set(table.parameters)
        if prefix != name and spread and shown in entries and not column.ordinal:
            return prefix, entries.index(shown)
    return None


def plot_clusters(
    fit: Fit, columns: Any = None, *, loss: str = "vi", ax: Axes | None = None
) -> Axes:
    """Draw `partition` in one column or two, with 90% ellipses or a regression's lines.

    Doubtful points are smaller and paler. Of many points, 5,000 are shown.

    Args:
        columns: One or two names or positions. Default: the first two.
        loss: The loss of the point estimate, "vi" or "binder".
        ax: The Matplotlib axes to draw in. Default: those of a new figure.

    Returns:
        The axes.

    Example:
        >>> ax = posterior.plot_clusters(["eruptions", "waiting"])
    """
    x, *second = style.pick(fit, columns, 2, _default_pair(fit))
    estimate, ax = _Estimate(fit, loss), style.axes(ax)
    rows = estimate.rows
    if second:
        estimate.scatter(ax, x.jittered(rows), second[0].jittered(rows))
        estimate.outline(ax, x, second[0])
        second[0].label(ax.yaxis)
    else:  # which leaves the vertical axis free for the certainty itself
        estimate.scatter(ax, x.jittered(rows), estimate.certainty[rows])
        ax.set(ylabel="certainty of membership", ylim=(-0.03, 1.03))
    x.label(ax.xaxis)
    estimate.key(ax)
    style.legend(ax)
    return ax


def _default_pair(fit: Fit) -> list[int]:
    """What is given goes along the bottom."""
    empty = fit.table.empty_columns
    given, modelled = (
        [j for j in style.of_kind(fit, *kinds) if not empty[j]]
        for kinds in (["given"], ["real", "discrete"])
    )
    return given[:1] + modelled if len(modelled) == 1 else modelled


def plot_pairs(fit: Fit, columns: Any = None, *, loss: str = "vi") -> np.ndarray:
    """Draw `plot_clusters` for each pair of columns.

    Args:
        columns: Up to 8 names or positions. Default: the first 8.
        loss: The loss of the point estimate, "vi" or "binder".

    Returns:
        A grid of axes, as a two-dimensional array.

    Example:
        >>> grid = posterior.plot_pairs()
    """
    shown = style.pick(fit, columns, MOST_PAIRED)
    estimate, d = _Estimate(fit, loss, style.MOST_POINTS // 2), len(shown)
    size, rows = max(1.6 * d, 3.5), estimate.rows
    figure, grid = style.pyplot().subplots(
        d, d, figsize=(size + 1, size), sharex="col", squeeze=False, layout="constrained"
    )
    for (i, j), ax in np.ndenumerate(grid):
        x, y = shown[j], shown[i]
        if j > i:
            ax.set_axis_off()
            continue
        style.axes(ax).tick_params(labelsize="small")
        if j < i:
            estimate.scatter(ax, x.jittered(rows), y.jittered(rows), 0.5)
            y.label(ax.yaxis)
            if j:
                ax.set_ylabel("")
                ax.tick_params(labelleft=False)
        else:
            _histograms(ax, estimate, x)
        if i == d - 1:
            x.label(ax.xaxis)
    for i, j in zip(*np.tril_indices(d, -1), strict=True):  # once the shared limits are settled
        estimate.outline(grid[i, j], shown[j], shown[i])
    estimate.key(grid[0, 0])
    figure.legend(
        loc="upper right" if d > 2 else "outside right upper", frameon=False, fontsize="small"
    )
    return grid


def _histograms(ax: Any, estimate: _Estimate, column: Column) -> None:
    ax.set_yticks([])
    ax.spines["left"].set_visible(False)
    if column.kind == "discrete" and len(places := column.places()) <= 60:
        edges = np.append(places, places[-1] + 1) - 0.5
    else:
        edges = column.grid(int(np.clip(len(column.seen) ** 0.5 * 1.5, 12, 60)), 0.01)
    if column.kind == "given":  # of which the clusters say nothing
        ax.hist(column.seen, edges, color=style.PALE)
        return
    labels, stacked = np.minimum(estimate.labels, MOST_CLUSTERS), column.kind == "discrete"
    floor = np.zeros(len(edges) - 1)
    for k in range(labels.max() + 1):
        top = floor + np.histogram(column.values[labels == k], edges)[0]
        colour = style.colour(k) if k < MOST_CLUSTERS else "0.6"
        ax.stairs(
            top, edges, baseline=floor, color=colour, fill=True, alpha=0.7 if stacked else 0.45
        )
        floor = top if stacked else floor


def plot_coclustering(
    fit: Fit, *, loss: str = "vi", max_rows: int = 1000, ax: Axes | None = None
) -> Axes:
    """Draw the posterior similarity matrix, with the rows in order of their clusters.

    Args:
        loss: The loss of the point estimate, "vi" or "binder".
        max_rows: Of more rows, a sample of this size is shown.
        ax: The Matplotlib axes to draw in. Default: those of a new figure.

    Returns:
        The axes.

    Example:
        >>> ax = posterior.plot_coclustering()
    """
    most = count("max_rows", max_rows)
    labels, ax = clustering.partition(fit, loss), style.axes(ax)
    order = np.lexsort((-clustering.certainty(fit, loss), labels))
    rows, span = order[evenly(len(order), most)], (0, len(order), len(order), 0)
    image = ax.imshow(clustering.coclustering(fit, rows), vmin=0, vmax=1, cmap="Blues", extent=span)
    ax.figure.colorbar(image, ax=ax, label="probability of sharing a cluster")
    ax.set(xlabel="points, by cluster and then certainty", ylabel="points")
    return ax
