"""The charts of the Normal families and of regressions.

An atom is the affine map that makes its points standard Normal. A drift composes that with a map
near the identity, so one step size suits clusters of any width and shape.
"""

import dataclasses
from collections.abc import Callable
from typing import Annotated

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import chdtri

from dpslice_jax._backend.algebra import Algebra, diagonal
from dpslice_jax._backend.base import Tails
from dpslice_jax._core.types import Atom, Data
from dpslice_jax.data.rows import GIVEN, Cells, values_of
from dpslice_jax.families.maths.charts import Chart
from dpslice_jax.families.maths.gaussian import DiagonalAtom
from dpslice_jax.families.maths.latent import WEIGHT

# The share of a cluster's points that may lie beyond its reach. Only the forces miss them.
OUT_OF_REACH = 1e-5


@dataclasses.dataclass
class Triangular(Chart):
    """The coordinates W are the last rows of a lower triangular matrix, and W x is standard Normal.

    x is a point's values, after a 1 if there is an intercept.
    """

    algebra: Algebra
    # The base adds to the log density what points of these products would.
    prior: Annotated[Array, "x, x"]
    powers: Annotated[Array, "rows"]  # of W's diagonal in the base's density
    rounding: Annotated[Array, "x, x"]  # what each point adds to its products
    intercept: bool
    has_empty_rows: bool
    to_matrix: Callable[[Atom], Array]
    to_atom: Callable[[Array], Atom]

    def coordinates(self, atom: Atom) -> Array:
        return self.to_matrix(atom)

    def atom(self, at: Array, like: Atom) -> Atom:
        return self.to_atom(at)

    def features(self, data: Data) -> list[Array]:
        values = values_of(data)
        blocks = [values] * self.intercept + [
            values[i, None] * values[i:] for i in range(len(values))
        ]
        if not self.has_empty_rows:
            return blocks
        return [data.kept(block) for block in (jnp.ones_like(values[:1]), *blocks)]

    def coefficients(self, at: Array) -> Array:
        i, j = np.triu_indices(len(self.prior))
        gram = self.algebra.matmul(at.T, at)
        terms = gram.ravel()[i * len(gram) + j] * np.where(i == j, -0.5, -1).astype(at.dtype)
        constant = jnp.sum(jnp.log(self._diagonal(at))) - 0.5 * jnp.sum(gram * self.rounding)
        constant += terms[0] if self.intercept else 0
        lead = jnp.stack([jnp.zeros_like(constant)] * self.has_empty_rows + [constant])
        return jnp.concatenate([lead, terms[self.intercept :]])

    def log_prior(self, at: Array) -> Array:
        squares = jnp.sum(self.algebra.matmul(at, self.prior) * at)
        return jnp.sum(self.powers * jnp.log(self._diagonal(at))) - 0.5 * squares

    def scales(self, mass: Array) -> Array:
        shape, offset = (len(self.powers), len(self.prior)), self._offset
        pattern = np.tri(*shape, offset - 1) + np.eye(*shape, offset) / np.sqrt(2)
        return pattern.astype(mass.dtype) / jnp.sqrt(mass + self.powers)[:, None]

    def reaches(self, at: Array, low: Data, high: Data) -> Array:
        ends = jnp.stack([values_of(low), values_of(high)])
        ends = jnp.pad(ends, [(0, 0), (int(self.intercept), 0), (0, 0)], constant_values=1)
        centres = self.algebra.matmul(at, (ends[0] + ends[1]) / 2)
        return _within(centres, self.algebra.matmul(jnp.abs(at), (ends[1] - ends[0]) / 2), low)

    def drift(self, at: Array, shift: Array) -> Array:
        """By Cayley's map of the shift, which keeps the group's Haar measure."""
        half, rows = shift[:, self._offset :] / 2, len(at)
        given = jnp.pad(shift[:, : self._offset], [(0, 0), (0, rows)])
        lower = jnp.eye(rows, dtype=at.dtype) - half
        return self.algebra.solve(lower, 2 * at + given) - at

    def force(self, at: Array, sums: Array) -> Array:
        size, sums = len(self.prior), sums[self.has_empty_rows :]
        places = np.zeros((size, size), np.int32)
        places[np.triu_indices(size)] = np.arange(size * (size + 1) // 2) + (not self.intercept)
        products = sums[np.maximum(places, places.T)] + sums[0] * self.rounding + self.prior
        pulled = self.algebra.matmul(at, products)
        found = jnp.hstack([pulled[:, : self._offset], self.algebra.matmul(pulled, at.T)])
        ones = np.eye(len(at), size, self._offset, dtype=at.dtype)
        return ones * (sums[0] + self.powers)[:, None] - found

    @property
    def _offset(self) -> int:
        return len(self.prior) - len(self.powers)

    def _diagonal(self, at: Array) -> Array:
        return diagonal(at[:, self._offset :])


@dataclasses.dataclass
class WithWeights(Triangular):
    """For points whose weights multiply their precisions. Then x is the root of the weight times a
    1 and the values, and has no further intercept."""

    tail_df: Array | None  # if the weights are summed out

    @property
    def tails(self) -> Tails | None:
        if self.tail_df is None:
            return None
        return Tails(self.tail_df, len(self.powers), first=1 + self.has_empty_rows)

    def features(self, data: Data) -> list[Array]:
        values, ones = data.values, jnp.ones_like(data.values[:1])
        weights = data.side[WEIGHT][None] if WEIGHT in data.side else ones
        weighted = weights * values
        blocks = [weights, weighted, *(weighted[i, None] * values[i:] for i in range(len(values)))]
        return [*map(data.kept, [ones] * self.has_empty_rows + blocks)]

    def reaches(self, at: Array, low: Data, high: Data) -> Array:
        return jnp.array(True)


@dataclasses.dataclass
class Columns(Chart):
    """The coordinates are (b, r) for each column, and b + r y is standard Normal."""

    prior_mean: Array
    kappa: Array
    shape: Array
    scale: Array
    rounding: Array
    has_missing: bool

    def coordinates(self, atom: DiagonalAtom) -> Array:
        return jnp.stack([-atom.root * atom.mean, atom.root])

    def atom(self, at: Array, like: Atom) -> DiagonalAtom:
        return DiagonalAtom.of(-at[0] / at[1], -2 * jnp.log(at[1]))

    def features(self, data: Data) -> list[Array]:
        values = values_of(data)
        seen = [data.kept(jnp.ones_like(values))] if self.has_missing else []
        return [*seen, values, values**2]

    def coefficients(self, at: Array) -> Array:
        b, r = at
        constants = jnp.log(r) - 0.5 * (b * b + self.rounding * r * r)
        lead = jnp.pad(constants, (1, 0)) if self.has_missing else jnp.sum(constants, keepdims=True)
        return jnp.concatenate([lead, -b * r, -0.5 * r * r])

    def log_prior(self, at: Array) -> Array:
        b, r = at
        squares = self.scale * r * r + 0.5 * self.kappa * (b + r * self.prior_mean) ** 2
        return jnp.sum((2 * self.shape + 1) * jnp.log(r) - squares)

    def scales(self, mass: Array) -> Array:
        spread = jnp.ones_like(self.prior_mean) / jnp.sqrt(mass + 2 * self.shape + 1)
        return jnp.stack([spread, spread / 2**0.5])

    def reaches(self, at: Array, low: Data, high: Data) -> Array:
        first, last = (at[0, :, None] + at[1, :, None] * values_of(end) for end in (low, high))
        return _within((first + last) / 2, (last - first) / 2, low)

    def drift(self, at: Array, shift: Array) -> Array:
        moved = jnp.stack([2 * at[0] + shift[0], 2 * at[1]])
        return moved / (1 - shift[1] / 2)[None] - at


@dataclasses.dataclass
class Means(Chart):
    """Of Normal columns with known variances, to which each row may add its own."""

    variance: Array
    prior_mean: Array
    prior_variance: Array
    average: Callable[[Callable[[Data], Array]], Array]

    def __post_init__(self) -> None:
        self.precision = self.average(self._precisions)

    def coordinates(self, atom: DiagonalAtom) -> Array:
        return atom.mean

    def atom(self, at: Array, like: DiagonalAtom) -> DiagonalAtom:
        return like._replace(mean=at)

    def features(self, data: Data) -> list[Array]:
        precisions = self._precisions(data)
        return [precisions * values_of(data), precisions]

    def coefficients(self, at: Array) -> Array:
        return jnp.pad(jnp.concatenate([at, -0.5 * at * at]), (1, 0))

    def log_prior(self, at: Array) -> Array:
        return -0.5 * jnp.sum((at - self.prior_mean) ** 2 / self.prior_variance)

    def scales(self, mass: Array) -> Array:
        return (mass * self.precision + 1 / self.prior_variance) ** -0.5

    def _precisions(self, data: Data) -> Array:
        data = data if isinstance(data, Cells) else Cells(data)
        variances = self.variance[:, None] + data.side.get(GIVEN, jnp.zeros_like(data.values)) ** 2
        # The padding has no variance at all.
        return jnp.where(variances > 0, data.kept(1 / variances), 0)


def _within(centres: Array, half_widths: Array, low: Data) -> Array:
    """Whether standard Normals reach each of some boxes. A missing value may lie anywhere."""
    distances = jnp.maximum(jnp.abs(centres) - half_widths, 0)
    distances = low.kept(distances) if isinstance(low, Cells) else distances
    return jnp.sum(distances**2, axis=0) < float(chdtri(len(centres), OUT_OF_REACH))
