"""`dp.Posterior`: a front to the functions that answer questions about a `Fit`."""

import functools
import os
from collections.abc import Callable
from typing import Any, Concatenate, ParamSpec, Self, TypeVar

from dpslice_jax._backend import settings
from dpslice_jax._core import display
from dpslice_jax.hierarchical import answers as by_site
from dpslice_jax.posterior import (
    arviz,
    clustering,
    densities,
    each_row,
    imputation,
    population,
    prediction,
    readiness,
    storage,
)
from dpslice_jax.posterior.expectation import expectation
from dpslice_jax.posterior.fit import Fit
from dpslice_jax.posterior.plots import checks, partitions, profiles, survival
from dpslice_jax.posterior.plots import densities as curves
from dpslice_jax.posterior.printing import parts_of
from dpslice_jax.processes.finite_mixture import SIZE

P = ParamSpec("P")
R = TypeVar("R")


def _method(answer: Callable[Concatenate[Fit, P], R]) -> Callable[Concatenate["Posterior", P], R]:
    @functools.wraps(answer)
    def method(self: "Posterior", /, *arguments: P.args, **options: P.kwargs) -> R:
        return answer(self._fit, *arguments, **options)

    return method


class Posterior:
    """Draws from the posterior of a Dirichlet process mixture. `dp.sample` makes one.

    No answer is affected by label switching. All are in the data's units, but for the parameters
    of a column with a `support` or ordered levels, which are on the scale that was modelled.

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
        num_iterations: Of each chain, warm-up included. None if its file did not record that.
        acceptance: The share of its proposals that each move accepted.
        method: The sampler that made the draws.
        sites: The labels of the data's sites, or None if the process has none.
        columns: The names of the data's columns, or None if it had none.

    Example:
        The examples of the methods all use this posterior, of 272 eruptions of Old Faithful.

        >>> import dpslice_jax as dp
        >>> posterior = dp.sample(0, dp.datasets.faithful())
        >>> posterior.columns
        ('eruptions', 'waiting')
        >>> posterior.num_clusters.shape
        (4, 1000)
    """

    def __init__(self, fit: Fit) -> None:
        self._fit, draws = fit, fit.partitions
        self.num_clusters, self.num_components = draws.num_clusters, draws.num_components
        self.alpha, self.log_likelihood = draws.alpha, draws.log_likelihood
        self.labels, self.kept_draws = draws.labels, draws.kept
        self.hyperparameters = fit.hyperparameters
        self.mixture_size = draws.process_parameters.get(SIZE)
        self.num_iterations, self.method = draws.num_iterations, draws.method
        totals = {name: t.sum(axis=(0, 1), dtype=float) for name, t in draws.tallies.items()}
        self.acceptance = {name: float(t[1] / t[0]) for name, t in totals.items() if t[0]}
        self.columns = fit.table.columns
        self.sites = fit.table.sites.labels if fit.table.sites else None

    @property
    def converged_for(self) -> dict[str, bool]:
        """Whether the chains have converged for each of "density", "groups" and "clusters"."""
        return readiness.converged_for(self._fit)

    @property
    def converged(self) -> bool:
        """Whether they have converged for all three."""
        return readiness.converged(self._fit)

    def groups(self) -> Self:
        """Join the clusters of each draw that form one group.

        A mixture covers a skewed or heavy-tailed group with several clusters. In the result,
        `num_clusters`, `labels`, `partition()`, `clusters()`, `predict()` and the pictures are
        about groups. Densities stay the same.

        Returns:
            A `Posterior` of the draws that kept their labels.

        Example:
            >>> posterior.groups().partition().max().item() + 1
            2
        """
        return self if self._fit.groups is not None else type(self)(self._fit.grouped(None))

    def at_site(self, site: Any) -> Self:
        """The same fit, with densities, weights, predictions and pictures for one site.

        Without it, new rows that have the data's column of sites are each taken at their own, and
        other answers are for the shared measure, which is the mean of all possible sites.

        Args:
            site: One of `sites`, or None for a new site. Or a label for each row of the next
                query, among which one that the data lacks means a new site.

        Returns:
            A `Posterior` that shares this one's draws.

        Example:
            >>> wards, stays = ["north", "south"] * 10, [1.0, 9.0, 1.2, 1.1] * 5
            >>> by_ward = dp.sample(0, stays, process=dp.HierarchicalDP(by=wards))
            >>> by_ward.at_site("north").density([1.0, 9.0]).argmax().item()
            0
        """
        return type(self)(by_site.at_site(self._fit, site))

    summary = _method(readiness.summary)
    partition = _method(clustering.partition)
    certainty = _method(clustering.certainty)
    coclustering = _method(clustering.coclustering)
    credible_ball = _method(clustering.credible_ball)
    clusters = _method(clustering.clusters)
    edge_probabilities = _method(clustering.edge_probabilities)
    predict = _method(prediction.predict)
    predict_proba = _method(prediction.predict_proba)
    to_frame = _method(prediction.to_frame)

    density = _method(densities.density)
    log_density = _method(densities.log_density)
    density_band = _method(densities.density_band)
    sample_predictive = _method(densities.sample_predictive)
    random_measure = _method(population.random_measure)
    cdf = _method(population.cdf)
    quantile = _method(population.quantile)
    conditional = _method(population.conditional)
    predict_response = _method(population.predict_response)
    expectation = _method(expectation)
    row_parameters = _method(each_row.row_parameters)
    outlier_scores = _method(each_row.outlier_scores)
    impute = _method(imputation.impute)
    site_weights = _method(by_site.site_weights)
    presence = _method(by_site.presence)

    plot_density = _method(curves.plot_density)
    plot_response = _method(curves.plot_response)
    plot_survival = _method(survival.plot_survival)
    plot_clusters = _method(partitions.plot_clusters)
    plot_pairs = _method(partitions.plot_pairs)
    plot_coclustering = _method(partitions.plot_coclustering)
    plot_profiles = _method(profiles.plot_profiles)
    plot_sites = _method(by_site.plot_sites)
    plot_check = _method(checks.plot_check)
    plot_num_clusters = _method(checks.plot_num_clusters)
    plot_trace = _method(checks.plot_trace)

    to_arviz = _method(arviz.to_arviz)
    save = _method(storage.save)

    def __repr__(self) -> str:
        return display.as_text(parts_of(self._fit))

    def _repr_html_(self) -> str:
        return display.as_html(parts_of(self._fit))


@settings.on_the_host()
def load(path: str | os.PathLike[str], family: Any = None) -> Posterior:
    """Read a posterior that `Posterior.save` wrote. No code in the file is run.

    Args:
        path: The file, from this release or an earlier one.
        family: The family, if it was `families.Custom` or your own class. A file holds no code.

    Returns:
        The `Posterior`.

    Example:
        >>> import dpslice_jax as dp
        >>> dp.sample(0, dp.datasets.faithful()).save("faithful.dp")
        >>> dp.load("faithful.dp").columns
        ('eruptions', 'waiting')
    """
    return Posterior(storage.read(path, family))
