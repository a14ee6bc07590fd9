"""The population's mean of any function of a row, from rows drawn under each random measure."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from dpslice_jax._backend import programs
from dpslice_jax._core.arguments import generator, probability
from dpslice_jax._core.caller import warn
from dpslice_jax._core.types import Key
from dpslice_jax.data.tables import Table
from dpslice_jax.posterior.densities import DRAWN_VALUES, afforded, for_measures
from dpslice_jax.posterior.fit import Fit
from dpslice_jax.posterior.intervals import (
    RARE,
    Interval,
    estimate,
    has_extremes,
    is_ruled,
    quantiles,
)
from dpslice_jax.posterior.measures import Measures
from dpslice_jax.posterior.predictive import Predictive

# Each measure draws so many rows for each of the data's, within these limits.
ROWS_PER_ROW, FEWEST_ROWS, MOST_ROWS = 10, 4096, 100_000
# Hill's estimate of the values' tail takes so many of the largest. It is 0 for light tails, and 1
# where the mean ceases to exist.
TAIL_ROWS, HEAVIEST_TAIL = 4, 0.75


def expectation(
    fit: Fit,
    function: Callable[[np.ndarray], Any],
    level: float = 0.95,
    *,
    num_draws: int | None = None,
    key: Key = 0,
) -> Interval:
    """The population's mean of any function of a row, with a credible interval.

    The mean under each draw of the random measure comes from thousands of rows drawn from it.

    Args:
        function: It takes rows like those of `sample_predictive`, and gives a number or an array
            for each.
        level: The probability of the credible intervals.
        num_draws: Use about this many of the kept draws. Default: 200 to 4,000, fewer on large
            data.
        key: A JAX key or an int, which seeds the draws of the random measure.

    Returns:
        A `results.Interval`, whose arrays have the shape of the function's value for one row.

    Example:
        >>> share = posterior.expectation(lambda rows: rows[:, 1] > 60, num_draws=100)
        >>> round(float(share.mean), 1)
        0.7
    """
    size = rows_for_a_mean(fit.partitions.labels.shape[2])
    law = for_measures(fit, afforded(num_draws, DRAWN_VALUES / size))
    return _expectation(generator(key), law, function, probability("level", level))


def rows_for_a_mean(n: int) -> int:
    return int(np.clip(ROWS_PER_ROW * n, FEWEST_ROWS, MOST_ROWS))


@programs.traced_once()
def _expectation(
    rng: np.random.Generator, law: Predictive, function: Callable[[np.ndarray], Any], level: float
) -> Interval:
    # The rows of a rare new cluster may overflow, in the user's function too.
    with np.errstate(all="ignore"):
        each = [
            (
                _summary(values),
                _summary(values[seen] if seen.sum() > TAIL_ROWS else values),
                seen.mean(),
            )
            for values, seen in _values(rng, law, function)
        ]
        whole, occupied, shares = map(np.array, zip(*each, strict=True))
        whole, occupied = whole.swapaxes(0, 1), occupied.swapaxes(0, 1)
        _warn_if_none(*whole[3:])
        leave_out = _is_unbounded(whole[2]) & is_ruled(whole[0]) & (shares.mean() > 1 - RARE)
        means, noise, largest, _, undefined = np.where(
            leave_out & ~whole[4].any(axis=0), occupied, whole
        )
        unbounded = _is_unbounded(largest)
        # Infinities of both signs leave a mean anywhere.
        signs = np.resize([np.inf, -np.inf], len(means)).reshape(-1, *[1] * (means.ndim - 1))
        means = np.where(np.isnan(means) & (undefined == 0), signs, means)
        centre = estimate(means, unbounded)
        kept = _signal(means, np.nan_to_num(noise, nan=np.inf), unbounded)
        ends = quantiles(means, [(1 - level) / 2, (1 + level) / 2])
        return Interval(centre, *np.where(np.isinf(ends), ends, centre + kept * (ends - centre)))


def _values(rng: np.random.Generator, law: Predictive, function: Any) -> Iterator[tuple[Any, Any]]:
    """Of the function at the rows of each measure, and which are from clusters that hold data."""
    measures = Measures.draw(rng, law)
    usable = law.usable_rows()
    count = rows_for_a_mean(law.draws.n)
    given = law.family.encode(law.table, law.units)
    for draw in range(len(law.new)):
        chosen = measures.choose(rng, law, draw, Table(np.zeros((count, 0)), None))
        rows = measures.rows(rng, law, chosen, given, rng.choice(usable, count))
        values = np.asarray(function(rows[:, 0] if rows.shape[1] == 1 else rows), float)
        if values.shape[:1] != (count,):
            raise ValueError(
                f"function gave shape {values.shape} for {count} rows. It must give a value, or an "
                "array of them, for each row."
            )
        yield values, measures.parts.clusters[chosen] >= 0


def _is_unbounded(largest: np.ndarray) -> np.ndarray:
    return has_extremes(largest) | np.isinf(largest).any(axis=0)


def _summary(values: np.ndarray) -> tuple[np.ndarray, ...]:
    """The mean, its variance, the largest size, the weight of the tail and the share of NaN."""
    sizes = np.abs(values - np.median(values[:255], axis=0))
    top = np.sort(np.partition(sizes, -TAIL_ROWS - 1, axis=0)[-TAIL_ROWS - 1 :], axis=0)
    tail = np.where(top[0] > 0, np.log(top[1:] / top[0]).mean(axis=0), 0)
    noise = values.var(axis=0) / len(values)
    return values.mean(axis=0), noise, top[-1], tail, np.isnan(values).mean(axis=0)


def _signal(means: np.ndarray, noise: np.ndarray, unbounded: np.ndarray) -> np.ndarray:
    """The share of the means' standard deviation that is not their own Monte Carlo error."""
    below, above = quantiles(means, [0.1587, 0.8413])
    robust = np.median(noise, axis=0) / ((above - below) / 2) ** 2
    share = np.where(unbounded, robust, noise.mean(axis=0) / means.var(axis=0))
    # Their variance is itself known only so well, and no less than that can be told from 0.
    least = min(1, np.sqrt(2 / len(means)))
    return np.sqrt(np.where(np.isfinite(share), np.maximum(1 - share, least), 1))


def _warn_if_none(tails: np.ndarray, undefined: np.ndarray) -> None:
    if undefined.any():
        warn(
            f"function gave NaN for a share {undefined.mean(axis=0).max():.1g} of the rows that "
            "the model draws, so it has no mean. If those rows cannot occur, as with the log of a "
            "negative value, sample with support=. Otherwise give the function a value there.",
            RuntimeWarning,
        )
    elif (np.mean(tails > HEAVIEST_TAIL, axis=0) > 0.5).any():
        warn(
            "The function's values have so heavy a tail under the model that a few rows rule their "
            "mean, which may not exist. Ask for a quantile, or for the mean of a bounded function, "
            "such as rows > limit.",
            RuntimeWarning,
        )
