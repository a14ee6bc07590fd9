"""The hierarchical Dirichlet process (Teh, Jordan, Beal and Blei 2006).

Each site seats its rows at tables by an urn of concentration alpha, and the tables of all the sites
choose clusters by an urn of concentration gamma. As a `Process` it is that second urn, so the sizes
that its methods take are numbers of tables.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from dpslice_jax._core.parameters import GammaPrior, is_traced, static
from dpslice_jax._core.types import Parameter, float_type
from dpslice_jax.hierarchical import steps
from dpslice_jax.hierarchical.franchise import Franchise
from dpslice_jax.hierarchical.predictive import SitePredictive
from dpslice_jax.processes import urns
from dpslice_jax.processes.dirichlet import DirichletProcess
from dpslice_jax.samplers.grid import grid_step
from dpslice_jax.samplers.process import A, Process, ProcessSteps
from dpslice_jax.special import log_urn
from dpslice_jax.streams import Stream


@dataclasses.dataclass(frozen=True)
class HierarchicalDP(Process):
    """Sites that share their clusters, each with its own weights.

    G ~ DP(gamma, base), and each site's measure is DP(alpha, G). With `families.Categorical` on
    one column of words, and documents as the sites, it is a topic model.

    Args:
        by: The name of the column that gives each row's site, or those labels, (n,).
        alpha: How alike the sites' weights are: a positive number, or a `GammaPrior` to learn it.
            Default: `GammaPrior(1, 0.1)`.
        gamma: How many clusters there are in all, likewise. Default: `GammaPrior(1, 1)`.

    Example:
        >>> import dpslice_jax as dp
        >>> process = dp.HierarchicalDP(by=["north"] * 30 + ["south"] * 20)
        >>> dp.sample_prior(0, 50, dp.families.Normal(), process=process).labels.shape
        (1000, 50)
    """

    title = "hierarchical Dirichlet process mixture"
    has_sites = True
    predictive_type = SitePredictive

    by: Any = static(None)  # once the data is read, its sites go with the rows and this is None
    alpha: Parameter = None
    gamma: Parameter = None

    def __post_init__(self) -> None:
        if is_traced(self.by):
            raise TypeError("by sets the shapes of arrays, so it cannot be traced. Close over it.")
        if not isinstance(self.by, str) and np.ndim(self.by) != 1:
            raise ValueError(
                "by must be the name of the column of sites, or a label for each row, as in "
                f"dp.HierarchicalDP(by='hospital'), but is {self.by!r:.80}."
            )
        self._scalar("alpha", GammaPrior(1.0, 0.1), GammaPrior, positive=True)
        self._scalar("gamma", GammaPrior(1.0, 1.0), GammaPrior, positive=True)

    @property
    def top(self) -> DirichletProcess:
        return DirichletProcess.unchecked(alpha=self.gamma)

    def first_prior(self, slots: int) -> Franchise:
        return Franchise(np.zeros(slots, float_type()), rest=np.zeros((), float_type()))

    def steps(self, usual: ProcessSteps) -> ProcessSteps:
        return usual._replace(
            first=(steps.first_weights,),
            update=steps.draw_tables,
            slices=steps.set_floor,
            allocate=steps.by_site,
        )

    def join_weight(self, sizes: A) -> A:
        return sizes

    def open_weight(self, number: A) -> A:
        return self.top.open_weight(number)

    def log_split_ratio(self, first: Array, second: Array, number: Array) -> Array:
        return self.top.log_split_ratio(first, second, number)

    def log_prior(self, counts: Array, number: Array, n: Array) -> Array:
        return self.top.log_prior(counts, number, n)

    def draw_log_kept(self, stream: Stream, number: Array) -> Array:
        return self.top.draw_log_kept(stream, number)

    def expected_sticks(self, log_ratio: Array, number: Array) -> Array:
        return self.top.expected_sticks(log_ratio, number)

    def update(
        self, stream: Stream, current: dict[str, Array], counts: Array, number: Array, n: Array
    ) -> dict[str, Array]:
        """`n` has each site's number of rows."""
        (for_alpha, for_gamma), moved = stream.split(2), {}
        tables = jnp.sum(counts, dtype=jnp.int32)

        def log_likelihood(alpha: Array) -> Array:
            each = log_urn(alpha, jnp.maximum(n, 1)) - jnp.log(alpha)
            return tables * jnp.log(alpha) + jnp.sum(jnp.where(n > 0, each, 0))

        if "alpha" in current:
            given = self.alpha, current["alpha"], tables
            moved["alpha"] = grid_step(for_alpha, log_likelihood, *given)
        if "gamma" in current:
            found = self.top.update(for_gamma, {"alpha": current["gamma"]}, counts, number, tables)
            moved["gamma"] = found["alpha"]
        return moved

    def draw_partitions(
        self, rng: np.random.Generator, draws: int, n: int, sites: Any = None
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        drawn, order = self.draw_parameters(rng, draws), np.argsort(sites, kind="stable")
        now = self.replace(**{name: values[:, None] for name, values in drawn.items()})
        first = np.searchsorted(sites[order], sites)  # where each row's site begins in that order
        earlier = np.argsort(order) - first
        place = np.minimum(rng.random((draws, n)) * (earlier + now.alpha), earlier).astype(int)
        tables = urns.followed(order[first + place])
        return np.take_along_axis(now.top.draw_labels(rng.random((draws, n))), tables, 1), drawn
