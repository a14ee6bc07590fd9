"""Loops over the points, in batches that fit the cache.

Large data is cut into rows of 32 points. A light component concerns few points, so a loop
can visit only the rows that hold one. That is what makes an iteration cost O(nH), not O(nK).
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from dpslice_jax._backend import one_function as native
from dpslice_jax._core import tiles
from dpslice_jax.families.base import Data

T = TypeVar("T")

ROW = 32
# Up to this many points, one batch is faster than finding which rows to skip.
SMALL = 2048
# Scattered rows are usually few, so their batches are this many times smaller.
SCATTERED = 8


class Batch(NamedTuple):
    ids: Array  # (batch,) which points these are
    take: Callable[[Any], Any]  # their part of a pytree of (..., padded) arrays
    put: Callable[[Any, Any], Any]  # such a pytree with their part replaced


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Points:
    """The data, padded to whole batches. The padding has label -1."""

    data: Data
    n: Array  # () int32. It is not static, so data of similar size shares a compiled kernel
    total: Array  # () int32, the points of all shards. The other fields are this shard's
    batch: int = dataclasses.field(metadata={"static": True})
    axis: str | None = dataclasses.field(default=None, metadata={"static": True})  # of the shards

    @classmethod
    def of(cls, data: Data) -> "Points":
        n = jax.tree.leaves(data)[0].shape[-1]
        batch, length = cls.plan(n, _width(data))
        count: Any = np.int32(n)
        return cls(jax.tree.map(lambda a: _pad(a, length, 0), data), count, count, batch)

    @staticmethod
    def plan(n: int, width: int) -> tuple[int, int]:
        """The batch and the padded length for n points of so many values."""
        if n <= SMALL:
            return (max(128, 1 << (n - 1).bit_length()),) * 2
        # A CPU wants a batch in its cache; an accelerator wants few, large batches.
        values = 2**15 if jax.default_backend() == "cpu" else 2**23
        most = max(512, min(values // 4, values // width))
        # The last row is all padding, to fill up a batch of scattered rows.
        batches = -(-(n + ROW) // most)
        batch = -(-(n + ROW) // (batches * SCATTERED * ROW)) * SCATTERED * ROW
        return batch, batches * batch

    @property
    def padded(self) -> int:
        return jax.tree.leaves(self.data)[0].shape[-1]

    @property
    def width(self) -> int:
        return _width(self.data)

    @property
    def is_small(self) -> bool:
        return self.padded <= SMALL

    @property
    def tile(self) -> int:
        """How many components to evaluate at once."""
        if self.is_small:
            return tiles.TILE
        # Narrow tiles skip more components. But with one column and modest n, few rows can be
        # skipped, and a tile's uniform costs more than its densities.
        return 6 if self.width == 1 and self.padded <= 2**16 else 4

    def by_row(self, reduce: Callable[..., Array], values: Array) -> Array:
        """Reduce each row of points to one value. Small data has a row for each point."""
        return values if self.is_small else reduce(_as_rows(values), axis=-1)

    def at(self, index: Array) -> Data:
        """The data of some points."""

        def gather(array: Array) -> Array:
            if not native.active() or array.ndim != 2 or len(array) == 1:
                return jnp.take(array, index, axis=-1, mode="clip")
            # Row by row, or XLA would lay the result out with the points on the slow axis.
            return lax.map(lambda row: tiles.take(row, index), array)

        return jax.tree.map(gather, self.data)

    def pad_labels(self, labels: Any) -> Any:
        return _pad(labels, self.padded, -1)

    def for_tiles(
        self,
        extent: Array,
        wanted: Callable[[Array], Array] | None,
        body: Callable[[Array, Batch, T], T],
        carry: T,
    ) -> T:
        """Run `body(start, batch, carry)` over the tiles of slots and the batches of points.

        A tile meets at least the rows in the mask `wanted(start)`. The body must do nothing
        to the points of the other rows. With no `wanted`, every tile meets every row.
        """
        if self.is_small:
            whole = Batch(jnp.arange(self.padded, dtype=jnp.int32), lambda a: a, lambda _, new: new)
            return tiles.for_tiles(extent, lambda s, c: body(s, whole, c), carry, self.tile)

        def one_tile(start: Array, carry: T) -> T:
            visit = functools.partial(body, start)
            if wanted is None:
                return self._for_all(jnp.array(True), visit, carry)
            rows = wanted(start)
            # Gathering rows pays only if it leaves most of them out.
            dense = tiles.across_chains(jnp.sum(rows, dtype=jnp.int32)) > len(rows) * 3 // 4
            return self._for_rows(rows & ~dense, visit, self._for_all(dense, visit, carry))

        return tiles.for_tiles(extent, one_tile, carry, self.tile)

    def _for_all(self, wanted: Array, body: Callable[[Batch, T], T], carry: T) -> T:
        def visit(number: Array, carry: T) -> T:
            start = number * self.batch

            def take(a: Array) -> Array:
                return lax.dynamic_slice_in_dim(
                    a, start, self.batch, -1, allow_negative_indices=False
                )

            def put(a: Array, new: Array) -> Array:
                return lax.dynamic_update_slice_in_dim(
                    a, new, start, -1, allow_negative_indices=False
                )

            return body(_batch(start + jnp.arange(self.batch, dtype=jnp.int32), take, put), carry)

        batches = wanted.astype(jnp.int32) * (self.padded // self.batch)
        return lax.fori_loop(jnp.int32(0), batches, visit, carry)

    def _for_rows(self, wanted: Array, body: Callable[[Batch, T], T], carry: T) -> T:
        total, width = self.padded // ROW, self.batch // (SCATTERED * ROW)
        place = running_count(wanted)
        queue = jnp.full(total, total - 1, jnp.int32)
        queue = tiles.scatter(queue, place - 1, tiles.slots_from(0, total), wanted)
        unchecked: Any = {"mode": "promise_in_bounds", "wrap_negative_indices": False}

        def visit(start: Array, carry: T) -> T:
            rows = tiles.read(queue, start, width)

            def take(a: Array) -> Array:
                return _as_rows(a).at[..., rows, :].get(**unchecked).reshape(*a.shape[:-1], -1)

            def put(a: Array, new: Array) -> Array:
                return _as_rows(a).at[..., rows, :].set(_as_rows(new), **unchecked).reshape(a.shape)

            index = rows[:, None] * ROW + jnp.arange(ROW, dtype=jnp.int32)[None]
            return body(_batch(index.ravel(), take, put), carry)

        return tiles.for_tiles(place[-1], visit, carry, width)


def window(data: Data, first: Array, width: int) -> Data:
    """The data of some adjacent points."""
    return jax.tree.map(
        lambda a: lax.dynamic_slice_in_dim(a, first, width, -1, allow_negative_indices=False), data
    )


def running_count(mask: Array) -> Array:
    """The cumulative sum of a mask."""
    if native.active():
        return lax.scan(lambda total, one: (total + one,) * 2, jnp.int32(0), mask)[1]
    if len(mask) <= 512:
        return jnp.cumsum(mask, dtype=jnp.int32)
    # Within a row, a matrix product is several times faster than XLA's cumsum on a CPU.
    rows = _as_rows(_pad(mask, -(-len(mask) // ROW) * ROW, 0)).astype(jnp.float32)
    inside = (rows @ np.triu(np.ones((ROW, ROW), np.float32))).astype(jnp.int32)
    before = jnp.cumsum(inside[:, -1], dtype=jnp.int32) - inside[:, -1]
    return (inside + before[:, None]).ravel()[: len(mask)]


def _width(data: Data) -> int:
    """The values in one point."""
    return sum(math.prod(leaf.shape[:-1]) for leaf in jax.tree.leaves(data))


def _as_rows(array: Array) -> Array:
    return array.reshape(*array.shape[:-1], -1, ROW)


def _batch(index: Array, take: Callable[..., Array], put: Callable[..., Array]) -> Batch:
    return Batch(index, lambda t: jax.tree.map(take, t), lambda t, new: jax.tree.map(put, t, new))


def _pad(array: Any, length: int, fill: int) -> Any:
    widths = [(0, 0)] * (array.ndim - 1) + [(0, length - array.shape[-1])]
    pad = np.pad if isinstance(array, np.ndarray) else jnp.pad
    return pad(array, widths, constant_values=fill)
