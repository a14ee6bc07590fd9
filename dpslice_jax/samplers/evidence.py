"""Log densities given a partition, in forms that can be differentiated."""

import jax
from jax import Array

from dpslice_jax._core import tiles
from dpslice_jax._core.types import Data, Statistics
from dpslice_jax.families.maths.base import Conjugate
from dpslice_jax.samplers.state import Clusters


def log_marginal(family: Conjugate, statistics: Statistics, number: Array) -> Array:
    """Of the data, given the statistics of its clusters."""
    return tiles.sum_below(
        number,
        lambda slots: jax.vmap(family.log_marginal)(tiles.take(statistics, slots)),
    )


def log_marginal_afresh(family: Conjugate, data: Data, clusters: Clusters) -> Array:
    """The same where the statistics, too, depend on what is being differentiated."""

    def one(slot: Array) -> Array:
        return family.log_marginal(family.statistics(data, clusters.labels == slot))

    return tiles.sum_below(clusters.number, jax.vmap(one))
