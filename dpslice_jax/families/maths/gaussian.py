"""What the Normal families with independent columns share."""

import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dpslice_jax import streams
from dpslice_jax._core.types import Data
from dpslice_jax.data.rows import Cells, values_of
from dpslice_jax.families.maths.moments import MomentsLikelihood

LOG_TWO_PI = math.log(2 * math.pi)
# What a point does to a cluster's size: it joins, or it is a member and is left out.
CHANGES = np.array([1, -1])


class Student(NamedTuple):
    """A cluster's fit to a point, log_peak - power * log(1 + squares), for each of `CHANGES`."""

    mean: Array  # (d,)
    metric: Array  # (2, ...) turns the gap from the mean into the squares
    log_peak: Array  # (2,), or (2, d) for columns with gaps
    power: Array  # the same


class DiagonalAtom(NamedTuple):
    mean: Array  # (d,)
    root: Array  # (d,) one over the standard deviation
    log_peak: Array  # () the log density at the mean

    @classmethod
    def of(cls, mean: Array, log_variance: Array) -> "DiagonalAtom":
        return cls(mean, jnp.exp(-0.5 * log_variance), -0.5 * jnp.sum(log_variance + LOG_TWO_PI))

    def log_density(self, data: Data) -> Array:
        z = (values_of(data) - self.mean[:, None]) * self.root[:, None]
        if not isinstance(data, Cells):
            return self.log_peak - 0.5 * jnp.sum(z * z, axis=0)
        return jnp.sum(data.kept(self.log_peaks[:, None] - 0.5 * z * z), axis=0)

    @property
    def log_peaks(self) -> Array:
        """Of each column."""
        return jnp.log(self.root) - 0.5 * LOG_TWO_PI


class IndependentGaussian(MomentsLikelihood):
    """Within a cluster, the columns are independent Normals."""

    full = False

    def log_density(self, atom: DiagonalAtom, data: Data) -> Array:
        return atom.log_density(data)

    def draw_point(self, stream: streams.Stream, atom: DiagonalAtom, given: Data) -> Array:
        return atom.mean + streams.normal(stream, atom.mean.shape) / atom.root

    def marginal(self, columns: np.ndarray) -> Self:
        return jax.tree.map(lambda a: a[columns] if a.ndim else a, self)

    def marginal_atom(self, atom: DiagonalAtom, columns: np.ndarray) -> DiagonalAtom:
        return DiagonalAtom.of(atom.mean[columns], -2 * jnp.log(atom.root[columns]))
