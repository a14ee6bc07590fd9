"""Products, factors and solves of one small matrix."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from dpslice_jax._backend import one_function as native

# Up to this order, a plain loop in one compiled function beats a call to LAPACK.
MOST_LOOPED = 64


def matmul(a: Array, b: Array) -> Array:
    """A matrix product at full precision, which is not a GPU's default."""
    if not native.active():
        return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)
    # Inside one function XLA's own product is not vectorised, and these sums are.
    if b.ndim == 1:
        return jnp.sum(a * (b if a.ndim == 1 else b[None]), axis=-1)
    if a.ndim == 1:
        return jnp.sum(a[:, None] * b, axis=0)
    if len(b) > b.shape[1]:
        return jnp.sum(a[:, None] * b.T[None], axis=2)
    return jnp.sum(a[:, :, None] * b[None], axis=1)


def diagonal(matrix: Array) -> Array:
    return jnp.sum(jnp.where(np.eye(len(matrix), dtype=bool), matrix, 0), axis=0)


def cholesky(matrix: Array) -> Array:
    # Rounding can leave a nearly singular matrix indefinite. Raising the diagonal by a few
    # units in its last place covers that, and is itself no more than a rounding error.
    d = len(matrix)
    lift = 1 + 4 * math.sqrt(d) * np.finfo(matrix.dtype).eps * np.eye(d)
    matrix = matrix * lift.astype(matrix.dtype)
    if not _looped(matrix):
        return lax.linalg.cholesky(matrix, symmetrize_input=False)
    index = jnp.arange(d, dtype=jnp.int32)

    def eliminate(j: Array, work: Array) -> Array:
        # The rows above j hold the factor's columns, and the rest what is left of the matrix.
        row = _row(work, j)
        column = jnp.where(index >= j, row / jnp.sqrt(_row(row, j)), 0)
        return jnp.where((index == j)[:, None], column[None], work - jnp.outer(column, column))

    return lax.fori_loop(jnp.int32(0), jnp.int32(d), eliminate, matrix).T


def solve(lower: Array, right: Array) -> Array:
    """The X with `lower @ X = right`, for a lower triangular matrix."""
    if not _looped(lower):
        return lax.linalg.triangular_solve(lower, right, left_side=True, lower=True)
    index = jnp.arange(len(lower), dtype=jnp.int32)[:, None]

    def substitute(j: Array, work: Array) -> Array:
        column = _row(lower.T, j)
        row = (_row(work, j) / _row(column, j))[None]
        return jnp.where(index > j, work - column[:, None] * row, jnp.where(index == j, row, work))

    return lax.fori_loop(jnp.int32(0), jnp.int32(len(lower)), substitute, right)


def solve_right(lower: Array, left: Array) -> Array:
    """The X with `X @ lower = left`."""
    if not _looped(lower):
        return lax.linalg.triangular_solve(lower, left, left_side=False, lower=True)
    return solve(lower.T[::-1, ::-1], left.T[::-1])[::-1].T


def invert(lower: Array) -> Array:
    return solve(lower, jnp.eye(len(lower), dtype=lower.dtype))


def _looped(matrix: Array) -> bool:
    return native.active() and len(matrix) <= MOST_LOOPED


def _row(array: Array, j: Array) -> Array:
    return lax.dynamic_index_in_dim(array, j, keepdims=False, allow_negative_indices=False)
