"""The survival curve that censored values give by themselves, to set beside a model's."""

from typing import NamedTuple

import numpy as np

MOST_ROUNDS, TOLERANCE = 5000, 1e-7


class Steps(NamedTuple):
    at: np.ndarray
    survival: np.ndarray  # the chance of exceeding each

    def clipped(self, start: float) -> tuple[np.ndarray, np.ndarray]:
        """The corners of the curve from a point on."""
        at = np.append(start, self.at[np.isfinite(self.at) & (self.at > start)])
        return at, self(at)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return np.append(1.0, self.survival)[np.searchsorted(self.at, x, "right")]


def survival_of(low: np.ndarray, high: np.ndarray) -> Steps:
    """Turnbull's (1976) estimate for values in (low, high], or equal to both. If all are exact or
    censored on the right, it is that of Kaplan and Meier."""
    at = np.unique(np.r_[low[low > -np.inf], high])
    first, end = np.searchsorted(at, low) + (low < high), np.searchsorted(at, high) + 1
    first = np.where(low > -np.inf, first, 0)
    masses = np.isin(at, high) / len(np.unique(high))
    for _ in range(MOST_ROUNDS):
        below = np.append(0, np.cumsum(masses))
        shares = 1 / (len(low) * (below[end] - below[first]))
        enter, leave = (np.bincount(a, shares, len(at) + 1) for a in (first, end))
        masses, before = masses * np.cumsum(enter - leave)[:-1], masses
        if np.abs(masses - before).sum() < TOLERANCE:
            break
    return Steps(at, (1 - np.cumsum(masses)).clip(0, 1))
