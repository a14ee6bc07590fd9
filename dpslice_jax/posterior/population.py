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
    """Posterior draws of the mixing measure G, as weights and atoms.

    Args:
        key: A JAX key or an int, which seeds the unoccupied components.
        num_draws: Use about this many of the kept draws. Default: 200 to 4,000, fewer on large
            data.

    Returns:
        A `results.RandomMeasure`, whose arrays are (draw, component, ...).

    Example:
        >>> measure = posterior.random_measure(num_draws=100)
        >>> sorted(measure.atoms), measure.weights[0].sum().round(3).item()
        (['covariance', 'mean'], 1.0)
    """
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
    """The cumulative distribution function of one column, with credible intervals.

    Args:
        x: A value, or m of them.
        level: The probability of the credible intervals.
        columns: The column's name or position, if the data has several.
        num_draws: Use about this many of the kept draws. Default: 200 to 4,000, fewer on large
            data.
        key: A JAX key or an int, which seeds the draws of the random measure.

    Returns:
        A `results.Interval` for the share of the population at or below each value. Its arrays are
        (m,).

    Example:
        >>> posterior.cdf([60, 100], columns="waiting").mean.round(1).tolist()
        [0.3, 1.0]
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
    """The quantiles of one column in the population, with credible intervals.

    Args:
        q: A share between 0 and 1, or m of them.
        level: The probability of the credible intervals.
        columns: The column's name or position, if the data has several.
        num_draws: Use about this many of the kept draws. Default: 200 to 4,000, fewer on large
            data.
        key: A JAX key or an int, which seeds the draws of the random measure.

    Returns:
        A `results.Interval` of `(mean, lower, upper)`, each (m,).

    Example:
        >>> posterior.quantile(0.5, columns="eruptions").mean.round().tolist()
        [4.0]
    """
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
    """The conditional distribution of one column, given each row of the others.

    Args:
        x: Rows of the other columns, as for `density`. Missing values are summed out.
        response: The column's name or position.
        given: The columns that x holds, if not all the others.
        num_draws: Use about this many of the kept draws. Default: 200 to 4,000, fewer on large
            data.
        key: A JAX key or an int, which seeds the draws of the random measure.

    Returns:
        A `results.Conditional`, which has the methods `mean`, `quantile`, `cdf` and `density`.

    Example:
        >>> law = posterior.conditional([2.0, 4.5], "waiting")
        >>> law.cdf(68).mean.round().tolist()
        [1.0, 0.0]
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
    """Predict one column from the others, with a prediction interval for a new value.

    `conditional` gives the whole distribution, and a credible interval for its mean.

    Args:
        x: Rows of the other columns, as for `density`.
        level: The probability of the prediction intervals.
        key: A JAX key or an int, which seeds the draws that the intervals come from.
        response: The column's name or position. A `families.LinearRegression` knows its own.
        as_frame: Whether to give a frame with the index of x.

    Returns:
        A `results.Interval` of `(mean, lower, upper)`, each (m,).

    Example:
        >>> posterior.predict_response([4.5], response="waiting").mean.round(-1).tolist()
        [80.0]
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
