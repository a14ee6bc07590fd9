"""Rows of counts with given totals, with a Dirichlet base."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from dpslice_jax import streams
from dpslice_jax.data.rows import Cells
from dpslice_jax.families.maths.dirichlet import DirichletLikelihood, Probabilities, Tally
from dpslice_jax.special import log_rising


class DirichletMultinomial(DirichletLikelihood):
    concentration: Array

    def prior_counts(self) -> Array:
        return self.concentration[None]

    def level_counts(self, data: Cells) -> Array:
        return data.values[None]

    def statistics(self, data: Cells, member: Array) -> Tally:
        log_ways = jnp.sum(jnp.where(member, data.side["log_constant"], 0))
        return super().statistics(data, member)._replace(log_ways=log_ways)

    def log_density(self, atom: Probabilities, data: Cells) -> Array:
        return data.side["log_constant"] + self.algebra.matmul(atom.log_probability[0], data.values)

    def log_predictive(self, statistics: Tally, data: Cells) -> Array:
        known = self.posterior_counts(statistics).T
        each = jnp.sum(log_rising(known, data.values), axis=0)
        return (
            data.side["log_constant"]
            + each
            - log_rising(jnp.sum(known), jnp.sum(data.values, axis=0))
        )

    def log_guess(self, statistics: Tally, data: Cells) -> Array:
        counts = self.posterior_counts(statistics)[0]
        return self.algebra.matmul(jnp.log(counts / jnp.sum(counts)), data.values)

    def predictor(self, statistics: Tally) -> Tally:
        return statistics

    def log_fit(self, predictor: Tally, data: Cells, member: Array) -> Array:
        own = jnp.where(member[None], data.values, 0)
        known = self.prior_counts().T + (predictor.totals.T.astype(own.dtype) - own)
        each = jnp.sum(log_rising(known, data.values), axis=0)
        total = log_rising(jnp.sum(known, axis=0), jnp.sum(data.values, axis=0))
        return data.side["log_constant"] + each - total

    def draw_point(self, stream: streams.Stream, atom: Probabilities, given: Any) -> Array:
        chances = jnp.exp(atom.log_probability[0])
        return jax.random.multinomial(streams.as_key(stream), jnp.sum(given.values), chances)
