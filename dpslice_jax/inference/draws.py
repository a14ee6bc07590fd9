"""The arrays that a run leaves behind."""

from typing import NamedTuple

import jax
import numpy as np

from dpslice_jax.families.base import Atom


class Draws(NamedTuple):
    """Traces of every draw, and the labels and clusters of the kept ones.

    The clusters of all kept draws lie end to end, with no padding: by kept draw, then by
    chain, then by label.
    """

    num_clusters: np.ndarray  # (chain, draw)
    num_components: np.ndarray  # (chain, draw)
    alpha: np.ndarray  # (chain, draw)
    log_likelihood: np.ndarray  # (chain, draw) in the data's units
    hyperparameters: dict[str, np.ndarray]  # (chain, draw, ...) in working units
    kept: np.ndarray  # (kept draw,) which draws kept their labels
    labels: np.ndarray  # (chain, kept draw, n)
    counts: np.ndarray  # (cluster,)
    atoms: Atom  # (cluster, ...) in working units
    method: str = "slice"
    truncation: int | None = None  # L, if the draws are from the finite model

    @property
    def n(self) -> int:
        """The number of points, over all processes. It needs a kept draw."""
        return int(self.counts[: self.offsets[1]].sum())

    @property
    def offsets(self) -> np.ndarray:
        """Where each kept draw's clusters begin, and where the last ends: (kept * chain + 1,)."""
        return np.concatenate([[0], np.cumsum(self.per_kept(self.num_clusters))])

    @property
    def draw_of_cluster(self) -> np.ndarray:
        sizes = self.per_kept(self.num_clusters)
        return np.repeat(np.arange(len(sizes)), sizes)

    def per_kept(self, trace: np.ndarray) -> np.ndarray:
        """A trace's values at the kept draws, in the order of the clusters."""
        return trace[:, self.kept].swapaxes(0, 1).reshape(-1, *trace.shape[2:])

    def label_rows(self) -> list[np.ndarray]:
        """Each kept draw's labels, in the order of the clusters, without a copy."""
        return [row for chains in self.labels.swapaxes(0, 1) for row in chains]

    def thinned(self, most: int) -> "Draws":
        """About `most` of the kept draws over all chains, evenly spaced."""
        chains, kept = self.labels.shape[:2]
        chosen = evenly(kept, -(-most // chains))
        return self if len(chosen) == kept else self.at(chosen)

    def at(self, chosen: np.ndarray) -> "Draws":
        """Only some of each chain's kept draws, given in order."""
        clusters = np.isin(self.draw_of_cluster // len(self.labels), chosen)
        counts, atoms = jax.tree.map(lambda a: a[clusters], (self.counts, self.atoms))
        return self._replace(
            kept=self.kept[chosen], labels=self.labels[:, chosen], counts=counts, atoms=atoms
        )


def evenly(total: int, most: int) -> np.ndarray:
    """Up to `most` evenly spaced indices below `total`, ending with the last."""
    number = min(total, most)
    return np.arange(1, number + 1) * total // max(number, 1) - 1
