"""`dp.Posterior`: a result, with its pictures and its exports."""

import os
from typing import Any

from dpslice_jax._backend import settings
from dpslice_jax._core.arguments import count, probability
from dpslice_jax.interop.arviz import to_arviz
from dpslice_jax.posterior import storage
from dpslice_jax.posterior.by_site import SiteAnswers
from dpslice_jax.posterior.plots import checks, densities, partitions, profiles


class Posterior(SiteAnswers):
    """Draws from the posterior of a Dirichlet process mixture. `dp.sample` makes one.

    Every answer is in the data's units and unaffected by label switching.

    Attributes:
        num_clusters: H, the number of occupied clusters, (chain, draw).
        num_components: K, the components that the same iteration needed, (chain, draw).
        alpha: The concentration, (chain, draw).
        log_likelihood: Of the data, given the draw's labels and atoms, (chain, draw).
        labels: From 0 to H - 1, in a small integer type, (chain, kept draw, n).
        kept_draws: Which draws the labels belong to, (kept draw,).
        hyperparameters: The learned parameters of the base measure, and those of the process other
            than alpha, each (chain, draw, ...).
        mixture_size: A `FiniteMixture`'s components, empty ones included, (chain, draw). Else None.
        converged_for: Whether the chains have settled the "density", "groups" and "clusters".
        converged: Whether they have settled all three.
        num_iterations: Of each chain, warm-up included. None if its file did not record that.
        acceptance: The share of its proposals that each move accepted.
        method: The sampler that made the draws.
        columns: The names of the data's columns, or None if it had none.
    """

    def plot_density(self, columns: Any = None, *, level: float = 0.95, ax: Any = None) -> Any:
        """The density and its band, in one column or two. Default: the first two real ones."""
        return densities.density(self, ax, columns, probability("level", level))

    def plot_response(self, x: Any, response: Any, *, level: float = 0.95, ax: Any = None) -> Any:
        """The mean of one column against another, with its band and that of a new value.

        Other columns are summed out, or held at their medians if they are given.
        """
        return densities.response(self, ax, x, response, probability("level", level))

    def plot_clusters(self, columns: Any = None, *, loss: str = "vi", ax: Any = None) -> Any:
        """The point estimate in one column or two, with 90% ellipses or a regression's lines.

        Doubtful points are smaller and paler. Of many points, 5,000 are shown.
        """
        return partitions.clusters(self, ax, columns, loss)

    def plot_pairs(self, columns: Any = None, *, loss: str = "vi") -> Any:
        """`plot_clusters` for each pair of up to 8 columns. It returns a grid of axes."""
        return partitions.pairs(self, columns, loss)

    def plot_profiles(self, columns: Any = None, *, level: float = 0.95, loss: str = "vi") -> Any:
        """Each cluster's means, rates and shares of categories, in a panel for each of up to 20
        columns. It returns a grid of axes."""
        return profiles.profiles(self, columns, probability("level", level), loss)

    def plot_coclustering(self, *, loss: str = "vi", max_rows: int = 1000, ax: Any = None) -> Any:
        """The co-clustering matrix, ordered by cluster, of at most `max_rows` points."""
        return partitions.coclustering(self, ax, loss, count("max_rows", max_rows))

    def plot_sites(self, *, loss: str = "vi", ax: Any = None) -> Any:
        """Each site's mean weights, as a stacked bar. Of many sites, the 40 largest are shown."""
        return partitions.sites(self, ax, loss)

    def plot_check(self, column: Any = None, *, prior: bool = False, ax: Any = None) -> Any:
        """One column of up to 2,000 rows, beside 100 copies from the posterior or the prior."""
        return checks.check(self, ax, column, prior)

    def plot_num_clusters(self, *, ax: Any = None) -> Any:
        """The posterior of H, and of a finite mixture's size beside it."""
        return checks.num_clusters(self, ax)

    def plot_trace(self, name: str = "log_likelihood", *, ax: Any = None) -> Any:
        """Each chain's "log_likelihood", "num_clusters", "num_components", "alpha", or one of
        `hyperparameters`."""
        return checks.trace(self, ax, name)

    def to_arviz(
        self,
        *,
        log_likelihood: bool = False,
        posterior_predictive: bool = False,
        num_draws: int | None = None,
    ) -> Any:
        """The traces as ArviZ's `InferenceData` (0.23) or `DataTree` (1.x).

        With any argument, the result holds only kept draws.

        Args:
            log_likelihood: Whether to add each point's log density under each draw's random
                measure, for `az.loo`.
            posterior_predictive: Whether to add a copy of the data from each draw's random measure,
                for ArviZ's predictive checks. Text is numbered, as in the observed data.
            num_draws: Use about this many of the kept draws.
        """
        return to_arviz(self, log_likelihood, posterior_predictive, num_draws)


@settings.on_the_host()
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
