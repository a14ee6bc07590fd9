"""Poisson counts, with a Gamma base."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dpslice_jax import streams
from dpslice_jax.data.rows import Cells, Rows
from dpslice_jax.families.maths.count_charts import Roots
from dpslice_jax.families.maths.moments import AnyMoments
from dpslice_jax.families.maths.rates import CountLikelihood, divergence, loss
from dpslice_jax.families.maths.side import GIVEN, whole_row
from dpslice_jax.special import gamma_excess


class Rates(NamedTuple):
    rate: Array  # (d,)


class PoissonGamma(CountLikelihood):
    shape: Array
    rate: Array
    exposure: tuple[int, ...] | None

    def log_density(self, atom: Rates, data: Cells) -> Array:
        return self.log_density_at(atom.rate[:, None], data)

    def log_likelihood(self, atom: Rates, statistics: AnyMoments) -> Array:
        return -loss(statistics, atom.rate)

    def draw_atom(self, stream: streams.Stream, statistics: AnyMoments) -> Rates:
        shape, rate = self._posterior(statistics)
        return Rates(jnp.exp(streams.log_gamma(stream, shape)) / rate)

    def hyper_evidence(self, atom: Rates) -> dict[str, tuple[Array, Array]]:
        return {"rate": (self.shape, atom.rate)}

    def log_marginal(self, statistics: AnyMoments) -> Array:
        shape, rate = self._posterior(statistics)
        moved = _log_update(self.shape, self.rate, shape, shape / rate)
        return jnp.sum(moved) - loss(statistics, shape / rate)

    def log_predictive(self, statistics: AnyMoments, data: Cells) -> Array:
        shape, rate = (a[:, None] for a in self._posterior(statistics))
        counts, exposure = self.counts(data)
        mean = (shape + counts) / (rate + (1 if exposure is None else exposure))
        moved = _log_update(shape, rate, shape + counts, mean)
        return jnp.sum(moved, axis=0) + self.log_density_at(mean, data)

    def draw_point(self, stream: streams.Stream, atom: Rates, given: Cells) -> Array:
        drawn = jax.random.poisson(streams.as_key(stream), atom.rate * given.side.get(GIVEN, 1))
        return whole_row(drawn.astype(atom.rate.dtype), given, self.exposure)

    def marginal(self, columns: np.ndarray) -> Self:
        return jax.tree.map(lambda a: a[columns], self)

    def chart(self, rows: Rows) -> Roots:
        return Roots(self.shape, self.rate, self.counts, rows.average)

    def _posterior(self, statistics: AnyMoments) -> tuple[Array, Array]:
        return self.shape + statistics.size * statistics.mean, self.rate + statistics.size


def _log_update(shape: Array, rate: Array, new_shape: Array, new_mean: Array) -> Array:
    """The log of a Gamma prior over its posterior, at the posterior's mean."""
    return gamma_excess(new_shape) - gamma_excess(shape) - rate * divergence(shape / rate, new_mean)
