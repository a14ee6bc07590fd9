"""The law of one column under each of many atoms, for each of some rows. This runs on the host."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from dpslice_jax.data.tables import Table
from dpslice_jax.data.units import Units

# Given cells that have bounds, a Normal column's law is a mixture over so many values of those.
GIVEN_PLACES = 16


class Law(NamedTuple):
    """Its arrays have shape (atoms, rows, ...), or broadcast to that."""

    cdf: Callable[..., np.ndarray]  # of values and the parameters
    parameters: tuple[np.ndarray, ...]
    mean: np.ndarray
    snap: Callable[[np.ndarray], np.ndarray] = np.asarray  # to the nearest value that it can take
    is_normal: bool = False  # and then its parameters are its mean and standard deviation


def normal(mean: np.ndarray, variance: np.ndarray) -> Law:
    def cdf(y: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
        return special.ndtr((y - mean) / sd)

    return Law(cdf, (mean, np.sqrt(variance)), mean, is_normal=True)


def student(mean: np.ndarray, variance: np.ndarray, df: np.ndarray) -> Law:
    """`variance` is the square of its scale."""

    def cdf(y: np.ndarray, mean: np.ndarray, scale: np.ndarray, df: np.ndarray) -> np.ndarray:
        return special.stdtr(df, (y - mean) / scale)

    return Law(cdf, (mean, np.sqrt(variance), df), np.where(df > 1, mean, np.nan))


def given_indirect(
    means: Any, covariances: np.ndarray, units: Units, rows: Table, column: int
) -> Law:
    """Of one of some Normal columns, given others that have bounds or errors. The atoms' means and
    covariances are in working units."""
    low, high = ((a - units.centre) / units.spread for a in rows.all_bounds())
    count = GIVEN_PLACES if (low < high).any() else 1
    # Each cell's places are evenly spread. They differ by atom, so their errors cancel.
    rng = np.random.default_rng(0)
    shape = low.shape[1], len(means), 1
    places = rng.random(shape) + rng.permuted(np.tile(np.arange(count), shape), axis=2)
    each = zip(low, high, rows.all_errors() / units.spread, strict=True)
    found = [_given_row(means, covariances, column, places / count, *row) for row in each]
    mean, sd, weights = (np.stack(a, axis=1) for a in zip(*found, strict=True))
    mean, sd = units.centre[column] + units.spread[column] * mean, units.spread[column] * sd

    def cdf(y: np.ndarray, mean: np.ndarray, sd: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return np.sum(weights * special.ndtr((y[..., None] - mean) / sd), axis=-1)

    return Law(cdf, (mean, sd, weights), np.sum(weights * mean, axis=-1))


def _given_row(
    means: np.ndarray,
    covariances: np.ndarray,
    column: int,
    places: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    errors: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mixture's means, standard deviations and weights. Cells are taken in one at a time."""
    order = [*np.flatnonzero(low == high), *np.flatnonzero(low < high), column]
    mean = np.repeat(means[:, order, None].astype(float), places.shape[2], axis=2)
    covariance, logs = covariances[:, order][:, :, order], np.zeros(places.shape[1:])
    for j in order[:-1]:
        variance, value = np.maximum(covariance[:, :1, 0] + errors[j] ** 2, 1e-300), low[j]
        if low[j] < high[j]:
            a, b = ((end - mean[:, 0]) / np.sqrt(variance) for end in (low[j], high[j]))
            # The lower tail has the digits.
            sign, near, far = np.where(a > -b, -1, 1), np.minimum(b, -a), np.minimum(a, -b)
            log_near = special.log_ndtr(near)
            share = -np.expm1(special.log_ndtr(far) - log_near)
            z = special.ndtri_exp(log_near + np.log1p(-places[j] * share))
            value, logs = mean[:, 0] + sign * z * np.sqrt(variance), logs + log_near + np.log(share)
        gain = (covariance[:, 1:, 0] / variance)[..., None]
        mean = mean[:, 1:] + gain * (value - mean[:, 0])[:, None]
        covariance = covariance[:, 1:, 1:] - gain * covariance[:, :1, 1:]
    weights = special.softmax(np.nan_to_num(logs, nan=-1e300, neginf=-1e300), axis=1)
    return mean[:, 0], np.sqrt(np.maximum(covariance[:, 0], 1e-300)), weights


def poisson(mean: np.ndarray) -> Law:
    def cdf(y: np.ndarray, mean: np.ndarray) -> np.ndarray:
        return np.where(y < 0, 0, special.gammaincc(np.clip(np.floor(y), 0, 2.0**53) + 1, mean))

    return Law(cdf, (mean,), mean, _whole)


def binomial(trials: np.ndarray, chance: np.ndarray) -> Law:
    def cdf(y: np.ndarray, trials: np.ndarray, chance: np.ndarray) -> np.ndarray:
        k = np.clip(np.floor(y), 0, trials)
        inside = special.betainc(np.maximum(trials - k, 1), k + 1, 1 - chance)
        return np.where(y < 0, 0, np.where(y >= trials, 1, inside))

    return Law(cdf, (trials, chance), trials * chance, _whole)


def tabulated(levels: Any, chances: np.ndarray) -> Law:
    """Of numbers, with chances of shape (atoms, levels)."""
    values = np.array(levels, float)

    def cdf(y: np.ndarray, chances: np.ndarray) -> np.ndarray:
        return np.sum(chances * (values <= y[..., None]), axis=-1)

    def snap(y: np.ndarray) -> np.ndarray:
        return values[np.abs(y[..., None] - values).argmin(axis=-1)]

    return Law(cdf, (chances[:, None],), (chances @ values)[:, None], snap)


def _whole(y: np.ndarray) -> np.ndarray:
    return np.abs(np.round(y))
