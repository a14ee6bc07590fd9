"""Successes in given trials, with a Beta base.

The failures and the successes are two counts whose exposure is the trials, and whose rates add up
to 1. Arrays hold all the columns' failures, and then their successes.
"""

import jax
import jax.numpy as jnp
from jax import Array

from dpslice_jax import streams
from dpslice_jax.data.rows import Cells, Rows
from dpslice_jax.families.maths.count_charts import Logits
from dpslice_jax.families.maths.dirichlet import Probabilities
from dpslice_jax.families.maths.moments import AnyMoments
from dpslice_jax.families.maths.rates import CountLikelihood, divergence, loss
from dpslice_jax.families.maths.side import GIVEN, whole_row
from dpslice_jax.special import gamma_excess


class BetaBinomial(CountLikelihood):
    a: Array
    b: Array
    trials: tuple[int, ...]

    def counts(self, data: Cells) -> tuple[Array, Array]:
        successes, trials = super().counts(data)
        assert trials is not None
        return jnp.concatenate([trials - successes, successes]), jnp.concatenate([trials, trials])

    def log_density(self, atom: Probabilities, data: Cells) -> Array:
        return self.log_density_at(_rates(atom)[:, None], data)

    def log_likelihood(self, atom: Probabilities, statistics: AnyMoments) -> Array:
        return -loss(statistics, _rates(atom))

    def draw_atom(self, stream: streams.Stream, statistics: AnyMoments) -> Probabilities:
        logs = streams.log_gamma(stream, self._posterior(statistics))
        return Probabilities(jax.nn.log_softmax(logs.reshape(2, -1).T, axis=1))

    def log_marginal(self, statistics: AnyMoments) -> Array:
        moved, mean = _log_update(jnp.concatenate([self.b, self.a]), self._posterior(statistics))
        return moved - loss(statistics, mean)

    def log_predictive(self, statistics: AnyMoments, data: Cells) -> Array:
        known = self._posterior(statistics)[:, None]
        moved, mean = _log_update(known, known + self.counts(data)[0])
        return moved + self.log_density_at(mean, data)

    def draw_point(self, stream: streams.Stream, atom: Probabilities, given: Cells) -> Array:
        chances = jnp.exp(atom.log_probability[:, 1])
        drawn = jax.random.binomial(streams.as_key(stream), given.side[GIVEN], chances)
        return whole_row(drawn.astype(chances.dtype), given, self.trials)

    def chart(self, rows: Rows) -> Logits:
        def level_counts(data: Cells) -> Array:
            return jnp.stack(jnp.split(self.counts(data)[0], 2), axis=1)

        return Logits(jnp.stack([self.b, self.a], axis=1), level_counts, rows.average)

    def _posterior(self, statistics: AnyMoments) -> Array:
        return jnp.concatenate([self.b, self.a]) + statistics.size * statistics.mean


def _rates(atom: Probabilities) -> Array:
    return jnp.exp(atom.log_probability.T.ravel())


def _log_update(before: Array, after: Array) -> tuple[Array, Array]:
    """The log of the Beta priors over their posteriors at the latter's means, and those means."""

    def totals(both: Array) -> Array:
        total = both[: len(both) // 2] + both[len(both) // 2 :]
        return jnp.concatenate([total, total])

    def excess(both: Array) -> Array:
        return gamma_excess(both) - gamma_excess(totals(both)) / 2

    mean = after / totals(after)
    terms = excess(after) - excess(before) - divergence(before, totals(before) * mean)
    return jnp.sum(terms, axis=0), mean
