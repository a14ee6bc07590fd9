"""The density, the clusters, the co-clustering and the traces."""

from typing import Any

import numpy as np

from dpslice_jax._core.optional import require
from dpslice_jax.inference.draws import evenly
from dpslice_jax.posterior.result import Result

# More points than this only hide each other, so an even sample is drawn.
MOST_POINTS = 5000
DRAWS = 1000
TRACE_LABELS = {
    "num_clusters": "clusters, H",
    "num_components": "components, K",
    "alpha": "alpha",
    "log_likelihood": "log-likelihood",
}


def _axes(ax: Any) -> Any:
    return ax or require("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]


def _plain(name: str) -> str:
    return name.replace("$", r"\$")  # or matplotlib would read it as mathematics


def _grid(posterior: Result, column: int, points: int) -> np.ndarray:
    """A range that shows the data, though not its gross outliers."""
    values, support = posterior._table.values[:, column], posterior._support
    values = values[~np.isnan(values)]
    low, high = np.quantile(values, [0.05, 0.95], method="nearest")
    near = values[np.abs(values - (low + high) / 2) <= 3 * (high - low)] if high > low else values
    margin = 0.12 * (np.ptp(near) or abs(near[0]) or 1)
    ends = np.array([near.min() - margin, near.max() + margin])
    first, last = ends.clip(support.low[column], support.high[column]) if support else ends
    return np.linspace(first, last, points)


def _named(posterior: Result, columns: tuple[int, ...]) -> list[str]:
    return [posterior._table.names[j] for j in columns]


def _shown(n: int) -> np.ndarray:
    return np.sort(np.random.default_rng(0).permutation(n)[:MOST_POINTS])


def density(
    posterior: Result,
    ax: Any,
    columns: tuple[int, ...],
    names: list[str],
    data: np.ndarray,
    level: float,
) -> Any:
    kinds = [posterior._family.column_kind(j) for j in columns]
    if kinds not in (["real"], ["real", "real"], ["discrete"]):
        raise ValueError(
            "plot_density shows one discrete column, or one or two real ones that the family "
            "models. Pick one with columns=, or use plot_clusters."
        )
    ax, data = _axes(ax), data[~np.isnan(data).any(axis=1)]
    ax.set_xlabel(_plain(names[0]))
    band_label = f"{100 * level:g}% band"
    if kinds == ["discrete"]:
        return _masses(posterior, ax, columns, level)
    if len(columns) == 1:
        x = _grid(posterior, columns[0], 400)
        band = posterior.density_band(x, level, columns=_named(posterior, columns), num_draws=DRAWS)
        edges = np.linspace(x[0], x[-1], int(np.clip(3 * len(data) ** 0.5, 15, 80)))
        weights = np.full(len(data), 1 / (len(data) * (edges[1] - edges[0])))
        ax.hist(data[:, 0], edges, weights=weights, color="0.85", label="data")
        ax.fill_between(
            x, band.lower, band.upper, color="C0", alpha=0.3, linewidth=0, label=band_label
        )
        ax.plot(x, band.mean, color="C0", label="posterior mean")
        ax.set(ylabel="density", xlim=(x[0], x[-1]))
        ax.legend(frameon=False)
        return ax

    x, y = np.meshgrid(_grid(posterior, columns[0], 64), _grid(posterior, columns[1], 64))
    grid = np.column_stack([x.ravel(), y.ravel()])
    band = posterior.density_band(grid, level, columns=_named(posterior, columns), num_draws=DRAWS)
    mean, lower, upper = (a.reshape(x.shape) for a in band)
    heights = np.sort(band.mean)[::-1]
    for mass, colour in ((0.5, "C1"), (0.9, "C0")):
        height = heights[np.searchsorted(np.cumsum(heights), mass * heights.sum())]
        # The contour may run wherever its height lies inside the band.
        inside = np.minimum(upper - height, height - lower) / heights[0]
        ax.contourf(x, y, inside, [0, np.inf], colors=colour, alpha=0.25)
        ax.contour(x, y, mean, [height], colors=colour)
        ax.plot([], [], color=colour, label=f"{mass:.0%} of the mass")
    ax.fill([], [], color="0.5", alpha=0.3, linewidth=0, label=band_label)
    ax.plot(*data[_shown(len(data))].T, ".", color="0.2", markersize=3, label="data")
    ax.set(ylabel=_plain(names[1]), xlim=(x.min(), x.max()), ylim=(y.min(), y.max()))
    ax.legend(frameon=False)
    return ax


def _masses(posterior: Result, ax: Any, columns: tuple[int, ...], level: float) -> Any:
    """The chance of each value that a discrete column has."""
    table = posterior._table.select(columns)
    values, index = table.distinct(0)
    index = index[index >= 0]
    band = posterior.density_band(
        list(values), level, columns=_named(posterior, columns), num_draws=DRAWS
    )
    x = [_plain(str(value)) for value in values] if table.is_text(0) else values
    ax.bar(x, np.bincount(index, minlength=len(values)) / len(index), color="0.85", label="data")
    ax.vlines(x, band.lower, band.upper, color="C0", alpha=0.5, label=f"{100 * level:g}% interval")
    ax.plot(x, band.mean, ".", color="C0", label="posterior mean")
    ax.set_ylabel("probability")
    ax.legend(frameon=False)
    return ax


def clusters(posterior: Result, ax: Any, names: list[str], data: np.ndarray, loss: str) -> Any:
    ax = _axes(ax)
    labels, certainty = posterior.partition(loss), posterior.certainty(loss)
    sizes, shown = np.bincount(labels), _shown(len(data))
    labels, certainty, data = labels[shown], certainty[shown], data[shown]
    # One column leaves the vertical axis free for the certainty itself.
    flat = data.shape[1] == 1
    x, y = data[:, 0], certainty if flat else data[:, 1]
    for k in range(min(len(sizes), 20)):
        style = {"color": f"C{k % 10}", "marker": "o" if k < 10 else "s"}
        ax.scatter(
            x[labels == k],
            y[labels == k],
            s=16,
            linewidths=0,
            label=f"{k} (n = {sizes[k]})",
            **style,
        )
    if len(sizes) > 20:
        ax.scatter(x[labels >= 20], y[labels >= 20], s=16, color="0.6", marker="x", label="smaller")
    if flat:
        ax.set(ylabel="certainty of membership", ylim=(-0.03, 1.03))
    else:
        ax.set_ylabel(_plain(names[1]))
        for limit, least, width in ((0.9, 0.7, 0.6), (0.7, -1, 1.6)):
            doubt = (least <= certainty) & (certainty < limit)
            if doubt.any():
                ring = {"facecolors": "none", "edgecolors": "k", "linewidths": width}
                ax.scatter(x[doubt], y[doubt], s=60, label=f"under {limit:.0%} sure", **ring)
    ax.set_xlabel(_plain(names[0]))
    ax.legend(title="cluster", fontsize="small", ncols=1 + (len(sizes) > 10))
    return ax


def coclustering(posterior: Result, ax: Any, loss: str, most: int) -> Any:
    ax = _axes(ax)
    labels = posterior.partition(loss)
    order = np.lexsort((-posterior.certainty(loss), labels))
    rows = order[evenly(len(order), most)]
    span = (0, len(order), len(order), 0)
    image = ax.imshow(posterior.coclustering(rows), vmin=0, vmax=1, cmap="Blues", extent=span)
    ax.figure.colorbar(image, ax=ax, label="probability of sharing a cluster")
    ax.set(xlabel="points, by cluster and then certainty", ylabel="points")
    return ax


def num_clusters(posterior: Result, ax: Any) -> Any:
    ax = _axes(ax)
    trace = posterior.num_clusters
    values = np.arange(trace.min(), trace.max() + 1)
    shares = (
        np.stack([np.bincount(c - values[0], minlength=len(values)) for c in trace])
        / trace.shape[1]
    )
    ax.bar(values, shares.mean(axis=0), color="C0", alpha=0.6, label="all chains")
    if len(trace) > 1:
        ax.plot(np.tile(values, len(trace)), shares.ravel(), "k.", markersize=3, label="each chain")
        ax.legend(frameon=False)
    ax.set(xlabel="occupied clusters, H", ylabel="posterior probability")
    ax.set(xlim=(values[0] - 1, values[-1] + 1), ylim=(0, None))
    ax.xaxis.get_major_locator().set_params(integer=True)
    return ax


def trace(posterior: Result, ax: Any, name: str) -> Any:
    if name not in TRACE_LABELS:
        raise ValueError(
            f"name must be one of {', '.join(map(repr, TRACE_LABELS))}, but is {name!r}."
        )
    ax = _axes(ax)
    values = getattr(posterior, name)
    for chain, series in enumerate(values):
        ax.plot(series, linewidth=0.6, alpha=0.7, label=f"chain {chain}")
    ax.set(xlabel="draw", ylabel=TRACE_LABELS[name])
    if values.dtype.kind == "i":
        ax.yaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    if 1 < len(values) <= 6:
        ax.legend(
            ncols=6,
            fontsize="small",
            frameon=False,
            loc="lower left",
            bbox_to_anchor=(0, 1),
            handlelength=1,
            columnspacing=1,
        )
    return ax
