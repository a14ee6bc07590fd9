"""Filling the data's missing values. Each is drawn from its row's cluster, given the row's other
values."""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np

from dpslice_jax._backend import programs
from dpslice_jax._core import limits
from dpslice_jax._core.arguments import count, generator
from dpslice_jax._core.types import Frame, Key
from dpslice_jax.data.sites import rebuilt
from dpslice_jax.data.tables import Table
from dpslice_jax.families.maths.base import has_marginal
from dpslice_jax.inference.draws import evenly
from dpslice_jax.inference.simulation import draw_points
from dpslice_jax.posterior.densities import predictive_law
from dpslice_jax.posterior.fit import Fit
from dpslice_jax.posterior.frames import typed_values
from dpslice_jax.posterior.intervals import estimate
from dpslice_jax.posterior.predictive import Predictive

# A best guess comes from this many draws of each row: fewer as the rows with missing values pass
# 5,000.
MOST_DRAWS, FEWEST_DRAWS, DRAWN_ROWS = 1000, 100, 5 * 10**6
BLOCK_VALUES = 2**22
# Like the data. A series or a list comes back as one too.
Filled: TypeAlias = "np.ndarray | Frame"


def impute(fit: Fit, key: Key | None = None, num_draws: int | None = None) -> Filled | list[Filled]:
    """Fill in the missing data, once or for multiple imputation.

    With no argument each missing value gets its best guess: the posterior mean of a number, the
    most probable category, or the median of a count or of a bounded column.

    Censored values are filled too, within their bounds, and values with errors give way to the true
    ones. A missing value stays if its column is empty, or its row lacks what the family is given.

    Args:
        key: A JAX key or an int. With it, the missing values are a draw from the posterior.
        num_draws: Give a list of so many drawn tables.

    Returns:
        The data in its own type and shape and with its index, or a list of such tables.

    Example:
        >>> incomplete = dp.sample(0, [1.0, 1.4, None, 0.7, 1.1])
        >>> [table[:2] for table in incomplete.impute(1, num_draws=2)]
        [[1.0, 1.4], [1.0, 1.4]]
    """
    number = None if key is None else 1
    number = number if num_draws is None else count("num_draws", num_draws)
    rng = generator(0 if key is None else key)
    found = _imputations(rng, predictive_law(fit), fit.table, number)
    return found[0] if num_draws is None else found


@programs.traced_once()
def _imputations(
    rng: np.random.Generator, law: Predictive, table: Table, number: int | None
) -> list[Any]:
    """So many completed data sets, or if None the one best guess. `table` is the user's."""
    cause = f"num_draws asks for {number or 1:,} copies of the data"
    limits.check_memory((number or 1) * (16 * table.values.size + 4096), cause, "Ask for fewer.")
    missing = table.missing
    cells = table.only_exact().missing & law.family.drawable(table) & ~missing.all(axis=0)
    rows = np.flatnonzero(cells.any(axis=1))
    labels, offsets = law.draws.label_rows(), law.draws.offsets
    if not len(rows):
        return [_completed(law, table, cells, rows, table.values[:0]) for _ in range(number or 1)]
    count = number or int(np.clip(DRAWN_ROWS // len(rows), FEWEST_DRAWS, MOST_DRAWS))
    # They are evenly spaced along the chains, taken one after another.
    order = np.arange(len(labels)).reshape(-1, len(law.draws.labels)).T.ravel()
    chosen = np.resize(order[evenly(len(order), count)], count)
    data, found = law.family.encode(law.table.rows(rows), law.units), []
    size = max(1, BLOCK_VALUES // (count * missing.shape[1]))
    for block in np.split(np.arange(len(rows)), range(size, len(rows), size)):
        owners = np.concatenate([offsets[i] + labels[i][rows[block]].astype(int) for i in chosen])
        picked = np.tile(block, count)
        drawn = draw_points(rng, law.family, law.draws.atoms, owners, data, picked, missing=True)
        drawn = drawn.reshape(count, len(block), -1)
        found.append(drawn if number else _best_guess(law, drawn)[None])
    filled = law.decoded(np.concatenate(found, axis=1))
    return [_completed(law, table, cells, rows, one) for one in filled]


def _best_guess(law: Predictive, drawn: np.ndarray) -> np.ndarray:
    """The mean of a real column, the mode of categories, and otherwise the median."""
    guess = np.quantile(drawn, 0.5, axis=0, method="lower")
    for j in range(drawn.shape[2]):
        # Logs' exponentials, and the user's own likelihood, may have no mean.
        plain = has_marginal(law.family) and not (law.support and law.support.changes(j))
        if law.family.column_role(j) == "categories":
            guess[:, j] = [np.bincount(codes).argmax() for codes in drawn[..., j].T.astype(int)]
        elif plain and law.family.column_kind(j) == "real":
            guess[:, j] = estimate(drawn[..., j].astype(float))
    return guess


def _completed(
    law: Predictive, table: Table, cells: np.ndarray, rows: np.ndarray, filled: np.ndarray
) -> Any:
    source = table.observed_as.source if table.observed_as else table
    places = {name: j for j, name in enumerate(table.names)} if table.observed_as else {}
    columns = []
    for i, column in enumerate(source.values.T):
        large = source.rest is not None and source.rest[:, i].any()
        if source.is_text(i) or large:
            labels, index = source.distinct(i)
            column = np.array([*labels, None], object)[index]
        column = column.copy()
        if (j := places.get(source.names[i]) if places else i) is not None:
            new = _as_recorded(law, table, j, filled[cells[rows, j], j], cells[:, j])
            column[cells[:, j]] = [round(value) for value in new] if large else new
        if source.is_kind(i, "flag") and np.isin(column, (0, 1)).all():
            column = column.astype(bool).astype(object)
        columns.append(column)
    return rebuilt(source, columns)


def _as_recorded(
    law: Predictive, table: Table, column: int, values: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    if table.errors and table.errors[column] is not None:
        return values
    values = typed_values(table, law.support, column, values)
    if table.bounds and (ends := table.bounds[column]) is not None:
        # Rounding, to an integer or to the float type, may have taken a value past its bound.
        return np.fmin(np.fmax(values.astype(float), ends[rows, 0]), ends[rows, 1])
    return values
