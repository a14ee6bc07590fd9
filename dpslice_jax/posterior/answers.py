"""What people ask of a fit beyond its clusters and its density."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from dpslice_jax._core.arguments import count, generator, probability
from dpslice_jax._core.types import Key
from dpslice_jax.data.tables import Table, some
from dpslice_jax.posterior import each_row, measures
from dpslice_jax.posterior.clusters import by_entry, with_medians
from dpslice_jax.posterior.conditional import Conditional
from dpslice_jax.posterior.expectation import expectation, rows_for_a_mean
from dpslice_jax.posterior.frames import frame
from dpslice_jax.posterior.imputation import impute
from dpslice_jax.posterior.intervals import Interval, is_unbounded
from dpslice_jax.posterior.predictive import Predictive, concentrations
from dpslice_jax.posterior.response import predict_response
from dpslice_jax.posterior.result import Result
from dpslice_jax.processes.base import HeavyTailed

# Unless `num_draws` is given, an answer takes as many as its budget allows, between these.
FEWEST_DRAWS, MOST_DRAWS = 200, 4000
# The budgets, in values of all the draws together: of rows, of atoms and of drawn rows.
ROW_VALUES, ATOM_VALUES, DRAWN_VALUES = 2 * 10**8, 2**18, 2**22


class Answers(Result):
    def row_parameters(
        self,
        level: float = 0.95,
        *,
        num_draws: int | None = None,
        draws: bool = False,
        as_frame: bool = False,
    ) -> Any:
        """Each row's own parameters, which are those of its cluster in each draw.

        This is the shrunken rate of each hospital, or the effect in each study.

        Args:
            level: Of the credible intervals.
            num_draws: Use about this many of the kept draws. Default: up to 4,000, by the size.
            draws: Give `{name: (chain, draw, n, ...)}` in place of `{name: (mean, lower, upper)}`.
            as_frame: Give the means and intervals as a frame with the data's index.
        """
        level, size = probability("level", level), self.labels.shape[2] * self._atom_size
        kept = self._kept(self._afforded(num_draws, ROW_VALUES / size), atoms=True)
        self._rests_on("clusters")
        described = self._family.describe(kept.atoms, self._units)
        found, entries = with_medians(described, self._family, self._table.names, self._support)
        if draws:
            return each_row.parameter_draws(kept, found)
        found = {
            k: each_row.parameter_intervals(kept, a, level, is_unbounded(k))
            for k, a in found.items()
        }
        if not as_frame:
            return found
        ends = "", " lower", " upper"
        pairs = (
            (name, zip(ends, own, strict=True)) for name, own in by_entry(found, entries).items()
        )
        return frame(self._table.origin, {name + end: a for name, own in pairs for end, a in own})

    def outlier_scores(
        self, level: float = 0.95, *, num_draws: int | None = None, as_frame: bool = False
    ) -> Any:
        """How unusual each row is: minus its log density given all the other rows.

        It gives `(mean, lower, upper)`, each (n,). A row that scores 5 more than another was
        e^5 times less to be expected. Compare rows that have the same gaps.
        """
        size = self.labels.shape[2] * self.num_clusters.mean()
        fit = self._at(None)._predictive(None, self._afforded(num_draws, ROW_VALUES / size))
        found = each_row.outlier_scores(fit, self._table, probability("level", level))
        return frame(self._table.origin, found._asdict()) if as_frame else found

    def to_frame(self, x: Any = None, *, loss: str = "vi") -> Any:
        """Each row's `cluster` and `certainty`, with the data's index.

        For new rows x, each one's predicted `cluster` and its `log_density`, with their index.
        """
        if x is None:
            found = {"cluster": self.partition(loss), "certainty": self.certainty(loss)}
            return frame(self._table.origin, found)
        rows = self._rows(x, self._table.positions(None))
        found = {"cluster": self.predict(rows, loss=loss), "log_density": self.log_density(rows)}
        return frame(rows.origin, found)

    def random_measure(self, key: Key = 0, num_draws: int | None = None) -> measures.RandomMeasure:
        """Draws of the mixing measure: its `weights`, `atoms`, `num_clusters` and `rest`."""
        fit = self._for_measures(num_draws)
        return measures.Measures.draw(generator(key), fit).padded(fit)

    def cdf(
        self,
        x: Any,
        level: float = 0.95,
        *,
        columns: Any = None,
        num_draws: int | None = None,
        key: Key = 0,
    ) -> Interval:
        """The share of the population at or below each x: `(mean, lower, upper)`.

        `columns` picks one column, if the data has several. `key` seeds the random measures.
        """
        return self._marginal(columns, num_draws, key).cdf(x, level)

    def quantile(
        self,
        q: Any,
        level: float = 0.95,
        *,
        columns: Any = None,
        num_draws: int | None = None,
        key: Key = 0,
    ) -> Interval:
        """The population's quantile at each share q. The other arguments are those of `cdf`."""
        return self._marginal(columns, num_draws, key).quantile(q, level)

    def expectation(
        self,
        function: Callable[[np.ndarray], Any],
        level: float = 0.95,
        *,
        num_draws: int | None = None,
        key: Key = 0,
    ) -> Interval:
        """The population's mean of any function of a row: `(mean, lower, upper)`.

        The function takes rows like those of `sample_predictive`, and gives a value or an array for
        each. The mean under each random measure comes from thousands of rows drawn from it. The
        estimate is the average of those means, unless a few would rule it: see `Interval`.
        """
        size = rows_for_a_mean(self.labels.shape[2])
        fit = self._for_measures(self._afforded(num_draws, DRAWN_VALUES / size))
        return expectation(generator(key), fit, function, probability("level", level))

    def conditional(
        self,
        x: Any,
        response: Any,
        *,
        given: Any = None,
        num_draws: int | None = None,
        key: Key = 0,
    ) -> Conditional:
        """The law of one column given each row of x, with `mean`, `quantile`, `cdf` and `density`.

        Args:
            x: Rows of the other columns. Gaps are summed out.
            response: The column's name or position.
            given: The columns that x holds, if not all the others.
            num_draws: Use about this many of the kept draws.
            key: It seeds the random measures.
        """
        column, table = self._one_column(response, "response"), self._table
        others = tuple(j for j in table.positions(given) if j != column)
        if not others:
            raise ValueError("There is no other column to be given. Use cdf, quantile or density.")
        rows = self._rows(x, others)
        whole = rows.among(others, table.names)._replace(origin=rows.origin)
        return Conditional(
            generator(key), self._for_measures(num_draws, by_row=True), whole, column
        )

    def predict_response(
        self,
        x: Any,
        level: float = 0.95,
        *,
        key: Key = 0,
        response: Any = None,
        as_frame: bool = False,
    ) -> Any:
        """The predictive `(mean, lower, upper)` of one column at each row of the others.

        `response` names that column, which a `LinearRegression` knows. The interval is for a new
        value, and comes from draws that `key` seeds. `conditional` gives its whole law, with the
        mean's uncertainty.
        """
        level, line = probability("level", level), getattr(self._family, "response", None)
        if response is None and line is None:
            raise TypeError(
                "predict_response needs the column to predict, unless the family is "
                f"LinearRegression. Give response= one of {some(self._table.names)}."
            )
        found = None
        if response is None or self._table.positions(response) == (line,):
            others = tuple(j for j in self._table.positions(None) if j != line)
            rows, response = self._rows(x, others), self._table.names[line]  # type: ignore[index]
            if rows.sites is None and not (self._support and self._support.bounded[line]):
                found = predict_response(generator(key), self._predictive(), rows, level)
        if found is None:
            law = self.conditional(x, response, key=key)
            rows, found = law._rows, law._predictive(level)
        return frame(rows.origin, found._asdict()) if as_frame else found

    def impute(self, key: Key | None = None, num_draws: int | None = None) -> Any:
        """The data with its gaps filled, in its own type and with its index.

        With no argument each gap gets its best guess: the posterior mean of a number, the
        likeliest category, or the median of a count or of a bounded column. With `key` the gaps are
        one draw from the posterior. With `num_draws` it gives a list of so many, for multiple
        imputation.

        A gap stays if its column is empty, or if its row lacks what the family is given.
        """
        number = None if key is None else 1
        number = number if num_draws is None else count("num_draws", num_draws)
        rng = generator(0 if key is None else key)
        found = impute(rng, self._predictive(), self._table, number)
        return found[0] if num_draws is None else found

    @property
    def _atom_size(self) -> int:
        return sum(int(np.prod(a.shape[1:])) for a in jax.tree.leaves(self._draws.atoms))

    def _afforded(self, num_draws: int | None, affordable: float) -> int:
        return (
            int(np.clip(affordable, FEWEST_DRAWS, MOST_DRAWS)) if num_draws is None else num_draws
        )

    def _for_measures(self, num_draws: int | None, *, by_row: bool = False) -> Predictive:
        draws, clusters = self._kept(atoms=True), self._draws.num_clusters.mean()
        # Under heavy tails the unoccupied mass has a few atoms for each cluster.
        fresh = 4 * clusters + 128 if isinstance(draws.process, HeavyTailed) else 0
        fresh = fresh or 10 * concentrations(draws)[1].mean()
        size = (clusters + fresh + 2) * max(self._atom_size, 16)
        number = self._afforded(num_draws, ATOM_VALUES / size)
        return self._predictive(None, number) if by_row else self._one_measure(number)

    def _one_column(self, columns: Any, name: str) -> int:
        self._require_rows()
        picked = self._table.positions(columns)
        if columns is None:
            picked = tuple(j for j in picked if self._family.column_kind(j) != "given")
        if len(picked) != 1:
            raise ValueError(
                f"This is for one column. Give {name}= one of {some(self._table.names)}."
            )
        return picked[0]

    def _marginal(self, columns: Any, num_draws: int | None, key: Key) -> Conditional:
        column, names = self._one_column(columns, "columns"), self._table.names
        nothing = Table(np.full((1, len(names)), np.nan), names)
        return Conditional(generator(key), self._for_measures(num_draws), nothing, column)
