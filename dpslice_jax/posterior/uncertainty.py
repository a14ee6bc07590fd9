"""How sure the posterior is of a partition: point by point, pair by pair, and as a whole."""

import dataclasses

import numpy as np

from dpslice_jax._core.partitions import by_size, incidence, size_cost
from dpslice_jax.inference.draws import Draws


@dataclasses.dataclass(frozen=True)
class CredibleBall:
    """The smallest ball around a point estimate that holds `level` of the posterior.

    The bounds, of Wade and Ghahramani (2018), are label draws inside the ball.

    Attributes:
        level: The posterior probability that it holds.
        radius: The variation of information in bits, or Binder's loss as a share of all pairs.
        centre: The point estimate, (n,).
        upper: The farthest draw among those with the fewest clusters, (n,).
        lower: The farthest among those with the most clusters, (n,).
        horizontal: The farthest of all, (n,).
    """

    level: float
    radius: float
    centre: np.ndarray = dataclasses.field(repr=False)
    upper: np.ndarray = dataclasses.field(repr=False)
    lower: np.ndarray = dataclasses.field(repr=False)
    horizontal: np.ndarray = dataclasses.field(repr=False)


def credible_ball(
    draws: Draws, partition: np.ndarray, table: np.ndarray, loss: str, level: float
) -> CredibleBall:
    cost = size_cost(loss, len(partition))
    terms = cost[table.sum(axis=1)] - 2 * cost[table].sum(axis=1)
    distance = np.add.reduceat(terms, draws.offsets[:-1]) + cost[np.bincount(partition)].sum()
    distance = np.maximum(distance, 0).round(12)  # so that equal partitions tie
    radius = np.quantile(distance, level, method="inverted_cdf")
    inside = np.flatnonzero(distance <= radius)
    clusters = np.diff(draws.offsets)[inside]
    rows = draws.label_rows()

    def farthest(among: np.ndarray) -> np.ndarray:
        return by_size(rows[among[distance[among].argmax()]])

    upper, lower = (farthest(inside[clusters == h]) for h in (clusters.min(), clusters.max()))
    return CredibleBall(level, float(radius), partition, upper, lower, farthest(inside))


def certainty(draws: Draws, partition: np.ndarray, table: np.ndarray) -> np.ndarray:
    """The share of draws in which each point's companions come mainly from its own cluster."""
    ranked = np.sort(np.pad(table, [(0, 0), (1, 0)]), axis=1)
    rival = np.where(table == ranked[:, -1:], ranked[:, -2:-1], ranked[:, -1:])
    # A point alone in a draw agrees with the estimate only if it is alone there too.
    agrees = (table - 1 >= rival) & ((table > 1) | (np.bincount(partition) == 1))
    total = np.zeros(len(partition))
    rows = draws.label_rows()
    for start, row in zip(draws.offsets, rows, strict=False):
        total += agrees[start:][row, partition]
    return total / len(rows)


def coclustering(draws: Draws, points: np.ndarray) -> np.ndarray:
    """The share of draws in which each pair of the points shares a cluster."""
    rows = draws.label_rows()
    together = np.zeros((len(points), len(points)), np.float32)
    block = max(1, 2**24 // (len(points) * int(draws.num_clusters.max())))
    for start in range(0, len(rows), block):
        member = incidence([row[points] for row in rows[start : start + block]])[0].toarray()
        together += member @ member.T
    together /= len(rows)
    return together
