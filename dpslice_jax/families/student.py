"""Student's t clusters. Each row is Normal given a latent weight that multiplies its precision.

As observed, a row has the t density. Once `completed` it has its weight, and then the conjugate
formulas hold, each without the terms that no cluster changes.
"""

import dataclasses
import math
from typing import Annotated, Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dpslice_jax import streams
from dpslice_jax._backend.algebra import diagonal
from dpslice_jax._backend.exponential import log1p_above
from dpslice_jax._core.types import Data, Parameter
from dpslice_jax.data.rows import Cells, Rows
from dpslice_jax.data.tables import Table
from dpslice_jax.data.units import Units
from dpslice_jax.families import laws
from dpslice_jax.families.base import Average
from dpslice_jax.families.maths import latent
from dpslice_jax.families.maths.gaussian import CHANGES, LOG_TWO_PI
from dpslice_jax.families.maths.latent import WEIGHT
from dpslice_jax.families.maths.moments import Weighted, over, unless_empty
from dpslice_jax.families.maths.normal_charts import Triangular, WithWeights
from dpslice_jax.families.multivariate_normal import FullAtom, MultivariateNormal
from dpslice_jax.special import gamma_excess, log_rising

# A row's log weight is integrated out at the sinh of these, in its standard deviations.
NODES = np.linspace(-5, 2.5, 64)


class TailedAtom(NamedTuple):
    mean: Annotated[Array, "d"]
    root: Annotated[Array, "d, d"]  # lower triangular; root.T @ root inverts the scale matrix
    log_peak: Annotated[Array, "()"]  # that of a Normal with this root
    tail_df: Annotated[Array, "()"]


class Predictor(NamedTuple):
    """Each but the first two has an entry for a point that joins, and for a member left out."""

    mean: Annotated[Array, "d"]
    kappa: Annotated[Array, "()"]
    roots: Annotated[Array, "2, d, d"]
    log_peak: Annotated[Array, "2"]
    power: Annotated[Array, "2"]


@dataclasses.dataclass(frozen=True)
class StudentT(MultivariateNormal):
    """y ~ t(tail_df, mu, S), with S ~ InvWishart(df, scale) and mu ~ N(prior_mean, S / kappa).

    One cluster then covers a group with heavy tails, where Normal clusters need several. It takes
    one column or many. S is a cluster's "scale_matrix", and its covariance is S * tail_df /
    (tail_df - 2).

    Args:
        tail_df: The degrees of freedom of every cluster: a positive number, or a `GammaPrior` to
            learn them.
        prior_mean: As for `MultivariateNormal`.
        kappa: The same.
        df: The same.
        scale: The same.
        rounding_variance: The same.

    Example:
        >>> import dpslice_jax as dp
        >>> sorted(dp.sample_prior(0, 20, dp.families.StudentT(3.0), num_samples=10).atoms)
        ['mean', 'scale_matrix']
    """

    atom_type: ClassVar[type] = TailedAtom
    learnable_degrees: ClassVar[tuple[str, ...]] = ("df", "tail_df")

    prior_mean: Parameter = dataclasses.field(default=None, kw_only=True)
    kappa: Parameter = dataclasses.field(default=None, kw_only=True)
    df: Parameter = dataclasses.field(default=None, kw_only=True)
    scale: Parameter = dataclasses.field(default=None, kw_only=True)
    tail_df: Parameter = 4.0

    def __post_init__(self) -> None:
        self._check("tail_df", learnable=True, positive=True)
        super().__post_init__()

    # The formulas of a row as it is observed, in working units.

    def distances(self, atom: Any, data: Cells) -> tuple[Array, Array]:
        """Each point's squared distance by its observed values, and their number."""
        squares, _, missing = self._observed(atom.root, atom.mean, data)
        number = jnp.full_like(squares, len(atom.mean)) - missing
        return unless_empty(data, squares), unless_empty(data, number)

    def log_density(self, atom: Any, data: Cells) -> Array:
        squares, log_volume, missing = self._observed(atom.root, atom.mean, data)
        if WEIGHT in data.side:
            return unless_empty(data, atom.log_peak - 0.5 * data.side[WEIGHT] * squares)
        peak = atom.log_peak + missing * (LOG_TWO_PI / 2) - log_volume
        number, df = len(atom.mean) - missing, atom.tail_df
        found = _log_lift(df, number) - (df + number) / 2 * log1p_above(squares * (1 / df))
        return unless_empty(data, peak + found)

    def log_tail_likelihood(self, df: Array, squares: Array, numbers: Array, d: int) -> Array:
        """Of points at these `distances`."""
        each = jnp.arange(1, d + 1, dtype=df.dtype)
        counts = jnp.sum(numbers[None] == each[:, None], axis=1, dtype=df.dtype)
        tails = jnp.sum((df + numbers) * jnp.log1p(squares / df))
        return jnp.sum(counts * _log_lift(df, each)) - tails / 2

    def has_latent_missing(self, data: Cells) -> bool:
        return WEIGHT not in data.side

    def completed(self, stream: streams.Stream, atom: Any, data: Cells, sweeps: int = 1) -> Data:
        (for_weights, for_cells), (squares, number) = stream.split(2), self.distances(atom, data)
        logs = streams.log_gamma(for_weights, (self.tail_df + number) / 2)
        weights = 2 * jnp.exp(logs) / (self.tail_df + squares)
        values = data.values
        if latent.is_latent(data):
            values = self._joint(atom).drawn(for_cells, data, widths=weights**-0.5)
        # An empty row's weight is never used, and may underflow.
        weights = weights if data.observed is None else jnp.where(data.observed[0], weights, 1)
        return Cells(values, data.observed, {WEIGHT: weights})

    def draw_point(self, stream: streams.Stream, atom: Any, given: Data) -> Array:
        for_weight, for_point = stream.split(2)
        log_weight = streams.log_gamma(for_weight, atom.tail_df / 2) - jnp.log(atom.tail_df / 2)
        offset = super().draw_point(for_point, atom._replace(mean=0 * atom.mean), given)
        return atom.mean + offset * jnp.exp(-log_weight / 2)

    def draw_missing(self, stream: streams.Stream, atom: Any, point: Data) -> Array:
        own = self.replace(tail_df=atom.tail_df)  # which is that of the atom's own draw
        return MultivariateNormal.draw_missing(own, stream, atom, point)

    def marginal_atom(self, atom: Any, columns: np.ndarray) -> Any:
        return TailedAtom(*super().marginal_atom(atom, columns), atom.tail_df)

    # The formulas of one cluster, given the weights.

    def statistics(self, data: Cells, member: Array) -> Weighted:
        """Their offset has the number of points with values, and the sum of log w - w + 1."""
        values, matmul = data.values, self.algebra.matmul
        seen = member if data.observed is None else member & data.observed[0]
        own = jnp.where(seen, data.side.get(WEIGHT, 1), 1).astype(values.dtype)
        weights, ones = jnp.where(seen, own, 0), jnp.ones_like(own)
        size = matmul(weights, ones)
        rough = over(matmul(values, weights), size)
        deviation = values - rough[:, None]
        excess = matmul(deviation, weights)  # which mends the rounding of the first pass
        products = self.algebra.gram(deviation * jnp.sqrt(weights)[None])
        products -= jnp.outer(excess, over(excess, size))
        sums = [matmul(a, ones) for a in (seen.astype(own.dtype), jnp.log(own) - own + 1)]
        mean, count = rough + over(excess, size), jnp.sum(member, dtype=jnp.int32)
        return Weighted(count, mean, (products + products.T) / 2, size, jnp.stack(sums))

    def draw_atom(self, stream: streams.Stream, statistics: Any) -> Any:
        return self._tailed(super().draw_atom(stream, statistics))

    def log_marginal(self, statistics: Any) -> Array:
        """With what the weights' own density owes to `tail_df`, so that NUTS can move that."""
        half, (members, spread) = self.tail_df / 2, statistics.offset
        return super().log_marginal(statistics) + half * spread - members * gamma_excess(half)

    def log_predictive(self, statistics: Any, data: Cells) -> Array:
        """Of rows as they are observed, by the trapezoid rule over their log weights."""
        (mean, kappa, df, scale), half = self._posterior(statistics), self.tail_df / 2
        root = self.algebra.inverse_factor(scale)
        squares, log_volume, missing = self._observed(root, mean, data)
        number, nodes = len(mean) - missing, NODES.astype(half.dtype)
        logs = np.sinh(nodes) / jnp.sqrt(half + 1)
        masses = jax.nn.log_softmax(half * (logs - jnp.expm1(logs)) + np.log(np.cosh(nodes)))
        widths = (jnp.exp(-logs) + 1 / kappa)[:, None]
        terms = -jnp.reshape(number / 2, (1, -1)) * jnp.log(jnp.pi * widths)
        terms -= jnp.reshape((df + 1 - missing) / 2, (1, -1)) * jnp.log1p(squares[None] / widths)
        peak = log_rising((df - len(mean) + 1) / 2, number / 2) + jnp.sum(jnp.log(diagonal(root)))
        return unless_empty(data, peak - log_volume + jax.nn.logsumexp(terms + masses[:, None], 0))

    def log_guess(self, statistics: Any, data: Cells) -> Array:
        return self.log_join(statistics, data)

    def log_join(self, statistics: Any, data: Cells) -> Array:
        outside = jnp.zeros(data.values.shape[1], bool)
        return self.log_fit(self._predictor(statistics, CHANGES[:1]), data, outside)

    def predictor(self, statistics: Any) -> Any:
        return self._predictor(statistics, CHANGES)

    def log_fit(self, predictor: Any, data: Cells, member: Array) -> Array:
        (mean, kappa, roots, log_peak, power), weights = predictor, data.side[WEIGHT]
        squares = [self.algebra.squared_norms(root, data.values - mean[:, None]) for root in roots]

        def own(both: Any) -> Array:
            return jnp.where(member, both[-1], both[0])

        change = own(CHANGES.astype(weights.dtype))
        # Of the cluster's kappa with the change, over that without it.
        ratio = jnp.maximum(1 + change * weights / kappa, self.kappa / kappa)
        logs = jnp.log1p(change * weights / ratio * own(squares))
        volume = change * (len(mean) / 2) * jnp.log(ratio)
        return unless_empty(data, own(log_peak) - volume - own(power) * logs)

    def chart(self, rows: Rows) -> Triangular:
        normal = super().chart(rows)
        changes: dict[str, Any] = {
            "to_atom": lambda at: self._tailed(normal.to_atom(at)),
            "intercept": False,
            "tail_df": None if WEIGHT in rows.data.side else self.tail_df,
        }
        return WithWeights(**vars(normal) | changes)

    def _predictor(self, statistics: Weighted, changes: np.ndarray) -> Predictor:
        mean, kappa, df, scale = self._posterior(statistics)
        d, change = len(mean), changes.astype(scale.dtype)
        shifted = [scale + k * self.rounding_variance for k in (*changes.tolist(), 0)]
        roots = jax.vmap(self.algebra.inverse_factor)(jnp.stack(shifted))
        pivots = jax.vmap(diagonal)(roots)
        logs = jnp.log(pivots[:-1]) + (change * df)[:, None] * jnp.log(pivots[:-1] / pivots[-1:])
        log_peak = log_rising((df + (change - 1) / 2 - d + 1) / 2, d / 2) - d / 2 * math.log(
            math.pi
        )
        power = (change * df + 1) / 2
        return Predictor(mean, kappa, roots[:-1], log_peak + jnp.sum(logs, axis=1), power)

    def _members(self, statistics: Any) -> Array:
        return statistics.offset[0]

    def _tailed(self, atom: FullAtom) -> TailedAtom:
        return TailedAtom(*atom, jnp.full_like(atom.log_peak, self.tail_df))

    # From the table to working units, and back.

    def takes_latent(self, column: int) -> bool:
        return False

    def encode(self, table: Table, units: Units) -> Cells:
        found = super().encode(table, units)
        return found if isinstance(found, Cells) else Cells(found)

    def describe(self, atoms: Any, units: Units) -> dict[str, Any]:
        return dict(
            zip(("mean", "scale_matrix"), super().describe(atoms, units).values(), strict=True)
        )

    def pool(self, pieces: dict[str, Any], average: Average, rows: Table) -> dict[str, Any]:
        found = super().pool(pieces | {"covariance": pieces["scale_matrix"]}, average, rows)
        return {"mean": found["mean"], "scale_matrix": found["covariance"]}

    def column_law(self, atoms: Any, units: Units, rows: Table, column: int) -> laws.Law:
        mean, sd = super().column_law(atoms, units, rows, column).parameters
        factors, df = np.linalg.inv(atoms.root.astype(float)), atoms.tail_df[:, None].astype(float)
        scales, squares = factors @ factors.swapaxes(1, 2), np.zeros(mean.shape)
        values = (rows.values - units.centre) / units.spread
        patterns, index = np.unique(~rows.missing, axis=0, return_inverse=True)
        for number, seen in enumerate(patterns):
            own = index.ravel() == number
            offsets = values[own][:, seen].T[None] - atoms.mean[:, seen, None]
            solved = np.linalg.solve(scales[:, seen][:, :, seen], offsets)
            squares[:, own] = np.sum(offsets * solved, axis=1)
        given = df + np.count_nonzero(~rows.missing, axis=1)
        return laws.student(mean, sd**2 * (df + squares) / given, given)


def _log_lift(df: Array, number: Any) -> Array:
    """The t's log density at its centre, over the Normal's, in so many dimensions."""
    # `log_rising` has calls, which LLVM would make again for each point.
    half, step = df / 2, number / 2
    excess = gamma_excess(half + step) - gamma_excess(half)
    return excess + (half + step) * log1p_above(step / half) - step
