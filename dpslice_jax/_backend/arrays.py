"""The operations on tiles of arrays, for a step that a CPU cannot compile into one function."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from dpslice_jax._backend import algebra, batches
from dpslice_jax._backend.base import Backend, Formulas, Padded, StagedOrder, Tails, Uniforms
from dpslice_jax._backend.batches import Batch
from dpslice_jax._backend.choice import Choice, log_likelihoods, pick
from dpslice_jax._backend.loops import LOOPS
from dpslice_jax._backend.orders import Listed
from dpslice_jax._core import tiles
from dpslice_jax._core.types import Atom, Data, Statistics, float_type

T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class Arrays(Backend):
    algebra = algebra.LIBRARY
    window = 16

    def map_chains(self, function: Callable[..., T], *chains: Any) -> T:
        return tiles.mapped(function, *chains)

    def summarise(
        self, family: Formulas, rows: Padded, labels: Array, slots: int
    ) -> tuple[Statistics, Array]:
        # A CPU finds the maxima of floats much faster than those of integers.
        highest = batches.by_strip(rows, jnp.max, labels.astype(jnp.float32)).astype(jnp.int32)
        extent, size = jnp.max(highest) + 1, batches.tile_size(rows)

        def add(start: Array, batch: Batch, totals: Statistics) -> Statistics:
            members = batch.take(labels)[None] == tiles.slots_from(start, size)[:, None]
            found = jax.vmap(family.statistics, (None, 0))(batch.take(rows.data), members)
            so_far = tiles.read(totals, start, size)
            return tiles.write(totals, start, jax.vmap(family.combine)(so_far, found))

        empty = tiles.zeros(family.empty_statistics(rows.data), slots)
        covered = jnp.minimum(extent, slots - tiles.TILE)
        return batches.for_tiles(rows, covered, lambda start: highest >= start, add, empty), extent

    def draw_slices(
        self, uniforms: Uniforms, rows: Padded, weights: Array, labels: Array
    ) -> tuple[Array, Array]:
        slices = uniforms.at(tiles.slots_from(0, len(labels))) * tiles.take(weights, labels)
        slices = jnp.where(labels < 0, jnp.inf, slices)
        return slices, jnp.min(slices)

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
        if not batches.is_small(rows):
            # With the heaviest first, later tiles lie below most slices and skip those strips.
            weights, atoms = tiles.take((weights, atoms), self.largest_first(weights, extent)[0])
        size, lowest = batches.tile_size(rows), batches.by_strip(rows, jnp.min, slices)

        def gate(start: Array, batch: Batch) -> Array:
            above = tiles.read(weights, start, size)[:, None] >= batch.take(slices)[None]
            return jnp.where(above, 0, -jnp.inf)

        def reached(start: Array) -> Array:
            return lowest <= jnp.max(tiles.read(weights, start, size))

        return _allocate(uniforms, family, rows, atoms, extent, gate, reached)[0], atoms

    def allocate_by_weight(
        self,
        uniforms: Uniforms,
        family: Formulas,
        rows: Padded,
        atoms: Atom,
        extent: Array,
        log_weights: Array,
    ) -> Choice:
        def log_prior(start: Array, batch: Batch) -> Array:
            return batch.of_points(rows, tiles.read(log_weights, start, batches.tile_size(rows)))

        labels, totals = _allocate(uniforms, family, rows, atoms, extent, log_prior, None)
        return jnp.where(tiles.slots_from(0, rows.padded) < rows.n, labels, -1), totals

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
        return LOOPS.expected_sums(features, rows, background, coefficients, near, extent, tails)

    def for_slots(
        self,
        value: Callable[[Array, T], T],
        slot_of: Callable[[Array], Array],
        count: Array,
        tree: T,
        most: int,
    ) -> T:
        def set_tile(start: Array, width: int, tree: T) -> T:
            turns = tiles.slots_from(start, width)
            slots = slot_of(jnp.minimum(turns, jnp.maximum(count - 1, 0)))
            put = functools.partial(self.scatter, index=slots, wanted=turns < count)
            return jax.tree.map(
                lambda a, new: put(a, values=new),
                tree,
                jax.vmap(value)(slots, tiles.take(tree, slots)),
            )

        return self.for_tiles(count, set_tile, tree, jax.ShapeDtypeStruct((most,), bool))

    def fold_slots(self, step: Callable[[Array, T], T], extent: Array, carry: T) -> T:
        def fold_tile(start: Array, carry: T) -> T:
            for slot in (start + jnp.int32(k) for k in range(tiles.TILE)):
                carry = tiles.choose(slot < extent, step(slot, carry), carry)
            return carry

        return tiles.for_tiles(extent, fold_tile, carry)

    def largest_first(self, values: Array, extent: Array) -> tuple[Array, Array]:
        """The dense form takes this one too, for many slots."""
        values, slots = values.astype(jnp.float32), tiles.slots_from(0, len(values))
        # The last slot is always empty. Leaving it out keeps XLA from using its slow general sort.
        order = jnp.append(lax.top_k(values, len(values) - 1)[1], slots[-1])
        return order, slots.at[order].set(slots, wrap_negative_indices=False)

    def gather(self, data: Data, index: Array) -> Data:
        return tiles.map_points(lambda a: jnp.take(a, index, axis=-1, mode="clip"), data)

    def scatter(self, array: Array, index: Array, values: Array, wanted: Array) -> Array:
        return batches.scatter(array, index, values, wanted)

    def rank(self, codes: Array, n: Array, size: int) -> tuple[Array, Array]:
        ids = tiles.slots_from(0, len(codes))
        ordered, order = lax.sort(
            (jnp.where(ids < n, codes, size), ids), num_keys=1, is_stable=True
        )
        first = lax.cummax(jnp.where(ordered != jnp.roll(ordered, 1), ids, 0))
        earlier = ids.at[order].set(ids - first, unique_indices=True, wrap_negative_indices=False)
        return self.algebra.histogram(jnp.where(ids < n, codes, -1), size), earlier

    def running_count(self, counts: Array) -> Array:
        return jnp.cumsum(counts, dtype=jnp.int32)

    def staged_order(
        self, uniforms: Uniforms, rows: Padded, member: Array, size: Array
    ) -> StagedOrder:
        everyone = tiles.slots_from(0, rows.padded)
        members = self.scatter(everyone, self.running_count(member) - 1, everyone, member)
        wanted = min(max(rows.padded // 24, 64), rows.batch, 4096)  # near a sixteenth of them
        return Listed.of(uniforms, members, size, 1 << (wanted - 1).bit_length())


ARRAYS = Arrays()


def _allocate(
    uniforms: Uniforms,
    family: Formulas,
    rows: Padded,
    atoms: Atom,
    extent: Array,
    log_prior: Callable[[Array, Batch], Array],
    reached: Callable[[Array], Array] | None,
) -> Choice:
    def visit(start: Array, batch: Batch, choice: Choice) -> Choice:
        tile = tiles.read(atoms, start, batches.tile_size(rows))
        log_mass = log_likelihoods(family, tile, batch.take(rows.data)) + log_prior(start, batch)
        chosen = pick(uniforms.at(batch.ids, start), log_mass, start, batch.take(choice))
        return batch.put(choice, chosen)

    nothing = jnp.full(rows.padded, -1, jnp.int32), jnp.full(rows.padded, -jnp.inf, float_type())
    return batches.for_tiles(rows, extent, reached, visit, nothing)
