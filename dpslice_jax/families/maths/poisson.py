"""Poisson counts, with a Gamma base.

A Poisson log density is a small difference of large terms. Here it is always written as the
density at the best rate, which the host works out in float64, less a divergence.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dpslice_jax import streams
from dpslice_jax.data.rows import Cells
from dpslice_jax.families.maths.base import Conjugate
from dpslice_jax.families.maths.moments import Moments
from dpslice_jax.special import gamma_excess


class Rates(NamedTuple):
    rate: Array  # (d,)


class PoissonGamma(Conjugate):
    shape: Array
    rate: Array

    def log_density(self, atom: Rates, data: Cells) -> Array:
        return data.side["log_constant"] - jnp.sum(
            _divergence(data.values, atom.rate[:, None]), axis=0
        )

    def statistics(self, data: Cells, member: Array) -> Moments:
        """The scatter is minus the log-likelihood at the cluster's own mean, ()."""
        count = jnp.sum(member, dtype=jnp.int32)
        size = jnp.maximum(count, 1).astype(data.values.dtype)
        mean = jnp.sum(jnp.where(member[None], data.values, 0), axis=1) / size
        return Moments(
            count, mean, -jnp.sum(jnp.where(member, self.log_density(Rates(mean), data), 0))
        )

    def combine(self, first: Moments, second: Moments) -> Moments:
        total = first.size * first.mean + second.size * second.mean
        mean = total / jnp.maximum(first.size + second.size, 1)
        scatter = _loss(first, mean) + _loss(second, mean)
        return Moments(first.count + second.count, mean, scatter)

    def remove(self, whole: Moments, part: Moments) -> Moments:
        total = jnp.round(whole.size * whole.mean - part.size * part.mean)
        size = whole.size - part.size
        mean = jnp.where(size > 0, jnp.maximum(total, 0) / jnp.maximum(size, 1), 0)
        between = size * jnp.sum(_divergence(mean, whole.mean))
        scatter = jnp.where(size > 0, whole.scatter - _loss(part, whole.mean) - between, 0)
        return Moments(whole.count - part.count, mean, scatter)

    def log_likelihood(self, atom: Rates, statistics: Moments) -> Array:
        return -_loss(statistics, atom.rate)

    def draw_atom(self, stream: streams.Stream, statistics: Moments) -> Rates:
        shape, rate = self._posterior(statistics)
        return Rates(jnp.exp(streams.log_gamma(stream, shape)) / rate)

    def hyper_evidence(self, atom: Rates) -> dict[str, tuple[Array, Array]]:
        return {"rate": (self.shape, atom.rate)}

    def log_marginal(self, statistics: Moments) -> Array:
        shape, rate = self._posterior(statistics)
        moved = _log_update(self.shape, self.rate, shape, shape / rate)
        return jnp.sum(moved) - _loss(statistics, shape / rate)

    def log_predictive(self, statistics: Moments, data: Cells) -> Array:
        shape, rate = (a[:, None] for a in self._posterior(statistics))
        mean = (shape + data.values) / (rate + 1)
        moved = _log_update(shape, rate, shape + data.values, mean)
        return data.side["log_constant"] + jnp.sum(moved - _divergence(data.values, mean), axis=0)

    def draw_point(self, stream: streams.Stream, atom: Rates, given: Any) -> Array:
        return jax.random.poisson(streams.as_key(stream), atom.rate).astype(atom.rate.dtype)

    def marginal(self, columns: np.ndarray) -> Self:
        return jax.tree.map(lambda a: a[columns], self)

    def _posterior(self, statistics: Moments) -> tuple[Array, Array]:
        return self.shape + statistics.size * statistics.mean, self.rate + statistics.size


def _divergence(a: Array, b: Array) -> Array:
    """a log(a / b) - a + b. A rate that has underflowed to 0 counts as the least float."""
    limits = jnp.finfo(a.dtype)
    b = jnp.maximum(b, limits.tiny)
    return a * jnp.log1p(jnp.clip((a - b) / b, limits.epsneg - 1, limits.max)) - (a - b)


def _loss(statistics: Moments, rate: Array) -> Array:
    """Minus the log-likelihood of a cluster's points at these rates."""
    return statistics.scatter + statistics.size * jnp.sum(_divergence(statistics.mean, rate))


def _log_update(shape: Array, rate: Array, new_shape: Array, new_mean: Array) -> Array:
    """The log of a Gamma prior over its posterior, at the posterior's mean."""
    return (
        gamma_excess(new_shape) - gamma_excess(shape) - rate * _divergence(shape / rate, new_mean)
    )
