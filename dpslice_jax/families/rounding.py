"""The variance below which the data cannot speak, in working units.

Without it, tied values or a redundant column reward ever narrower clusters, without limit. Each
part of the rule is continuous in the share of ties and in the data's shape, so that no data
falls on the wrong side of a threshold. `docs/model.md` states it.
"""

import numpy as np

from dpslice_jax._core.caller import warn
from dpslice_jax._core.types import float_type
from dpslice_jax.data.tables import Table, some
from dpslice_jax.data.units import Units, is_near

# The least variance of a cluster in a column with many ties, in local units.
TIED_VARIANCE = 1e-6
# The share of repeated values from which that counts in full.
MANY_TIES = 0.1
# Of a constant column, whose spread is its size. Float32 has no finer digits.
CONSTANT_VARIANCE = 1e-14
# The least variance of the data along any direction, in local units.
FLAT_VARIANCE = 1e-3


def of_columns(table: Table, units: Units) -> np.ndarray:
    """For each column, (d,)."""
    values = _working(table, units)
    return _of_columns(values, _levels(values))


def of_directions(table: Table, units: Units) -> np.ndarray:
    """The same with what widens flat directions, (d, d)."""
    values = _working(table, units)
    levels = _levels(values)
    matrix = np.diag(_of_columns(values, levels))
    whole = values[~np.isnan(values).any(axis=1)]
    near = np.all([is_near(column) for column in whole.T], axis=0)
    varying = np.flatnonzero([len(level) > 1 for level in levels])
    # The few complete rows of a table with many missing values would look flat by chance.
    if not near.sum() / (1 if len(whole) == len(values) else 3) > len(varying) > 1:
        return matrix
    local = np.array([_local_scale(levels[j]) for j in varying])
    spreads, directions = np.linalg.eigh(np.cov((whole[near][:, varying] / local).T))
    added = np.maximum(FLAT_VARIANCE - np.maximum(spreads, 0), 0)
    directions_in_units = directions * local[:, None]
    matrix[np.ix_(varying, varying)] += directions_in_units * added @ directions_in_units.T

    # Below this, a direction's spread is the float type's own rounding.
    noise = (100 * np.finfo(np.float32).eps / local.min()) ** 2
    thin = (noise < spreads) & (spreads < added)
    if thin.any():
        involved = varying[np.abs(directions[:, thin]).max(axis=1) > 0.1]
        warn(
            f"The columns {some([table.names[j] for j in involved])} nearly determine each other, "
            "and the default model ignores the little that they differ by. If that matters, "
            "replace one with its residual from the others; if not, drop it.",
        )
    return matrix


def _working(table: Table, units: Units) -> np.ndarray:
    """As the kernels see them, where values that differ in their last digits are tied. Only
    exact values can reward a narrow cluster without limit."""
    table = table.only_exact()
    values = (table.values - units.centre) / units.spread
    values = values[~table.empty_rows] if table.has_missing else values
    grain = float(np.finfo(float_type()).eps) / 16
    with np.errstate(over="ignore"):  # `encode` refuses such rows, by name
        held = (np.round(values / grain) * grain).astype(float_type())
    return np.where(np.isfinite(held), held, values)


def _levels(values: np.ndarray) -> list[np.ndarray]:
    return [np.unique(column[~np.isnan(column)]) for column in values.T]


def _of_columns(values: np.ndarray, levels: list[np.ndarray]) -> np.ndarray:
    variance, on_grid = np.full(len(levels), CONSTANT_VARIANCE), _grid_weight(values, levels)
    for j, level in enumerate(levels):
        if len(level) > 1:
            step = np.quantile(np.diff(level), 0.5, method="lower")
            least = max(on_grid * step**2 / 12, TIED_VARIANCE * _local_scale(level) ** 2)
            ties = 1 - len(level) / np.count_nonzero(~np.isnan(values[:, j]))
            variance[j] = least * min(1, ties / MANY_TIES)
    return variance


def _local_scale(level: np.ndarray) -> float:
    """A column's spread without the empty stretches between its groups: 1 if there are none."""
    return min(1.0, len(level) * float(np.quantile(np.diff(level), 0.9, method="lower")) / 10)


def _grid_weight(values: np.ndarray, levels: list[np.ndarray]) -> float:
    """Two distinct rows are two points, not two cells of a grid. Further rows make a grid."""
    if max(map(len, levels)) > 2 + MANY_TIES * len(values) or not len(values):
        return 1.0
    rows = np.nan_to_num(values) @ np.random.default_rng(0).normal(size=len(levels))
    _, counts = np.unique(rows, return_counts=True)
    return min(1.0, np.sort(counts)[:-2].sum() / (MANY_TIES * len(values)))
