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

from dpslice_jax._backend import algebra, devices, summaries
from dpslice_jax._backend.base import Backend, Formulas, Padded, StagedOrder, Tails, Uniforms
from dpslice_jax._backend.exponential import exp_below
from dpslice_jax._backend.gathers import lookup
from dpslice_jax._backend.orders import Listed
from dpslice_jax._backend.summaries import STRIP
from dpslice_jax._core import tiles
from dpslice_jax._core.types import Atom, Data, Statistics, float_type

T = TypeVar("T")

# A sum takes so many terms at a time, whose logs then stay in the first cache.
_RUN = 16


@dataclasses.dataclass(frozen=True)
class Loops(Backend):
    algebra = algebra.LOOPED
    window = 4

    def map_chains(self, function: Callable[..., T], *chains: Any) -> T:
        if len(jax.tree.leaves(chains)[0]) > 1:
            return lax.map(lambda chain: function(*chain), chains)
        return tiles.mapped(function, *chains)

    def for_tiles(
        self, extent: Array, body: Callable[[Array, int, T], T], carry: T, of_slots: Any
    ) -> T:
        # LLVM would write a matrix's algebra out for each slot of a tile, and gain nothing.
        width = 1 if any(a.ndim > 2 for a in jax.tree.leaves(of_slots)) else tiles.TILE
        return tiles.for_tiles(extent, lambda start, c: body(start, width, c), carry, width)

    def summarise(
        self, family: Formulas, rows: Padded, labels: Array, slots: int
    ) -> tuple[Statistics, Array]:
        return summaries.of_clusters(family, rows, labels, slots)

    def draw_slices(
        self, uniforms: Uniforms, rows: Padded, weights: Array, labels: Array
    ) -> tuple[Array, Array]:
        of_labels = lookup(weights, jnp.inf)

        def draw_strip(number: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            first = number * STRIP
            own = _uniforms(uniforms, first) * of_labels(tiles.read(labels, first, STRIP))
            slices = tiles.write(carry[0], first, own)
            return slices, jnp.minimum(carry[1], _least(tiles.read(slices, first, STRIP)))

        start = jnp.full(rows.padded, jnp.inf, float_type()), jnp.full((), jnp.inf, float_type())
        return tiles.repeat(summaries.runs(rows, STRIP), draw_strip, start)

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
        order, _ = self.largest_first(weights, extent)
        weights, atoms = self.permuted((weights, atoms), order, extent)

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

        return _allocate(uniforms, family, rows, atoms, extent, gate, reach)[0], atoms

    def allocate_by_weight(
        self,
        uniforms: Uniforms,
        family: Formulas,
        rows: Padded,
        atoms: Atom,
        extent: Array,
        log_weights: Array,
    ) -> tuple[Array, Array]:
        def log_prior(slot: Array, first: Array) -> Array:
            if log_weights.ndim == 1:
                return tiles.at(log_weights, slot)
            sites = tiles.read(rows.sites, first, STRIP)
            return tiles.take(log_weights.ravel(), slot * log_weights.shape[1] + sites)

        return _allocate(uniforms, family, rows, atoms, extent, log_prior, lambda _: extent, True)

    def expected_sums(
        self,
        features: Callable[[Data], list[Array]],
        rows: Padded,
        background: Array,
        coefficients: Array,
        near: Array,
        extent: Array,
        tails: Tails | None = None,
    ) -> tuple[Array, Array]:
        return summaries.expected(features, rows, background, coefficients, near, extent, tails)

    def for_slots(
        self,
        value: Callable[[Array, T], T],
        slot_of: Callable[[Array], Array],
        count: Array,
        tree: T,
        most: int,
    ) -> T:
        def set_slot(turn: Array, tree: T) -> T:
            slot = slot_of(turn)
            return tiles.put(tree, slot, value(slot, tiles.at(tree, slot)))

        return tiles.repeat(count, set_slot, tree)

    def apart(self, function: Callable[..., T], slot: Array, *arguments: Any) -> T:
        # XLA would pick the arguments out again for each point, and then LLVM does not vectorise.
        return summaries.apart(function, slot, *arguments)

    def fold_slots(self, step: Callable[[Array, T], T], extent: Array, carry: T) -> T:
        return tiles.repeat(extent, step, carry)

    def largest_first(self, values: Array, extent: Array) -> tuple[Array, Array]:
        values, slots = values.astype(jnp.float32), tiles.slots_from(0, len(values))

        def place(slot: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
            value = tiles.read(values, slot, 1)
            rank = jnp.sum((values > value) | ((values == value) & (slots < slot)), dtype=jnp.int32)
            return tiles.put(found[0], rank, slot), tiles.put(found[1], slot, rank)

        return tiles.repeat(extent, place, (slots, slots))

    def in_either_order(
        self, flag: Array, one: Callable[[T], T], other: Callable[[Array, T], T], carry: T
    ) -> T:
        def take_turn(turn: Array, carry: T) -> T:  # so that each is compiled once
            return lax.cond((turn == 0) == flag, one, lambda c: other(jnp.array(True), c), carry)

        return tiles.repeat(2, take_turn, carry)

    def permuted(self, tree: T, order: Array, extent: Array) -> T:
        def move(slot: Array, moved: T) -> T:
            return tiles.put(moved, slot, tiles.at(tree, tiles.at(order, slot)))

        return tiles.repeat(extent, move, tree)

    def log_sum(self, logs: Callable[[Any], Array], terms: Any, count: Array) -> Array:
        def add_run(number: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            (found, top, total), first = carry, number * _RUN
            size = jnp.minimum(count - first, _RUN)

            def score(turn: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
                own = self.apart(logs, turn, tiles.at(terms, first + turn))
                found = tiles.put(carry[0], turn, jnp.where(jnp.isnan(own), -jnp.inf, own))
                return found, jnp.maximum(tiles.at(found, turn), carry[1])

            found, raised = tiles.repeat(size, score, (found, top))
            part = tiles.repeat(
                size, lambda k, part: part + exp_below(tiles.at(found, k) - raised), nothing
            )
            return found, raised, total * exp_below(top - raised) + part

        nothing = jnp.zeros_like(jax.eval_shape(logs, tiles.at(terms, 0)))
        start = tiles.zeros(nothing, _RUN), nothing + jnp.finfo(nothing.dtype).min, nothing
        _, top, total = tiles.repeat(lax.div(count + (_RUN - 1), jnp.int32(_RUN)), add_run, start)
        return jnp.where(top == jnp.inf, top, top + jnp.log(total))

    def gather(self, data: Data, index: Array) -> Data:
        return summaries.gather_columns(data, index)

    def scatter(self, array: Array, index: Array, values: Array, wanted: Array) -> Array:
        def one(i: Array, array: Array) -> Array:
            place, value, flag = tiles.read((index, values, wanted), i, 1)
            old = tiles.read(array, place[0], 1)
            return tiles.write(array, place[0], jnp.where(flag, value, old))

        return tiles.repeat(len(index), one, array)

    def rank(self, codes: Array, n: Array, size: int) -> tuple[Array, Array]:
        def add(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            code = tiles.at(codes, i)
            counts = tiles.put(carry[0], code, tiles.at(carry[0], code) + 1)
            # Reading the count after its update lets XLA update it in place.
            return counts, tiles.put(carry[1], i, tiles.at(counts, code) - 1)

        return tiles.repeat(n, add, (jnp.zeros(size, jnp.int32), jnp.zeros_like(codes)))

    def running_count(self, counts: Array) -> Array:
        return lax.scan(
            lambda total, one: (total + one,) * 2, jnp.int32(0), counts.astype(jnp.int32)
        )[1]

    def staged_order(
        self, uniforms: Uniforms, rows: Padded, member: Array, size: Array
    ) -> StagedOrder:
        def add(point: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            # Every point is written, and the next writes over one that is no member.
            members, found = carry
            return tiles.put(members, found, point), found + tiles.at(member, point).astype(
                jnp.int32
            )

        start = jnp.zeros(rows.padded, jnp.int32), jnp.int32(0)
        members, _ = tiles.repeat(jnp.where(size > 0, rows.n, 0), add, start)
        return Listed.of(uniforms, members, size, 128 if rows.padded <= devices.SMALL else 256)


LOOPS = Loops()


def _uniforms(uniforms: Uniforms, first: Array) -> Array:
    """For a strip. A pair is held as a complex number, or XLA would hash once for each half."""

    def halves(both: Array) -> Array:
        strip = tiles.write(jnp.zeros(STRIP, both.real.dtype), 0, both.real)
        return tiles.write(strip, len(both), both.imag)

    def draw(uniforms: Uniforms, first: Array) -> Array:
        return lax.complex(*uniforms.pairs(tiles.slots_from(first, STRIP // 2)))

    return LOOPS.apart(halves, first, LOOPS.apart(draw, first, uniforms, first))


def _least(values: Array) -> Array:
    """The bits of positive floats have their order, and reduce faster."""
    bits = jnp.int32 if values.dtype == jnp.float32 else jnp.int64
    return lax.bitcast_convert_type(jnp.min(lax.bitcast_convert_type(values, bits)), values.dtype)


def _allocate(
    uniforms: Uniforms,
    family: Formulas,
    rows: Padded,
    atoms: Atom,
    extent: Array,
    log_prior: Callable[[Array, Array], Array],
    reach: Callable[[Array], Array],
    with_totals: bool = False,
) -> tuple[Array, Any]:
    """Draw each point's label in proportion to prior times likelihood.

    The strip of points from `first` can see `reach(first)` components, and gives the one in
    `slot` the log prior `log_prior(slot, first)`.
    """
    dtype, slots = float_type(), len(jax.tree.leaves(atoms)[0])

    def charge(slot: Array, penalties: Array) -> Array:
        return tiles.put(penalties, slot, family.log_penalty(tiles.at(atoms, slot)))

    penalties = tiles.repeat(extent, charge, jnp.zeros(slots, dtype))

    def allocate_strip(number: Array, carry: tuple[Any, Array]) -> tuple[Any, Array]:
        found, masses = carry
        first = number * STRIP
        data, seen = tiles.window(rows.data, first, STRIP), jnp.minimum(reach(first), extent)

        def score(slot: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            atom = tiles.at(atoms, slot)
            fit = family.log_density(atom, data) + family.log_penalty_waived(atom, data)
            fit += tiles.at(penalties, slot)
            # A very vague base can draw an infinitely wide atom, whose density comes out as NaN.
            fit = jnp.where(jnp.isnan(fit), -jnp.inf, fit + log_prior(slot, first))
            masses = tiles.put(carry[0], slot, fit)
            # A `where` here would become a masked store, which is very slow on some processors.
            return masses, jnp.maximum(tiles.at(masses, slot), carry[1])

        masses, top = tiles.repeat(
            seen, score, (masses, jnp.full(STRIP, jnp.finfo(dtype).min, dtype))
        )

        def accumulate(turn: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            # The sum starts at the lightest component, because uniforms are finest near 0.
            masses, slot = carry[0], seen - 1 - turn
            masses = tiles.put(masses, slot, carry[1] + exp_below(tiles.at(masses, slot) - top))
            return masses, tiles.at(masses, slot)

        masses, total = tiles.repeat(seen, accumulate, (masses, jnp.zeros(STRIP, dtype)))
        ids = tiles.slots_from(first, STRIP)
        target = _uniforms(uniforms, first) * total

        def passed(slot: Array, label: Array) -> Array:
            return label + (tiles.at(masses, slot) >= target).astype(jnp.int32)

        label = tiles.repeat(seen, passed, jnp.full(STRIP, -1, jnp.int32))
        own = jnp.where(ids < rows.n, label, -1), top + jnp.log(total) if with_totals else None
        return tiles.write(found, first, own), masses

    totals = jnp.zeros(rows.padded, dtype) if with_totals else None
    start = (jnp.full(rows.padded, -1, jnp.int32), totals), jnp.zeros((slots, STRIP), dtype)
    return tiles.repeat(summaries.runs(rows, STRIP), allocate_strip, start)[0]
