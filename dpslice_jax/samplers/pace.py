"""How often each move is made on many rows, which a chain learns in its warm-up."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dpslice_jax._backend.identity import has_users_code
from dpslice_jax._backend.portable import shapes_of
from dpslice_jax._core import tiles
from dpslice_jax._core.types import AnyArray, float_type
from dpslice_jax.data.rows import Rows
from dpslice_jax.families.maths.base import Likelihood, has_marginal
from dpslice_jax.processes.base import Process

# With fewer rows a path gains too little to be compiled, and with more features it costs too much.
FEWEST_ROWS, MOST_FEATURES = 513, 128
# On more rows clusters grow so thin that float32 sums of their features spoil the forces.
MOST_ROWS = 2**16
TARGET_ACCEPTANCE, MOST_STEPS = 0.7, 256
# A path costs about as much as so many other iterations, and one more for so many of its steps.
PATH_COST, STEPS_PER_ITERATION = 1.5, 6
# At their best, paths take so many times as long as all the rest.
MOST_TIME, LEAST_WORTH = 3.0, 0.03
MOST_TRIES = 32
# The least rate at which the means forget.
FORGETTING = 0.02


class Pace(NamedTuple):
    """It stays as it is once the warm-up has ended."""

    left: AnyArray  # () int32 iterations of warm-up to come
    tuned: AnyArray  # () the paths that it has learned from
    log_step: AnyArray
    jump: AnyArray  # the mean squared change that a path makes to a heavy component's 2 sqrt(mass)
    clusters: AnyArray  # the mean of H

    @classmethod
    def first(cls, num_warmup: int) -> "Pace":
        rest = np.array([0, np.log(0.3), 4, 8], float_type())
        return cls(np.array(num_warmup, np.int32), *(np.array(value) for value in rest))

    def steps(self, rows: Rows) -> Array:
        """Of a path: enough to double a typical cluster, unless the clusters do not go far."""
        size = jnp.asarray(rows.n).astype(float_type()) / self.clusters
        length = jnp.sqrt(jnp.minimum(size, 16 * self.jump + 4))
        return jnp.minimum(length * jnp.exp(-self.log_step), MOST_STEPS)

    def worth(self, rows: Rows) -> Array:
        """Of paths, from 0 to 1, by their jump for their cost. A Gibbs step's jump is at most 2."""
        return jnp.clip(2 * (self.jump / (2 * self._cost(rows))) ** 3, LEAST_WORTH, 1)

    def paths(self, rows: Rows) -> Array:
        """Their share of the iterations."""
        return jnp.minimum(MOST_TIME * self.worth(rows) / self._cost(rows), 1)

    def tries(self, rows: Rows) -> Array:
        """Of split-merge, which must serve many clusters, and the more so where paths do not."""
        return jnp.minimum((self.clusters / 4 - 4) * (2.5 - 2 * self.worth(rows)), MOST_TRIES)

    def _cost(self, rows: Rows) -> Array:
        return PATH_COST + self.steps(rows) / STEPS_PER_ITERATION

    def after_path(self, chance: Array, jump: Array) -> "Pace":
        tuned = self.tuned + 1
        log_step = self.log_step + (chance - TARGET_ACCEPTANCE) / jnp.sqrt(4 + tuned)
        mean = self.jump + jnp.maximum(1 / (2 + tuned), FORGETTING) * (jump - self.jump)
        new = self._replace(tuned=tuned, log_step=jnp.clip(log_step, -4, 0), jump=mean)
        return tiles.choose(self.left > 0, new, self)

    def after_iteration(self, number: Array) -> "Pace":
        clusters = self.clusters + FORGETTING * (number.astype(float_type()) - self.clusters)
        return tiles.choose(
            self.left > 0, self._replace(left=self.left - 1, clusters=clusters), self
        )


def has_paths(rows: Rows, family: Likelihood, process: Process) -> bool:
    """Whether the label-free move serves this model. A subclass may have changed what its chart
    describes, and the weights of a hierarchical process differ by site."""
    fits = FEWEST_ROWS <= rows.padded <= MOST_ROWS and rows.width <= MOST_FEATURES
    if (
        not fits
        or process.has_sites
        or not has_marginal(family)
        or has_users_code((family, process))
    ):
        return False

    def features(rows: Rows, family: Likelihood) -> list[Array] | None:
        now = family.replace(**{name: prior.mean for name, prior in family.hyperpriors().items()})
        chart = now.chart(rows)  # type: ignore[attr-defined]
        return chart and chart.features(rows.data)

    blocks = shapes_of(features, rows, family)
    return (
        bool(blocks) and sum(block.shape[0] for block in jax.tree.leaves(blocks)) <= MOST_FEATURES
    )
