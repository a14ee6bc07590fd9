"""Yes-or-no columns, with a Beta base. A gap is -1."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dpslice_jax.families.maths.dirichlet import DirichletLikelihood, Probabilities


class BetaBernoulli(DirichletLikelihood):
    a: Array
    b: Array

    def prior_counts(self) -> Array:
        return jnp.stack([self.b, self.a], axis=1)

    def level_counts(self, data: Array) -> Array:
        return data[:, None] == np.arange(2, dtype=data.dtype)[None, :, None]

    def log_density(self, atom: Probabilities, data: Array) -> Array:
        logs = atom.log_probability
        return jnp.sum(
            jnp.where(data > 0, logs[:, 1:], jnp.where(data < 0, 0, logs[:, :1])), axis=0
        )

    def marginal(self, columns: np.ndarray) -> Self:
        return jax.tree.map(lambda a: a[columns], self)
