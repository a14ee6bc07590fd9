"""The law of one column under each of many atoms, for each of some rows. This runs on the host."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special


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
