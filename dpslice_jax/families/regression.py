"""Clusters that are linear regressions."""

import dataclasses
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dpslice_jax import streams
from dpslice_jax._backend.algebra import cholesky, diagonal, invert, matmul
from dpslice_jax._core.parameters import derived, static
from dpslice_jax.data.tables import Table
from dpslice_jax.data.units import Units, namespace
from dpslice_jax.families import defaults
from dpslice_jax.families.maths.gaussian import LOG_TWO_PI
from dpslice_jax.families.maths.moments import Moments, MomentsFamily
from dpslice_jax.families.normal import DEFAULT_SHAPE
from dpslice_jax.special import gamma_excess, log_rising


class Line(NamedTuple):
    coefficients: Array  # (q,) the intercept first
    root: Array  # () one over the noise's standard deviation


class Fit(NamedTuple):
    """The posterior given a cluster's points."""

    mean: Array  # (q,)
    root: Array  # (q, q); the coefficients' covariance is s2 * root.T @ root
    shape: Array
    scale: Array


@dataclasses.dataclass(frozen=True)
class LinearRegression(MomentsFamily):
    """y ~ N(x'b, s2), with s2 ~ InvGamma(shape, scale) and each b ~ N(prior_mean, s2 / kappa).

    One column is y, and the others are x, which is given and not modelled. Parameters are in
    the data's units, and those left out get defaults that suit any units.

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
    """

    atom_type = Line

    prior_mean: Any = None
    kappa: Any = None
    shape: Any = None
    scale: Any = None
    response: Any = static(-1, kw_only=True)
    intercept: bool = static(True, kw_only=True)
    rounding_variance: Any = dataclasses.field(default=None, kw_only=True)
    metric: Any = derived()  # (q, q); the prior precision in working units is kappa times this

    def __post_init__(self) -> None:
        self._check("prior_mean", optional=True, max_ndim=1)
        self._check("kappa", optional=True, learnable=True, positive=True)
        self._check("shape", optional=True, positive=True)
        self._check("scale", optional=True, learnable=True, positive=True)
        self._check("rounding_variance", optional=True, negative=False)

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
        units = Units.of(table)
        if not self.intercept:
            units = Units(np.zeros_like(units.centre), np.hypot(*units))
        working = self.replace(response=response)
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
            found = defaults.rounding_variance(table.select([response]), own, full=False)
            rounding = max(found[0], defaults.TIED_VARIANCE)  # points may lie on a line exactly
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

    def encode(self, table: Table, units: Units) -> Array:
        """The covariates, and then y."""
        order = np.append(np.delete(np.arange(len(units.centre)), self.response), self.response)
        return units.encode(table.values)[order]

    def log_jacobian(self, units: Units) -> float:
        return -float(np.log(units.spread[self.response]))

    def column_kind(self, column: int) -> str:
        return "real" if column == self.response else "given"

    def log_density(self, atom: Line, data: Array) -> Array:
        z = (data[-1] - matmul(atom.coefficients, self._design(data))) * atom.root
        return jnp.log(atom.root) - 0.5 * (LOG_TWO_PI + z * z)

    def log_penalty(self, atom: Line) -> Array:
        return -0.5 * self.rounding_variance * atom.root**2

    def log_likelihood(self, atom: Line, statistics: Moments) -> Array:
        squares = self._squares(statistics, atom.coefficients) * atom.root**2
        return statistics.size * (jnp.log(atom.root) - 0.5 * LOG_TWO_PI) - 0.5 * squares

    def draw_atom(self, stream: streams.Stream, statistics: Moments) -> Line:
        fit, (for_variance, for_line) = self._fit(statistics), stream.split(2)
        root = jnp.exp(0.5 * (streams.log_gamma(for_variance, fit.shape) - jnp.log(fit.scale)))
        noise = matmul(streams.normal(for_line, fit.mean.shape), fit.root)
        return Line(fit.mean + noise / root, root)

    def hyper_evidence(self, atom: Line) -> dict[str, tuple[Array, Array]]:
        z = (atom.coefficients - self.prior_mean) * atom.root
        return {
            "kappa": (jnp.full((), z.size / 2, z.dtype), 0.5 * matmul(z, matmul(self.metric, z))),
            "scale": (self.shape, atom.root**2),
        }

    def hyper_units(self, units: Units) -> dict[str, np.ndarray]:
        return {"scale": units.spread[self.response] ** 2}

    def log_marginal(self, statistics: Moments) -> Array:
        fit = self._fit(statistics)
        excess = gamma_excess(jnp.stack([fit.shape, self.shape]))
        prior_pivots = jnp.sqrt(self.kappa) * diagonal(cholesky(self.metric))
        return (
            self.shape * jnp.log(self.scale / self.shape)
            - fit.shape * jnp.log(fit.scale / fit.shape)
            + (excess[0] - excess[1] + jnp.sum(jnp.log(prior_pivots * diagonal(fit.root))))
            - 0.5 * statistics.size * (LOG_TWO_PI + 1)
        )

    def log_predictive(self, statistics: Moments, data: Array) -> Array:
        return self._log_student(self._fit(statistics), data)

    def log_join(self, statistics: Moments, data: Array) -> Array:
        fit, charge = self._fit(statistics), self.rounding_variance / 2
        penalty = -fit.shape * jnp.log1p(charge / fit.scale)
        return self._log_student(fit._replace(scale=fit.scale + charge), data) + penalty

    def draw_point(self, stream: streams.Stream, atom: Line, given: Array) -> Array:
        y = matmul(atom.coefficients, self._design(given)) + streams.normal(stream) / atom.root
        return jnp.concatenate([given[: self.response], y[None], given[self.response : -1]])

    def describe(self, atoms: Line, units: Units) -> dict[str, Any]:
        centre, spread = (a[self.response] for a in units)
        back = np.linalg.inv(self._change(units))
        lines = namespace(atoms).asarray(atoms.coefficients, float)
        return {
            "coefficient": (lines * spread + centre * np.eye(len(back))[:1]) @ back.T,
            "variance": (spread / atoms.root) ** 2,
        }

    def entry_names(self, parameter: str, columns: tuple[str, ...]) -> tuple[str, ...]:
        covariates = columns[: self.response] + columns[self.response + 1 :]
        return ("intercept",) * self.intercept + covariates

    def _change(self, units: Units) -> np.ndarray:
        """The matrix that turns coefficients of the covariates into those of working ones."""
        centre, spread = (np.delete(a, self.response) for a in units)
        if not self.intercept:
            return np.diag(spread)
        change = np.diag([1.0, *spread])
        change[0, 1:] = centre
        return change

    def _design(self, data: Array) -> Array:
        if not self.intercept:
            return data[:-1]
        return jnp.concatenate([jnp.ones_like(data[:1]), data[:-1]])

    def _squares(self, statistics: Moments, coefficients: Array) -> Array:
        """The sum of squared residuals, with each point's rounding variance."""
        contrast = jnp.append(-coefficients[int(self.intercept) :], 1)
        within = jnp.maximum(matmul(contrast, matmul(statistics.scatter, contrast)), 0)
        gap = statistics.mean[-1] - matmul(coefficients, self._design(statistics.mean))
        return within + statistics.size * (gap * gap + self.rounding_variance)

    def _fit(self, statistics: Moments) -> Fit:
        n, prior = statistics.size, self.kappa * self.metric
        centre = self._design(statistics.mean)
        scatter = jnp.pad(statistics.scatter, (int(self.intercept), 0))
        root = invert(cholesky(prior + scatter[:-1, :-1] + n * jnp.outer(centre, centre)))
        pull = matmul(prior, self.prior_mean) + scatter[:-1, -1] + n * centre * statistics.mean[-1]
        mean = matmul(matmul(root, pull), root)
        gap = mean - self.prior_mean
        squares = self._squares(statistics, mean) + matmul(gap, matmul(prior, gap))
        return Fit(mean, root, self.shape + n / 2, self.scale + squares / 2)

    def _log_student(self, fit: Fit, data: Array) -> Array:
        design = self._design(data)
        width = 2 * fit.scale * (1 + jnp.sum(matmul(fit.root, design) ** 2, axis=0))
        squares = (data[-1] - matmul(fit.mean, design)) ** 2 / width
        log_peak = log_rising(fit.shape, 0.5) - 0.5 * jnp.log(jnp.pi * width)
        return log_peak - (fit.shape + 0.5) * jnp.log1p(squares)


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
