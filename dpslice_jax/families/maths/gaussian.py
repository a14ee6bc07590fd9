"""What the Normal families with independent columns share."""

import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dpslice_jax import streams
from dpslice_jax.data.tables import Table
from dpslice_jax.data.units import Units
from dpslice_jax.families.maths.moments import Moments, MomentsFamily

LOG_TWO_PI = math.log(2 * math.pi)


class DiagonalAtom(NamedTuple):
    mean: Array  # (d,)
    root: Array  # (d,) one over the standard deviation
    log_peak: Array  # () the log density at the mean

    @classmethod
    def of(cls, mean: Array, log_variance: Array) -> "DiagonalAtom":
        return cls(mean, jnp.exp(-0.5 * log_variance), -0.5 * jnp.sum(log_variance + LOG_TWO_PI))

    def log_density(self, data: Array) -> Array:
        z = (data - self.mean[:, None]) * self.root[:, None]
        return self.log_peak - 0.5 * jnp.sum(z * z, axis=0)


def about_prior_mean(table: Table, prior_mean: Any) -> Table:
    """Move stand-in rows, so that an offset in the prior is taken off in float64."""
    usable = isinstance(prior_mean, float | np.ndarray)
    if usable and np.size(prior_mean) in (1, table.values.shape[1]):
        return table._replace(values=table.values + prior_mean)
    return table


class IndependentGaussian(MomentsFamily):
    """Within a cluster, the columns are independent Normals."""

    atom_type = DiagonalAtom
    full = False

    def stand_in(self) -> Table:
        return about_prior_mean(super().stand_in(), self.named()["prior_mean"])

    def log_density(self, atom: DiagonalAtom, data: Array) -> Array:
        return atom.log_density(data)

    def draw_point(self, stream: streams.Stream, atom: DiagonalAtom, given: Array) -> Array:
        return atom.mean + streams.normal(stream, atom.mean.shape) / atom.root

    def describe(self, atoms: DiagonalAtom, units: Units) -> dict[str, Any]:
        return {
            "mean": units.decode(atoms.mean),
            "variance": (units.spread[None] / atoms.root) ** 2,
        }

    def marginal(self, columns: np.ndarray) -> Self:
        return jax.tree.map(lambda a: a[columns] if a.ndim else a, self)

    def marginal_atom(self, atom: DiagonalAtom, columns: np.ndarray) -> DiagonalAtom:
        return DiagonalAtom.of(atom.mean[columns], -2 * jnp.log(atom.root[columns]))

    def log_likelihood(self, atom: DiagonalAtom, statistics: Moments) -> Array:
        n = statistics.size
        squares = statistics.scatter + n * (statistics.mean - atom.mean) ** 2
        return n * (atom.log_peak + self.log_penalty(atom)) - 0.5 * jnp.sum(squares * atom.root**2)
