"""The answers that rest on the partitions: a point estimate, and how sure it is."""

from __future__ import annotations

from typing import Any

import numpy as np

from dpslice_jax._core.arguments import count, probability
from dpslice_jax._core.partitions import by_size, overlaps
from dpslice_jax.families.maths.base import is_pairwise
from dpslice_jax.posterior import matching, uncertainty
from dpslice_jax.posterior.clusters import ClusterTable, cluster_table
from dpslice_jax.posterior.densities import one_measure
from dpslice_jax.posterior.fit import Fit
from dpslice_jax.posterior.partition import best_partition
from dpslice_jax.posterior.predictive import dirichlet_weights
from dpslice_jax.posterior.readiness import rests_on


def partition(fit: Fit, loss: str = "vi") -> np.ndarray:
    """The point estimate of the clustering, which has the least posterior expected loss.

    It comes from a local search, and may be a clustering that no chain visited. A row with no
    values at all is put in the largest cluster.

    Args:
        loss: "vi", the variation of information, or "binder", which counts misplaced pairs and
            tends to set doubtful points apart in small clusters.

    Returns:
        Each row's cluster, (n,). Clusters are numbered from 0, the largest first.

    Example:
        >>> posterior.partition()[:4].tolist()
        [0, 1, 0, 1]
    """
    return estimate(fit, loss)[0].copy()


def certainty(fit: Fit, loss: str = "vi") -> np.ndarray:
    """How surely each row belongs to its cluster of `partition`.

    Args:
        loss: The loss of the point estimate, "vi" or "binder".

    Returns:
        The share of draws in which the row's companions come mainly from that cluster, (n,).

    Example:
        >>> posterior.certainty().shape
        (272,)
    """
    return uncertainty.certainty(fit.kept(), *estimate(fit, loss))


def coclustering(fit: Fit, rows: Any = None, *, max_rows: int = 10_000) -> np.ndarray:
    """The posterior similarity matrix: the probability that each two rows share a cluster.

    Args:
        rows: The m rows to compare, as indices, a mask or a slice. Default: all.
        max_rows: More are refused, since m rows take 4 m^2 bytes.

    Returns:
        The probabilities, (m, m), in float32.

    Example:
        >>> posterior.coclustering([0, 1]).round(1).tolist()
        [[1.0, 0.0], [0.0, 1.0]]
    """
    n = fit.partitions.labels.shape[2]
    try:
        points = np.arange(n)[slice(None) if rows is None else rows]
    except IndexError as error:
        raise ValueError(f"rows must pick from the {n} points by position: {error}.") from None
    if points.ndim != 1 or not len(points):
        raise ValueError("rows must be a list of indices, a mask or a slice, and not empty.")
    if len(points) > count("max_rows", max_rows):
        raise ValueError(
            f"The co-clustering matrix of {len(points):,} points would take "
            f"{4 * len(points) ** 2 / 1e9:.1f} GB. Pass rows= to pick at most {max_rows:,}, or "
            "raise max_rows. partition() and certainty() need no such matrix."
        )
    rests_on(fit, "clusters")
    return uncertainty.coclustering(fit.kept(), points)


def credible_ball(fit: Fit, level: float = 0.95, *, loss: str = "vi") -> uncertainty.CredibleBall:
    """The credible ball of Wade and Ghahramani (2018) around `partition`.

    Args:
        level: The posterior probability that the ball holds.
        loss: The loss of the point estimate, "vi" or "binder". It is the ball's distance too.

    Returns:
        A `results.CredibleBall`, with its radius and partitions at its edge, each (n,).

    Example:
        >>> ball = posterior.credible_ball(0.9)
        >>> ball.radius > 0, ball.horizontal.shape
        (True, (272,))
    """
    level = probability("level", level)
    return uncertainty.credible_ball(fit.kept(), *estimate(fit, loss), loss, level)


def clusters(fit: Fit, level: float = 0.95, *, loss: str = "vi") -> ClusterTable:
    """The size, weight and parameters of each cluster of `partition`, with credible intervals.

    Args:
        level: The probability of the credible intervals.
        loss: The loss of the point estimate, "vi" or "binder".

    Returns:
        A `results.ClusterTable`, which prints as a table. Its arrays are (clusters, ...).

    Example:
        >>> mean, lower, upper = posterior.groups().clusters().parameters["mean"]
        >>> mean[:, 0].round().tolist()  # the minutes of a long and a short eruption
        [4.0, 2.0]
    """
    level, rng = probability("level", level), np.random.default_rng(0)
    best, matched = estimate(fit, loss)[0], matches(fit, loss)
    if fit.site is None:
        weights = dirichlet_weights(rng, fit.draws)[0]
    else:
        weights = one_measure(fit).break_sticks(rng)[0]
    return cluster_table(fit, best, matched, weights, level)


def edge_probabilities(fit: Fit, *, num_draws: int = 200) -> np.ndarray:
    """For `families.StochasticBlock`: the posterior mean probability of each edge.

    Args:
        num_draws: Use about this many of the kept draws.

    Returns:
        The probabilities, (n, n).

    Example:
        >>> cliques = [[i // 5 == j // 5 for j in range(10)] for i in range(10)]
        >>> network = dp.sample(0, cliques, dp.families.StochasticBlock())
        >>> network.edge_probabilities()[0, [1, 9]].round().tolist()
        [1.0, 0.0]
    """
    if not is_pairwise(fit.family):
        raise TypeError("edge_probabilities is for a network. Sample with StochasticBlock.")
    rows, adjacency = fit.kept(num_draws).label_rows(), fit.table.values
    total = sum(fit.family.edge_probabilities(adjacency, z)[np.ix_(z, z)] for z in rows)
    return total / len(rows) * (1 - np.eye(len(adjacency)))


def estimate(fit: Fit, loss: str) -> tuple[np.ndarray, np.ndarray]:
    """The point estimate, and its overlap with each cluster of the kept draws."""
    if loss not in fit.estimates:
        best = best_partition(fit.kept(), loss)
        # An empty row is so much in doubt that a loss would set it apart.
        if (empty := fit.table.empty_rows).any():
            best[empty] = np.bincount(best, ~empty).argmax()
            best = by_size(best)
        rows, sizes = fit.partitions.label_rows(), np.diff(fit.partitions.offsets)
        fit.estimates[loss] = best, overlaps(rows, best, sizes)
    rests_on(fit, "clusters")
    return fit.estimates[loss]


def matches(fit: Fit, loss: str) -> matching.Matches:
    found = matching.match(fit.kept(), estimate(fit, loss)[1])
    if fit.groups is None:
        return found
    group_of = fit.partitions.offsets[fit.draws.draw_of_cluster] + fit.groups
    return matching.through_groups(found, group_of, fit.draws.counts)
