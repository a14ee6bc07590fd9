"""Which cluster of the point estimate a new row joins."""

from __future__ import annotations

from typing import Any

import numpy as np

from dpslice_jax._core.types import Frame
from dpslice_jax.posterior.clustering import certainty, matches, partition
from dpslice_jax.posterior.densities import log_density, predictive_law
from dpslice_jax.posterior.fit import Fit
from dpslice_jax.posterior.frames import frame
from dpslice_jax.posterior.predictive import normalised

MOST_UNSCREENED, SCREENING_DRAWS, SURE = 4096, 100, 0.9


def predict(fit: Fit, x: Any, *, loss: str = "vi") -> np.ndarray:
    """The most probable cluster of `partition` for each new row.

    Of more than 4,096 rows, one that 100 draws give a cluster with a probability of 0.9 gets it.
    The others, and those that seem new, are judged by all the draws.

    Args:
        x: New rows, as for `density`.
        loss: The loss of the point estimate, "vi" or "binder".

    Returns:
        Each row's cluster, (m,), or -1 if a new cluster is the most probable.

    Example:
        >>> posterior.predict([[4.5, 80], [2.0, 55]]).tolist()
        [0, 1]
    """
    predictive, matched = predictive_law(fit), matches(fit, loss)
    rows = fit.rows(x, predictive.columns)
    screened = len(rows.values) > MOST_UNSCREENED
    chances = normalised(predictive.log_joint(rows, matched, SCREENING_DRAWS if screened else None))
    if screened and (doubtful := chances[:, :-1].max(axis=1) < SURE).any():
        chances[doubtful] = normalised(predictive.log_joint(rows.rows(doubtful), matched))
    best = chances.argmax(axis=1)
    return np.where(best == chances.shape[1] - 1, -1, best)


def predict_proba(
    fit: Fit, x: Any, *, loss: str = "vi", as_frame: bool = False
) -> np.ndarray | Frame:
    """The probability that each new row joins each cluster of `partition`.

    Args:
        x: New rows, as for `density`.
        loss: The loss of the point estimate, "vi" or "binder".
        as_frame: Whether to give a frame with the index of x.

    Returns:
        The probabilities, (m, clusters + 1). The last column is that of a new cluster.

    Example:
        >>> posterior.groups().predict_proba([[4.5, 80]]).round(1).tolist()
        [[1.0, 0.0, 0.0]]
    """
    rows = fit.rows(x, predictive_law(fit).columns)
    chances = normalised(log_joint(fit, rows, loss))
    names = [*range(chances.shape[1] - 1), "new"]
    return frame(rows.origin, dict(zip(names, chances.T, strict=True))) if as_frame else chances


def to_frame(fit: Fit, x: Any = None, *, loss: str = "vi") -> Frame:
    """The clustering as a frame, of the input's library and with its index.

    Args:
        x: New rows, as for `density`. Default: the data.
        loss: The loss of the point estimate, "vi" or "binder".

    Returns:
        Each row's "cluster" and "certainty", (n, 2). For new rows, the predicted "cluster" and the
        "log_density", (m, 2).

    Example:
        >>> list(posterior.to_frame().columns)
        ['cluster', 'certainty']
    """
    if x is None:
        found = {"cluster": partition(fit, loss), "certainty": certainty(fit, loss)}
        return frame(fit.table.origin, found)
    rows = fit.rows(x, fit.table.positions(None))
    found = {"cluster": predict(fit, rows, loss=loss), "log_density": log_density(fit, rows)}
    return frame(rows.origin, found)


def log_joint(fit: Fit, x: Any, loss: str) -> np.ndarray:
    predictive = predictive_law(fit)
    rows = fit.rows(x, predictive.columns)
    return predictive.log_joint(rows, matches(fit, loss))
