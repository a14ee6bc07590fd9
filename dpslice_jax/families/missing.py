"""Turning NaN, bounds and errors into the marks that the families' formulas take."""

import numpy as np

from dpslice_jax._backend import devices
from dpslice_jax._core.types import Data, float_type
from dpslice_jax.data.rows import Cells
from dpslice_jax.data.tables import Table
from dpslice_jax.data.units import Units
from dpslice_jax.families.maths.latent import ERROR, HIGH, LISTED, LOW, PLACES


def by_cell(table: Table, working: Data) -> Cells:
    """For independent columns. `working` is the table's values as (d, n)."""
    if not table.has_missing:
        return Cells(working)
    observed = np.ascontiguousarray(~table.missing.T)
    return Cells(np.where(observed, working, 0), observed)


def of_independent(table: Table, units: Units) -> dict[str, np.ndarray]:
    """The side that marks bounds and errors, for independent Normal columns."""
    if not table.is_indirect:
        return {}
    low, high, side = _in_working_units(table, units)
    return side | _listed((low < high).astype(int), low, high)


def by_row(table: Table, units: Units) -> Data:
    """For Normal columns that depend on each other: which rows are empty, and the others' latent
    cells."""
    working = units.encode(table.values)
    if not table.has_missing and not table.is_indirect:
        return working
    missing, d = table.missing.T, len(working)
    empty = missing.all(axis=0)
    partial = missing & ~empty
    if table.is_indirect:
        side = _of_dependent(partial, *_in_working_units(table, units))
    else:
        # All processes need the same shapes.
        most = sum(table.incomplete or ()) or int(partial.sum(axis=0).max())
        side = _listed(partial.astype(int), most=min(most and devices.bucket(most), d - 1))
    observed = ~empty[None] if empty.any() or any(table.incomplete or ()) else None
    if observed is None and not side:
        return working
    return Cells(np.where(missing, 0, working), observed, side)


def _of_dependent(
    missing: np.ndarray, low: np.ndarray, high: np.ndarray, side: dict[str, np.ndarray]
) -> dict[str, np.ndarray]:
    is_bounded, is_free = low < high, missing | (side.get(ERROR, 0) > 0)
    low, high = np.where(is_free, -np.inf, low), np.where(is_free, np.inf, high)
    several = is_bounded.sum(axis=0).max() > 1
    if several and not side and is_bounded.mean() > 0.5:
        side = {LOW: np.nan_to_num(low, neginf=-np.inf), HIGH: np.nan_to_num(high, posinf=np.inf)}
    elif is_bounded.any():
        side |= _listed(is_free + 2 * is_bounded, low, high)
    else:
        side |= _listed(is_free.astype(int))
    return side | {PLACES: np.zeros_like(side[LOW])} if several else side


def _in_working_units(table: Table, units: Units) -> tuple[np.ndarray, np.ndarray, dict[str, Data]]:
    """The lower and upper bounds, each (d, n), and a side with the errors if there are any."""
    low, high = (((a - units.centre) / units.spread).T for a in table.all_bounds())
    is_bounded, (low, high) = low < high, (a.astype(float_type(), order="C") for a in (low, high))
    # Bounds that the float type cannot tell apart must still hold an interval.
    least = np.nextafter(low, np.inf) + np.finfo(low.dtype).tiny ** 0.5
    errors = Units(0 * units.centre, units.spread).encode(table.all_errors())
    errors[errors < np.finfo(errors.dtype).tiny ** 0.25] = 0  # which could not be squared
    high = np.where(is_bounded, np.maximum(high, least), high)
    return low, high, {ERROR: errors} if errors.any() else {}


def _listed(ranks: np.ndarray, *bounds: np.ndarray, most: int | None = None) -> dict[str, Data]:
    """Each point's cells whose rank is not 0, from the lowest rank up, with their bounds."""
    if most is None:
        most = int(np.count_nonzero(ranks, axis=0).max())
        most = min(most if most < 3 else devices.bucket(most), len(ranks))
    if not most:
        return {}
    order = np.argsort(np.where(ranks, ranks, 3), axis=0, kind="stable")[:most]
    live = np.take_along_axis(ranks, order, 0) > 0
    ends = (np.where(live, np.take_along_axis(a, order, 0), 0) for a in bounds)
    side = dict(zip((LOW, HIGH), ends, strict=False))
    return side | {LISTED: np.where(live, order + 1, 0).astype(np.int32)}


def filled(values: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Features for the k-means start, (n, d), from (d, n) values. The unknown get their mean."""
    known = np.broadcast_to(known, values.shape)
    means = np.where(known, values, 0).sum(axis=1) / np.maximum(known.sum(axis=1), 1)
    return np.where(known, values, means[:, None]).T
