"""The result of `dp.sample`."""

from typing import Any

import numpy as np

from dpslice_jax.arguments import count
from dpslice_jax.families.base import Family
from dpslice_jax.families.units import Units
from dpslice_jax.posterior import diagnostics, uncertainty
from dpslice_jax.posterior.draws import Draws
from dpslice_jax.posterior.losses import overlaps
from dpslice_jax.posterior.partition import best_partition
from dpslice_jax.tables import Table


class Posterior:
    """Draws from the posterior of a Dirichlet process mixture. `dp.sample` makes one.

    Every answer is in the data's units and unaffected by label switching.

    Attributes:
        num_clusters: H, the number of occupied clusters, (chain, draw).
        num_components: K, the components that the same iteration needed, (chain, draw).
        alpha: The concentration, (chain, draw).
        log_likelihood: Of the data, given the draw's labels and atoms, (chain, draw).
        labels: From 0 to H - 1, in a small integer type, (chain, kept draw, n).
        kept_draws: Which draws the labels belong to, (kept draw,).
        columns: The names of the data's columns, or None if it had none.
    """

    def __init__(self, draws: Draws, family: Family, units: Units, table: Table) -> None:
        self.num_clusters = draws.num_clusters
        self.num_components = draws.num_components
        self.alpha = draws.alpha
        self.log_likelihood = draws.log_likelihood
        self.labels = draws.labels
        self.kept_draws = draws.kept
        self.columns = table.columns
        self._draws, self._family, self._units, self._table = draws, family, units, table
        self._partitions: dict[str, np.ndarray] = {}

    def summary(self) -> diagnostics.Summary:
        """R-hat, effective draws and the agreement of the chains. It warns if they disagree."""
        summary = diagnostics.summarise(self._draws)
        diagnostics.warn_of(summary.problems)
        return summary

    def partition(self, loss: str = "vi") -> np.ndarray:
        """The clustering of least posterior expected loss, (n,), numbered from the largest down.

        Args:
            loss: "vi", the variation of information, or "binder", which counts misplaced
                pairs and tends to set doubtful points apart in small clusters.
        """
        if loss not in self._partitions:
            self._partitions[loss] = best_partition(self._kept(), loss)
        return self._partitions[loss].copy()

    def certainty(self, loss: str = "vi") -> np.ndarray:
        """How surely each point belongs to its cluster of `partition(loss)`, (n,).

        It is the share of draws in which the point's companions come mainly from that cluster.
        """
        return uncertainty.certainty(self._kept(), *self._estimate(loss, self._kept()))

    def coclustering(self, rows: Any = None, *, max_rows: int = 10_000) -> np.ndarray:
        """The probability that each two points share a cluster, (m, m) in float32.

        Args:
            rows: The points to compare, as indices, a mask or a slice. Default: all.
            max_rows: More are refused, since m rows take 4 m^2 bytes.
        """
        n = self.labels.shape[2]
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
        return uncertainty.coclustering(self._kept(), points)

    def _kept(self, num_draws: int | None = None) -> Draws:
        if not len(self.kept_draws):
            raise ValueError("No label draws were kept. Sample again with keep_labels above 0.")
        return (
            self._draws if num_draws is None else self._draws.thinned(count("num_draws", num_draws))
        )

    def _estimate(self, loss: str, draws: Draws) -> tuple[np.ndarray, np.ndarray]:
        """The point estimate, and its overlap with each cluster of the draws."""
        partition = self.partition(loss)
        return partition, overlaps(draws.label_rows(), partition)
