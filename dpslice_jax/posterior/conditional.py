"""The law of one column, alone or given others, under draws of the random measure."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from dpslice_jax._backend import programs
from dpslice_jax._core.arguments import probability
from dpslice_jax._core.caller import warn
from dpslice_jax.data.tables import Table
from dpslice_jax.families.laws import Law
from dpslice_jax.inference.blocks import log_sums, on_all_cores, points_at
from dpslice_jax.posterior.bounded_means import component_means, level_means
from dpslice_jax.posterior.intervals import RARE, Interval, estimate, is_ruled
from dpslice_jax.posterior.measures import Measures
from dpslice_jax.posterior.predictive import Predictive, log_densities
from dpslice_jax.posterior.queries import read_rows

# A quantile is found by halving a range of arcsinh(working value) so many times.
REACH, HALVINGS = 40.0, 38
# A new value's interval comes from this many components, picked evenly by weight.
PICKED = 2048
# So many rows are taken together, each with every component. More would leave the cache.
BLOCK = 64


class Conditional:
    """What `Posterior.conditional` returns: the distribution of one column given each of m rows.

    Each answer is an `Interval` over draws of the random measure. Its argument has one value for
    all the rows or one for each, or any number of values if there is one row.
    """

    def __init__(self, rng: np.random.Generator, fit: Predictive, rows: Table, column: int) -> None:
        """`rows` has all the data's columns, with missing values in this one."""
        name = rows.names[column]
        if fit.family.column_kind(column) == "given":
            raise ValueError(
                f"Column {name!r} is read as {fit.family.column_role(column)}, and is not "
                "modelled. Pick another, or sample with no family, which models them all together."
            )
        if fit.support:
            fit.support.refuse_outside(rows)
        self._fit, self._rows, self._column = fit, rows, column
        self._measures, self._seed = Measures.draw(rng, fit), rng.integers(2**63)
        self._support = fit.support if fit.support and fit.support.bounded[column] else None
        self._levels = fit.support.levels(column) if fit.support else None

    def density(self, y: Any, level: float = 0.95) -> Interval:
        """The conditional density, which for a discrete column is a probability.

        Args:
            y: Values of the column.
            level: The probability of the credible intervals.

        Returns:
            An `Interval` whose arrays are (m,), or have an entry for each value if there is one
            row.

        Example:
            >>> posterior.conditional([2.0], "waiting").density([55, 80]).mean.argmax().item()
            0
        """
        fit, column, measures = self._fit, self._column, self._measures
        values = read_rows(fit.family, fit.table, y, (column,))

        def at(rows: Table, index: np.ndarray) -> np.ndarray:
            both = rows.rows(np.arange(len(index)) % len(rows.values)).with_column(
                column, values.rows(index)
            )
            joint, alone = (log_sums(self._log_weights(t), measures.owners) for t in (both, rows))
            return np.exp(joint - alone)

        return self._over(len(values.values), at, level)

    def cdf(self, y: Any, level: float = 0.95) -> Interval:
        """The conditional probability of y or less.

        Args:
            y: Values of the column.
            level: The probability of the credible intervals.

        Returns:
            An `Interval`, shaped as for `density`.

        Example:
            >>> posterior.conditional([2.0, 4.5], "waiting").cdf(68).mean.round().tolist()
            [1.0, 0.0]
        """
        name = self._rows.names[self._column]
        y = self._levels.top(y, name) if self._levels else _numbers("x", y)
        if self._support:
            own = self._support.select([self._column])
            inside = own.forward(Table(y[:, None], None))[0].values[:, 0]
            y = np.where(y <= own.low, -np.inf, np.where(y >= own.high, np.inf, inside))
        return self._over(
            len(y), lambda rows, index: self._cdf(*self._mixture(rows), y[None, index]), level
        )

    def quantile(self, q: Any, level: float = 0.95) -> Interval:
        """The conditional quantile, which is the least value whose cdf reaches q.

        Args:
            q: Shares between 0 and 1.
            level: The probability of the credible intervals.

        Returns:
            An `Interval`, shaped as for `density`.

        Example:
            >>> posterior.conditional([4.5], "waiting").quantile(0.5).mean.round(-1).tolist()
            [80.0]
        """
        q = _numbers("q", q)
        if not ((q > 0) & (q < 1)).all():
            raise ValueError(f"q must lie between 0 and 1, such as 0.9, but is {q}.")

        def at(rows: Table, index: np.ndarray) -> np.ndarray:
            law, weights = self._mixture(rows)
            target = np.tile(q[index], (len(self._fit.new), 1))
            return self._inverse(
                law, lambda y: self._cdf(law, weights, y[self._measures.owners]), target
            )

        found = self._over(len(q), at, level, unbounded=True)
        return Interval(*map(self._levels.at, found)) if self._levels else found

    def mean(self, level: float = 0.95) -> Interval:
        """The conditional mean, which is the regression curve.

        Args:
            level: The probability of the credible intervals.

        Returns:
            An `Interval` whose arrays are (m,).

        Example:
            >>> posterior.conditional([4.5], "waiting").mean().mean.round(-1).tolist()
            [80.0]
        """
        return self._over(
            1, lambda rows, _: self._means(*self._mixture(rows)), level, unbounded=True
        )

    @programs.traced_once()
    def _predictive(self, level: float) -> Interval:
        """The mean of a new value, and an interval for it."""

        def of_block(rows: Table, _: np.ndarray) -> list[np.ndarray]:
            law, weights = self._mixture(rows)
            marks = (np.arange(PICKED) + 0.5) / PICKED * len(self._fit.new)

            def pick(means: np.ndarray, weights: np.ndarray) -> np.ndarray:
                # In the order of their means, the picks cover the components more evenly.
                order = np.argsort(means)
                return order[np.searchsorted(np.cumsum(weights[order]), marks)]

            means = np.broadcast_to(np.nan_to_num(law.mean), weights.shape)
            picks = np.stack([*map(pick, means.T, weights.T)], axis=1), np.arange(len(rows.values))
            own = [np.broadcast_to(a, weights.shape + a.shape[2:])[picks] for a in law.parameters]

            def cdf(y: np.ndarray) -> np.ndarray:
                return np.stack([law.cdf(end[None], *own).mean(axis=0) for end in y])

            shares = [(1 - level) / 2, (1 + level) / 2]
            ends = self._inverse(law, cdf, np.outer(shares, np.ones(len(rows.values))))
            ends = self._levels.at(ends) if self._levels else ends
            return [estimate(self._means(law, weights)), *ends]

        return Interval(*np.concatenate(on_all_cores(of_block, self._blocks(1)), axis=1))

    @programs.traced_once()
    def _over(
        self,
        count: int,
        at: Callable[[Table, np.ndarray], np.ndarray],
        level: float,
        unbounded: bool = False,
    ) -> Interval:
        level = probability("level", level)

        def of_block(rows: Table, index: np.ndarray) -> Interval:
            return Interval.of(at(rows, index), level, unbounded=unbounded)

        return Interval(*np.concatenate(on_all_cores(of_block, self._blocks(count)), axis=1))

    def _blocks(self, count: int) -> Iterator[tuple[Table, np.ndarray]]:
        """Some rows, or the only one, and which of so many values go with them."""
        m = len(self._rows.values)
        if m > 1 and count not in (1, m):
            raise ValueError(f"There are {count} values for {m} rows. Give one, or one for each.")
        for index in np.split(np.arange(max(m, count)), range(BLOCK, max(m, count), BLOCK)):
            yield self._rows.rows(index if m > 1 else [0]), index % count

    def _log_weights(self, rows: Table) -> np.ndarray:
        """Of each component together with each row, (components, rows)."""
        rng = np.random.default_rng(self._seed)  # so that every answer has the same measures
        logs = self._fit.log_weights_at(rng, self._measures.parts, rows)
        if rows.missing.all():
            return logs + np.zeros(len(rows.values))
        ((data, shift),) = self._fit.blocks(rows)
        own = points_at(data, np.arange(BLOCK))
        return (
            logs
            + log_densities(self._fit.family, self._measures.atoms, own)[:, : len(shift)]
            + shift
        )

    def _mixture(self, rows: Table) -> tuple[Law, np.ndarray]:
        """Each component's law of the column, and its weight within its draw, given each row."""
        fit, owners = self._fit, self._measures.owners
        working = fit.support.forward(rows)[0] if fit.support else rows
        with np.errstate(all="ignore"):  # a vague base draws atoms that overflow, and weigh nothing
            law = fit.family.column_law(self._measures.atoms, fit.units, working, self._column)
        if not fit.family.drawable(rows)[:, self._column].all():
            raise ValueError(
                f"The law of {rows.names[self._column]!r} depends on columns that are given, and "
                "they are missing. Pass them as x, in posterior.conditional(x, response)."
            )
        logs = self._log_weights(rows)
        return law, np.exp(logs - log_sums(logs, owners)[owners])

    def _means(self, law: Law, weights: np.ndarray) -> np.ndarray:
        """Under each draw's measure, (draws, rows)."""
        means, occupied = law.mean, self._measures.parts.clusters >= 0
        if self._levels:
            means = level_means(law, self._levels, self._rows.names[self._column])
        elif self._support:
            means = component_means(law, self._support, self._fit.table, self._column)
        elif np.mean(~np.isfinite(means[occupied])) > 0.5:
            warn(
                f"Column {self._rows.names[self._column]!r} has no mean under this likelihood, "
                "whose tails are too heavy. Ask for quantile(0.5), its median.",
                RuntimeWarning,
            )
            return np.full((len(self._starts), weights.shape[1]), np.nan)
        with np.errstate(over="ignore", invalid="ignore"):
            found, seen = self._sum(weights, means), weights * occupied[:, None]
            share = np.add.reduceat(seen, self._starts)
            leave_out = is_ruled(found) & (share.mean(axis=0) > 1 - RARE)
            found = np.where(leave_out & (share > 0), self._sum(seen, means) / share, found)
        # A rare component with no mean puts its draw's beyond all the others.
        rare = np.isnan(found) & (np.isnan(found).mean(axis=0) < 0.5)
        return np.where(rare, np.resize([np.inf, -np.inf], len(found))[:, None], found)

    def _sum(self, weights: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(weights * np.where(weights > 0, values, 0), self._starts)

    def _cdf(self, law: Law, weights: np.ndarray, y: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            return self._sum(weights, np.nan_to_num(law.cdf(y, *law.parameters), nan=0.5)).clip(
                0, 1
            )

    def _inverse(
        self, law: Law, cdf: Callable[[np.ndarray], np.ndarray], target: np.ndarray
    ) -> np.ndarray:
        centre, spread = (a[self._column] for a in self._fit.units)
        low = np.full(target.shape, -REACH)
        for width in 2 * REACH / 2.0 ** np.arange(1, HALVINGS + 1):
            low += width * (cdf(centre + spread * np.sinh(low + width)) < target)
        found = law.snap(centre + spread * np.sinh(low + width))
        return self._support.inverse(found, self._column) if self._support else found

    @functools.cached_property
    def _starts(self) -> np.ndarray:
        return self._measures.starts


def _numbers(name: str, given: Any) -> np.ndarray:
    try:
        values = np.asarray(given, float)
        if (
            values.size
            and max(values.shape, default=1) == values.size
            and not np.isnan(values).any()
        ):
            return values.ravel()
    except (TypeError, ValueError):
        pass
    raise ValueError(f"{name} must be a number or a list of numbers, with no missing values.")
