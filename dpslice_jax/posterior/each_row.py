"""What the posterior says of each row of the data: its own parameters, and how unusual it is."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dpslice_jax._backend import programs
from dpslice_jax._core import limits
from dpslice_jax.data.tables import Table
from dpslice_jax.inference.blocks import POINT_BLOCK
from dpslice_jax.inference.draws import Draws
from dpslice_jax.posterior.intervals import Interval
from dpslice_jax.posterior.predictive import (
    Predictive,
    concentrations,
    dirichlet_weights,
    log_densities,
    log_sums,
)
from dpslice_jax.posterior.sites import SitePredictive

BLOCK_VALUES = 2**22
# For some rows, each taken out of its cluster: the weights of the clusters, (clusters, rows), and
# of a new one, (draw, rows).
Odds = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def own_clusters(draws: Draws, rows: Any) -> np.ndarray:
    """Of these rows in each draw, (draw, rows), as indices among all the draws' clusters."""
    labels = draws.labels[:, :, rows].swapaxes(0, 1)
    return draws.offsets[:-1, None] + labels.reshape(-1, labels.shape[2])


def parameter_intervals(
    draws: Draws, values: np.ndarray, level: float, unbounded: bool
) -> Interval:
    """`values` has one parameter of every cluster."""
    size = max(1, BLOCK_VALUES // (len(draws.offsets) * values[0].size))
    blocks = (slice(i, i + size) for i in range(0, draws.labels.shape[2], size))
    parts = [
        Interval.of(values[own_clusters(draws, b)], level, unbounded=unbounded) for b in blocks
    ]
    return Interval(*np.concatenate(parts, axis=1))


def parameter_draws(draws: Draws, parameters: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Each (chain, draw, n, ...)."""
    size = draws.labels.size * (8 + sum(a[0].nbytes for a in parameters.values()))
    limits.check_memory(
        2 * size, "draws=True gives every row's parameters in every draw", "Give num_draws."
    )
    chains, kept, n = draws.labels.shape
    own = own_clusters(draws, slice(None)).reshape(kept, chains, n).swapaxes(0, 1)
    return {name: values[own] for name, values in parameters.items()}


@programs.traced_once()
def outlier_scores(fit: Predictive, table: Table, level: float) -> Interval:
    """Minus the log density of each row given all the others.

    In a draw, the row's density is taken with the row out of its cluster, which vanishes if the row
    was alone there. Weighting the draws by one over that density leaves the row out of the fit
    (Gelfand and Dey 1994). The weights are bounded, since a new cluster can always take the row.
    """
    draws, owners, count = fit.draws, fit.draws.draw_of_cluster, len(fit.new)
    odds = _site_odds(fit) if isinstance(fit, SitePredictive) else _urn_odds(draws)
    # Unless its parameters are learned, the base's density is the same in every draw.
    same = not fit.learned
    base = fit.base(np.random.default_rng(0), np.full(count, 1 / count**same), pooled=same)
    parts = []
    for i, (data, shift) in enumerate(fit.blocks(table)):
        lanes = np.arange(len(shift))
        weights, opening = odds(i * POINT_BLOCK + lanes)
        with np.errstate(divide="ignore"):
            logs = log_densities(fit.family, draws.atoms, data)[:, lanes] + np.log(weights)
            new = base.log_at(data)[:, lanes] + np.log(opening)
        total = np.add.reduceat(weights, draws.offsets[:-1]) + opening
        scores = np.log(total) - np.logaddexp(log_sums(logs, owners), new) - shift
        parts.append(_left_out(scores, level))
    return Interval(*np.concatenate(parts, axis=1))


def _urn_odds(draws: Draws) -> Odds:
    owners, (whole, rest) = draws.draw_of_cluster, concentrations(draws)
    process, number = draws.process_at(owners), np.diff(draws.offsets)[owners]
    alone = draws.counts == 1
    without = np.where(alone, 0, process.join_weight(draws.counts - 1.0))
    opening = np.where(alone, process.open_weight(number - 1.0), rest[owners])
    opening = np.where(draws.n > 1, opening, 1)

    def odds(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        own, weights = own_clusters(draws, rows), np.tile(whole[:, None], len(rows))
        weights[own, np.arange(len(rows))] = without[own]
        return weights, opening[own]

    return odds


def _site_odds(fit: SitePredictive) -> Odds:
    draws = fit.draws
    shared, rest = dirichlet_weights(np.random.default_rng(0), draws)
    pull, alone = shared * fit.alpha[draws.draw_of_cluster], draws.counts == 1

    def odds(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        own = own_clusters(draws, rows)
        weights = fit.counts[:, fit.sites.codes[rows]].toarray()[:-1].astype(float)
        at_home = own, np.arange(len(rows))
        weights[at_home] -= 1
        weights += pull[:, None]
        weights[at_home] *= ~alone[own]
        return weights, (fit.alpha * rest)[:, None] + np.where(alone[own], pull[own], 0)

    return odds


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
