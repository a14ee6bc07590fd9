"""Linear regressions, with a Normal-inverse-Gamma base. The data is the covariates, then y."""

import dataclasses
from collections.abc import Iterator
from typing import Annotated, Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dpslice_jax import streams
from dpslice_jax._backend.algebra import diagonal
from dpslice_jax._core import tiles
from dpslice_jax._core.parameters import derived, static
from dpslice_jax._core.records import STATIC
from dpslice_jax._core.types import Data, Parameter
from dpslice_jax.data.reading import read_table
from dpslice_jax.data.rows import Cells, Rows, has_missing, values_of
from dpslice_jax.data.tables import Table
from dpslice_jax.data.units import Units, namespace
from dpslice_jax.families import conflicts, defaults, laws, missing, side
from dpslice_jax.families.base import Average, ConjugateFamily
from dpslice_jax.families.covariates import Coding
from dpslice_jax.families.maths import latent
from dpslice_jax.families.maths.gaussian import LOG_TWO_PI
from dpslice_jax.families.maths.moments import (
    AnyMoments,
    MomentsLikelihood,
    by_whole_rows,
    unless_empty,
)
from dpslice_jax.families.maths.normal_charts import Triangular
from dpslice_jax.families.normal import DEFAULT_SHAPE
from dpslice_jax.families.real import check_width
from dpslice_jax.families.rounding import TIED_VARIANCE, of_columns
from dpslice_jax.special import gamma_excess, log_rising


class Line(NamedTuple):
    coefficients: Annotated[Array, "q"]  # the intercept first
    root: Annotated[Array, "()"]  # one over the noise's standard deviation


class Fit(NamedTuple):
    """The posterior given a cluster's points."""

    mean: Annotated[Array, "q"]
    root: Annotated[Array, "q, q"]  # the coefficients' covariance is s2 * root.T @ root
    shape: Array
    scale: Array


@dataclasses.dataclass(frozen=True)
class LinearRegression(MomentsLikelihood, ConjugateFamily):
    """y ~ N(x'b, s2), with s2 ~ InvGamma(shape, scale) and each b ~ N(prior_mean, s2 / kappa).

    One column is y, and the others are x, which is given and not modelled. A covariate of text or
    categories has a coefficient for each level but its first. Parameters are in the data's units,
    and those left out get defaults that suit any units.

    Args:
        prior_mean: A number, or one for each coefficient with the intercept first. Default:
            a flat line at the median of y.
        kappa: A number or a `GammaPrior`. Default: learned, for standardised columns.
        shape: A number. Default: 1.5.
        scale: A number or a `GammaPrior`. Default: learned.
        response: The name or position of y. Default: the last column.
        intercept: Whether b has one.
        rounding_variance: As for `Normal`. Default: found from y if `scale` is left out, and
            otherwise 0.

    Example:
        >>> import dpslice_jax as dp
        >>> family = dp.families.LinearRegression(response="waiting")
        >>> drawn = dp.sample_prior(0, 272, family, num_samples=10, given=dp.datasets.faithful())
        >>> sorted(drawn.atoms)
        ['coefficient', 'variance']
    """

    atom_type = Line
    takes_missing = True

    prior_mean: Parameter = None
    kappa: Parameter = None
    shape: Parameter = None
    scale: Parameter = None
    response: Any = static(-1, kw_only=True)
    intercept: bool = static(True, kw_only=True)
    rounding_variance: Parameter = dataclasses.field(default=None, kw_only=True)
    # (q, q); the prior precision in working units is kappa times this.
    metric: Parameter = derived()
    levels: Any = dataclasses.field(default=None, init=False, repr=False, metadata=STATIC)

    def __post_init__(self) -> None:
        self._check("prior_mean", optional=True, max_ndim=1)
        self._check("kappa", optional=True, learnable=True, positive=True)
        self._check("shape", optional=True, positive=True)
        self._check("scale", optional=True, learnable=True, positive=True)
        self._check("rounding_variance", optional=True, negative=False)

    # The formulas of one cluster, in working units.

    def log_density(self, atom: Line, data: Data) -> Array:
        if latent.is_latent(data):
            return self._law(atom, data).log_density(_response(data))
        z = (values_of(data)[-1] - self._law(atom, data).mean[0]) * atom.root
        return unless_empty(data, jnp.log(atom.root) - 0.5 * (LOG_TWO_PI + z * z))

    def has_latent_missing(self, data: Data) -> bool:
        return latent.is_latent(data)

    def completed(self, stream: streams.Stream, atom: Line, data: Data) -> Data:
        if not latent.is_latent(data):
            return data
        y = self._law(atom, data).drawn(stream, _response(data))
        return latent.plain(data, jnp.concatenate([data.values[:-1], y]))

    def log_penalty(self, atom: Line) -> Array:
        return -0.5 * self.rounding_variance * atom.root**2

    def log_likelihood(self, atom: Line, statistics: AnyMoments) -> Array:
        squares = self._squares(statistics, atom.coefficients) * atom.root**2
        return statistics.size * (jnp.log(atom.root) - 0.5 * LOG_TWO_PI) - 0.5 * squares

    def draw_atom(self, stream: streams.Stream, statistics: AnyMoments) -> Line:
        fit, (for_variance, for_line) = self._fit(statistics), stream.split(2)
        root = jnp.exp(0.5 * (streams.log_gamma(for_variance, fit.shape) - jnp.log(fit.scale)))
        noise = self.algebra.matmul(streams.normal(for_line, fit.mean.shape), fit.root)
        return Line(fit.mean + noise / root, root)

    def hyper_evidence(self, atom: Line) -> dict[str, tuple[Array, Array]]:
        z = (atom.coefficients - self.prior_mean) * atom.root
        return {
            "kappa": (
                jnp.full((), z.size / 2, z.dtype),
                0.5 * self.algebra.matmul(z, self.algebra.matmul(self.metric, z)),
            ),
            "scale": (self.shape, atom.root**2),
        }

    def log_marginal(self, statistics: AnyMoments) -> Array:
        fit = self._fit(statistics)
        excess = gamma_excess(jnp.stack([fit.shape, self.shape]))
        prior_pivots = jnp.sqrt(self.kappa) * diagonal(self.algebra.cholesky(self.metric))
        return (
            self.shape * jnp.log(self.scale / self.shape)
            - fit.shape * jnp.log(fit.scale / fit.shape)
            + (excess[0] - excess[1] + jnp.sum(jnp.log(prior_pivots * diagonal(fit.root))))
            - 0.5 * statistics.size * (LOG_TWO_PI + 1)
        )

    @by_whole_rows
    def log_predictive(self, statistics: AnyMoments, data: Array) -> Array:
        return self._log_student(self._fit(statistics), data)

    @by_whole_rows
    def log_join(self, statistics: AnyMoments, data: Array) -> Array:
        fit, charge = self._fit(statistics), self.rounding_variance / 2
        penalty = -fit.shape * jnp.log1p(charge / fit.scale)
        return self._log_student(fit._replace(scale=fit.scale + charge), data) + penalty

    def predictor(self, statistics: AnyMoments) -> tuple[Fit, Array]:
        fit = self._fit(statistics)
        shapes = fit.shape - jnp.arange(2, dtype=fit.shape.dtype) / 2  # with all, and less one
        return fit, log_rising(shapes, 0.5) - 0.5 * (LOG_TWO_PI + jnp.log(fit.scale))

    @by_whole_rows
    def log_fit(self, predictor: tuple[Fit, Array], data: Array, member: Array) -> Array:
        (fit, log_peak), design = predictor, self._design(data)
        change = 1 - 2 * member.astype(data.dtype)
        leverage = change * self.algebra.squared_norms(fit.root, design)
        squares = (data[-1] - self.algebra.matmul(fit.mean, design)) ** 2 / (1 + leverage)
        gain = jnp.log1p(change * (squares + self.rounding_variance) / (2 * fit.scale))
        logs = change * jnp.log1p(leverage) / 2 + (change * fit.shape + 0.5) * gain
        return jnp.where(member, log_peak[1], log_peak[0]) - logs

    def draw_point(self, stream: streams.Stream, atom: Line, given: Data) -> Array:
        given = values_of(given)
        y = (
            self.algebra.matmul(atom.coefficients, self._design(given))
            + streams.normal(stream) / atom.root
        )
        return self._row(given[:-1], y)

    def draw_missing(self, stream: streams.Stream, atom: Line, point: Data) -> Array:
        fresh = self.draw_point(stream, atom, point)
        if not latent.is_latent(point):
            return fresh
        own = values_of(self.completed(stream.fold(0), atom, tiles.alone(point)))[:, 0]
        row = self._row(own[:-1], own[-1])
        return row if point.observed is None else jnp.where(point.observed, row, fresh)

    def chart(self, rows: Rows) -> Triangular:
        q = len(self.prior_mean)
        centred = jnp.hstack([jnp.eye(q), self.prior_mean[:, None]])
        corner = jnp.pad(jnp.ones((1, 1)), (q, 0))
        products = self.algebra.matmul(centred.T, self.algebra.matmul(self.metric, centred))
        return Triangular(
            self.algebra,
            prior=self.kappa * products + 2 * self.scale * corner,
            powers=(2 * self.shape + q)[None],
            rounding=self.rounding_variance * corner,
            intercept=self.intercept,
            has_empty_rows=has_missing(rows.data),
            to_matrix=lambda line: line.root * jnp.append(-line.coefficients, 1)[None],
            to_atom=lambda at: Line(-at[0, :-1] / at[0, -1], at[0, -1]),
        )

    def _row(self, terms: Array, y: Array) -> Array:
        x = self._coding.codes(terms)
        return jnp.concatenate([x[: self.response], y[None], x[self.response :]])

    def _law(self, atom: Line, data: Data) -> latent.Independent:
        mean = self.algebra.matmul(atom.coefficients, self._design(values_of(data)))
        return latent.Independent(mean[None], 1 / atom.root[None, None])

    def _design(self, data: Array) -> Array:
        if not self.intercept:
            return data[:-1]
        return jnp.concatenate([jnp.ones_like(data[:1]), data[:-1]])

    def _squares(self, statistics: AnyMoments, coefficients: Array) -> Array:
        """The sum of squared residuals, with each point's rounding variance."""
        contrast = jnp.append(-coefficients[int(self.intercept) :], 1)
        within = jnp.maximum(
            self.algebra.matmul(contrast, self.algebra.matmul(statistics.scatter, contrast)), 0
        )
        offset = statistics.mean[-1] - self.algebra.matmul(
            coefficients, self._design(statistics.mean)
        )
        return within + statistics.size * (offset * offset + self.rounding_variance)

    def _fit(self, statistics: AnyMoments) -> Fit:
        n, prior = statistics.size, self.kappa * self.metric
        centre = self._design(statistics.mean)
        scatter = jnp.pad(statistics.scatter, (int(self.intercept), 0))
        root = self.algebra.inverse_factor(
            prior + scatter[:-1, :-1] + n * jnp.outer(centre, centre)
        )
        pull = (
            self.algebra.matmul(prior, self.prior_mean)
            + scatter[:-1, -1]
            + n * centre * statistics.mean[-1]
        )
        mean = self.algebra.matmul(self.algebra.matmul(root, pull), root)
        offset = mean - self.prior_mean
        squares = self._squares(statistics, mean) + self.algebra.matmul(
            offset, self.algebra.matmul(prior, offset)
        )
        return Fit(mean, root, self.shape + n / 2, self.scale + squares / 2)

    def _log_student(self, fit: Fit, data: Array) -> Array:
        design = self._design(data)
        width = 2 * fit.scale * (1 + jnp.sum(self.algebra.matmul(fit.root, design) ** 2, axis=0))
        squares = (data[-1] - self.algebra.matmul(fit.mean, design)) ** 2 / width
        log_peak = log_rising(fit.shape, 0.5) - 0.5 * jnp.log(jnp.pi * width)
        return log_peak - (fit.shape + 0.5) * jnp.log1p(squares)

    # From the table to working units, and back.

    def read(self, data: Any, name: str = "data") -> Table:
        return read_table(data, name, categories=True, missing=True)

    def takes_latent(self, column: int) -> bool:
        return column == self.response

    def stand_in(self) -> Table:
        covariates = np.size(self.prior_mean) - self.intercept if np.ndim(self.prior_mean) else 1
        return Table(np.outer([-1.0, 1.0], np.ones(covariates + 1)), None)

    def prepare(self, table: Table) -> tuple[Self, Units]:
        table.require_concrete(prior_mean=self.prior_mean, kappa=self.kappa, scale=self.scale)
        if table.values.shape[1] < 2:
            raise ValueError(
                "LinearRegression needs a column for y and at least one for x. Pass "
                "np.column_stack([x, y]), or a frame with response= naming y."
            )
        (response,) = table.positions(self.response)
        read_table(table.select([response]), "The response", missing=True)  # which refuses text
        levels = Coding.levels_of(table.without([response]))
        working = self.replace(response=response, levels=levels)
        check_width(1 + len(working._coding.terms(len(table.names) - 1)), "Use fewer covariates.")
        units = Units.of(table.rows(~table.missing[:, response]) if table.has_missing else table)
        if not self.intercept:
            units = Units(np.zeros_like(units.centre), np.hypot(*units))
        for j in filter(table.is_text, table.positions(None)):
            units.centre[j], units.spread[j] = 0, 1
        change, centre, spread = working._change(units), *(a[response] for a in units)
        q = len(change)
        if np.shape(self.prior_mean) not in ((), (q,)):
            raise ValueError(
                f"prior_mean has shape {np.shape(self.prior_mean)}, but there are {q} "
                "coefficients. Give one number, or one for each."
            )
        prior_mean = np.zeros(q)
        if self.prior_mean is not None:
            prior_mean = (change @ (self.prior_mean * np.ones(q)) - centre * np.eye(q)[0]) / spread
        shape = DEFAULT_SHAPE if self.shape is None else self.shape
        own, rounding = units.select([response]), 0.0
        if self.scale is None:
            scale = defaults.scale_prior(1, shape)
            found = of_columns(table.select([response]), own)
            rounding = max(found[0], TIED_VARIANCE)  # points may lie on a line exactly
        else:
            scale = own.variance("scale", self.scale)
        if self.rounding_variance is not None:
            rounding = self.rounding_variance / spread**2
        working = working.replace(
            prior_mean=prior_mean,
            kappa=defaults.kappa(self.kappa),
            shape=shape,
            scale=jax.tree.map(lambda a: a[0], scale),
            rounding_variance=rounding,
            metric=np.eye(q) if self.kappa is None else _metric(change),
        )
        return working, units

    def encode(self, table: Table, units: Units) -> Data:
        """The covariates, and then y. A row with no y says nothing."""
        y, own = table.select([self.response]), units.select([self.response])
        read_table(y, "The response", missing=True)
        x = self._of_terms(units).encode(self._coding.numbers(table.without([self.response])))
        working = namespace((x, y.values)).concatenate([x, own.encode(y.values)])
        marks = missing.of_independent(y, own)
        if not table.has_missing:
            return Cells(working, side=marks) if marks else working
        covariates = tuple(side.modelled(len(table.names), (self.response,)))
        side.split(table, covariates, "covariates", paired=False)
        return Cells(np.nan_to_num(working), ~y.missing.T, marks)

    def decode(self, points: Any, units: Units) -> Any:
        rows = units.decode(points)
        rows = rows.astype(object) if self.levels else rows
        for j, levels in enumerate(self.levels or ()):
            if levels:
                j += j >= self.response
                rows[..., j] = np.array(levels, object)[points[..., j].astype(int)]
        return rows

    def prior_conflicts(self, table: Table, units: Units) -> Iterator[str]:
        design = self.design(table.without([self.response])) @ np.linalg.inv(self._change(units))
        centre, spread = (a[self.response] for a in units)
        y = (table.values[:, self.response] - centre) / spread
        deviations = (y - design @ self.prior_mean)[:, None]
        leverage = np.sum(design @ np.linalg.inv(self.metric.astype(float)) * design, axis=1)
        own = table.select([self.response])
        return conflicts.of_normals(
            self, own, deviations, self.shape, self.scale, leverage[:, None]
        )

    def log_jacobian(self, units: Units) -> float:
        return -float(np.log(units.spread[self.response]))

    def column_kind(self, column: int) -> str:
        return "real" if column == self.response else "given"

    def hyper_units(self, units: Units) -> dict[str, np.ndarray]:
        return {"scale": units.spread[self.response] ** 2}

    def describe(self, atoms: Line, units: Units) -> dict[str, Any]:
        centre, spread = (a[self.response] for a in units)
        back = np.linalg.inv(self._change(units))
        lines = namespace(atoms).asarray(atoms.coefficients, float)
        return {
            "coefficient": (lines * spread + centre * np.eye(len(back))[:1]) @ back.T,
            "variance": (spread / atoms.root) ** 2,
        }

    def pool(self, pieces: dict[str, Any], average: Average, rows: Table) -> dict[str, Any]:
        """The variance about the mean line includes how far the pieces' lines lie from it."""
        line = average(pieces["coefficient"])
        offset = pieces["coefficient"] - line
        design = self.design(rows.rows(~rows.missing.any(axis=1)).without([self.response]))
        between = np.sum((offset @ np.transpose(np.linalg.qr(design, "r"))) ** 2, axis=1)
        between /= max(len(design), 1)
        return {"coefficient": line, "variance": average(pieces["variance"] + between)}

    def column_law(self, atoms: Line, units: Units, rows: Table, column: int) -> laws.Law:
        lines, variance = self.describe(atoms, units).values()
        return laws.normal(lines @ self.design(rows.without([column])).T, variance[:, None])

    def response_of(self, parameter: str) -> int | None:
        return self.response if parameter == "coefficient" else None

    def design(self, covariates: Table) -> np.ndarray:
        """The rows that the coefficients multiply, in the data's units."""
        terms = self._coding.numbers(covariates)
        return np.column_stack([np.ones(len(terms))] * self.intercept + [terms])

    def entry_names(self, parameter: str, columns: tuple[str, ...]) -> tuple[str, ...]:
        covariates = columns[: self.response] + columns[self.response + 1 :]
        return ("intercept",) * self.intercept + self._coding.names(covariates)

    @property
    def _coding(self) -> Coding:
        return Coding(self.levels, self.intercept)

    def _of_terms(self, units: Units) -> Units:
        terms = self._coding.terms(len(units.centre) - 1)
        return units.select([j + (j >= self.response) for j, _ in terms])

    def _change(self, units: Units) -> np.ndarray:
        """The matrix that turns coefficients of the covariates into those of working ones."""
        centre, spread = self._of_terms(units)
        if not self.intercept:
            return np.diag(spread)
        change = np.diag([1.0, *spread])
        change[0, 1:] = centre
        return change


def _response(data: Cells) -> Cells:
    return data._replace(values=data.values[-1:])


def _metric(change: np.ndarray) -> np.ndarray:
    """Independent priors on the user's coefficients, as a precision of the working ones."""
    back = np.linalg.inv(change)
    metric = back.T @ back
    size = np.sqrt(np.diag(metric))
    if np.linalg.cond(metric / np.outer(size, size)) * np.finfo(streams.float_type()).eps > 0.01:
        raise ValueError(
            "The covariates lie so far from 0 that the prior on the intercept is singular in "
            f"{streams.float_type()}. Centre them, or leave kappa out."
        )
    return metric
