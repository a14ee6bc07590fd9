"""The clusters' statistics by plain loops."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from dpslice_jax._backend.algebra import combination
from dpslice_jax._backend.base import Formulas, Padded, Tails
from dpslice_jax._backend.exponential import exp_below
from dpslice_jax._core import tiles
from dpslice_jax._core.types import Data, Statistics

T = TypeVar("T")

# Points that are taken together. LLVM would unroll a shorter loop, and not vectorise it.
STRIP = 128
# With more values in a point than this, sorting by label costs less than a pass for each cluster.
MOST_UNSORTED = 6
# So it does beyond so many clusters times values. Only many points repay compiling both ways.
MOST_PASSES, FEWEST_FOR_BOTH = 28, 2**14


def runs(rows: Padded, size: int) -> Array:
    """How many runs of so many points hold all the data."""
    return lax.div(rows.n + (size - 1), jnp.int32(size))


def apart(function: Callable[..., T], slot: Array, *arguments: Any) -> T:
    """As `Backend.apart`. XLA cannot fuse through a branch, nor see that this is always taken."""

    def never(*arguments: Any) -> T:
        return jax.tree.map(jnp.zeros_like, jax.eval_shape(function, *arguments))

    return lax.cond(slot >= 0, function, never, *arguments)


def gather_columns(data: Data, index: Array) -> Data:
    def gather(array: Array) -> Array:
        if array.ndim != 2 or len(array) == 1:
            return jnp.take(array, index, axis=-1, mode="clip")
        # Column by column, or XLA would lay the result out with the points on the slow axis.
        return lax.map(lambda column: tiles.take(column, index), array)

    return tiles.map_points(gather, data)


def of_clusters(
    family: Formulas, rows: Padded, labels: Array, slots: int
) -> tuple[Statistics, Array]:
    """As `Backend.summarise`."""
    sort, mask = (functools.partial(f, family, rows, labels, slots) for f in (_sorted, _masked))
    one = jax.tree.leaves(jax.eval_shape(family.empty_statistics, rows.data))
    if rows.width > MOST_UNSORTED or max(a.size for a in one) > STRIP:
        return sort()
    if rows.padded < FEWEST_FOR_BOTH:
        return mask()
    return lax.cond(jnp.max(labels[: rows.batch]) >= MOST_PASSES // rows.width, sort, mask)


def _masked(family: Formulas, rows: Padded, labels: Array, slots: int) -> tuple[Statistics, Array]:
    piece = max(size for size in range(STRIP, 8 * STRIP + 1, STRIP) if rows.batch % size == 0)
    empty = tiles.zeros(family.empty_statistics(rows.data), slots)

    def add_piece(number: Array, carry: tuple[Statistics, Array]) -> tuple[Statistics, Array]:
        own = tiles.read(labels, number * piece, piece)
        data = tiles.window(rows.data, number * piece, piece)

        def with_piece(so_far: Statistics, slot: Array) -> Statistics:
            return family.combine(so_far, family.statistics(data, own == slot))

        def add_slot(carry: tuple[Statistics, Array]) -> tuple[Statistics, Array]:
            totals, slot = carry
            # Fused with the write, its rounding would depend on the capacity.
            both = apart(with_piece, slot, tiles.at(totals, slot), slot)
            return tiles.put(totals, slot, both), jnp.max(jnp.where(own < slot, own, -1))

        highest = jnp.max(own)
        totals, _ = lax.while_loop(lambda carry: carry[1] >= 0, add_slot, (carry[0], highest))
        return totals, jnp.maximum(carry[1], highest + 1)

    return tiles.repeat(runs(rows, piece), add_piece, (empty, jnp.int32(0)))


def _sorted(family: Formulas, rows: Padded, labels: Array, slots: int) -> tuple[Statistics, Array]:
    empty = family.empty_statistics(rows.data)

    def add_batch(number: Array, carry: tuple[Statistics, Array]) -> tuple[Statistics, Array]:
        totals, extent = carry
        first = number * rows.batch
        own = tiles.read(labels, first, rows.batch)
        extent = jnp.maximum(extent, jnp.max(own) + 1)
        used = jnp.minimum(extent, slots)
        order, ends = _sort(own, jnp.minimum(rows.n - first, rows.batch), slots, used, STRIP)

        def add_slot(slot: Array, carry: tuple[Statistics, Array]) -> tuple[Statistics, Array]:
            totals, begin = carry
            end = tiles.at(ends, slot)

            def add_strip(number: Array, found: Statistics) -> Statistics:
                start = begin + number * STRIP
                data = gather_columns(rows.data, first + tiles.read(order, start, STRIP))
                return family.combine(
                    found, family.statistics(data, tiles.slots_from(start, STRIP) < end)
                )

            found = tiles.repeat(
                lax.div(end - begin + (STRIP - 1), jnp.int32(STRIP)), add_strip, empty
            )
            return tiles.put(totals, slot, family.combine(tiles.at(totals, slot), found)), end

        return tiles.repeat(used, add_slot, (totals, jnp.int32(0)))[0], extent

    start = tiles.zeros(empty, slots), jnp.int32(0)
    return tiles.repeat(runs(rows, rows.batch), add_batch, start)


def expected(
    features: Callable[[Data], list[Array]],
    rows: Padded,
    background: Array,
    coefficients: Array,
    near: Array,
    extent: Array,
    tails: Tails | None,
) -> tuple[Array, Array]:
    """As `Backend.expected_sums`."""
    # Longer strips make fewer sums, so long as their terms stay in the first cache.
    width = math.gcd(rows.padded, 2 * STRIP if coefficients.shape[1] <= 32 else STRIP)
    dtype, linear = coefficients.dtype, tails.first if tails else None

    def add_strip(number: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        terms, row = jnp.ones((coefficients.shape[1], width), dtype), 1
        for block in features(tiles.window(rows.data, number * width, width)):
            terms, row = tiles.write(terms, row, block), row + len(block)

        straight, curved = terms[:linear], terms[linear:]
        box = lax.div(number, jnp.int32(rows.padded // near.shape[1] // width))

        def enlist(slot: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            # Every slot is written, and the next writes over one that is far.
            is_near = tiles.at(near.ravel(), slot * near.shape[1] + box)
            return tiles.put(carry[0], carry[1], slot), carry[1] + is_near.astype(jnp.int32)

        listed, count = tiles.repeat(extent, enlist, (carry[3], jnp.int32(0)))

        def score(turn: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            own = tiles.at(coefficients, tiles.at(listed, turn))
            found = combination(own[:linear], straight)
            if tails:
                found += tails.bent(combination(own[linear:], curved))[0]
            logs = tiles.put(carry[0], turn, found)
            return logs, jnp.maximum(tiles.at(logs, turn), carry[1])

        others = jnp.clip(tiles.read(background, number * width, width), -1e30, 1e30)
        logs, top = tiles.repeat(count, score, (carry[1], others))

        def raise_slot(turn: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            odds = tiles.put(carry[0], turn, exp_below(tiles.at(carry[0], turn) - top))
            return odds, carry[1] + tiles.at(odds, turn)

        odds, total = tiles.repeat(count, raise_slot, (logs, jnp.exp(others - top)))
        weighted = [own * (1 / total)[None] for own in (straight, curved)]

        totals = tiles.write(carry[2], number * width, top + jnp.log(total))

        def add_slot(turn: Array, sums: Array) -> Array:
            slot, shares = tiles.at(listed, turn), tiles.at(odds, turn)
            own = jnp.dot(weighted[0], shares, precision=lax.Precision.HIGHEST)
            if tails:  # the slopes cost less to find again than to keep
                shares *= tails.bent(combination(tiles.at(coefficients, slot)[linear:], curved))[1]
                rest = jnp.dot(weighted[1], shares, precision=lax.Precision.HIGHEST)
                own = jnp.concatenate([own, rest])
            return tiles.put(sums, slot, tiles.at(sums, slot) + own)

        return tiles.repeat(count, add_slot, carry[0]), odds, totals, listed

    start: tuple[Array, ...] = (
        jnp.zeros_like(coefficients),
        jnp.zeros((len(coefficients), width), dtype),
        jnp.zeros_like(background),
        jnp.zeros(len(coefficients), jnp.int32),
    )
    sums, _, totals, _ = tiles.repeat(runs(rows, width), add_strip, start)
    return sums, totals


def _sort(labels: Array, n: Array, slots: int, used: Array, spare: int) -> tuple[Array, Array]:
    """A counting sort of the first n labels: their order, and where each label's run ends."""

    def count(i: Array, counts: Array) -> Array:
        label = tiles.at(labels, i)
        return tiles.put(counts, label, tiles.at(counts, label) + 1)

    counts = tiles.repeat(n, count, jnp.zeros(slots, jnp.int32))

    def begin(slot: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        return tiles.put(carry[0], slot, carry[1]), carry[1] + tiles.at(counts, slot)

    def place(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        order, cursors = carry
        label = tiles.at(labels, i)
        cursors = tiles.put(cursors, label, tiles.at(cursors, label) + 1)
        # Reading the cursor after its update lets XLA update it in place.
        return tiles.put(order, tiles.at(cursors, label) - 1, i), cursors

    cursors, _ = tiles.repeat(used, begin, (jnp.zeros_like(counts), jnp.int32(0)))
    return tiles.repeat(n, place, (jnp.zeros(len(labels) + spare, jnp.int32), cursors))
