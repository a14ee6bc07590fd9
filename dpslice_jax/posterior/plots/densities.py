"""Densities, and one column's curve against another."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from dpslice_jax._core.arguments import probability
from dpslice_jax.posterior.densities import density_band
from dpslice_jax.posterior.fit import Fit
from dpslice_jax.posterior.plots import style
from dpslice_jax.posterior.plots.style import DATA, DRAWS, MODEL, PALE, SECOND, Column
from dpslice_jax.posterior.population import conditional

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_density(
    fit: Fit, columns: Any = None, *, level: float = 0.95, ax: Axes | None = None
) -> Axes:
    """Draw the density of one column or two, with its credible band, over the data.

    Args:
        columns: One or two names or positions. Default: the first two columns of real numbers.
        level: The probability of the pointwise band.
        ax: The Matplotlib axes to draw in. Default: those of a new figure.

    Returns:
        The axes.

    Example:
        >>> posterior.plot_density("waiting").get_xlabel()
        'waiting'
    """
    level = probability("level", level)
    default = style.of_kind(fit, "real") or style.of_kind(fit, "discrete")[:1]
    shown = style.pick(fit, columns, 2, default)
    if [column.kind for column in shown] not in (["real"], ["real", "real"], ["discrete"]):
        raise ValueError(
            "plot_density shows one discrete column, or one or two real ones that the family "
            "models. Pick one with columns=, or use plot_clusters."
        )
    names, x = [column.name for column in shown], shown[0]

    def band(at: Any) -> Any:
        try:
            return density_band(fit, at, level, columns=names, num_draws=DRAWS)
        except ValueError as error:
            raise ValueError(
                f"{error} plot_check and plot_response can show this column."
            ) from error

    if len(shown) == 2:
        ax = _contours(ax, band, x, shown[1], level)
    else:
        ax = (_masses if x.kind == "discrete" else _curve)(ax, band, x, level)
    x.label(ax.xaxis)
    style.legend(ax)
    return ax


def _curve(ax: Any, band: Any, column: Column, level: float) -> Any:
    x, n = column.grid(400), len(column.seen)
    (mean, lower, upper), ax = band(x), style.axes(ax)
    edges = np.linspace(x[0], x[-1], int(np.clip(3 * n**0.5, 15, 80)))
    ax.hist(
        column.seen,
        edges,
        weights=np.full(n, 1 / (n * (edges[1] - edges[0]))),
        color=PALE,
        label="data" if column.is_exact else "data, as recorded",
    )
    ax.fill_between(
        x, lower, upper, color=MODEL, alpha=0.3, linewidth=0, label=f"{style.percent(level)} band"
    )
    ax.plot(x, mean, color=MODEL, label="posterior mean")
    ax.set(ylabel="density", xlim=(x[0], x[-1]))
    return ax


def _masses(ax: Any, band: Any, column: Column, level: float) -> Any:
    x = column.places()
    (mean, lower, upper), ax = band(list(column.levels or x)), style.axes(ax)
    ax.bar(x, column.shares(column.seen), color=PALE, label="data")
    ax.vlines(x, lower, upper, color=MODEL, alpha=0.5, label=f"{style.percent(level)} interval")
    ax.plot(x, mean, ".", color=MODEL, label="posterior mean")
    ax.set_ylabel("probability")
    return ax


def _contours(ax: Any, band: Any, first: Column, second: Column, level: float) -> Any:
    x, y = np.meshgrid(first.grid(64), second.grid(64))
    mean, lower, upper = (a.reshape(x.shape) for a in band(np.column_stack([x.ravel(), y.ravel()])))
    ax = style.axes(ax)
    heights = np.sort(mean, axis=None)[::-1]
    rows = first.rows[style.sample(len(first.rows))]
    size = style.dot_size(len(rows)) / 2
    ax.scatter(first.values[rows], second.values[rows], size, "0.5", linewidths=0, label="data")
    for mass, colour in ((0.5, SECOND), (0.9, MODEL)):
        height = heights[np.searchsorted(np.cumsum(heights), mass * heights.sum())]
        # The contour may run wherever its height lies inside the band.
        inside = np.minimum(upper - height, height - lower) / heights[0]
        ax.contourf(x, y, inside, [0, np.inf], colors=colour, alpha=0.25)
        ax.contour(x, y, mean, [height], colors=colour)
        ax.plot([], [], color=colour, label=f"{mass:.0%} of the mass")
    ax.fill([], [], color="0.5", alpha=0.3, linewidth=0, label=f"{style.percent(level)} band")
    ax.set(xlim=(x.min(), x.max()), ylim=(y.min(), y.max()))
    second.label(ax.yaxis)
    return ax


def plot_response(
    fit: Fit, x: Any, response: Any, *, level: float = 0.95, ax: Axes | None = None
) -> Axes:
    """Draw the mean of one column against another, with credible and prediction bands.

    Other columns are summed out, or held at their medians if they are given.

    Args:
        x: The name or position of the column along the horizontal axis.
        response: That of the column to predict.
        level: The probability of the pointwise bands.
        ax: The Matplotlib axes to draw in. Default: those of a new figure.

    Returns:
        The axes.

    Example:
        >>> ax = posterior.plot_response("eruptions", "waiting")
    """
    level = probability("level", level)
    along, column = x, response
    (x,) = style.pick(fit, along, 1)
    (y,) = style.pick(fit, column, 1)
    table = fit.table
    if x.position == y.position:
        raise ValueError(f"x and response are both {x.name!r}. Give two columns.")
    discrete = x.kind == "discrete" or bool(x.levels)
    whole = x.kind == "given" and not (x.seen % 1).any()  # such as trials
    at = x.places() if discrete else np.unique(x.grid(100, 0).round()) if whole else x.grid(100, 0)
    held = style.held(fit, x.name)
    rows, given = [[value, *held.values()] for value in x.levels or at], [x.name, *held]
    law = conditional(fit, rows, y.name, given=given, num_draws=DRAWS // 2)
    mean, lower, upper = law.mean(level)
    _, least, most = law._predictive(level)
    ax = style.axes(ax)
    share, shown = style.percent(level), x.rows[style.sample(len(x.rows))]
    for ends, alpha, label in (
        ((least, most), 0.15, "a new value"),
        ((lower, upper), 0.45, "the mean"),
    ):
        look = {"color": MODEL, "alpha": alpha, "label": f"{share} for {label}"}
        if x.levels:
            ax.vlines(at, *ends, linewidth=10, **look)
        else:
            ax.fill_between(at, *ends, linewidth=0, **look)
    size, seen = style.dot_size(len(shown)) / 2, table.values[:, y.position]
    if y.ordinal:
        seen = np.array([*y.levels, np.nan], float)[y.ordinal.codes(table, y.position)]
    ax.scatter(
        x.jittered(shown),
        seen[shown],
        size,
        DATA,
        alpha=0.6,
        linewidths=0,
        label="data",
    )
    ax.plot(at, mean, "_" if x.levels else "-", color=MODEL, markersize=20, label="mean")
    x.label(ax.xaxis)
    # Where there is no data the bands can be so wide that they would flatten the rest.
    low, high = np.nanmin(seen), np.nanmax(seen)
    limits = np.clip(ax.get_ylim(), low - 0.3 * (high - low or 1), high + 0.3 * (high - low or 1))
    ax.set(ylabel=style.plain(y.name), ylim=limits)
    style.legend(ax, title="the rest at their medians" if held else None, title_fontsize="small")
    return ax
