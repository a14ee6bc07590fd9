"""The density of a new row, and draws of new rows."""

from __future__ import annotations

from typing import Any

import numpy as np

from dpslice_jax._core.arguments import count, generator, probability
from dpslice_jax._core.types import Frame, Key
from dpslice_jax.posterior.fit import Fit
from dpslice_jax.posterior.frames import new_array, new_frame
from dpslice_jax.posterior.intervals import Interval
from dpslice_jax.posterior.predictive import Predictive, concentrations
from dpslice_jax.posterior.readiness import rests_on

# Unless `num_draws` is given, an answer takes as many as its budget allows, between these.
FEWEST_DRAWS, MOST_DRAWS = 200, 4000
# The budgets, in values of all the draws together: of rows, of atoms and of drawn rows.
ROW_VALUES, ATOM_VALUES, DRAWN_VALUES = 2 * 10**8, 2**18, 2**22


def density(fit: Fit, x: Any, *, columns: Any = None, num_draws: int | None = None) -> np.ndarray:
    """The posterior predictive density, which is the posterior mean of the mixture's density.

    For discrete columns it is a probability, and for a regression it is that of y given x.

    Args:
        x: Rows of shape (m, d), or (m,) for one column. A frame or a dict is matched to the data by
            its labels, and missing values are summed out.
        columns: Names or positions. The density is their marginal, and x holds only them.
        num_draws: Use about this many of the kept draws, to save time. Default: all.

    Returns:
        The density at each row, (m,).

    Example:
        >>> posterior.density([55, 67, 80], columns="waiting").argsort().tolist()
        [1, 0, 2]
    """
    return np.exp(log_density(fit, x, columns=columns, num_draws=num_draws))


def log_density(
    fit: Fit, x: Any, *, columns: Any = None, num_draws: int | None = None
) -> np.ndarray:
    """The log of `density`, which stays finite where that underflows.

    Its mean over held-out rows is the log score, by which models can be compared.

    Args:
        x: New rows, as for `density`.
        columns: As for `density`.
        num_draws: Use about this many of the kept draws, to save time. Default: all.

    Returns:
        The log density at each row, (m,).

    Example:
        >>> posterior.log_density({"eruptions": 4.5, "waiting": 80}).round().tolist()
        [-3.0]
    """
    predictive = predictive_law(fit, columns, num_draws)
    return predictive.log_density(fit.rows(x, predictive.columns))


def density_band(
    fit: Fit,
    x: Any,
    level: float = 0.95,
    *,
    columns: Any = None,
    num_draws: int | None = None,
    key: Key = 0,
) -> Interval:
    """The posterior mean density with a pointwise credible band.

    The band comes from draws of the random measure, unoccupied mass included.

    Args:
        x: New rows, as for `density`.
        level: The probability of the band at each row.
        columns: As for `density`.
        num_draws: Use about this many of the kept draws, to save time. Default: all.
        key: A JAX key or an int, which seeds the draws of the random measure.

    Returns:
        A `results.Interval` of `(mean, lower, upper)`, each (m,).

    Example:
        >>> mean, lower, upper = posterior.density_band([55, 80], columns="waiting")
        >>> ((lower < mean) & (mean < upper)).tolist()
        [True, True]
    """
    level, rng = probability("level", level), generator(key)
    predictive = predictive_law(fit, columns, num_draws)
    rows = fit.rows(x, predictive.columns)
    blocks = [Interval.of(np.exp(logs), level) for logs in predictive.log_density_draws(rng, rows)]
    _, lower, upper = np.concatenate(blocks, axis=1)
    return Interval(np.exp(predictive.log_density(rows)), lower, upper)


def sample_predictive(
    fit: Fit, key: Key, num_samples: int = 1000, *, as_frame: bool = False
) -> np.ndarray | Frame:
    """Independent new rows from the posterior predictive distribution.

    Args:
        key: A JAX key or an int.
        num_samples: The number of rows, m.
        as_frame: Whether to give a frame. Each column then has the type that it came in, so one of
            integers is rounded.

    Returns:
        The rows, (m, d), or (m,) for one column.

    Example:
        >>> posterior.sample_predictive(1, 500).shape
        (500, 2)
    """
    rows, _ = one_measure(fit).sample(generator(key), count("num_samples", num_samples))
    return new_frame(fit.table, fit.support, rows) if as_frame else new_array(fit.table, rows)


def predictive_law(fit: Fit, columns: Any = None, num_draws: int | None = None) -> Predictive:
    fit.require_rows()
    fit.warn_of_changed_code()
    picked = fit.table.positions(columns)
    draws = fit.kept(num_draws, atoms=True)
    rests_on(fit, "density")
    kind = draws.process.predictive_type or Predictive
    site = None if np.ndim(fit.site) else fit.site
    return kind(draws, fit.family, fit.units, fit.fitted, picked, fit.support, site)


def one_measure(fit: Fit, num_draws: int | None = None) -> Predictive:
    """For an answer that takes no rows."""
    if np.ndim(fit.site):
        raise ValueError("This answer is for one site. Give at_site a single label.")
    return predictive_law(fit, None, num_draws)


def for_measures(fit: Fit, num_draws: int | None, *, by_row: bool = False) -> Predictive:
    draws, clusters = fit.kept(atoms=True), fit.draws.num_clusters.mean()
    # Under heavy tails the unoccupied mass has a few atoms for each cluster.
    fresh = 4 * clusters + 128 if draws.process.has_heavy_tails else 0
    fresh = fresh or 10 * concentrations(draws)[1].mean()
    size = (clusters + fresh + 2) * max(fit.atom_size, 16)
    number = afforded(num_draws, ATOM_VALUES / size)
    return predictive_law(fit, None, number) if by_row else one_measure(fit, number)


def afforded(num_draws: int | None, affordable: float) -> int:
    return int(np.clip(affordable, FEWEST_DRAWS, MOST_DRAWS)) if num_draws is None else num_draws
