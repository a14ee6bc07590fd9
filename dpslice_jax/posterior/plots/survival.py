"""Survival curves, over the data's own estimate of them."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from dpslice_jax._core.arguments import probability
from dpslice_jax.posterior.fit import Fit
from dpslice_jax.posterior.kaplan_meier import survival_of
from dpslice_jax.posterior.plots import style
from dpslice_jax.posterior.population import cdf, conditional

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_survival(
    fit: Fit, column: Any = None, *, by: Any = None, level: float = 0.95, ax: Axes | None = None
) -> Axes:
    """Draw the survival curve with its credible band, over the Kaplan-Meier curve.

    Where values are censored on the left or within intervals, that curve is Turnbull's.

    Args:
        column: A name or a position. Default: the first censored column, or else the first of real
            numbers.
        by: A column with a few distinct values, each of which gets a curve. Other columns are
            summed out, or held at their medians if they are given.
        level: The probability of the pointwise band.
        ax: The Matplotlib axes to draw in. Default: those of a new figure.

    Returns:
        The axes.

    Example:
        >>> ax = posterior.plot_survival("waiting")
    """
    level, table = probability("level", level), fit.table
    censored = [j for j, own in enumerate(table.bounds or ()) if own is not None]
    (x,) = style.pick(fit, column, 1, censored or style.of_kind(fit, "real"))
    if x.kind != "real":
        raise ValueError(f"{x.name!r} is not a modelled column of real numbers. Pick one that is.")
    low, high = (a[:, x.position] for a in table.all_bounds())
    ends = np.r_[low[x.rows], high[x.rows]]
    first, last = np.quantile(ends[np.isfinite(ends)], [0, 1])
    start = fit.support.low[x.position] if fit.support else -np.inf
    at = np.linspace(max(first - 0.05 * (last - first), start), last, 200)
    groups, held = _groups(fit, by, x), style.held(fit, by)
    bands = []
    for _, _, given in groups:
        if given := held | given:
            law = conditional(fit, given, x.name, given=[*given], num_draws=style.DRAWS)
            bands.append(law.cdf(at, level))
        else:
            bands.append(cdf(fit, at, level, columns=x.name, num_draws=style.DRAWS))
    ax = style.axes(ax)
    for k, ((label, rows, _), (mean, lower, upper)) in enumerate(zip(groups, bands, strict=True)):
        colour, rows = style.colour(k), rows[~np.isnan(low[rows])]
        ax.fill_between(at, 1 - upper, 1 - lower, color=colour, alpha=0.25, linewidth=0)
        ax.plot(at, 1 - mean, color=colour, label=label)
        if len(rows):
            steps = survival_of(low[rows], high[rows])
            own = style.DATA if by is None else colour
            ax.step(*steps.clipped(at[0]), where="post", color=own, linewidth=0.9)
    ax.fill([], [], color="0.5", alpha=0.3, linewidth=0, label=f"{style.percent(level)} band")
    is_right = not (low < high)[np.isfinite(high)].any()
    ax.plot(
        [], [], color=style.DATA, linewidth=0.9, label="Kaplan-Meier" if is_right else "Turnbull"
    )
    ax.set(ylabel="survival probability", xlim=(at[0], at[-1]), ylim=(0, 1.02))
    x.label(ax.xaxis)
    style.legend(ax, title="the rest at their medians" if held else None, title_fontsize="small")
    return ax


def _groups(fit: Fit, by: Any, x: style.Column) -> list[tuple[str, np.ndarray, dict[str, Any]]]:
    """Each curve's label, its rows, and what it is given."""
    if by is None:
        return [("posterior mean", x.rows, {})]
    (column,) = style.pick(fit, by, 1)
    labels, index = fit.table.distinct(column.position)
    used = np.unique(index[x.rows][index[x.rows] >= 0])
    if column.position == x.position or len(used) > len(style.COLOURS):
        raise ValueError(
            f"by must be another column with at most {len(style.COLOURS)} distinct values, but "
            f"{column.name!r} has {len(used):,}. For others, use conditional(x, response).cdf."
        )
    return [
        (
            style.plain(f"{column.name} = {labels[k]}"),
            x.rows[index[x.rows] == k],
            {column.name: labels[k]},
        )
        for k in used
    ]
