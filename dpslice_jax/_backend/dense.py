"""The operations for an accelerator: few, large and masked.

There arithmetic is nearly free, each launch costs microseconds, and the host waits at every test
of a loop whose length depends on the data. So these take many slots at once, and keep such a loop
only for the rare iteration that needs more.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from dpslice_jax._backend import algebra, batches, devices
from dpslice_jax._backend.arrays import Arrays
from dpslice_jax._backend.base import Backend, Formulas, Padded, StagedOrder, Tails, Uniforms
from dpslice_jax._backend.batches import Batch
from dpslice_jax._backend.choice import Choice, log_likelihoods, pick
from dpslice_jax._backend.orders import Masked
from dpslice_jax._core import tiles
from dpslice_jax._core.types import Atom, Data, Statistics, float_type

T = TypeVar("T")

# The slots that meet the points at once: to summarise clusters, and to choose among components.
SUMMARISED, OFFERED = 32, 48
# The values of one (chain, slot, column, point) array, for each so many bytes of the device's.
BATCH_VALUES, MEMORY_UNIT = 2**27, 3 * 2**30
# The points that one float32 sum keeps accurate.
MOST_IN_A_BATCH = 2**18
# A collapsed sweep visits one window of at most this many points. The host looks in after each
# so many turns.
WINDOW, TURNS = 1024, 8
# Up to this many slots, comparing every pair takes fewer launches than a sort.
MOST_COMPARED = 512


@dataclasses.dataclass(frozen=True)
class Dense(Arrays):
    chains: int = 1  # that run side by side
    room: int = 1  # the device's memory in units, down to a power of two

    algebra = algebra.UNROLLED
    sticks = 64
    is_eager = True

    @classmethod
    def on(cls, device: Any = None) -> "Dense":
        """Default: the current device."""
        return cls(room=1 << max(devices.memory(device) // MEMORY_UNIT, 1).bit_length() - 1)

    def beside(self, chains: int) -> Backend:
        return Dense(self.chains * chains, self.room)

    def agreed(self, uniform: Array) -> Array:
        # Chains side by side all pay for a move that any of them makes.
        return _of_first_chain(uniform) if self.chains > 1 else uniform

    def map_chains(self, function: Callable[..., T], *chains: Any) -> T:
        return jax.vmap(function)(*chains)

    def for_tiles(
        self, extent: Array, body: Callable[[Array, int, T], T], carry: T, of_slots: Any
    ) -> T:
        return body(jnp.int32(0), len(jax.tree.leaves(of_slots)[0]), carry)

    def summarise(
        self, family: Formulas, rows: Padded, labels: Array, slots: int
    ) -> tuple[Statistics, Array]:
        usable = slots - tiles.TILE  # the last tile stays empty, even if a label lies there
        extent, width = jnp.max(labels) + 1, min(SUMMARISED, usable)
        empty, size = family.empty_statistics(rows.data), self._batch(rows, width)

        def summarise_tile(start: Array | int) -> Statistics:
            def add(batch: Batch, so_far: Statistics) -> Statistics:
                members = batch.take(labels)[None] == tiles.slots_from(start, width)[:, None]
                found = jax.vmap(family.statistics, (None, 0))(batch.take(rows.data), members)
                return found if size == rows.padded else jax.vmap(family.combine)(so_far, found)

            return batches.in_order(rows.padded // size, size, add, tiles.zeros(empty, width))

        def add_tile(start: Array, totals: Statistics) -> Statistics:
            start = jnp.minimum(start, usable - width)
            return tiles.write(totals, start, summarise_tile(start))

        totals = tiles.widened(summarise_tile(0), slots)
        return _beyond_first(jnp.minimum(extent, usable), width, usable, add_tile, totals), extent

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
        def gate(weights: Array, batch: Batch) -> Array:
            return jnp.where(weights[:, None] >= batch.take(slices)[None], 0, -jnp.inf)

        return self._allocate(uniforms, family, rows, atoms, extent, weights, gate)[0], atoms

    def allocate_by_weight(
        self,
        uniforms: Uniforms,
        family: Formulas,
        rows: Padded,
        atoms: Atom,
        extent: Array,
        log_weights: Array,
    ) -> Choice:
        def log_prior(log_weights: Array, batch: Batch) -> Array:
            return jnp.where(batch.ids[None] < rows.n, batch.of_points(rows, log_weights), -jnp.inf)

        return self._allocate(uniforms, family, rows, atoms, extent, log_weights, log_prior)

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
        def add(batch: Batch, so_far: tuple[Array, Array]) -> tuple[Array, Array]:
            others = jnp.clip(batch.take(background), -1e30, 1e30)
            terms = jnp.concatenate([jnp.ones_like(others)[None], *features(batch.take(rows.data))])
            logs = self.algebra.matmul(coefficients[:, :linear], terms[:linear])
            if tails:
                bent, slopes = tails.bent(
                    self.algebra.matmul(coefficients[:, linear:], terms[linear:])
                )
                logs += bent
            logs = _below(logs, extent, -jnp.inf)
            top = jnp.maximum(jnp.max(logs, axis=0), others)
            odds = jnp.exp(logs - top[None])
            total = jnp.sum(odds, axis=0) + jnp.exp(others - top)
            weighted = (terms / total[None]).T
            sums = self.algebra.matmul(odds, weighted[:, :linear])
            if tails:
                sums = jnp.hstack([sums, self.algebra.matmul(odds * slopes, weighted[:, linear:])])
            return so_far[0] + sums, batch.put(so_far[1], top + jnp.log(total))

        size, linear = self._batch(rows, len(coefficients)), tails.first if tails else None
        start = jnp.zeros_like(coefficients), background
        return batches.in_order(rows.padded // size, size, add, start)

    def largest_first(self, values: Array, extent: Array) -> tuple[Array, Array]:
        if len(values) > MOST_COMPARED:
            return super().largest_first(values, extent)
        values, slots = values.astype(jnp.float32), tiles.slots_from(0, len(values))
        ties = (values[None] == values[:, None]) & (slots[None] < slots[:, None])
        rank = jnp.sum((values[None] > values[:, None]) | ties, axis=1, dtype=jnp.int32)
        placed = jnp.where(rank[None] == slots[:, None], slots[None], 0)
        return jnp.sum(placed, axis=1, dtype=jnp.int32), rank

    def staged_order(
        self, uniforms: Uniforms, rows: Padded, member: Array, size: Array
    ) -> StagedOrder:
        return Masked(uniforms, member, size, self._batch(rows, 2))

    def sweep_sizes(self, rows: Padded, most: int) -> tuple[int, int]:
        return (math.gcd(rows.padded, 1 << min(WINDOW, most).bit_length() - 1),) * 2

    def take_turns(self, left: Callable[[T], Array], turn: Callable[[bool, T], T], carry: T) -> T:
        def several(_: bool, carry: T) -> T:
            return tiles.repeat(TURNS - 1, lambda _, c: turn(False, c), turn(True, carry))

        with jax.named_scope("take_turns"):  # for profiles
            return super().take_turns(left, several, carry)

    def sum_slots(self, rows: Array, extent: Array) -> Array:
        return jnp.sum(_below(rows, extent, 0), axis=0)

    def max_slots(self, rows: Array, extent: Array, least: Array) -> Array:
        return jnp.maximum(jnp.max(_below(rows, extent, -jnp.inf), axis=0), least)

    def find_slots(self, masses: Array, extent: Array, first: Array, target: Array) -> Array:
        masses, slots = _below(masses, extent, 0), tiles.slots_from(0, len(masses))[:, None]
        later = jnp.pad(lax.cumsum(masses[1:], reverse=True), [(0, 1), (0, 0)])
        reached = (first[None] + later < target[None]) & (masses > 0)
        found = jnp.min(jnp.where(reached, slots, len(masses)), axis=0)
        return jnp.where(found < len(masses), found, -1)

    def _batch(self, rows: Padded, slots: int) -> int:
        """How many points of each chain meet so many slots at once."""
        fits = self.room * BATCH_VALUES // (self.chains * slots * rows.width)
        fits = min(max(fits, 128), MOST_IN_A_BATCH)
        sizes = (rows.padded // count for count in range(1, rows.padded) if not rows.padded % count)
        return next(size for size in sizes if size <= fits)

    def _allocate(
        self,
        uniforms: Uniforms,
        family: Formulas,
        rows: Padded,
        atoms: Atom,
        extent: Array,
        of_slots: Array,
        log_prior: Callable[[Array, Batch], Array],
    ) -> Choice:
        """`log_prior(a tile of of_slots, batch)` is (tile, batch), and rules the padding out."""
        slots, width = len(of_slots), min(OFFERED, len(of_slots))
        size = self._batch(rows, width)

        def choose_tile(start: Array, choice: Choice) -> Choice:
            first = jnp.minimum(start, slots - width)  # the last tile overlaps the one before
            own, values = tiles.read((atoms, of_slots), first, width)
            numbers = tiles.slots_from(first, width)[:, None]

            def visit(batch: Batch, choice: Choice) -> Choice:
                log_mass = log_likelihoods(family, own, batch.take(rows.data))
                log_mass += log_prior(values, batch)
                log_mass = jnp.where((start <= numbers) & (numbers < extent), log_mass, -jnp.inf)
                chosen = pick(uniforms.at(batch.ids, start), log_mass, first, batch.take(choice))
                return batch.put(choice, chosen)

            return batches.in_order(rows.padded // size, size, visit, choice)

        nothing = (
            jnp.full(rows.padded, -1, jnp.int32),
            jnp.full(rows.padded, -jnp.inf, float_type()),
        )
        return _beyond_first(extent, width, slots, choose_tile, choose_tile(jnp.int32(0), nothing))


DENSE = Dense()


@jax.custom_batching.custom_vmap
def _of_first_chain(value: Array) -> Array:
    return value


@_of_first_chain.def_vmap
def _first(size: int, batched: Any, value: Array) -> tuple[Array, bool]:
    return value[0], False


def _beyond_first(
    extent: Array, width: int, slots: int, body: Callable[[Array, T], T], carry: T
) -> T:
    """As `tiles.for_tiles`, less the first tile, which can run before the host is asked.

    It counts down, since setting a counter to zero would cost two launches.
    """
    if slots <= width:
        return carry
    last = tiles.across_chains((extent - 1) // width * width)
    return lax.while_loop(lambda c: c[0] > 0, lambda c: (c[0] - width, body(*c)), (last, carry))[1]


def _below(rows: Array, extent: Array, fill: float) -> Array:
    return jnp.where(tiles.slots_from(0, len(rows))[:, None] < extent, rows, fill)
