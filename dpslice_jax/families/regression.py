"""Clusters that are linear regressions."""

import dataclasses
from collections.abc import Iterator
from typing import Any, Self

import jax
import numpy as np

from dpslice_jax import streams
from dpslice_jax._core.parameters import derived, static
from dpslice_jax._core.types import Data, Parameter
from dpslice_jax.data.rows import Cells
from dpslice_jax.data.tables import Table
from dpslice_jax.data.units import Units, namespace
from dpslice_jax.families import conflicts, defaults, laws, side
from dpslice_jax.families.base import Average, ConjugateFamily
from dpslice_jax.families.maths.regression import Line, NormalLine
from dpslice_jax.families.normal import DEFAULT_SHAPE
from dpslice_jax.families.real import check_width
from dpslice_jax.families.rounding import TIED_VARIANCE, of_columns


@dataclasses.dataclass(frozen=True)
class LinearRegression(NormalLine, ConjugateFamily):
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
    takes_gaps = True

    prior_mean: Parameter = None
    kappa: Parameter = None
    shape: Parameter = None
    scale: Parameter = None
    response: Any = static(-1, kw_only=True)
    intercept: bool = static(True, kw_only=True)
    rounding_variance: Parameter = dataclasses.field(default=None, kw_only=True)
    # (q, q); the prior precision in working units is kappa times this.
    metric: Parameter = derived()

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
        check_width(table, "Use fewer covariates.")
        (response,) = table.positions(self.response)
        units = Units.of(table.rows(~table.gaps[:, response]) if table.has_gaps else table)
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
        covariates = np.delete(np.arange(len(units.centre)), self.response)
        working = units.encode(table.values)[np.append(covariates, self.response)]
        if not table.has_gaps:
            return working
        y, _ = side.split(table, tuple(covariates), "covariates", paired=False)
        return Cells(np.nan_to_num(working), ~y.gaps.T)

    def prior_conflicts(self, table: Table, units: Units) -> Iterator[str]:
        working = (table.values - units.centre) / units.spread
        design = self.design(np.delete(working, self.response, 1))
        deviations = (working[:, self.response] - design @ self.prior_mean)[:, None]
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
        gap, design = (
            pieces["coefficient"] - line,
            self.design(np.delete(rows.values[~rows.gaps.any(axis=1)], self.response, 1)),
        )
        between = np.sum((gap @ np.transpose(np.linalg.qr(design, "r"))) ** 2, axis=1)
        between /= max(len(design), 1)
        return {"coefficient": line, "variance": average(pieces["variance"] + between)}

    def column_law(self, atoms: Line, units: Units, rows: Table, column: int) -> laws.Law:
        lines, variance = self.describe(atoms, units).values()
        return laws.normal(
            lines @ self.design(np.delete(rows.values, column, 1)).T, variance[:, None]
        )

    def response_of(self, parameter: str) -> int | None:
        return self.response if parameter == "coefficient" else None

    def design(self, covariates: np.ndarray) -> np.ndarray:
        """The rows that the coefficients multiply, in the data's units."""
        return np.column_stack([np.ones(len(covariates))] * self.intercept + [covariates])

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
