"""What the Normal families with independent columns share."""

import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dpslice_jax import streams
from dpslice_jax.families.maths.moments import Moments, MomentsLikelihood

LOG_TWO_PI = math.log(2 * math.pi)
# What a point does to a cluster's size: it joins, or it is a member and is left out.
CHANGES = np.array([1, -1])


class Student(NamedTuple):
    """A cluster's fit to a point, log_peak - power * log(1 + squares), for each of `CHANGES`."""

    mean: Array  # (d,)
    metric: Array  # (2, ...) turns the gap from the mean into the squares
    log_peak: Array  # (2,)
    power: Array  # (2,)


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


class IndependentGaussian(MomentsLikelihood):
    """Within a cluster, the columns are independent Normals."""

    full = False

    def log_density(self, atom: DiagonalAtom, data: Array) -> Array:
        return atom.log_density(data)

    def draw_point(self, stream: streams.Stream, atom: DiagonalAtom, given: Array) -> Array:
        return atom.mean + streams.normal(stream, atom.mean.shape) / atom.root

    def marginal(self, columns: np.ndarray) -> Self:
        return jax.tree.map(lambda a: a[columns] if a.ndim else a, self)

    def marginal_atom(self, atom: DiagonalAtom, columns: np.ndarray) -> DiagonalAtom:
        return DiagonalAtom.of(atom.mean[columns], -2 * jnp.log(atom.root[columns]))

    def log_likelihood(self, atom: DiagonalAtom, statistics: Moments) -> Array:
        n = statistics.size
        squares = statistics.scatter + n * (statistics.mean - atom.mean) ** 2
        return n * (atom.log_peak + self.log_penalty(atom)) - 0.5 * jnp.sum(squares * atom.root**2)
