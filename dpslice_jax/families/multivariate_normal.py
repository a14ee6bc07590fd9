"""Normal clusters of full covariance, with a Normal-inverse-Wishart base.

Rows with latent cells have no conjugate statistics. The densities sum those cells out, and all else
takes data that has been `completed`. An empty row is marked as unobserved, and is never completed.
"""

import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import Annotated, Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from dpslice_jax import streams
from dpslice_jax._backend.algebra import diagonal
from dpslice_jax._core import tiles
from dpslice_jax._core.parameters import GammaPrior, Prior, ShiftedGamma, is_traced
from dpslice_jax._core.types import Data, Parameter
from dpslice_jax.data.rows import Rows, has_missing, values_of
from dpslice_jax.data.tables import Table
from dpslice_jax.data.units import Units, namespace
from dpslice_jax.families import conflicts, defaults, laws, missing
from dpslice_jax.families.base import Average
from dpslice_jax.families.maths import latent
from dpslice_jax.families.maths.conditional import Joint
from dpslice_jax.families.maths.gaussian import CHANGES, LOG_TWO_PI, Student
from dpslice_jax.families.maths.moments import AnyMoments, by_whole_rows, unless_empty
from dpslice_jax.families.maths.normal_charts import Triangular
from dpslice_jax.families.real import RealColumns, check_width
from dpslice_jax.families.rounding import of_directions
from dpslice_jax.special import gamma_excess, lgamma, log_rising

# An imputation of several bounded cells in one row is the end of so many Gibbs sweeps.
IMPUTING_SWEEPS = 16


class FullAtom(NamedTuple):
    mean: Annotated[Array, "d"]
    root: Annotated[Array, "d, d"]  # lower triangular; the precision is root.T @ root
    log_peak: Annotated[Array, "()"]  # the log density at the mean


@dataclasses.dataclass(frozen=True)
class MultivariateNormal(RealColumns):
    """S ~ InvWishart(df, scale) and mu ~ N(prior_mean, S / kappa).

    Parameters are in the data's units, and those left out get defaults that suit any units.

    Args:
        prior_mean: A number, or one for each column. Default: the medians.
        kappa: A number or a `GammaPrior`. Default: learned.
        df: A number above d - 1, or a `GammaPrior` on df - (d + 1). Default: d + 2.
        scale: A positive definite matrix, or its diagonal as a number, a vector or a
            `GammaPrior`. Default: a learned diagonal.
        rounding_variance: A covariance that each point adds to its cluster's, so that tied
            values cannot collapse it. Default: found from the data if `scale` is left
            out, and otherwise 0.

    Example:
        >>> import dpslice_jax as dp
        >>> family = dp.families.MultivariateNormal(df=6)
        >>> posterior = dp.sample(0, dp.datasets.faithful(), family)
        >>> posterior.hyperparameters["scale"].shape
        (4, 1000, 2)
    """

    atom_type: ClassVar[type] = FullAtom
    learnable_degrees: ClassVar[tuple[str, ...]] = ("df",)
    advice = (
        "Full covariances in many columns leave many modes: fewer columns, or a few principal "
        "components, mix far faster. posterior.groups() is often settled before the clusters are."
    )

    prior_mean: Parameter = None
    kappa: Parameter = None
    df: Parameter = None
    scale: Parameter = None
    rounding_variance: Parameter = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        self._check("prior_mean", optional=True, max_ndim=1)
        self._check("kappa", optional=True, learnable=True, positive=True)
        self._check("df", optional=True, learnable=True, positive=True)
        self._check("scale", optional=True, learnable=True, max_ndim=2)
        self._check("rounding_variance", optional=True, max_ndim=2)
        _check_covariance(self, "scale", definite=True)
        _check_covariance(self, "rounding_variance", definite=False)
        for name in self.learnable_degrees:
            if any(map(np.ndim, jax.tree.leaves(getattr(self, name)))):
                raise ValueError(f"{name} is one number. Give its GammaPrior two plain numbers.")

    # The formulas of one cluster, in working units.

    def log_density(self, atom: FullAtom, data: Data) -> Array:
        if latent.is_latent(data):
            return unless_empty(data, self._joint(atom).log_density(atom.log_peak, data))
        return unless_empty(
            data, atom.log_peak - 0.5 * self._observed(atom.root, atom.mean, data)[0]
        )

    def completed(
        self, stream: streams.Stream, atom: FullAtom, data: Data, sweeps: int = 1
    ) -> Data:
        if not latent.is_latent(data):
            return data
        draw = functools.partial(self._joint(atom).drawn, stream, data, sweeps)
        if latent.LISTED not in data.side:
            return latent.plain(data, draw())
        has_some = jnp.any(data.side[latent.LISTED] > 0)  # most rows have none
        return latent.plain(data, lax.cond(has_some, draw, lambda: data.values))

    def with_held_places(self, atom: FullAtom, data: Data, completed: Data) -> Data:
        if not latent.num_places(data):
            return data
        return latent.with_places(data, self._joint(atom).places(data, values_of(completed)))

    def draw_missing(self, stream: streams.Stream, atom: FullAtom, point: Data) -> Array:
        fresh = self.draw_point(stream, atom, point)
        if not latent.is_latent(point):
            return fresh
        alone = latent.averaged(tiles.alone(point))
        row = values_of(self.completed(stream.fold(2), atom, alone, IMPUTING_SWEEPS))
        return row[:, 0] if point.observed is None else jnp.where(point.observed, row[:, 0], fresh)

    def log_penalty(self, atom: FullAtom) -> Array:
        return -0.5 * jnp.sum(self.algebra.matmul(atom.root, self.rounding_variance) * atom.root)

    def log_likelihood(self, atom: FullAtom, statistics: AnyMoments) -> Array:
        n = self._members(statistics)
        z = self.algebra.matmul(atom.root, statistics.mean - atom.mean)
        scatter = statistics.scatter + n * self.rounding_variance
        within = jnp.sum(self.algebra.matmul(atom.root, scatter) * atom.root)
        return n * atom.log_peak - 0.5 * (statistics.size * jnp.sum(z * z) + within)

    def draw_atom(self, stream: streams.Stream, statistics: AnyMoments) -> FullAtom:
        mean, kappa, df, scale = self._posterior(statistics)
        d = len(mean)
        for_diagonal, for_noise = stream.split(2)
        # Bartlett's decomposition: bartlett.T @ bartlett is Wishart(df, identity).
        log_diagonal = 0.5 * (math.log(2) + streams.log_gamma(for_diagonal, _half_degrees(df, d)))
        noise = streams.normal(for_noise, (d, d))
        bartlett = jnp.tril(noise, -1) + jnp.diag(jnp.exp(log_diagonal))
        inverse = self.algebra.inverse_factor(scale)
        root = self.algebra.matmul(bartlett, inverse)
        shift = self.algebra.solve(root, diagonal(noise)[:, None])[:, 0] / jnp.sqrt(kappa)
        log_peak = jnp.sum(log_diagonal + jnp.log(diagonal(inverse)) - 0.5 * LOG_TWO_PI)
        return FullAtom(mean + shift, root, log_peak)

    def hyper_evidence(self, atom: FullAtom) -> dict[str, tuple[Array, Array]]:
        z = self.algebra.matmul(atom.root, atom.mean - self.prior_mean)
        return {
            "kappa": (jnp.full((), z.size / 2, z.dtype), 0.5 * jnp.sum(z * z)),
            "scale": (jnp.full_like(z, self.df / 2), 0.5 * jnp.sum(atom.root**2, axis=0)),
        }

    def log_df_likelihood(self, df: Array, number: Array, sums: tuple[Array, Array]) -> Array:
        """Of so many atoms, from the sums of their `df_evidence`. A learned scale is summed out."""
        log_dets, diagonals = sums
        half, scale = number * df / 2, self.scale
        total = df / 2 * log_dets - number * jnp.sum(lgamma(_half_degrees(df, len(diagonals))))
        if isinstance(scale, GammaPrior):
            shape = scale.shape + half
            return total + jnp.sum(lgamma(shape) - shape * jnp.log(scale.rate + diagonals))
        return total + half * jnp.sum(jnp.log(self._prior_pivots()))

    def df_evidence(self, atom: FullAtom) -> tuple[Array, Array]:
        """The log determinant and the diagonal of half its precision."""
        return jnp.sum(jnp.log(diagonal(atom.root) ** 2 / 2)), jnp.sum(atom.root**2, axis=0) / 2

    def log_marginal(self, statistics: AnyMoments) -> Array:
        _, kappa, df, scale = self._posterior(statistics)
        d = len(scale)

        def log_normaliser(df: Array, pivots: Array) -> Array:
            # Of the inverse Wishart, with the terms of order df log df cancelled by hand.
            half = _half_degrees(df, d)
            lag = jnp.arange(d - 1, -1, -1, dtype=half.dtype) / 2
            return jnp.sum(
                gamma_excess(half) - lag * jnp.log(half) - df / 2 * jnp.log(pivots / (2 * half))
            )

        return (
            log_normaliser(df, diagonal(self.algebra.cholesky(scale)) ** 2)
            - log_normaliser(self.df, self._prior_pivots())
            + d / 2 * (jnp.log(self.kappa / kappa) - self._members(statistics) * (LOG_TWO_PI + 1))
        )

    def log_predictive(self, statistics: AnyMoments, data: Data) -> Array:
        mean, kappa, df, scale = self._posterior(statistics)
        d = len(mean)
        root = self.algebra.inverse_factor(scale * (1 + 1 / kappa))
        squares, log_volume, missing = self._observed(root, mean, data)
        log_peak = log_rising((df - d + 1) / 2, (d - missing) / 2) - (d - missing) / 2 * math.log(
            math.pi
        )
        log_peak += jnp.sum(jnp.log(diagonal(root))) - log_volume
        return unless_empty(data, log_peak - (df + 1 - missing) / 2 * jnp.log1p(squares))

    @by_whole_rows
    def log_join(self, statistics: AnyMoments, data: Array) -> Array:
        charged = statistics._replace(scatter=statistics.scatter + self.rounding_variance)
        before, after = (
            diagonal(self.algebra.cholesky(self._posterior(s)[3])) for s in (statistics, charged)
        )
        penalty = (self.df + statistics.size) * jnp.sum(jnp.log(before / after))
        return self.log_predictive(charged, data) + penalty

    def predictor(self, statistics: AnyMoments) -> Student:
        mean, kappa, df, scale = self._posterior(statistics)
        d, change = len(mean), CHANGES.astype(scale.dtype)
        # The scale with one point's rounding variance more, with one less, and as it is.
        shifts = (
            np.append(change, 0).astype(scale.dtype)[:, None, None] * self.rounding_variance[None]
        )
        roots = jax.vmap(self.algebra.inverse_factor)(scale[None] + shifts)
        pivots = jax.vmap(diagonal)(roots)
        without = (change - 1) / 2  # the change in size from leaving the point out
        log_peak = log_rising((df + without - d + 1) / 2, d / 2)
        log_peak -= d / 2 * jnp.log(jnp.pi * (1 + 1 / (kappa + without)))
        logs = jnp.log(pivots[:2]) + (change * df)[:, None] * jnp.log(pivots[:2] / pivots[2:])
        metric = roots[:2] * lax.rsqrt(1 + change / kappa)[:, None, None]
        return Student(mean, metric, log_peak + jnp.sum(logs, axis=1), (change * df + 1) / 2)

    @by_whole_rows
    def log_fit(self, predictor: Student, data: Array, member: Array) -> Array:
        mean, metric, log_peak, power = predictor
        outside, inside = (
            self.algebra.squared_norms(root, data - mean[:, None]) for root in metric
        )
        logs = jnp.log1p(jnp.where(member, -inside, outside))
        return jnp.where(member, log_peak[1] - power[1] * logs, log_peak[0] - power[0] * logs)

    def chart(self, rows: Rows) -> Triangular:
        def to_matrix(atom: FullAtom) -> Array:
            return jnp.hstack([-self.algebra.matmul(atom.root, atom.mean)[:, None], atom.root])

        def to_atom(at: Array) -> FullAtom:
            root = jnp.tril(at[:, 1:])
            log_peak = jnp.sum(jnp.log(diagonal(root)) - LOG_TWO_PI / 2)
            return FullAtom(-self.algebra.solve(root, at[:, :1])[:, 0], root, log_peak)

        d, centre = len(self.prior_mean), jnp.pad(self.prior_mean, (1, 0), constant_values=1)
        scale = jnp.diag(self.scale) if self.scale.ndim == 1 else self.scale
        return Triangular(
            self.algebra,
            prior=self.kappa * jnp.outer(centre, centre) + jnp.pad(scale, (1, 0)),
            powers=self.df - d + 2 * jnp.arange(1, d + 1, dtype=scale.dtype),
            rounding=jnp.pad(self.rounding_variance, (1, 0)),
            intercept=True,
            has_empty_rows=has_missing(rows.data),
            to_matrix=to_matrix,
            to_atom=to_atom,
        )

    def draw_point(self, stream: streams.Stream, atom: FullAtom, given: Data) -> Array:
        return (
            atom.mean
            + self.algebra.solve(atom.root, streams.normal(stream, (len(atom.mean), 1)))[:, 0]
        )

    def marginal(self, columns: np.ndarray) -> Self:
        return self.narrowed(columns.tolist(), len(self.prior_mean))

    def marginal_atom(self, atom: FullAtom, columns: np.ndarray) -> FullAtom:
        rows = self.algebra.invert(atom.root)[columns]
        root = self.algebra.inverse_factor(self.algebra.matmul(rows, rows.T))
        return FullAtom(atom.mean[columns], root, jnp.sum(jnp.log(diagonal(root)) - LOG_TWO_PI / 2))

    def _observed(self, root: Array, mean: Array, data: Data) -> tuple[Array, Any, Any]:
        """Each point's squared distance by its observed values, the log volume that its missing
        values take from the root, and their number."""
        if not latent.is_latent(data):
            return self.algebra.squared_norms(root, values_of(data) - mean[:, None]), 0, 0
        span = Joint(self.algebra, mean, root).span(data)
        return span.squares, span.log_volume, span.number

    def _joint(self, atom: FullAtom) -> Joint:
        return Joint(self.algebra, atom.mean, atom.root)

    def _posterior(self, statistics: AnyMoments) -> tuple[Array, Array, Array, Array]:
        n, weight = self._members(statistics), statistics.size
        kappa = self.kappa + weight
        offset = self.prior_mean - statistics.mean
        prior_scale = jnp.diag(self.scale) if self.scale.ndim == 1 else self.scale
        added = n * self.rounding_variance + weight * self.kappa / kappa * jnp.outer(offset, offset)
        mean = statistics.mean + self.kappa / kappa * offset
        return mean, kappa, self.df + n, prior_scale + statistics.scatter + added

    def _members(self, statistics: AnyMoments) -> Array:
        """The number of points that have values. Unless they are weighted, that is the size."""
        return statistics.size

    def _prior_pivots(self) -> Array:
        scale = self.scale
        return scale if scale.ndim == 1 else diagonal(self.algebra.cholesky(scale)) ** 2

    # From the table to working units, and back.

    def lower_bound(self, name: str, table: Table) -> float:
        return table.values.shape[1] - 1 if name == "df" else super().lower_bound(name, table)

    def narrowed(self, kept: list[int], d: int) -> Self:
        own, df, fewer = self._per_column(kept, d), self.df, d - len(kept)
        if isinstance(df, ShiftedGamma):
            return own.replace(df=df.replace(shift=df.shift - fewer))
        return own if df is None or isinstance(df, Prior) else own.replace(df=df - fewer)

    def prepare(self, table: Table) -> tuple[Self, Units]:
        table.require_concrete(prior_mean=self.prior_mean, scale=self.scale)
        check_width(table.values.shape[1], "Use DiagonalNormal, or a few principal components.")
        units = Units.of(table)
        d = len(units.centre)
        df = d + 2.0 if self.df is None else self.df
        if isinstance(df, GammaPrior):
            df = ShiftedGamma(df.shape, df.rate, d + 1.0)
        elif not is_traced(df) and df <= d - 1:
            raise ValueError(f"df must be above {d - 1} for data with {d} columns, but is {df}.")
        if self.scale is None:
            scale = defaults.scale_prior(d, df.mean if isinstance(df, ShiftedGamma) else df)
        elif isinstance(self.scale, GammaPrior):
            scale = units.variance("scale", self.scale)
        else:
            scale = units.covariance("scale", self.scale)
        if self.rounding_variance is not None:
            rounding = units.covariance("rounding_variance", self.rounding_variance)
        elif self.scale is None:
            rounding = of_directions(table, units)
        else:
            rounding = np.zeros((d, d))
        working = self.replace(
            prior_mean=defaults.prior_mean(self.prior_mean, units),
            kappa=defaults.kappa(self.kappa),
            df=df,
            scale=scale,
            rounding_variance=rounding,
        )
        return working, units

    def encode(self, table: Table, units: Units) -> Data:
        return missing.by_row(table, units)

    def prior_conflicts(self, table: Table, units: Units) -> Iterator[str]:
        deviations = (table.values - units.centre) / units.spread - self.prior_mean
        scale = self.scale
        if isinstance(scale, GammaPrior):
            halved = scale.replace(rate=2 * scale.rate)
        else:
            halved = (np.diag(scale) if scale.ndim == 2 else scale) / 2
        df = self.df.shift if isinstance(self.df, ShiftedGamma) else self.df  # the widest tails
        shape = (df - len(units.centre) + 1) / 2  # of one column's variance
        return conflicts.of_normals(self, table, deviations, shape, halved)

    def hyper_units(self, units: Units) -> dict[str, np.ndarray]:
        return {"scale": units.spread**2}

    def describe(self, atoms: FullAtom, units: Units) -> dict[str, Any]:
        xp = namespace(atoms)
        factor = xp.linalg.inv(xp.asarray(atoms.root, float)) * units.spread[None, :, None]
        return {"mean": units.decode(atoms.mean), "covariance": factor @ factor.swapaxes(1, 2)}

    def column_law(self, atoms: FullAtom, units: Units, rows: Table, column: int) -> laws.Law:
        factors = np.linalg.inv(atoms.root.astype(float))
        covariance = factors @ factors.swapaxes(1, 2)
        if rows.is_indirect:
            return laws.given_indirect(atoms.mean, covariance, units, rows, column)
        mean, variance = self._conditional(atoms, covariance, units, rows, column)
        centre, spread = (a[column] for a in units)
        return laws.normal(centre + spread * mean, spread**2 * variance)

    def _conditional(
        self, atoms: FullAtom, covariance: np.ndarray, units: Units, rows: Table, column: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """A column's mean and variance in working units, each (atoms, rows)."""
        values = (rows.values - units.centre) / units.spread
        mean, variance = np.empty((2, len(covariance), len(values)))
        patterns, index = np.unique(~rows.missing, axis=0, return_inverse=True)
        for number, seen in enumerate(patterns):
            own, across = index.ravel() == number, covariance[:, seen, column, None]
            slopes = np.linalg.solve(covariance[:, seen][:, :, seen], across)[..., 0]
            offset = atoms.mean[:, column] - np.sum(slopes * atoms.mean[:, seen], axis=1)
            mean[:, own] = offset[:, None] + slopes @ values[own][:, seen].T
            left = covariance[:, column, column] - np.sum(slopes * across[..., 0], axis=1)
            variance[:, own] = np.maximum(left, 1e-300)[:, None]
        return mean, variance

    def pool(self, pieces: dict[str, Any], average: Average, rows: Table) -> dict[str, Any]:
        mean = average(pieces["mean"])
        offset = pieces["mean"] - mean
        between = offset[:, :, None] * offset[:, None]
        return {"mean": mean, "covariance": average(pieces["covariance"] + between)}


def _check_covariance(family: MultivariateNormal, name: str, *, definite: bool) -> None:
    value = getattr(family, name)
    if value is None or isinstance(value, GammaPrior) or is_traced(value):
        return
    matrix = value if np.ndim(value) == 2 else np.diag(np.atleast_1d(value))
    valid = matrix.shape[0] == matrix.shape[1]
    if valid:
        size = np.sqrt(np.abs(np.diag(matrix)))
        size[size == 0] = 1
        scaled = matrix / np.outer(size, size)  # so that the columns' units do not matter
        least = np.linalg.eigvalsh(scaled)[0]
        valid = np.allclose(scaled, scaled.T, atol=1e-6) and least > (1e-14 if definite else -1e-10)
    if not valid:
        raise ValueError(
            f"{type(family).__name__}'s {name} must be a symmetric positive "
            f"{'definite' if definite else 'semidefinite'} matrix, or the diagonal of one, but is "
            f"{value}."
        )


def _half_degrees(df: Array, d: int) -> Array:
    return (df - jnp.arange(d - 1, -1, -1, dtype=df.dtype)) / 2
