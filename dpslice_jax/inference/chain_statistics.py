"""R-hat and effective draws of a (chain, draw) trace, after Vehtari and others (2021).

In NumPy, since every run ends with these, and compiling them would take seconds.
"""

import numpy as np
from scipy.special import ndtri

FEWEST_DRAWS = 8  # R-hat and ESS of fewer are left as NaN


def r_hat(trace: np.ndarray) -> float:
    """Rank-normalised and split, and the larger of that of the values and of their spread."""
    halves = _halves(trace)
    if trace.shape[1] < FEWEST_DRAWS:
        return np.nan
    if not np.ptp(halves, axis=1).any():
        return np.inf if np.ptp(halves) else 1.0
    folded = np.abs(halves - np.median(halves))
    scores = [_scores(a) for a in (halves, folded) if np.ptp(a, axis=1).any()]
    return max(float(np.sqrt(_variance(z) / z.var(axis=1, ddof=1).mean())) for z in scores)


def effective_draws(trace: np.ndarray) -> float:
    """Of the ranks, by Geyer's initial monotone sequence."""
    halves = _halves(trace)
    if trace.shape[1] < FEWEST_DRAWS:
        return np.nan
    if not np.ptp(halves, axis=1).any():
        return float(len(trace) if np.ptp(trace) else trace.size)
    z, n = _scores(halves), halves.shape[1]
    power = np.abs(np.fft.rfft(z - z.mean(axis=1, keepdims=True), 2 * n)) ** 2
    covariance = np.fft.irfft(power.mean(axis=0))[:n] / n
    correlation = 1 - (covariance[0] * n / (n - 1) - covariance) / _variance(z)
    pairs = np.append(1, correlation[1 : n - n % 2]).reshape(-1, 2).sum(axis=1)
    positive = pairs[: np.argmax(np.append(pairs, 0) <= 0)]
    time = 2 * np.minimum.accumulate(positive).sum() - 1
    return float(z.size / max(time, 1 / np.log10(z.size)))


def _halves(trace: np.ndarray) -> np.ndarray:
    """So that a drift counts as disagreement too."""
    half = trace.shape[1] // 2
    return np.concatenate([trace[:, :half], trace[:, trace.shape[1] - half :]])


def _scores(values: np.ndarray) -> np.ndarray:
    """Normal scores of the ranks, where ties share their mean rank."""
    _, index, counts = np.unique(values, return_inverse=True, return_counts=True)
    ranks = np.cumsum(counts) - (counts - 1) / 2
    return ndtri((ranks - 3 / 8) / (values.size + 1 / 4))[index].reshape(values.shape)


def _variance(z: np.ndarray) -> float:
    """Within the chains and between them."""
    return z.var(axis=1).mean() + z.mean(axis=1).var(ddof=1)
