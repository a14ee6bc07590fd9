"""Allocating all points at once under their slices: lines 21 to 25 of Algorithm 2."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from dpslice_jax import streams
from dpslice_jax._backend import loops as looped
from dpslice_jax._backend import one_function as native
from dpslice_jax._core import tiles
from dpslice_jax.data.rows import Batch, Points
from dpslice_jax.families.base import Atom, Data, Likelihood
from dpslice_jax.samplers.sticks import Slices

Choice = tuple[Array, Array]  # each point's label so far, and the log of the mass it came from


@native.whole
def allocate(
    stream: streams.Stream,
    family: Likelihood,
    points: Points,
    slices: Slices,
    weights: Array,
    atoms: Atom,
    extent: Array,
) -> tuple[Array, Atom]:
    """Give each point a component above its slice, with chance in proportion to the likelihood.

    Returns the labels, with -1 on the padding, and the atoms in the order that the labels refer to.
    """
    if native.active() or not points.is_small:
        # With the heaviest first, later tiles lie below most slices and skip those rows.
        weights, atoms = tiles.take((weights, atoms), tiles.largest_first(weights, extent)[0])

    if native.active():

        def gate(slot: Array, first: Array) -> Array:
            above = tiles.at(weights, slot) >= tiles.read(slices.values, first, looped.ROW)
            return jnp.where(above, 0, -jnp.inf)

        def reach(first: Array) -> Array:
            lowest = tiles.at(slices.row_minima, lax.div(first, jnp.int32(looped.ROW)))
            return lax.while_loop(
                lambda k: tiles.at(weights, k) >= lowest, lambda k: k + 1, jnp.int32(0)
            )

        return looped.allocate(stream, family, points, atoms, extent, gate, reach), atoms

    def log_prior(start: Array, batch: Batch) -> Array:
        above = tiles.read(weights, start, points.tile)[:, None] >= batch.take(slices.values)[None]
        return jnp.where(above, 0, -jnp.inf)

    # Not `row_minima`, which has other rows if the slices were drawn in the looped form.
    lowest = points.by_row(jnp.min, slices.values)

    def reached(start: Array) -> Array:
        return lowest <= jnp.max(tiles.read(weights, start, points.tile))

    return _allocate(stream, family, points, atoms, extent, log_prior, reached), atoms


@native.whole
def allocate_by_weight(
    stream: streams.Stream,
    family: Likelihood,
    points: Points,
    log_weights: Array,
    atoms: Atom,
    extent: Array,
) -> Array:
    """Give each point a component with chance in proportion to weight times likelihood."""
    if native.active():
        return looped.allocate(
            stream,
            family,
            points,
            atoms,
            extent,
            lambda k, _: tiles.at(log_weights, k),
            lambda _: extent,
        )

    def log_prior(start: Array, batch: Batch) -> Array:
        return tiles.read(log_weights, start, points.tile)[:, None]

    everyone = tiles.slots_from(0, points.padded) < points.n
    labels = _allocate(stream, family, points, atoms, extent, log_prior, None)
    return jnp.where(everyone, labels, -1)


def _allocate(
    stream: streams.Stream,
    family: Likelihood,
    points: Points,
    atoms: Atom,
    extent: Array,
    log_prior: Callable[[Array, Batch], Array],
    reached: Callable[[Array], Array] | None,
) -> Array:
    def visit(start: Array, batch: Batch, choice: Choice) -> Choice:
        fit = log_likelihoods(
            family, tiles.read(atoms, start, points.tile), batch.take(points.data)
        )
        uniform = streams.uniform_at(stream.fold(start), batch.ids)
        return batch.put(
            choice, pick(uniform, fit + log_prior(start, batch), start, batch.take(choice))
        )

    nothing = (
        jnp.full(points.padded, -1, jnp.int32),
        jnp.full(points.padded, -jnp.inf, streams.float_type()),
    )
    return points.for_tiles(extent, reached, visit, nothing)[0]


def log_likelihoods(family: Likelihood, atoms: Atom, data: Data) -> Array:
    """Of each point under each of a tile's atoms, (tile, batch)."""
    penalties = jax.vmap(family.log_penalty)(atoms)
    return jax.vmap(family.log_density, (0, None))(atoms, data) + penalties[:, None]


def pick(uniform: Array, log_mass: Array, start: Array, so_far: Choice) -> Choice:
    """Choose among a tile's components, (tile, batch), and the choice so far.

    One uniform and a running sum do it. The sum starts at the lightest component, because
    uniforms are finest near 0.
    """
    # A very vague base can draw an infinitely wide atom. Its density is 0, computed as NaN.
    log_mass = jnp.where(jnp.isnan(log_mass), -jnp.inf, log_mass)
    labels = [start + jnp.int32(k) for k in range(len(log_mass))]
    # With a comparison of our own, XLA fuses this; its library's maximum is slow on a short axis.
    floor = jnp.finfo(log_mass.dtype).min
    top = jnp.maximum(
        lax.reduce(log_mass, floor, lambda a, b: jnp.where(a > b, a, b), (0,)), so_far[1]
    )
    options = list(zip(labels, jnp.exp(log_mass - top[None]), strict=True))[::-1]
    options.append((so_far[0], jnp.exp(so_far[1] - top)))

    below = [jnp.zeros_like(top)]
    for _, mass in options:
        below.append(below[-1] + mass)
    target = uniform * below[-1]
    chosen = options[-1][0]
    for (label, mass), passed in zip(options, below, strict=False):
        chosen = jnp.where((passed < target) & (mass > 0), label, chosen)
    return chosen, top + jnp.log(below[-1])
