"""The operations as plain loops, for a step that is compiled into one function on a CPU.

There a loop costs nothing to start. So these visit exactly the components that each strip of
points needs, where the array forms work in tiles.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from dpslice_jax._backend import algebra, devices
from dpslice_jax._backend.base import Backend, Formulas, Padded, Uniforms
from dpslice_jax._core import tiles
from dpslice_jax._core.types import Atom, Data, Statistics, float_type

T = TypeVar("T")

# Points that are taken together. LLVM would unroll a shorter loop, and not vectorise it.
STRIP = 128
# With more values in a point than this, sorting by label costs less than a pass for each cluster.
MOST_UNSORTED = 6


@dataclasses.dataclass(frozen=True)
class Loops(Backend):
    algebra = algebra.LOOPED
    window = 4

    def map_chains(self, function: Callable[..., T], *chains: Any) -> T:
        if len(jax.tree.leaves(chains)[0]) > 1:
            return lax.map(lambda chain: function(*chain), chains)
        return jax.tree.map(lambda a: a[None], function(*jax.tree.map(lambda a: a[0], chains)))

    def summarise(
        self, family: Formulas, rows: Padded, labels: Array, slots: int
    ) -> tuple[Statistics, Array]:
        if rows.width > MOST_UNSORTED:
            return _summarise_sorted(family, rows, labels, slots)
        return _summarise_by_masks(family, rows, labels, slots)

    def fill(self, value: Callable[[Array, Array], Array], labels: Array) -> tuple[Array, Array]:
        def fill_strip(number: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            first = number * STRIP
            own = value(tiles.slots_from(first, STRIP), tiles.read(labels, first, STRIP))
            values = tiles.write(carry[0], first, own)
            return values, jnp.minimum(carry[1], _least(tiles.read(values, first, STRIP)))

        start = jnp.zeros(len(labels), float_type()), jnp.full((), jnp.inf, float_type())
        return tiles.repeat(len(labels) // STRIP, fill_strip, start)

    def allocate_under_slices(
        self,
        uniforms: Uniforms,
        family: Formulas,
        rows: Padded,
        atoms: Atom,
        extent: Array,
        weights: Array,
        slices: Array,
    ) -> tuple[Array, Atom]:
        # With the heaviest first, a strip stops at the first component below all its slices.
        weights, atoms = tiles.take((weights, atoms), self.largest_first(weights, extent)[0])

        def gate(slot: Array, first: Array) -> Array:
            above = tiles.at(weights, slot) >= tiles.read(slices, first, STRIP)
            return jnp.where(above, 0, -jnp.inf)

        def reach(first: Array) -> Array:
            lowest = _least(tiles.read(slices, first, STRIP))
            return lax.while_loop(
                lambda k: (tiles.at(weights, k) >= lowest) & (k < extent),
                lambda k: k + 1,
                jnp.int32(0),
            )

        return _allocate(uniforms, family, rows, atoms, extent, gate, reach), atoms

    def allocate_by_weight(
        self,
        uniforms: Uniforms,
        family: Formulas,
        rows: Padded,
        atoms: Atom,
        extent: Array,
        log_weights: Array,
    ) -> Array:
        def log_prior(slot: Array, first: Array) -> Array:
            return tiles.at(log_weights, slot)

        return _allocate(uniforms, family, rows, atoms, extent, log_prior, lambda _: extent)

    def for_slots(
        self,
        value: Callable[[Array, T], T],
        slot_of: Callable[[Array], Array],
        count: Array,
        tree: T,
    ) -> T:
        def set_slot(turn: Array, tree: T) -> T:
            slot = slot_of(turn)
            return tiles.put(tree, slot, value(slot, tiles.at(tree, slot)))

        return tiles.repeat(count, set_slot, tree)

    def apart(self, function: Callable[..., T], slot: Array, *arguments: Any) -> T:
        # XLA would pick the arguments out again for each point, and then LLVM does not vectorise.
        # It cannot fuse through a branch, nor see that this one is always taken.
        def never(*arguments: Any) -> T:
            return jax.tree.map(jnp.zeros_like, jax.eval_shape(function, *arguments))

        return lax.cond(slot >= 0, function, never, *arguments)

    def fold_slots(self, step: Callable[[Array, T], T], extent: Array, carry: T) -> T:
        return tiles.repeat(extent, step, carry)

    def largest_first(self, values: Array, extent: Array) -> tuple[Array, Array]:
        values, slots = values.astype(jnp.float32), tiles.slots_from(0, len(values))

        def place(slot: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
            value = tiles.read(values, slot, 1)
            rank = jnp.sum((values > value) | ((values == value) & (slots < slot)), dtype=jnp.int32)
            return tiles.put(found[0], rank, slot), tiles.put(found[1], slot, rank)

        return tiles.repeat(extent, place, (slots, slots))

    def gather(self, data: Data, index: Array) -> Data:
        return _gather(data, index)

    def scatter(self, array: Array, index: Array, values: Array, wanted: Array) -> Array:
        def one(i: Array, array: Array) -> Array:
            place, value, flag = tiles.read((index, values, wanted), i, 1)
            old = tiles.read(array, place[0], 1)
            return tiles.write(array, place[0], jnp.where(flag, value, old))

        return tiles.repeat(len(index), one, array)

    def running_count(self, mask: Array) -> Array:
        return lax.scan(lambda total, one: (total + one,) * 2, jnp.int32(0), mask)[1]

    def stage_size(self, rows: Padded) -> int:
        return 128 if rows.padded <= devices.SMALL else 256


LOOPS = Loops()


def _least(values: Array) -> Array:
    """The bits of positive floats have their order, and reduce faster."""
    bits = jnp.int32 if values.dtype == jnp.float32 else jnp.int64
    return lax.bitcast_convert_type(jnp.min(lax.bitcast_convert_type(values, bits)), values.dtype)


def _gather(data: Data, index: Array) -> Data:
    def gather(array: Array) -> Array:
        if array.ndim != 2 or len(array) == 1:
            return jnp.take(array, index, axis=-1, mode="clip")
        # Column by column, or XLA would lay the result out with the points on the slow axis.
        return lax.map(lambda column: tiles.take(column, index), array)

    return jax.tree.map(gather, data)


def _summarise_by_masks(
    family: Formulas, rows: Padded, labels: Array, slots: int
) -> tuple[Statistics, Array]:
    piece = max(size for size in range(STRIP, 8 * STRIP + 1, STRIP) if rows.batch % size == 0)
    empty = tiles.zeros(family.empty_statistics(rows.data), slots)

    def add_piece(number: Array, carry: tuple[Statistics, Array]) -> tuple[Statistics, Array]:
        own = tiles.read(labels, number * piece, piece)
        data = tiles.window(rows.data, number * piece, piece)

        def add_slot(carry: tuple[Statistics, Array]) -> tuple[Statistics, Array]:
            totals, slot = carry
            both = family.combine(tiles.at(totals, slot), family.statistics(data, own == slot))
            return tiles.put(totals, slot, both), jnp.max(jnp.where(own < slot, own, -1))

        highest = jnp.max(own)
        totals, _ = lax.while_loop(lambda carry: carry[1] >= 0, add_slot, (carry[0], highest))
        return totals, jnp.maximum(carry[1], highest + 1)

    pieces = lax.div(rows.n + (piece - 1), jnp.int32(piece))
    return tiles.repeat(pieces, add_piece, (empty, jnp.int32(0)))


def _summarise_sorted(
    family: Formulas, rows: Padded, labels: Array, slots: int
) -> tuple[Statistics, Array]:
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
                data = _gather(rows.data, first + tiles.read(order, start, STRIP))
                return family.combine(
                    found, family.statistics(data, tiles.slots_from(start, STRIP) < end)
                )

            found = tiles.repeat(
                lax.div(end - begin + (STRIP - 1), jnp.int32(STRIP)), add_strip, empty
            )
            return tiles.put(totals, slot, family.combine(tiles.at(totals, slot), found)), end

        return tiles.repeat(used, add_slot, (totals, jnp.int32(0)))[0], extent

    start = tiles.zeros(empty, slots), jnp.int32(0)
    return tiles.repeat(rows.padded // rows.batch, add_batch, start)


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


def _allocate(
    uniforms: Uniforms,
    family: Formulas,
    rows: Padded,
    atoms: Atom,
    extent: Array,
    log_prior: Callable[[Array, Array], Array],
    reach: Callable[[Array], Array],
) -> Array:
    """Draw each point's label in proportion to prior times likelihood.

    The strip of points from `first` can see `reach(first)` components, and gives the one in
    `slot` the log prior `log_prior(slot, first)`.
    """
    dtype, slots = float_type(), len(jax.tree.leaves(atoms)[0])

    def charge(slot: Array, penalties: Array) -> Array:
        return tiles.put(penalties, slot, family.log_penalty(tiles.at(atoms, slot)))

    penalties = tiles.repeat(extent, charge, jnp.zeros(slots, dtype))

    def allocate_strip(number: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        labels, masses = carry
        first = number * STRIP
        data, seen = tiles.window(rows.data, first, STRIP), jnp.minimum(reach(first), extent)

        def score(slot: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            fit = family.log_density(tiles.at(atoms, slot), data) + tiles.at(penalties, slot)
            # A very vague base can draw an infinitely wide atom, whose density comes out as NaN.
            fit = jnp.where(jnp.isnan(fit), -jnp.inf, fit + log_prior(slot, first))
            masses = tiles.put(carry[0], slot, fit)
            fit = tiles.at(masses, slot)
            return masses, jnp.where(fit > carry[1], fit, carry[1])

        masses, top = tiles.repeat(
            seen, score, (masses, jnp.full(STRIP, jnp.finfo(dtype).min, dtype))
        )

        def accumulate(turn: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            # The sum starts at the lightest component, because uniforms are finest near 0.
            masses, slot = carry[0], seen - 1 - turn
            total = carry[1] + jnp.exp(tiles.at(masses, slot) - top)
            return tiles.put(masses, slot, total), total

        masses, total = tiles.repeat(seen, accumulate, (masses, jnp.zeros(STRIP, dtype)))
        ids = tiles.slots_from(first, STRIP)
        target = uniforms(ids, 0) * total

        def passed(slot: Array, label: Array) -> Array:
            return label + (tiles.at(masses, slot) >= target).astype(jnp.int32)

        label = tiles.repeat(seen, passed, jnp.full(STRIP, -1, jnp.int32))
        return tiles.write(labels, first, jnp.where(ids < rows.n, label, -1)), masses

    start = jnp.full(rows.padded, -1, jnp.int32), jnp.zeros((slots, STRIP), dtype)
    return tiles.repeat(lax.div(rows.n + (STRIP - 1), jnp.int32(STRIP)), allocate_strip, start)[0]
