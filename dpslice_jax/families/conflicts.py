"""Data that lies far outside what a family's prior allows, which then pulls the answers away.

Under the prior, a share s of the rows lies in a tail of chance t with a chance of at most t / s.
A column is in conflict if that is tiny for some s (Simes, 1986). A learned parameter is taken at
the end of its prior that suits the data best. All of this runs on the host, before sampling.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import special

from dpslice_jax._core.parameters import GammaPrior
from dpslice_jax.data.mistakes import cell_name
from dpslice_jax.data.tables import Table
from dpslice_jax.data.units import is_near

# The chance of a false alarm in a column, or in a hundred of them together in a wider table.
FALSE_ALARM = 1e-5
# The ends of a learned parameter's prior leave out this much each.
BEYOND_ENDS = 1e-3
# A prior on rates or shares is no trouble until it moves an estimate by so many standard errors.
HARM = 2.0

# Of some cells in each column, (any, d), the chance of one so far out.
Tail = Callable[..., np.ndarray]


def outside(table: Table, column: int, row: int | None, family: Any, mend: str) -> str:
    """The message. `row` is None where the column as a whole is at fault."""
    cell = "" if row is None else f", as with {cell_name(float(table.values[row, column]), row)}"
    return (
        f"Column {table.names[column]!r} lies far outside what the prior of "
        f"{type(family).__name__} allows{cell}, so the prior will distort the answers. {mend}"
    )


def ends(parameter: Any) -> tuple[Any, Any]:
    if not isinstance(parameter, GammaPrior):
        return np.asarray(parameter, float), np.asarray(parameter, float)
    shape, rate = np.asarray(parameter.shape, float), np.asarray(parameter.rate, float)
    low, high = (special.gammaincinv(shape, p) / rate for p in (BEYOND_ENDS, 1 - BEYOND_ENDS))
    return np.maximum(low, 1e-300), high


def far_rows(scores: np.ndarray, tail: Tail, *cells: Any) -> dict[int, int]:
    """A telling row of each column in conflict. `scores` ranks the cells, with NaN for a missing
    value."""
    cells = tuple(np.broadcast_to(a, scores.shape) for a in cells or [scores])
    known, limit = np.count_nonzero(~np.isnan(scores), axis=0), _limit(scores.shape[1])

    def chances(rows: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.nan_to_num(tail(*(np.take_along_axis(a, rows, 0) for a in cells)), nan=1)

    farthest = [np.nan_to_num(sign * scores, nan=-np.inf).argmax(axis=0) for sign in (1, -1)]
    if chances(np.stack(farthest)).min() >= limit:  # which saves sorting
        return {}
    ranks = np.minimum(2 ** np.arange(len(scores).bit_length() + 1)[:, None], np.maximum(known, 1))
    ranked = np.take_along_axis(np.sort(scores, axis=0), np.vstack([ranks - 1, known - ranks]), 0)
    rows = np.stack([np.argmax(scores == own, axis=0) for own in ranked])  # faster than argsort
    bounds = chances(rows) * known / np.vstack([ranks, ranks])
    found = np.flatnonzero((bounds.min(axis=0) < limit) & (known > 0)).tolist()
    return {j: int(rows[bounds[:, j].argmin(), j]) for j in found}


def of_counts(events: np.ndarray, size: Any, tail: Tail) -> dict[int, int | None]:
    """Of each row's events in so many trials or so much exposure, and of all the rows' together."""
    size = np.where(np.isnan(events), np.nan, size)
    with np.errstate(all="ignore"):
        rows = far_rows(events / size, tail, events, size)
    return of_totals(np.nansum(events, axis=0), np.nansum(size, axis=0), tail) | rows


def of_totals(events: np.ndarray, size: Any, tail: Tail) -> dict[int, int | None]:
    with np.errstate(all="ignore"):
        return dict.fromkeys(np.flatnonzero(tail(events, size) < _limit(len(events))).tolist())


def beta_tail(a: Any, b: Any) -> Tail:
    a, b = np.asarray(a, float), np.asarray(b, float)

    def below(k: np.ndarray, n: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """k or fewer needs either a small share, or bad luck with a larger one."""
        shares = [(special.betainccinv(k + 1, n - k, luck), luck) for luck in (1e-7, 1e-14)]
        return np.where(k < n, np.min([special.betainc(a, b, p) + e for p, e in shares], axis=0), 1)

    def tail(k: np.ndarray, n: np.ndarray) -> np.ndarray:
        shift = np.abs((k + a) / (n + a + b) * n - k)
        harms = shift > HARM * np.sqrt(k * (n - k) / n + 1)
        return np.where(harms, 2 * np.minimum(below(k, n, a, b), below(n - k, n, b, a)), 1)

    return tail


def gamma_tail(shape: Any, rate: Any) -> Tail:
    shape, (low, high) = np.asarray(shape, float), ends(rate)

    def tail(k: np.ndarray, exposure: np.ndarray) -> np.ndarray:
        best = np.clip(shape * exposure / k, low, high)
        harms = np.abs((k + shape) / (exposure + best) * exposure - k) > HARM * np.sqrt(k + 1)
        fewer = special.betainc(shape, k + 1, best / (best + exposure))
        more = np.where(k > 0, special.betainc(k, shape, exposure / (best + exposure)), 1)
        return np.where(harms, 2 * np.minimum(fewer, more), 1)

    return tail


def of_normals(
    family: Any, table: Table, deviations: np.ndarray, shape: Any, scale: Any, leverage: Any = 1
) -> Iterator[str]:
    """Where a variance is InvGamma(shape, scale), and a mean's is leverage / kappa times that.

    `deviations` are those of the table's values from the prior mean, in working units.
    """
    (low, high), shape = ends(scale), np.asarray(shape, float)
    scores = deviations / np.sqrt(high / shape * (1 + leverage / ends(family.kappa)[0]))

    def tail(t: np.ndarray) -> np.ndarray:
        return 2 * special.stdtr(2 * shape, -np.abs(t))

    found = far_rows(scores, tail)
    if found and isinstance(scale, GammaPrior):  # which leaves a gross outlier to its own cluster
        for j in found:
            known = np.flatnonzero(~np.isnan(column := table.values[:, j]))
            scores[known[~is_near(column[known] - np.median(column[known]))], j] = np.nan
        found = far_rows(scores, tail)
    mend = "Leave out prior_mean, kappa and scale, which then suit the data's units."
    yield from (outside(table, j, row, family, mend) for j, row in found.items())

    # No cluster that holds many of the rows is much wider than they are.
    degrees, squares = scatter(deviations)
    with np.errstate(all="ignore"):
        widest = 2 * squares / special.chdtri(degrees, 1 - BEYOND_ENDS)
        narrow = (special.gammaincc(shape, low / widest) < _limit(len(widest))) & (squares > 0)
    for j in sorted(set(np.flatnonzero(narrow).tolist()) - set(found)):
        yield too_narrow(table, j, family, "Leave out scale, which then suits the data's units.")


def too_narrow(table: Table, column: int, family: Any, mend: str) -> str:
    return (
        f"Column {table.names[column]!r} has a standard deviation of "
        f"{np.nanstd(table.values[:, column]):.2g}, far less than the prior of "
        f"{type(family).__name__} allows one cluster, so its groups will be merged. {mend}"
    )


def scatter(values: np.ndarray, weights: Any = 1.0) -> tuple[np.ndarray, np.ndarray]:
    """Each column's degrees of freedom, and its weighted sum of squares about its mean."""
    weights = np.where(np.isnan(values), 0, weights)
    mean = np.nansum(weights * values, axis=0) / np.maximum(weights.sum(axis=0), 1e-300)
    return np.count_nonzero(weights, axis=0) - 1, np.nansum(weights * (values - mean) ** 2, axis=0)


def _limit(columns: int) -> float:
    return FALSE_ALARM / max(1, columns / 100)
