"""Whether the chains have mixed, and whether the model could have made the data."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from dpslice_jax.data.tables import some
from dpslice_jax.inference.prior import simulate
from dpslice_jax.posterior.densities import predictive_law
from dpslice_jax.posterior.fit import Fit
from dpslice_jax.posterior.kaplan_meier import survival_of
from dpslice_jax.posterior.measures import replicates
from dpslice_jax.posterior.plots import style
from dpslice_jax.posterior.plots.style import DATA, MODEL, PALE
from dpslice_jax.processes.finite_mixture import SIZE

if TYPE_CHECKING:
    from matplotlib.axes import Axes

TRACE_LABELS = {
    "num_clusters": "clusters, H",
    "num_components": "components, K",
    "alpha": "concentration, alpha",
    SIZE: "components, M",
    "log_likelihood": "log-likelihood",
}
COPIES, MOST_COPIED, MOST_ENTRIES = 100, 2000, 7


def plot_check(
    fit: Fit, column: Any = None, *, prior: bool = False, ax: Axes | None = None
) -> Axes:
    """Draw a predictive check: one column of up to 2,000 rows, beside 100 simulated copies.

    Args:
        column: A name or a position. Default: the first modelled column.
        prior: Whether the copies come from the prior, and not from the posterior.
        ax: The Matplotlib axes to draw in. Default: those of a new figure.

    Returns:
        The axes.

    Example:
        >>> ax = posterior.plot_check("waiting")
    """
    (x,) = style.pick(fit, column, 1, style.of_kind(fit, "real", "discrete"))
    if x.kind == "given":
        raise ValueError(f"Column {x.name!r} is given, so it is not simulated. Pick another.")
    if prior and fit.draws.method == "numpyro":
        raise ValueError("The prior is the NumPyro model's. Draw from it with Predictive(model).")
    law, rng = predictive_law(fit, None, COPIES), np.random.default_rng(0)
    rows = x.rows[~np.isnan(x.values[x.rows])]
    rows = rows[style.sample(len(rows), MOST_COPIED)]
    if prior:
        table = law.table.rows(rows)
        given, codes = law.family.encode(table, law.units), table.sites and table.sites.codes
        *_, points = simulate(rng, law.family, law.draws.process, given, COPIES, codes)
        copies = list(law.decoded(points))
    else:
        copies = replicates(rng, law, rows)
    values, ax = [copy[:, x.position] for copy in copies], style.axes(ax)
    own = fit.table.select([x.position]).rows(rows)
    if (errors := own.all_errors()[:, 0]).any():  # so that like is compared with like
        values = [copy + errors * rng.normal(size=len(rows)) for copy in values]
    label = f"from the {'prior' if prior else 'posterior'}"
    if x.levels:
        place = {level: k for k, level in enumerate(x.levels)}
        values = [np.array([place.get(level, -1) for level in copy]) for copy in values]
    if x.kind == "discrete":
        shares = np.quantile(
            [x.shares(copy.astype(float)) for copy in values], [0.05, 0.5, 0.95], axis=0
        )
        ax.bar(x.places(), x.shares(x.values[rows]), color=PALE, label="data")
        ax.vlines(x.places(), shares[0], shares[2], color=MODEL, label=f"90% of copies\n{label}")
        ax.plot(x.places(), shares[1], ".", color=MODEL)
        ax.set_ylabel("share of the rows")
    else:
        grid = x.grid(300, 1.0 if prior else 0.12)
        below = [
            np.searchsorted(np.sort(a.astype(float)), grid, "right") / len(a)
            for a in (x.values[rows], *values)
        ]
        if own.bounds and own.bounds[0] is not None:
            below[0] = 1 - survival_of(*own.bounds[0].T)(grid)
        ax.plot(grid, np.transpose(below[1:]), color=MODEL, alpha=0.15, linewidth=0.7)
        ax.plot(grid, below[0], color="black", label="data")
        ax.plot([], [], color=MODEL, alpha=0.5, label=f"copies {label}")
        ax.set(ylabel="share of the rows at or below", xlim=(grid[0], grid[-1]))
    x.label(ax.xaxis)
    style.legend(ax)
    return ax


def plot_num_clusters(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """Draw the posterior of the number of clusters, and of a finite mixture's size beside it.

    Args:
        ax: The Matplotlib axes to draw in. Default: those of a new figure.

    Returns:
        The axes.

    Example:
        >>> ax = posterior.plot_num_clusters()
    """
    ax, trace = style.axes(ax), fit.partitions.num_clusters
    sizes = fit.hyperparameters.get(SIZE)
    largest = trace.max() if sizes is None else max(trace.max(), int(np.quantile(sizes, 0.999)))
    values = np.arange(trace.min(), largest + 1)
    shares = (
        np.stack([np.bincount(c - values[0], minlength=len(values)) for c in trace])
        / trace.shape[1]
    )
    ax.bar(values, shares.mean(axis=0), color=MODEL, alpha=0.6, label="all chains")
    if sizes is not None:
        look = {"fill": False, "edgecolor": style.SECOND, "linewidth": 2, "width": 0.6}
        ax.bar(values, [np.mean(sizes == m) for m in values], label="mixture size, M", **look)
    if len(trace) > 1:
        ax.plot(
            np.tile(values, len(trace)),
            shares.ravel(),
            ".",
            color=DATA,
            markersize=3,
            label="each chain",
        )
    if len(trace) > 1 or sizes is not None:
        _legend_above(ax)
    name = "occupied clusters, H" if fit.groups is None else "groups"
    ax.set(
        xlabel=name if sizes is None else f"{name}, and components, M",
        ylabel="posterior probability",
        xlim=(values[0] - 1, values[-1] + 1),
    )
    ax.set_ylim(bottom=0, auto=None)  # the top may yet grow, on a shared axis
    ax.xaxis.get_major_locator().set_params(integer=True)
    return ax


def plot_trace(fit: Fit, name: str = "log_likelihood", *, ax: Axes | None = None) -> Axes:
    """Draw a trace plot, with a line for each chain.

    Args:
        name: "log_likelihood", "num_clusters", "num_components", "alpha", or a key of
            `hyperparameters`.
        ax: The Matplotlib axes to draw in. Default: those of a new figure.

    Returns:
        The axes.

    Example:
        >>> ax = posterior.plot_trace("alpha")
    """
    every = fit.traces
    if name not in every:
        raise ValueError(f"name must be one of {some(list(every), 20)}, but is {name!r}.")
    ax, values = style.axes(ax), every[name].reshape(*every[name].shape[:2], -1)
    ax.set(xlabel="draw", ylabel=style.plain(TRACE_LABELS.get(name, name)))
    if values.shape[2] > 1:  # then a colour is an entry, in all its chains
        entries = fit.family.entry_names(name, fit.table.names)
        for k, entry in enumerate(entries[:MOST_ENTRIES]):
            ax.plot(values[..., k].T, color=style.colour(k), linewidth=0.5, alpha=0.5)
            ax.plot([], [], color=style.colour(k), label=style.plain(entry))
        ax.set_yscale("log")
        style.legend(
            ax, title=f"the first of {len(entries)}" if len(entries) > MOST_ENTRIES else None
        )
        return ax
    for chain, series in enumerate(values[..., 0]):
        ax.plot(series, color=style.colour(chain), linewidth=0.6, alpha=0.7, label=f"chain {chain}")
    if values.dtype.kind == "i":
        ax.yaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    if 1 < len(values) <= 6:
        _legend_above(ax)
    return ax


def _legend_above(ax: Any) -> None:
    tight = {"handlelength": 1, "columnspacing": 1}
    ax.legend(
        ncols=6, fontsize="small", frameon=False, loc="lower left", bbox_to_anchor=(0, 1), **tight
    )
