"""Products, factors and solves of one small matrix, in two forms."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from dpslice_jax._backend.one_function import PrefersLibrary
from dpslice_jax._core import tiles

# Up to this order, a plain loop in one compiled function beats a call to LAPACK.
MOST_LOOPED = 64


def diagonal(matrix: Array) -> Array:
    return jnp.sum(jnp.where(np.eye(len(matrix), dtype=bool), matrix, 0), axis=0)


class Algebra:
    """By XLA's library routines."""

    def matmul(self, a: Array, b: Array) -> Array:
        """A matrix product at full precision, which is not a GPU's default."""
        return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)

    def cholesky(self, matrix: Array) -> Array:
        # Rounding can leave a nearly singular matrix indefinite. Raising the diagonal by a few
        # units in its last place covers that, and is itself no more than a rounding error.
        d = len(matrix)
        lift = 1 + 4 * math.sqrt(d) * np.finfo(matrix.dtype).eps * np.eye(d)
        return self._factor(matrix * lift.astype(matrix.dtype))

    def solve(self, lower: Array, right: Array) -> Array:
        """The X with `lower @ X = right`, for a lower triangular matrix."""
        return lax.linalg.triangular_solve(lower, right, left_side=True, lower=True)

    def solve_right(self, lower: Array, left: Array) -> Array:
        """The X with `X @ lower = left`."""
        return lax.linalg.triangular_solve(lower, left, left_side=False, lower=True)

    def invert(self, lower: Array) -> Array:
        return self.solve(lower, jnp.eye(len(lower), dtype=lower.dtype))

    def inverse_factors(self, matrices: Array) -> Array:
        """The inverse of each matrix's Cholesky factor."""
        return jax.vmap(lambda matrix: self.invert(self.cholesky(matrix)))(matrices)

    def squared_norms(self, root: Array, gaps: Array) -> Array:
        """Of each column of `root @ gaps`."""
        z = self.matmul(root, gaps)
        if len(root) > 64:
            return jnp.sum(z**2, axis=0)
        # A CPU adds a few rows faster than it reduces a short axis.
        return functools.reduce(jnp.add, [row**2 for row in z])

    def _factor(self, matrix: Array) -> Array:
        return lax.linalg.cholesky(matrix, symmetrize_input=False)


class LoopedAlgebra(Algebra):
    """By plain loops and sums, which one compiled function can hold."""

    def matmul(self, a: Array, b: Array) -> Array:
        # Inside one function XLA's own product is not vectorised, and these sums are.
        if b.ndim == 1:
            return jnp.sum(a * (b if a.ndim == 1 else b[None]), axis=-1)
        if a.ndim == 1:
            return jnp.sum(a[:, None] * b, axis=0)
        if len(b) > b.shape[1]:
            return jnp.sum(a[:, None] * b.T[None], axis=2)
        return jnp.sum(a[:, :, None] * b[None], axis=1)

    def solve(self, lower: Array, right: Array) -> Array:
        index = _index(lower)[:, None]

        def substitute(j: Array, work: Array) -> Array:
            column = _row(lower.T, j)
            row = (_row(work, j) / _row(column, j))[None]
            done = jnp.where(index == j, row, work)
            return jnp.where(index > j, work - column[:, None] * row, done)

        return tiles.repeat(len(lower), substitute, right)

    def solve_right(self, lower: Array, left: Array) -> Array:
        return self.solve(lower.T[::-1, ::-1], left.T[::-1])[::-1].T

    def squared_norms(self, root: Array, gaps: Array) -> Array:
        def add_row(total: Array, row: Array) -> tuple[Array, None]:
            return total + functools.reduce(jnp.add, map(jnp.multiply, row, gaps)) ** 2, None

        return lax.scan(add_row, jnp.zeros_like(gaps[0]), root, unroll=len(root) <= 2)[0]

    def _factor(self, matrix: Array) -> Array:
        index = _index(matrix)

        def eliminate(j: Array, work: Array) -> Array:
            # The rows above j hold the factor's columns, and the rest what is left of the matrix.
            row = _row(work, j)
            column = jnp.where(index >= j, row / jnp.sqrt(_row(row, j)), 0)
            return jnp.where((index == j)[:, None], column[None], work - jnp.outer(column, column))

        return tiles.repeat(len(matrix), eliminate, matrix).T


LIBRARY, LOOPED = Algebra(), LoopedAlgebra()


def _index(matrix: Array) -> Array:
    if len(matrix) > MOST_LOOPED:
        raise PrefersLibrary
    return jnp.arange(len(matrix), dtype=jnp.int32)


def _row(array: Array, j: Array) -> Array:
    return lax.dynamic_index_in_dim(array, j, keepdims=False, allow_negative_indices=False)
