"""The result of a run."""

import copy
import functools
import os
from typing import Any, Self

import jax
import numpy as np

from dpslice_jax._backend import settings
from dpslice_jax._backend.identity import has_users_code
from dpslice_jax._core import display
from dpslice_jax._core.arguments import count, generator, probability
from dpslice_jax._core.caller import warn
from dpslice_jax._core.partitions import by_size, overlaps
from dpslice_jax._core.types import Key
from dpslice_jax.data.sites import NEW
from dpslice_jax.data.support import Support
from dpslice_jax.data.tables import Table
from dpslice_jax.data.units import Units
from dpslice_jax.families.base import Family
from dpslice_jax.families.maths.base import is_pairwise
from dpslice_jax.inference import convergence, diagnostics
from dpslice_jax.inference.draws import Draws
from dpslice_jax.inference.users_code import behaviour
from dpslice_jax.posterior import matching, readiness, storage, uncertainty
from dpslice_jax.posterior.clusters import ClusterTable, cluster_table
from dpslice_jax.posterior.frames import frame, new_array, new_frame
from dpslice_jax.posterior.groups import find_groups, relabelled
from dpslice_jax.posterior.intervals import Interval
from dpslice_jax.posterior.partition import best_partition
from dpslice_jax.posterior.predictive import Predictive, dirichlet_weights, normalised
from dpslice_jax.posterior.printing import parts_of
from dpslice_jax.posterior.queries import read_rows
from dpslice_jax.posterior.sites import SitePredictive
from dpslice_jax.processes.finite_mixture import SIZE

MOST_UNSCREENED, SCREENING_DRAWS, SURE = 4096, 100, 0.9


class Result:
    """The draws, with their clusters and densities. `dp.Posterior` adds answers and pictures."""

    def __init__(
        self,
        draws: Draws,
        family: Family,
        units: Units,
        table: Table,
        groups: np.ndarray | None = None,
        support: Support | None = None,
    ) -> None:
        # What `labels` describes: the draws' clusters, or their groups.
        self._groups = groups
        self._partitions = draws if groups is None else relabelled(draws, groups)
        self.num_iterations = draws.num_iterations
        self.num_clusters = self._partitions.num_clusters
        self.num_components = draws.num_components
        self.alpha = draws.alpha
        self.log_likelihood = draws.log_likelihood
        self.labels = self._partitions.labels
        self.kept_draws = draws.kept
        factors = family.hyper_units(units)
        self.hyperparameters = {k: v * factors.get(k, 1) for k, v in draws.hyperparameters.items()}
        self.hyperparameters |= draws.process_parameters
        self.mixture_size = draws.process_parameters.get(SIZE)
        totals = {name: t.sum(axis=(0, 1), dtype=float) for name, t in draws.tallies.items()}
        self.acceptance = {name: float(t[1] / t[0]) for name, t in totals.items() if t[0]}
        self.method = draws.method
        self.columns = table.columns
        self._draws, self._family, self._units, self._table = draws, family, units, table
        self._support = support
        # What `at_site` chose: one site's code, or one for each row of a query.
        self._site: Any = None
        self._estimates: dict[str, tuple[np.ndarray, np.ndarray]] = {}
        self._verdicts: dict[str, convergence.Verdict] = {}
        self._as_sampled = self._behaviour()

    @property
    def converged_for(self) -> dict[str, bool]:
        """Whether the chains have settled each question: "density", "groups" and "clusters".

        All that is watched for it must have an R-hat of at most 1.01, and `target_ess` effective
        draws in the bulk and in the tails.
        """
        return {question: self._verdict(question).passes for question in diagnostics.ANSWERS}

    @property
    def converged(self) -> bool:
        """Whether they have settled all three."""
        return all(self._verdict(question).passes for question in ("clusters", "density", "groups"))

    def groups(self) -> Self:
        """The kept draws, with the clusters that form one group joined.

        A mixture covers a skewed or heavy-tailed group with several clusters. In the result,
        `num_clusters`, `labels`, `partition()`, `clusters()`, `predict()` and the pictures are
        about groups. Densities stay the same.
        """
        return self if self._groups is not None else self._grouped(None)

    def summary(self) -> diagnostics.Summary:
        """R-hat, effective draws and the agreement of the chains. It warns if they disagree."""
        summary = diagnostics.summarise(self._partitions, self.converged_for)
        diagnostics.warn_of(summary.problems)
        return summary

    def partition(self, loss: str = "vi") -> np.ndarray:
        """The clustering of least posterior expected loss, (n,), numbered from the largest down.

        A row with no values at all is put in the largest cluster.

        Args:
            loss: "vi", the variation of information, or "binder", which counts misplaced
                pairs and tends to set doubtful points apart in small clusters.
        """
        return self._estimate(loss)[0].copy()

    def certainty(self, loss: str = "vi") -> np.ndarray:
        """How surely each point belongs to its cluster of `partition(loss)`, (n,).

        It is the share of draws in which the point's companions come mainly from that cluster.
        """
        return uncertainty.certainty(self._kept(), *self._estimate(loss))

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
        self._rests_on("clusters")
        return uncertainty.coclustering(self._kept(), points)

    def credible_ball(self, level: float = 0.95, *, loss: str = "vi") -> uncertainty.CredibleBall:
        """How far from `partition(loss)` the posterior reaches, with partitions at its edge."""
        level = probability("level", level)
        return uncertainty.credible_ball(self._kept(), *self._estimate(loss), loss, level)

    def clusters(self, level: float = 0.95, *, loss: str = "vi") -> ClusterTable:
        """The size, weight and parameters of each cluster of `partition(loss)`, with intervals."""
        level, fitted = probability("level", level), (self._family, self._units, self._fitted)
        estimate, rng = (self._estimate(loss)[0], self._matches(loss)), np.random.default_rng(0)
        if self._site is None:
            weights = dirichlet_weights(rng, self._draws)[0]
        else:
            weights = self._one_measure().break_sticks(rng)[0]
        return cluster_table(self._draws, *fitted, *estimate, weights, level, self._support)

    def density(self, x: Any, *, columns: Any = None, num_draws: int | None = None) -> np.ndarray:
        """The posterior mean density at each row of x, (m,).

        For discrete columns it is a probability, and for a regression it is that of y given x.

        Args:
            x: Rows of shape (m, d), or (m,) for one column. Labelled ones are matched by label, and
                gaps are summed out.
            columns: Names or positions. The density is their marginal, and x holds only them.
            num_draws: Use about this many of the kept draws, to save time. Default: all.
        """
        return np.exp(self.log_density(x, columns=columns, num_draws=num_draws))

    def log_density(
        self, x: Any, *, columns: Any = None, num_draws: int | None = None
    ) -> np.ndarray:
        """The log of `density`, which stays finite where that underflows."""
        predictive = self._predictive(columns, num_draws)
        return predictive.log_density(self._rows(x, predictive.columns))

    def density_band(
        self,
        x: Any,
        level: float = 0.95,
        *,
        columns: Any = None,
        num_draws: int | None = None,
        key: Key = 0,
    ) -> Interval:
        """The posterior mean density with a pointwise credible band: `(mean, lower, upper)`.

        The band comes from draws of the random measure, unoccupied mass included, which
        `key` seeds. The other arguments are those of `density`.
        """
        level, rng = probability("level", level), generator(key)
        predictive = self._predictive(columns, num_draws)
        rows = self._rows(x, predictive.columns)
        blocks = [
            Interval.of(np.exp(logs), level) for logs in predictive.log_density_draws(rng, rows)
        ]
        _, lower, upper = np.concatenate(blocks, axis=1)
        return Interval(np.exp(predictive.log_density(rows)), lower, upper)

    def sample_predictive(
        self, key: Key, num_samples: int = 1000, *, as_frame: bool = False
    ) -> Any:
        """Independent new rows from the posterior predictive: (m, d), or (m,) for one column.

        With `as_frame`, each column has the type that it came in, so one of integers is rounded.
        """
        rows, _ = self._one_measure().sample(generator(key), count("num_samples", num_samples))
        return (
            new_frame(self._table, self._support, rows)
            if as_frame
            else new_array(self._table, rows)
        )

    def predict(self, x: Any, *, loss: str = "vi") -> np.ndarray:
        """The likeliest cluster of `partition(loss)` for each new row, or -1 for a new cluster.

        Of more than 4,096 rows, one that 100 draws give a cluster with a chance of 0.9 gets it.
        The others are judged by all the draws.
        """
        predictive, matches = self._predictive(), self._matches(loss)
        rows = self._rows(x, predictive.columns)
        screened = len(rows.values) > MOST_UNSCREENED
        chances = normalised(
            predictive.log_joint(rows, matches, SCREENING_DRAWS if screened else None)
        )
        if screened and (doubtful := chances.max(axis=1) < SURE).any():
            chances[doubtful] = normalised(predictive.log_joint(rows.rows(doubtful), matches))
        best = chances.argmax(axis=1)
        return np.where(best == chances.shape[1] - 1, -1, best)

    def predict_proba(self, x: Any, *, loss: str = "vi", as_frame: bool = False) -> Any:
        """The probability that each new row joins each cluster of `partition(loss)`.

        The last column is that of a new cluster, so the shape is (m, clusters + 1).
        """
        rows = self._rows(x, self._predictive().columns)
        chances = normalised(self._log_joint(rows, loss))
        names = [*range(chances.shape[1] - 1), "new"]
        return frame(rows.origin, dict(zip(names, chances.T, strict=True))) if as_frame else chances

    def edge_probabilities(self, *, num_draws: int = 200) -> np.ndarray:
        """For `StochasticBlock`: the posterior mean chance of an edge between two nodes, (n, n)."""
        if not is_pairwise(self._family):
            raise TypeError("edge_probabilities is for a network. Sample with StochasticBlock.")
        rows, adjacency = self._kept(num_draws).label_rows(), self._table.values
        total = sum(self._family.edge_probabilities(adjacency, z)[np.ix_(z, z)] for z in rows)
        return total / len(rows) * (1 - np.eye(len(adjacency)))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file, the data included, for `dp.load`. A failed save leaves the old file."""
        fit = self._draws, self._family, self._units, self._table
        storage.write(path, (*fit, self._groups, self._support))

    def __repr__(self) -> str:
        return display.as_text(parts_of(self))

    def _repr_html_(self) -> str:
        return display.as_html(parts_of(self))

    @functools.cached_property
    def _fitted(self) -> Table:
        """The data on the family's scale."""
        return self._support.fitted(self._table) if self._support else self._table

    def _behaviour(self) -> dict[Any, str]:
        """What the user's own family computes now, which can be compared under equal settings."""
        if not has_users_code(self._family) or is_pairwise(self._family):
            return {}
        with settings.on_the_host():
            example = self._family.encode(self._fitted.rows(slice(1)), self._units)
            return {(jax.__version__, settings.current()): behaviour(self._family, example)}

    def _warn_of_changed_code(self) -> None:
        before = self._as_sampled
        if before and any(before.get(k, now) != now for k, now in self._behaviour().items()):
            warn(
                f"Something that this {type(self._family).__name__} family's code reads, such as a "
                "global variable, has changed since the posterior was sampled. This answer uses "
                "the new value with the old draws, so it is wrong. Restore the value, or bind it "
                "when you make the family, as in lambda p, noise=noise: ...",
                RuntimeWarning,
            )

    @settings.on_the_host()
    def _verdict(self, question: str) -> convergence.Verdict:
        if question not in self._verdicts:
            self._verdicts[question] = readiness.verdict(self, question)
        return self._verdicts[question]

    def _rests_on(self, question: str) -> None:
        """A length that was given is the user's choice, and draws no warning here."""
        question = "groups" if question == "clusters" and self._groups is not None else question
        if self._draws.sets_own_length and not self._verdict(question).passes:
            warn(readiness.unsettled(self, question), diagnostics.ConvergenceWarning)

    def _grouped(self, num_draws: int | None) -> Self:
        self._require_rows()
        self._warn_of_changed_code()
        draws = self._kept(num_draws, atoms=True)
        if len(draws.kept) < (samples := draws.alpha.shape[1]):
            draws = draws.samples(draws.kept)._replace(thinned_from=draws.thinned_from or samples)
        data, gaps = self._family.encode(self._fitted, self._units), self._table.gaps
        columns = np.count_nonzero(~gaps.all(axis=0))
        groups = find_groups(draws, self._family, data, int(columns), gaps.sum(axis=1))
        found = type(self)(draws, self._family, self._units, self._table, groups, self._support)
        found._as_sampled = self._as_sampled
        if convergence.has_enough_labels(draws):
            found._verdicts = {k: v for k, v in self._verdicts.items() if k != "clusters"}
        return found._at(self._site)

    def _at(self, site: Any) -> Self:
        found = copy.copy(self)
        found._site = site
        return found

    def _kept(self, num_draws: int | None = None, *, atoms: bool = False) -> Draws:
        """The partitions, or if `atoms` the clusters that they are made of."""
        if not len(self.kept_draws):
            raise ValueError("No label draws were kept. Sample again with keep_labels above 0.")
        draws = self._draws if atoms else self._partitions
        return draws if num_draws is None else draws.thinned(count("num_draws", num_draws))

    def _estimate(self, loss: str) -> tuple[np.ndarray, np.ndarray]:
        """The point estimate, and its overlap with each cluster of the kept draws."""
        if loss not in self._estimates:
            partition = best_partition(self._kept(), loss)
            # An empty row is so much in doubt that a loss would set it apart.
            if (empty := self._table.gaps.all(axis=1)).any():
                partition[empty] = np.bincount(partition, ~empty).argmax()
                partition = by_size(partition)
            rows, sizes = self._partitions.label_rows(), np.diff(self._partitions.offsets)
            self._estimates[loss] = partition, overlaps(rows, partition, sizes)
        self._rests_on("clusters")
        return self._estimates[loss]

    def _predictive(self, columns: Any = None, num_draws: int | None = None) -> Predictive:
        self._require_rows()
        self._warn_of_changed_code()
        picked = self._table.positions(columns)
        draws = self._kept(num_draws, atoms=True)
        self._rests_on("density")
        fit = draws, self._family, self._units, self._fitted, picked, self._support
        if self._table.sites is None:
            return Predictive(*fit)
        return SitePredictive(*fit, site=None if np.ndim(self._site) else self._site)

    def _one_measure(self, num_draws: int | None = None) -> Predictive:
        """For an answer that takes no rows."""
        if np.ndim(self._site):
            raise ValueError("This answer is for one site. Give at_site a single label.")
        return self._predictive(None, num_draws)

    def _rows(self, x: Any, columns: tuple[int, ...]) -> Table:
        rows, known = read_rows(self._family, self._table, x, columns), self._table.sites
        if known is None or not np.ndim(self._site):
            return rows
        if len(self._site) != len(rows.values):
            raise ValueError(
                f"at_site was given {len(self._site):,} labels, but x has {len(rows.values):,} "
                "rows. Give one label for each, or a single one."
            )
        return rows._replace(sites=known._replace(codes=self._site))

    @property
    def _own_rows(self) -> np.ndarray:
        """Those of the data that pictures show: one site's, if it was chosen and has some."""
        if (
            self._table.sites is None
            or self._site is None
            or np.ndim(self._site)
            or self._site == NEW
        ):
            return np.arange(len(self._table.values))
        return np.flatnonzero(self._table.sites.codes == self._site)

    def _require_rows(self) -> None:
        if is_pairwise(self._family):
            raise TypeError(
                "A network's nodes have no density or coordinates. Use edge_probabilities(), "
                "partition() or plot_coclustering()."
            )

    def _log_joint(self, x: Any, loss: str) -> np.ndarray:
        predictive = self._predictive()
        rows = self._rows(x, predictive.columns)
        return predictive.log_joint(rows, self._matches(loss))

    def _matches(self, loss: str) -> matching.Matches:
        found = matching.match(self._kept(), self._estimate(loss)[1])
        if self._groups is None:
            return found
        group_of = self._partitions.offsets[self._draws.draw_of_cluster] + self._groups
        return matching.through_groups(found, group_of, self._draws.counts)
