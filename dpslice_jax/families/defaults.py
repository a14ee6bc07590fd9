"""The default base measure of the Normal families, in working units.

There each column has median 0 and spread 1, which is why the defaults suit data in any
units. `docs/default-model.md` gives the reasons for each choice.
"""

from typing import Any

import numpy as np

from dpslice_jax._core.parameters import GammaPrior
from dpslice_jax.data.tables import Table
from dpslice_jax.data.units import Units, is_near

KAPPA = GammaPrior(1.0, 2.0)
# The prior mean of a cluster's variance, as a share of its column's.
CLUSTER_VARIANCE = 0.5
# The least variance of a cluster in a column with many ties.
TIED_VARIANCE = 1e-6
# The variance of every cluster along a direction in which the data does not vary.
FLAT_VARIANCE = 1e-2


def scale_prior(d: int, degrees: Any) -> GammaPrior:
    """The prior on the scale, where a cluster's precision has mean `degrees / scale`."""
    return KAPPA.replace(shape=np.ones(d), rate=np.ones(d) / (CLUSTER_VARIANCE * degrees))


def kappa(given: Any) -> Any:
    if isinstance(given, GammaPrior) and (np.ndim(given.shape) or np.ndim(given.rate)):
        raise ValueError("All columns share one kappa. Give its GammaPrior two plain numbers.")
    return KAPPA if given is None else given


def prior_mean(given: Any, units: Units) -> Any:
    return np.zeros_like(units.centre) if given is None else units.location("prior_mean", given)


def rounding_variance(table: Table, units: Units, *, full: bool) -> np.ndarray:
    """The variance below which the data cannot speak: (d,), or (d, d) if `full`.

    Without it, tied values or a redundant column reward ever narrower clusters.
    """
    values = (table.values - units.centre) / units.spread
    levels = [np.unique(column) for column in values.T]
    # Two distinct rows are two points, not two cells of a grid.
    two_rows = max(map(len, levels)) <= 2 and len(np.unique(values, axis=0)) <= 2
    variance = np.zeros(len(levels))
    for j, level in enumerate(levels):
        if len(level) == 1:
            variance[j] = FLAT_VARIANCE
        elif len(level) < 0.9 * len(values):
            step = 0.0 if two_rows else np.quantile(np.diff(level), 0.5, method="lower")
            variance[j] = max(step**2 / 12, TIED_VARIANCE)
    if not full:
        return variance
    near = np.all([is_near(column) for column in values.T], axis=0)
    varying = np.flatnonzero([len(level) > 1 for level in levels])
    matrix = np.diag(variance)
    if near.sum() > len(varying) > 1:
        spreads, directions = np.linalg.eigh(np.cov(values[near][:, varying].T))
        flat = directions[:, spreads < 1e-8]
        matrix[np.ix_(varying, varying)] += FLAT_VARIANCE * flat @ flat.T
    return matrix
