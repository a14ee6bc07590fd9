"""Answers about the population: its measure, its quantiles, and one column given the others."""

from __future__ import annotations

from typing import Any

import numpy as np

from dpslice_jax._core.arguments import generator, probability
from dpslice_jax._core.types import Frame, Key
from dpslice_jax.data.tables import Table, some
from dpslice_jax.posterior import measures
from dpslice_jax.posterior.conditional import Conditional
from dpslice_jax.posterior.densities import for_measures, predictive_law
from dpslice_jax.posterior.fit import Fit
from dpslice_jax.posterior.frames import frame
from dpslice_jax.posterior.intervals import Interval
from dpslice_jax.posterior.response import regression_interval


def random_measure(fit: Fit, key: Key = 0, num_draws: int | None = None) -> measures.RandomMeasure:
    """Draws of the mixing measure: its `weights`, `atoms`, `num_clusters` and `rest`."""
    law = for_measures(fit, num_draws)
    return measures.Measures.draw(generator(key), law).padded(law)


def cdf(
    fit: Fit,
    x: Any,
    level: float = 0.95,
    *,
    columns: Any = None,
    num_draws: int | None = None,
    key: Key = 0,
) -> Interval:
    """The share of the population at or below each x: `(mean, lower, upper)`.

    `columns` picks one column, if the data has several. `key` seeds the random measures.
    """
    return _marginal(fit, columns, num_draws, key).cdf(x, level)


def quantile(
    fit: Fit,
    q: Any,
    level: float = 0.95,
    *,
    columns: Any = None,
    num_draws: int | None = None,
    key: Key = 0,
) -> Interval:
    """The population's quantile at each share q. The other arguments are those of `cdf`."""
    return _marginal(fit, columns, num_draws, key).quantile(q, level)


def conditional(
    fit: Fit,
    x: Any,
    response: Any,
    *,
    given: Any = None,
    num_draws: int | None = None,
    key: Key = 0,
) -> Conditional:
    """The law of one column given each row of x, with `mean`, `quantile`, `cdf` and `density`.

    Args:
        x: Rows of the other columns. Missing values are summed out.
        response: The column's name or position.
        given: The columns that x holds, if not all the others.
        num_draws: Use about this many of the kept draws.
        key: It seeds the random measures.
    """
    column, table = _one_column(fit, response, "response"), fit.table
    others = tuple(j for j in table.positions(given) if j != column)
    if not others:
        raise ValueError("There is no other column to be given. Use cdf, quantile or density.")
    rows = fit.rows(x, others)
    whole = rows.among(others, table.names)._replace(origin=rows.origin)
    return Conditional(generator(key), for_measures(fit, num_draws, by_row=True), whole, column)


def predict_response(
    fit: Fit,
    x: Any,
    level: float = 0.95,
    *,
    key: Key = 0,
    response: Any = None,
    as_frame: bool = False,
) -> Interval | Frame:
    """The predictive `(mean, lower, upper)` of one column at each row of the others.

    `response` names that column, which a `LinearRegression` knows. The interval is for a new
    value, and comes from draws that `key` seeds. `conditional` gives its whole law, with the
    mean's uncertainty.
    """
    level, line = probability("level", level), getattr(fit.family, "response", None)
    if response is None and line is None:
        raise TypeError(
            "predict_response needs the column to predict, unless the family is "
            f"LinearRegression. Give response= one of {some(fit.table.names)}."
        )
    found = None
    if line is not None and (response is None or fit.table.positions(response) == (line,)):
        others = tuple(j for j in fit.table.positions(None) if j != line)
        rows, response = fit.rows(x, others), fit.table.names[line]
        if rows.sites is None and not (fit.support and fit.support.changes(line)):
            found = regression_interval(generator(key), predictive_law(fit), rows, level)
    if found is None:
        law = conditional(fit, x, response, key=key)
        rows, found = law._rows, law._predictive(level)
    return frame(rows.origin, found._asdict()) if as_frame else found


def _one_column(fit: Fit, columns: Any, name: str) -> int:
    fit.require_rows()
    picked = fit.table.positions(columns)
    if columns is None:
        picked = tuple(j for j in picked if fit.family.column_kind(j) != "given")
    if len(picked) != 1:
        raise ValueError(f"This is for one column. Give {name}= one of {some(fit.table.names)}.")
    return picked[0]


def _marginal(fit: Fit, columns: Any, num_draws: int | None, key: Key) -> Conditional:
    column, names = _one_column(fit, columns, "columns"), fit.table.names
    nothing = Table(np.full((1, len(names)), np.nan), names)
    return Conditional(generator(key), for_measures(fit, num_draws), nothing, column)
