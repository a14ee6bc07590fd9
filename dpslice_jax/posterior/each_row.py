"""What the posterior says of each row of the data: its own parameters, and how unusual it is."""

from __future__ import annotations

import numpy as np

from dpslice_jax._backend import programs
from dpslice_jax._core import limits
from dpslice_jax._core.arguments import probability
from dpslice_jax._core.types import Data, Frame
from dpslice_jax.data.tables import Table
from dpslice_jax.inference.blocks import POINT_BLOCK, on_all_cores
from dpslice_jax.inference.draws import Draws
from dpslice_jax.posterior.clusters import by_entry, with_medians
from dpslice_jax.posterior.densities import ROW_VALUES, afforded, predictive_law
from dpslice_jax.posterior.fit import Fit
from dpslice_jax.posterior.frames import frame
from dpslice_jax.posterior.intervals import Interval, is_unbounded
from dpslice_jax.posterior.predictive import Predictive
from dpslice_jax.posterior.readiness import rests_on

BLOCK_VALUES = 2**22


def row_parameters(
    fit: Fit,
    level: float = 0.95,
    *,
    num_draws: int | None = None,
    draws: bool = False,
    as_frame: bool = False,
) -> dict[str, Interval] | dict[str, np.ndarray] | Frame:
    """Each row's own parameters, which are those of its cluster in each draw.

    This is the shrunken rate of each hospital, or the effect in each study.

    Args:
        level: The probability of the credible intervals.
        num_draws: Use about this many of the kept draws. Default: 200 to 4,000, fewer on large
            data.
        draws: Whether to give the draws, each (chain, draw, n, ...), in place of intervals.
        as_frame: Whether to give the means and intervals as a frame with the data's index.

    Returns:
        A dict from each parameter's name to a `results.Interval`, whose arrays are (n, ...).

    Example:
        >>> posterior.row_parameters()["mean"].lower.shape
        (272, 2)
    """
    level, size = probability("level", level), fit.partitions.labels.shape[2] * fit.atom_size
    kept = fit.kept(afforded(num_draws, ROW_VALUES / size), atoms=True)
    rests_on(fit, "clusters")
    described = fit.family.describe(kept.atoms, fit.units)
    found, entries = with_medians(described, fit.family, fit.table.names, fit.support)
    if draws:
        return parameter_draws(kept, found)
    found = {k: parameter_intervals(kept, a, level, is_unbounded(k)) for k, a in found.items()}
    if not as_frame:
        return found
    ends = "", " lower", " upper"
    pairs = ((name, zip(ends, own, strict=True)) for name, own in by_entry(found, entries).items())
    return frame(fit.table.origin, {name + end: a for name, own in pairs for end, a in own})


def outlier_scores(
    fit: Fit, level: float = 0.95, *, num_draws: int | None = None, as_frame: bool = False
) -> Interval | Frame:
    """How unusual each row is: minus the log of its leave-one-out predictive density.

    A row that scores 5 more than another was e^5 times less to be expected. Compare only rows that
    have the same missing values.

    Args:
        level: The probability of the credible intervals.
        num_draws: Use about this many of the kept draws. Default: 200 to 4,000, fewer on large
            data.
        as_frame: Whether to give a frame with the data's index.

    Returns:
        A `results.Interval` of `(mean, lower, upper)`, each (n,).

    Example:
        >>> posterior.outlier_scores().mean.shape
        (272,)
    """
    size = fit.partitions.labels.shape[2] * fit.partitions.num_clusters.mean()
    law = predictive_law(fit.at(None), None, afforded(num_draws, ROW_VALUES / size))
    found = _scores(law, fit.table, probability("level", level))
    return frame(fit.table.origin, found._asdict()) if as_frame else found


def parameter_intervals(
    draws: Draws, values: np.ndarray, level: float, unbounded: bool
) -> Interval:
    """`values` has one parameter of every cluster."""
    size = max(1, BLOCK_VALUES // (len(draws.offsets) * values[0].size))
    blocks = (slice(i, i + size) for i in range(0, draws.labels.shape[2], size))
    parts = [Interval.of(values[draws.clusters_of(b)], level, unbounded=unbounded) for b in blocks]
    return Interval(*np.concatenate(parts, axis=1))


def parameter_draws(draws: Draws, parameters: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Each (chain, draw, n, ...)."""
    size = draws.labels.size * (8 + sum(a[0].nbytes for a in parameters.values()))
    limits.check_memory(
        2 * size, "draws=True gives every row's parameters in every draw", "Give num_draws."
    )
    chains, kept, n = draws.labels.shape
    own = draws.clusters_of(slice(None)).reshape(kept, chains, n).swapaxes(0, 1)
    return {name: values[own] for name, values in parameters.items()}


@programs.traced_once()
def _scores(law: Predictive, table: Table, level: float) -> Interval:
    """Minus the log density of each row given all the others.

    In a draw, the row's density is taken with the row out of its cluster, which vanishes if the row
    was alone there. Weighting the draws by one over that density leaves the row out of the fit
    (Gelfand and Dey 1994). The weights are bounded, since a new cluster can always take the row.
    """
    count, odds, occupied = len(law.new), law.odds_without_own_row(), law.by_draw()
    # Unless its parameters are learned, the base's density is the same in every draw.
    same = not law.learned
    base = law.base(np.random.default_rng(0), np.full(count, 1 / count**same), table, pooled=same)

    def of_block(number: int, block: tuple[Data, np.ndarray]) -> list[np.ndarray]:
        data, shift = block
        rows = number * POINT_BLOCK + np.minimum(np.arange(POINT_BLOCK), len(shift) - 1)
        log_weights, total, opening = odds(rows)
        with np.errstate(divide="ignore"):
            new = base.log_at(data) + np.log(opening)
        scores = np.log(total + opening) - np.logaddexp(occupied.log_at(data, log_weights), new)
        return _left_out(scores[:, : len(shift)] - shift, level)

    return Interval(*np.concatenate(on_all_cores(of_block, enumerate(law.blocks(table))), axis=1))


def _left_out(scores: np.ndarray, level: float) -> list[np.ndarray]:
    """From each draw's score, (draw, rows), whose exponential is the draw's weight."""
    scores = np.sort(np.minimum(scores, np.finfo(np.float32).max), axis=0)
    totals = np.cumsum(np.exp(scores - scores[-1]), axis=0)
    places = [
        np.sum(totals < share * totals[-1], axis=0) for share in ((1 - level) / 2, (1 + level) / 2)
    ]
    return [
        scores[-1] + np.log(totals[-1] / len(scores)),
        *np.take_along_axis(scores, np.array(places), 0),
    ]
