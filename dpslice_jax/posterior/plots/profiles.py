"""What each cluster is like, column by column."""

from typing import Any

import numpy as np

from dpslice_jax._core.arguments import probability
from dpslice_jax.posterior import clustering
from dpslice_jax.posterior.clusters import ClusterTable, by_entry
from dpslice_jax.posterior.fit import Fit
from dpslice_jax.posterior.intervals import Interval
from dpslice_jax.posterior.plots import style

MOST_PANELS, PANELS_ACROSS, MOST_CLUSTERS, MOST_LEVELS = 20, 4, 10, 10


def plot_profiles(
    fit: Fit, columns: Any = None, *, level: float = 0.95, loss: str = "vi"
) -> np.ndarray:
    """Draw each cluster's means, rates or shares of categories, in a panel for each column.

    Args:
        columns: Up to 20 names or positions. Default: the first 20.
        level: The probability of the credible intervals.
        loss: The loss of the point estimate, "vi" or "binder".

    Returns:
        A grid of axes, as a two-dimensional array.

    Example:
        >>> grid = posterior.plot_profiles()
    """
    level = probability("level", level)
    shown = style.pick(fit, columns, MOST_PANELS)
    table = clustering.clusters(fit, level, loss=loss)
    panels = [panel for column in shown for panel in _panels(fit, table, column)]
    if not any(table._entries.values()):  # the user's own parameters belong to no column
        panels = [(name, None, a) for name, a in by_entry(table.parameters, table._entries).items()]
    if not panels:
        raise ValueError("The clusters have no parameters for those columns. Pick modelled ones.")
    panels, number = panels[:MOST_PANELS], min(len(table), MOST_CLUSTERS)
    across, places = min(len(panels), PANELS_ACROSS), np.arange(number)
    down = -(-len(panels) // across)
    size = 1.5 + 2.3 * across, down * (1.2 + 0.25 * number)
    _, grid = style.pyplot().subplots(
        down, across, figsize=size, sharey=True, squeeze=False, layout="constrained"
    )
    for ax, (title, levels, found) in zip(grid.flat, panels, strict=False):
        style.axes(ax).set_xlabel(style.plain(title))
        mean, lower, upper = (a[:number] for a in found)
        if levels:
            _shares(ax, levels, mean)
        else:
            colours = [*map(style.colour, range(number))]
            ax.hlines(places, lower, upper, colours)
            ax.scatter(mean, places, 25, colours)
    for ax in grid.flat[len(panels) :]:
        ax.set_axis_off()
    grid[0, 0].set_yticks(places, [f"{k} (n = {table.size[k]:,})" for k in places])
    grid[0, 0].set_ylim(number - 0.4, -0.6)
    return grid


def _panels(fit: Fit, table: ClusterTable, column: style.Column) -> list[tuple[str, Any, Interval]]:
    """A title, the levels if there are any, and the parameter."""
    found: list[tuple[str, Any, Interval]] = []
    family = fit.family
    for name, entries in table._entries.items():
        short, interval = family.short_name(name), table.parameters[name]
        if column.ordinal:
            if short == "mean" and (latent := f"latent({column.name})") in entries:
                own = Interval(*(a[:, entries.index(latent)] for a in interval))
                found.append((f"latent mean of {column.name}", None, own))
        elif column.levels and column.kind == "given":
            terms = [(i, e) for i, e in enumerate(entries) if e.startswith(f"{column.name}=")]
            for i, term in terms if family.response_of(name) is not None else ():
                found.append((f"{short} of {term}", None, Interval(*(a[:, i] for a in interval))))
        elif column.levels:
            levels = {
                i: e[len(column.name) + 1 :]
                for i, e in enumerate(entries)
                if e.startswith(f"{column.name}=")
            }
            if levels and short == "probability":
                found.append(
                    (
                        column.name,
                        [*levels.values()],
                        Interval(*(a[:, [*levels]] for a in interval)),
                    )
                )
        elif family.response_of(name) == column.position and "intercept" in entries:
            found.append(
                (f"intercept of {column.name}", None, Interval(*(a[:, 0] for a in interval)))
            )
        elif column.name in entries and not short.endswith(("variance", "matrix")):
            own = Interval(*(a[:, entries.index(column.name)] for a in interval))
            found.append((f"{short} of {column.name}", None, own))
    return found


def _shares(ax: Any, levels: list[str], chances: np.ndarray) -> None:
    if len(levels) > MOST_LEVELS:
        kept = np.sort(np.argsort(-chances.max(axis=0))[: MOST_LEVELS - 1])
        levels = [*(levels[k] for k in kept), "others"]
        chances = np.column_stack([chances[:, kept], 1 - chances[:, kept].sum(axis=1)])
    colours = style.pyplot().get_cmap("cividis")(np.linspace(0.05, 0.95, len(levels)))
    starts = np.cumsum(chances, axis=1) - chances
    for name, share, start, colour in zip(levels, chances.T, starts.T, colours, strict=True):
        ax.barh(
            range(len(share)),
            share,
            left=start,
            color=colour,
            edgecolor="white",
            linewidth=0.5,
            label=style.plain(name),
        )
    ax.set_xlim(0, 1)
    across = int(np.clip(34 // (max(map(len, levels)) + 4), 1, len(levels)))
    tight = {"handlelength": 0.8, "handletextpad": 0.3, "columnspacing": 0.7, "borderpad": 0}
    ax.legend(
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=across,
        frameon=False,
        fontsize="x-small",
        **tight,
    )
