"""How often each move is made on many rows, which a chain learns in its warm-up."""

from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dpslice_jax._backend.identity import has_users_code
from dpslice_jax._backend.portable import shapes_of
from dpslice_jax._core import tiles
from dpslice_jax._core.types import AnyArray, float_type
from dpslice_jax.data.rows import Rows
from dpslice_jax.families.maths import latent
from dpslice_jax.families.maths.base import Likelihood, has_marginal
from dpslice_jax.samplers.process import Process

# With fewer rows a path gains too little to be compiled, and with more features it costs too much.
FEWEST_ROWS, MOST_FEATURES = 513, 128
# On more rows a path takes a good part of a second, and the budget ends before the density settles.
MOST_ROWS = 2**16
TARGET_ACCEPTANCE, MOST_STEPS = 0.7, 256
# A path costs about as much as so many other iterations, and one more for so many of its steps.
PATH_COST, STEPS_PER_ITERATION = 1.5, 10
# In standard deviations. Even small clusters must go so far to trade their shapes.
LEAST_LENGTH = 10
# Paths take so many times as long as all the rest, where so many of the points are in doubt.
MOST_TIME, MUCH_OVERLAP, LEAST_WORTH = 4.0, 0.1, 0.03
MOST_TRIES = 32
# The rate at which the means forget.
FORGETTING = 0.02


class Pace(NamedTuple):
    """It stays as it is once the warm-up has ended."""

    left: Annotated[AnyArray, "()"]  # int32 iterations of warm-up to come
    tuned: Annotated[AnyArray, "()"]  # the paths that it has learned from
    log_step: AnyArray
    clusters: AnyArray  # the mean of H
    overlap: AnyArray  # the mean share of the points that change cluster in an iteration

    @classmethod
    def first(cls, num_warmup: int) -> "Pace":
        rest = np.array([0, np.log(0.5), 8, MUCH_OVERLAP], float_type())
        return cls(np.array(num_warmup, np.int32), *(np.array(value) for value in rest))

    def steps(self, rows: Rows) -> Array:
        return jnp.minimum(self._needed_steps(rows), MOST_STEPS)

    def worth(self, rows: Rows) -> Array:
        """Of paths, from 0 to 1. It falls if the clusters lie apart, or the steps are too small."""
        overlap = jnp.minimum(self.overlap / MUCH_OVERLAP, 1)
        reach = self.steps(rows) / self._needed_steps(rows)
        return jnp.maximum((overlap * reach) ** 2, LEAST_WORTH)

    def paths(self, rows: Rows) -> Array:
        """Their share of the iterations."""
        cost = PATH_COST + self.steps(rows) / STEPS_PER_ITERATION
        return jnp.minimum(MOST_TIME * self.worth(rows) / cost, 1)

    def tries(self, rows: Rows) -> Array:
        """Of split-merge, which must serve many clusters, and the more so where paths do not."""
        return jnp.minimum((self.clusters / 4 - 4) * (2.5 - 1.5 * self.worth(rows)), MOST_TRIES)

    def _needed_steps(self, rows: Rows) -> Array:
        """To double a typical cluster."""
        size = jnp.asarray(rows.n).astype(float_type()) / self.clusters
        return jnp.maximum(jnp.sqrt(size), LEAST_LENGTH) * jnp.exp(-self.log_step)

    def after(self, number: Array, changed: Array, tried: Array, chance: Array) -> "Pace":
        """After an iteration. If it `tried` a path, that had this chance of acceptance."""
        tuned = self.tuned + tried.astype(chance.dtype)
        nudge = jnp.where(tried, chance - TARGET_ACCEPTANCE, 0) / jnp.sqrt(4 + tuned)
        new = Pace(
            left=self.left - 1,
            tuned=tuned,
            log_step=jnp.clip(self.log_step + nudge, -4, 0),
            clusters=self.clusters + FORGETTING * (number.astype(float_type()) - self.clusters),
            overlap=self.overlap + FORGETTING * (changed - self.overlap),
        )
        return tiles.choose(self.left > 0, new, self)


def has_paths(rows: Rows, family: Likelihood, process: Process) -> bool:
    """Whether the label-free move serves this model. A subclass may have changed what its chart
    describes, the weights of a hierarchical process differ by site, and held places mean nothing
    without the labels."""
    fits = FEWEST_ROWS <= rows.padded <= MOST_ROWS and rows.width <= MOST_FEATURES
    if (
        not fits
        or process.has_sites
        or latent.num_places(rows.data)
        or not has_marginal(family)
        or has_users_code((family, process))
    ):
        return False

    def features(rows: Rows, family: Likelihood) -> list[Array] | None:
        now = family.replace(**{name: prior.mean for name, prior in family.hyperpriors().items()})
        chart = now.chart(rows) if has_marginal(now) else None
        return chart.features(rows.data) if chart else None

    blocks = shapes_of(features, rows, family)
    return (
        bool(blocks) and sum(block.shape[0] for block in jax.tree.leaves(blocks)) <= MOST_FEATURES
    )
