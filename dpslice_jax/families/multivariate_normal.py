"""Normal clusters with an unknown mean and full covariance."""

import dataclasses
from collections.abc import Iterator
from typing import Any, Self

import numpy as np

from dpslice_jax._core.parameters import GammaPrior, is_traced
from dpslice_jax._core.types import Data, Parameter
from dpslice_jax.data.tables import Table
from dpslice_jax.data.units import Units, namespace
from dpslice_jax.families import conflicts, defaults, gaps, laws
from dpslice_jax.families.base import Average
from dpslice_jax.families.maths.multivariate_normal import FullAtom, NormalInverseWishart
from dpslice_jax.families.real import RealColumns, check_width
from dpslice_jax.families.rounding import of_directions


@dataclasses.dataclass(frozen=True)
class MultivariateNormal(NormalInverseWishart, RealColumns):
    """S ~ InvWishart(df, scale) and mu ~ N(prior_mean, S / kappa).

    Parameters are in the data's units, and those left out get defaults that suit any units.

    Args:
        prior_mean: A number, or one for each column. Default: the medians.
        kappa: A number or a `GammaPrior`. Default: learned.
        df: A number above d - 1. Default: d + 2.
        scale: A positive definite matrix, or its diagonal as a number, a vector or a
            `GammaPrior`. Default: a learned diagonal.
        rounding_variance: A covariance that each point adds to its cluster's, so that tied
            values cannot collapse it. Default: found from the data if `scale` is left
            out, and otherwise 0.
    """

    atom_type = FullAtom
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
        self._check("df", optional=True, positive=True)
        self._check("scale", optional=True, learnable=True, max_ndim=2)
        self._check("rounding_variance", optional=True, max_ndim=2)
        _check_covariance("scale", self.scale, definite=True)
        _check_covariance("rounding_variance", self.rounding_variance, definite=False)

    def lower_bound(self, name: str, table: Table) -> float:
        return table.values.shape[1] - 1 if name == "df" else super().lower_bound(name, table)

    def narrowed(self, kept: list[int], d: int) -> Self:
        own = self._per_column(kept, d)
        return own if self.df is None else own.replace(df=self.df - (d - len(kept)))

    def prepare(self, table: Table) -> tuple[Self, Units]:
        table.require_concrete(prior_mean=self.prior_mean, scale=self.scale)
        check_width(table, "Use DiagonalNormal, or a few principal components.")
        units = Units.of(table)
        d = len(units.centre)
        df = d + 2.0 if self.df is None else self.df
        if not is_traced(df) and df <= d - 1:
            raise ValueError(f"df must be above {d - 1} for data with {d} columns, but is {df}.")
        if self.scale is None:
            scale = defaults.scale_prior(d, df)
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
        return gaps.by_row(table, units.encode(table.values))

    def prior_conflicts(self, table: Table, units: Units) -> Iterator[str]:
        deviations, scale = (
            (table.values - units.centre) / units.spread - self.prior_mean,
            self.scale,
        )
        if isinstance(scale, GammaPrior):
            halved = scale.replace(rate=2 * scale.rate)
        else:
            halved = (np.diag(scale) if scale.ndim == 2 else scale) / 2
        shape = (self.df - len(units.centre) + 1) / 2  # of one column's variance
        return conflicts.of_normals(self, table, deviations, shape, halved)

    def hyper_units(self, units: Units) -> dict[str, np.ndarray]:
        return {"scale": units.spread**2}

    def describe(self, atoms: FullAtom, units: Units) -> dict[str, Any]:
        xp = namespace(atoms)
        factor = xp.linalg.inv(xp.asarray(atoms.root, float)) * units.spread[None, :, None]
        return {"mean": units.decode(atoms.mean), "covariance": factor @ factor.swapaxes(1, 2)}

    def column_law(self, atoms: FullAtom, units: Units, rows: Table, column: int) -> laws.Law:
        factors = np.linalg.inv(atoms.root.astype(float))
        covariance, values = (
            factors @ factors.swapaxes(1, 2),
            (rows.values - units.centre) / units.spread,
        )
        mean, variance = np.empty((2, len(factors), len(values)))
        patterns, index = np.unique(~rows.gaps, axis=0, return_inverse=True)
        for number, seen in enumerate(patterns):
            own, across = index.ravel() == number, covariance[:, seen, column, None]
            slopes = np.linalg.solve(covariance[:, seen][:, :, seen], across)[..., 0]
            offset = atoms.mean[:, column] - np.sum(slopes * atoms.mean[:, seen], axis=1)
            mean[:, own] = offset[:, None] + slopes @ values[own][:, seen].T
            left = covariance[:, column, column] - np.sum(slopes * across[..., 0], axis=1)
            variance[:, own] = np.maximum(left, 1e-300)[:, None]
        centre, spread = (a[column] for a in units)
        return laws.normal(centre + spread * mean, spread**2 * variance)

    def pool(self, pieces: dict[str, Any], average: Average, rows: Table) -> dict[str, Any]:
        mean = average(pieces["mean"])
        gap = pieces["mean"] - mean
        between = gap[:, :, None] * gap[:, None]
        return {"mean": mean, "covariance": average(pieces["covariance"] + between)}


def _check_covariance(name: str, value: Any, *, definite: bool) -> None:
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
            f"MultivariateNormal's {name} must be a symmetric positive "
            f"{'definite' if definite else 'semidefinite'} matrix, or the diagonal of one, but is "
            f"{value}."
        )
