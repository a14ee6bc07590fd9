"""`dp.Posterior`: a result, with its pictures and its exports."""

import os
from typing import Any

import numpy as np

from dpslice_jax._core.arguments import count, probability
from dpslice_jax.interop.arviz import to_arviz
from dpslice_jax.posterior import storage
from dpslice_jax.posterior.plots import pictures
from dpslice_jax.posterior.result import Result


class Posterior(Result):
    """Draws from the posterior of a Dirichlet process mixture. `dp.sample` makes one.

    Every answer is in the data's units and unaffected by label switching.

    Attributes:
        num_clusters: H, the number of occupied clusters, (chain, draw).
        num_components: K, the components that the same iteration needed, (chain, draw).
        alpha: The concentration, (chain, draw).
        log_likelihood: Of the data, given the draw's labels and atoms, (chain, draw).
        labels: From 0 to H - 1, in a small integer type, (chain, kept draw, n).
        kept_draws: Which draws the labels belong to, (kept draw,).
        hyperparameters: The learned parameters of the base measure, each (chain, draw, ...).
        converged: Whether the chains pass the rule that ends a default run.
        num_iterations: Of each chain, warm-up included. None if its file did not record that.
        acceptance: The share of its proposals that each move accepted.
        method: The sampler that made the draws.
        columns: The names of the data's columns, or None if it had none.
    """

    def plot_density(self, columns: Any = None, *, level: float = 0.95, ax: Any = None) -> Any:
        """The density and its band, in one column or two. Default: the first two real ones."""
        real = [j for j in self._table.positions(None) if self._family.column_kind(j) == "real"]
        if columns is None and real:
            columns = [self._table.names[j] for j in real[:2]]
        return pictures.density(self, ax, *self._plotted(columns), probability("level", level))

    def plot_clusters(self, columns: Any = None, *, loss: str = "vi", ax: Any = None) -> Any:
        """The point estimate and its doubtful points, in one column or two."""
        return pictures.clusters(self, ax, *self._plotted(columns)[1:], loss)

    def plot_coclustering(self, *, loss: str = "vi", max_rows: int = 1000, ax: Any = None) -> Any:
        """The co-clustering matrix, ordered by cluster, of at most `max_rows` points."""
        return pictures.coclustering(self, ax, loss, count("max_rows", max_rows))

    def plot_num_clusters(self, *, ax: Any = None) -> Any:
        """The posterior of H."""
        return pictures.num_clusters(self, ax)

    def plot_trace(self, name: str = "log_likelihood", *, ax: Any = None) -> Any:
        """Each chain's "log_likelihood", "num_clusters", "num_components" or "alpha"."""
        return pictures.trace(self, ax, name)

    def to_arviz(self, *, log_likelihood: bool = False) -> Any:
        """The traces as ArviZ's `InferenceData` (0.23) or `DataTree` (1.x).

        Args:
            log_likelihood: Whether to add each point's log density under each draw's random
                measure, for `az.loo`. The result then holds only the kept draws.
        """
        return to_arviz(self, log_likelihood)

    def _plotted(self, columns: Any) -> tuple[tuple[int, ...], list[str], np.ndarray]:
        self._require_rows()
        picked = self._table.positions(columns)
        if columns is not None and len(picked) > 2:
            raise ValueError(f"A picture shows one column or two, but got {len(picked)}.")
        picked, names = picked[:2], self._table.names
        return picked, [names[j] for j in picked], self._table.values[:, picked]


def load(path: str | os.PathLike[str], family: Any = None) -> Posterior:
    """Read a posterior that `Posterior.save` wrote. No code in the file is run.

    A file holds no code either. So if the family was `Custom` or your own class, pass it again.

    Example:
        >>> import dpslice_jax as dp
        >>> dp.sample(0, dp.datasets.faithful()).save("faithful.dp")
        >>> dp.load("faithful.dp").columns
        ('eruptions', 'waiting')
    """
    return Posterior(*storage.read(path, family))
