"""A quantity's draws as an estimate with a credible interval."""

from typing import Any, NamedTuple

import numpy as np

# A few draws rule a mean if pulling in this share of them at each end moves it by half a standard
# deviation, and one of them lies so many times farther out than is usual.
ENDS, FARTHER = 0.01, 10
# Components that hold no data are left out of a mean that they rule, if they weigh less than this.
RARE = 0.1


class Interval(NamedTuple):
    """A posterior mean with an equal-tailed credible interval.

    Some quantities have no posterior mean, such as the population's mean of a positive column: a
    new cluster is rare, but may lie any distance out. Where a few such draws would rule the
    average, the quantity is that of the clusters that hold data. If a few draws rule that too,
    `mean` is its posterior median.

    Attributes:
        mean: The posterior mean.
        lower: The lower end, in the same shape.
        upper: The upper end.
    """

    mean: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, level: float, *, unbounded: Any = False) -> "Interval":
        """From draws along the first axis. Those that are `unbounded` may have no mean."""
        return cls(
            estimate(values, unbounded), *quantiles(values, [(1 - level) / 2, (1 + level) / 2])
        )


def quantiles(values: np.ndarray, shares: Any) -> np.ndarray:
    # Beside an infinite draw, such as a density at its support's edge, interpolation gives NaN.
    method: Any = "nearest" if np.isinf(values).any() else "linear"
    return np.quantile(values, shares, axis=0, method=method)


def estimate(values: np.ndarray, unbounded: Any = True) -> np.ndarray:
    """The mean of the draws, or their median where a few of them rule the mean."""
    if not np.any(unbounded):
        return values.mean(axis=0)
    with np.errstate(over="ignore", invalid="ignore"):
        mean = values.mean(axis=0, dtype=float)
    return np.where(unbounded & is_ruled(values), quantiles(values, 0.5), mean)[()]


def is_ruled(values: np.ndarray) -> np.ndarray:
    """Whether a few of the draws rule their mean."""
    least, below, median, above, most = quantiles(values, [ENDS, 0.16, 0.5, 0.84, 1 - ENDS])
    with np.errstate(over="ignore", invalid="ignore"):
        mean = values.mean(axis=0, dtype=float)
        shift = np.abs(mean - values.clip(least, most).mean(axis=0, dtype=float))
        found = (shift > (above - below) / 4) & has_extremes(np.abs(values - median))
        # With many such draws, pulling in the ends is not enough.
        found |= np.abs(mean - median) > FARTHER * np.where(above > below, above - below, np.inf)
    return found | ~np.isfinite(mean)


def has_extremes(sizes: np.ndarray) -> np.ndarray:
    """Whether the largest dwarfs the usual one that is not 0."""
    ranked = np.sort(sizes, axis=0)
    middle = (np.count_nonzero(sizes == 0, axis=0) + len(sizes) - 1) // 2
    return ranked[-1] / FARTHER > np.take_along_axis(ranked, np.asarray(middle)[None], axis=0)[0]


def is_unbounded(parameter: str) -> bool:
    """Whether a cluster's parameter, by its name, may have no posterior mean."""
    words = parameter.replace(" ", "_").split("_")
    return bool({"median", "variance", "sd", "scale"} & set(words))
