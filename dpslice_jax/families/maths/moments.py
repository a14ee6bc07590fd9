"""Sufficient statistics of the Normal families.

Squares are taken about the cluster's own mean, so a tight cluster far from the origin
keeps its variance in float32.
"""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from dpslice_jax._backend.algebra import Algebra
from dpslice_jax.families.maths.base import Conjugate


class Moments(NamedTuple):
    count: Array  # type: ignore[assignment]  # () int32
    mean: Array  # (d,)
    scatter: Array  # sums of squares about the mean, (d,), or of products, (d, d)

    @property
    def size(self) -> Array:
        """The count as a float."""
        return self.count.astype(self.mean.dtype)


def moments(algebra: Algebra, data: Array, member: Array, *, full: bool) -> Moments:
    """Summarise one batch of points, (d, n). Batches are small enough to count in floats."""
    matmul, weight = algebra.matmul, member.astype(data.dtype)
    ones = jnp.ones_like(weight)
    size = matmul(weight, ones)
    rough = matmul(data, weight) / jnp.maximum(size, 1)
    gap = (data - rough[:, None]) * weight[None]
    # The gaps would sum to zero but for rounding in the first pass, so their sum mends it.
    excess = matmul(gap, ones)
    correction = excess / jnp.maximum(size, 1)
    mean = rough + correction
    if full:
        products = matmul(gap, gap.T) - jnp.outer(excess, correction)
        scatter = (products + products.T) / 2
    else:
        scatter = jnp.maximum(matmul(gap * gap, ones) - excess * correction, 0)
    return Moments(size.astype(jnp.int32), mean, scatter)


def pooled(a: Moments, b: Moments) -> Moments:
    """The moments of two disjoint sets of points together."""
    share = b.size / jnp.maximum(a.size + b.size, 1)
    gap = b.mean - a.mean
    between = jnp.outer(gap, gap) if a.scatter.ndim == 2 else gap * gap
    # Step from the larger set's mean, so that a far, small set cannot round it away.
    other_share = a.size / jnp.maximum(a.size + b.size, 1)
    mean = jnp.where(share < 0.5, a.mean + share * gap, b.mean - other_share * gap)
    return Moments(a.count + b.count, mean, a.scatter + b.scatter + a.size * share * between)


def without(whole: Moments, part: Moments) -> Moments:
    """The inverse of `pooled`. It can cancel, so statistics are computed afresh each iteration."""
    count = whole.count - part.count
    share = part.size / jnp.maximum(whole.size - part.size, 1)
    gap = whole.mean - part.mean
    between = jnp.outer(gap, gap) if whole.scatter.ndim == 2 else gap * gap
    scatter = whole.scatter - part.scatter - whole.size * share * between
    if scatter.ndim == 1:
        scatter = jnp.maximum(scatter, 0)
    mean = jnp.where(count > 0, whole.mean + share * gap, 0)
    return Moments(count, mean, jnp.where(count > 1, scatter, 0))


class MomentsLikelihood(Conjugate):
    """A family whose statistics are `Moments`."""

    full: ClassVar[bool] = True  # whether it needs the products of different columns

    def statistics(self, data: Array, member: Array) -> Moments:
        return moments(self.algebra, data, member, full=self.full)

    def combine(self, first: Moments, second: Moments) -> Moments:
        return pooled(first, second)

    def remove(self, whole: Moments, part: Moments) -> Moments:
        return without(whole, part)
