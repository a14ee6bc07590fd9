"""The passes over the points, as plain loops for a CPU.

In one compiled function (see `native`) a loop costs nothing to start. So these visit exactly
the components that each point needs, where their array forms work in tiles.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from dpslice_jax import streams
from dpslice_jax._core import tiles
from dpslice_jax.data.rows import Points, window
from dpslice_jax.families.base import Atom, Likelihood, Statistics

T = TypeVar("T")

# Points that are taken together. LLVM would unroll a shorter loop, and not vectorise it.
ROW = 128
# With more values in a point than this, sorting by label costs less than a pass for each cluster.
MOST_UNSORTED = 6


def summarise(
    family: Likelihood, points: Points, labels: Array, slots: int
) -> tuple[Statistics, Array]:
    """Each slot's statistics, and the number of slots in use."""
    if points.width > MOST_UNSORTED:
        return _summarise_sorted(family, points, labels, slots)
    piece = max(size for size in range(ROW, 8 * ROW + 1, ROW) if points.batch % size == 0)
    empty = tiles.zeros(family.empty_statistics(points.data), slots)

    def add_piece(number: Array, carry: tuple[Statistics, Array]) -> tuple[Statistics, Array]:
        own = tiles.read(labels, number * piece, piece)
        data = window(points.data, number * piece, piece)

        def add_slot(carry: tuple[Statistics, Array]) -> tuple[Statistics, Array]:
            totals, slot = carry
            both = family.combine(tiles.at(totals, slot), family.statistics(data, own == slot))
            return tiles.put(totals, slot, both), jnp.max(jnp.where(own < slot, own, -1))

        highest = jnp.max(own)
        totals, _ = lax.while_loop(lambda carry: carry[1] >= 0, add_slot, (carry[0], highest))
        return totals, jnp.maximum(carry[1], highest + 1)

    pieces = lax.div(points.n + (piece - 1), jnp.int32(piece))
    return _loop(pieces, add_piece, (empty, jnp.int32(0)))


def _summarise_sorted(
    family: Likelihood, points: Points, labels: Array, slots: int
) -> tuple[Statistics, Array]:
    empty = family.empty_statistics(points.data)

    def add_batch(number: Array, carry: tuple[Statistics, Array]) -> tuple[Statistics, Array]:
        totals, extent = carry
        first = number * points.batch
        own = tiles.read(labels, first, points.batch)
        extent = jnp.maximum(extent, jnp.max(own) + 1)
        used = jnp.minimum(extent, slots)
        order, ends = _sort(own, jnp.minimum(points.n - first, points.batch), slots, used, ROW)

        def add_slot(slot: Array, carry: tuple[Statistics, Array]) -> tuple[Statistics, Array]:
            totals, begin = carry
            end = tiles.at(ends, slot)

            def add_row(number: Array, found: Statistics) -> Statistics:
                start = begin + number * ROW
                data = points.at(first + tiles.read(order, start, ROW))
                return family.combine(
                    found, family.statistics(data, tiles.slots_from(start, ROW) < end)
                )

            found = _loop(lax.div(end - begin + (ROW - 1), jnp.int32(ROW)), add_row, empty)
            return tiles.put(totals, slot, family.combine(tiles.at(totals, slot), found)), end

        return _loop(used, add_slot, (totals, jnp.int32(0)))[0], extent

    start = tiles.zeros(empty, slots), jnp.int32(0)
    return _loop(points.padded // points.batch, add_batch, start)


def _sort(labels: Array, n: Array, slots: int, used: Array, spare: int) -> tuple[Array, Array]:
    """A counting sort of the first n labels: their order, and where each label's run ends."""

    def count(i: Array, counts: Array) -> Array:
        label = tiles.at(labels, i)
        return tiles.put(counts, label, tiles.at(counts, label) + 1)

    counts = _loop(n, count, jnp.zeros(slots, jnp.int32))

    def begin(slot: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        return tiles.put(carry[0], slot, carry[1]), carry[1] + tiles.at(counts, slot)

    def place(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        order, cursors = carry
        label = tiles.at(labels, i)
        cursors = tiles.put(cursors, label, tiles.at(cursors, label) + 1)
        # Reading the cursor after its update lets XLA update it in place.
        return tiles.put(order, tiles.at(cursors, label) - 1, i), cursors

    cursors, _ = _loop(used, begin, (jnp.zeros_like(counts), jnp.int32(0)))
    return _loop(n, place, (jnp.zeros(len(labels) + spare, jnp.int32), cursors))


def fill_with_minima(
    draw: Callable[[Array, Array], Array], points: Points, labels: Array
) -> tuple[Array, Array]:
    """Positive values `draw(ids, labels)` for all points, and the least in each row."""
    dtype = streams.float_type()
    whole = jnp.int32 if dtype == jnp.float32 else jnp.int64

    def fill(number: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        first = number * ROW
        values = tiles.write(
            carry[0], first, draw(tiles.slots_from(first, ROW), tiles.read(labels, first, ROW))
        )
        # The bits of positive floats have their order, and reduce faster.
        least = jnp.min(lax.bitcast_convert_type(tiles.read(values, first, ROW), whole))
        return values, tiles.put(carry[1], number, lax.bitcast_convert_type(least, dtype))

    rows = points.padded // ROW
    return _loop(rows, fill, (jnp.zeros(points.padded, dtype), jnp.zeros(rows, dtype)))


def allocate(
    stream: streams.Stream,
    family: Likelihood,
    points: Points,
    atoms: Atom,
    extent: Array,
    log_prior: Callable[[Array, Array], Array],
    reach: Callable[[Array], Array],
) -> Array:
    """Draw each point's label in proportion to prior times likelihood.

    The row of points from `first` can see `reach(first)` components, and gives the one in
    `slot` the log prior `log_prior(slot, first)`.
    """
    dtype, slots = streams.float_type(), len(jax.tree.leaves(atoms)[0])

    def charge(slot: Array, penalties: Array) -> Array:
        return tiles.put(penalties, slot, family.log_penalty(tiles.at(atoms, slot)))

    penalties = _loop(extent, charge, jnp.zeros(slots, dtype))

    def allocate_row(number: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        labels, table = carry
        first = number * ROW
        data, seen = window(points.data, first, ROW), jnp.minimum(reach(first), extent)

        def score(slot: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            fit = family.log_density(tiles.at(atoms, slot), data) + tiles.at(penalties, slot)
            # A very vague base can draw an infinitely wide atom, whose density comes out as NaN.
            fit = jnp.where(jnp.isnan(fit), -jnp.inf, fit + log_prior(slot, first))
            table = tiles.put(carry[0], slot, fit)
            fit = tiles.at(table, slot)
            return table, jnp.where(fit > carry[1], fit, carry[1])

        table, top = _loop(seen, score, (table, jnp.full(ROW, jnp.finfo(dtype).min, dtype)))

        def accumulate(turn: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            # The sum starts at the lightest component, because uniforms are finest near 0.
            table, slot = carry[0], seen - 1 - turn
            total = carry[1] + jnp.exp(tiles.at(table, slot) - top)
            return tiles.put(table, slot, total), total

        table, total = _loop(seen, accumulate, (table, jnp.zeros(ROW, dtype)))
        ids = tiles.slots_from(first, ROW)
        target = streams.uniform_at(stream, ids) * total

        def passed(slot: Array, label: Array) -> Array:
            return label + (tiles.at(table, slot) >= target).astype(jnp.int32)

        label = _loop(seen, passed, jnp.full(ROW, -1, jnp.int32))
        return tiles.write(labels, first, jnp.where(ids < points.n, label, -1)), table

    start = jnp.full(points.padded, -1, jnp.int32), jnp.zeros((slots, ROW), dtype)
    return _loop(lax.div(points.n + (ROW - 1), jnp.int32(ROW)), allocate_row, start)[0]


def _loop(count: Any, body: Callable[[Array, T], T], carry: T) -> T:
    return lax.fori_loop(jnp.int32(0), jnp.asarray(count, jnp.int32), body, carry)
