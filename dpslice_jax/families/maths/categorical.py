"""Columns of category codes, with a Dirichlet base. A gap is -1."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from dpslice_jax._core.types import float_type
from dpslice_jax.families.maths.dirichlet import DirichletLikelihood, Probabilities, Tally

# Up to this many levels, comparing with each is faster than looking one up.
MOST_COMPARED = 16


class DirichletCategorical(DirichletLikelihood):
    concentration: Array
    levels: tuple[tuple[Any, ...], ...]

    def prior_counts(self) -> Array:
        return jnp.where(self._live(), self.concentration[:, None], 0)

    def level_counts(self, data: Array) -> Array:
        return data[:, None] == np.arange(self._live().shape[1], dtype=data.dtype)[None, :, None]

    def statistics(self, data: Array, member: Array) -> Tally:
        (columns, levels), n = self._live().shape, data.shape[1]
        if levels <= MOST_COMPARED or n == 1:
            return super().statistics(data, member)
        starts = levels * np.arange(columns, dtype=np.int32)[:, None]
        codes = jnp.where(data < 0, -1, starts + data.astype(jnp.int32)).ravel()
        totals = self.algebra.histogram(codes, columns * levels, jnp.tile(member, columns))
        count, zero = jnp.sum(member, dtype=jnp.int32), jnp.zeros((), float_type())
        return Tally(count, totals.reshape(columns, levels), zero)

    def log_density(self, atom: Probabilities, data: Array) -> Array:
        logs = atom.log_probability
        if logs.shape[1] > MOST_COMPARED:
            terms = jnp.take_along_axis(logs, data.astype(jnp.int32), axis=1, mode="clip")
            terms = jnp.where(data < 0, 0, terms)
        else:
            terms = jnp.zeros_like(data)
            for level in range(logs.shape[1]):
                terms = jnp.where(data == level, logs[:, level, None], terms)
        return jnp.sum(terms, axis=0)

    def marginal(self, columns: np.ndarray) -> Self:
        levels = tuple(self.levels[j] for j in columns)
        return self.replace(concentration=self.concentration[columns], levels=levels)

    def marginal_atom(self, atom: Probabilities, columns: np.ndarray) -> Probabilities:
        most = max(len(self.levels[j]) for j in columns)
        return Probabilities(atom.log_probability[columns, :most])

    def _live(self) -> np.ndarray:
        sizes = np.array([len(own) for own in self.levels])
        return np.arange(sizes.max()) < sizes[:, None]
