"""Births and deaths of light components, under a process whose masses are a Poisson process.

Each costs one component's densities. A new mass is log-uniform, and its atom comes from the
posterior given one random point, since the base measure's own draws seldom land on the data.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from dpslice_jax import streams
from dpslice_jax._core import tiles
from dpslice_jax._core.types import Data, float_type
from dpslice_jax.families.maths.base import log_member
from dpslice_jax.samplers.iteration import Iteration
from dpslice_jax.samplers.label_free.measure import LEAST, Measure
from dpslice_jax.streams import Stream

# A death takes its share off each point's density, which loses the digits of what is left. So in
# both directions, no point's log density may change by more than this.
LARGEST_CHANGE = 6.0


def births_and_deaths(
    stream: Stream,
    it: Iteration,
    seeds: Data,
    measure: Measure,
    log_totals: Array,
    free: Array,
    tries: Any,
) -> tuple[Measure, Array]:
    """The measure after so many tries, and whether it has outgrown the capacity. The `seeds`
    are the points in a form that has conjugate formulas."""
    family, rows, backend, slots = it.conjugate, it.rows, it.backend, len(measure.masses)
    for_newborns, for_tries = stream.split(2)
    n = jnp.asarray(rows.n).astype(float_type())
    # Beyond about this mass, a birth would disturb the fit too much to be accepted.
    most = 2 * LEAST + jnp.sqrt(n)
    span = jnp.log(most / LEAST)
    alone = family.log_join(family.empty_statistics(seeds), seeds)
    alone = jnp.where(tiles.slots_from(0, rows.padded) < rows.n, alone, jnp.inf)

    def newborn(turn: Array) -> Measure:
        for_point, for_atom, for_mass = for_newborns.fold(turn).split(3)
        point = tiles.window(seeds, streams.index(for_point, rows.n), 1)
        atom = family.draw_atom(for_atom, family.statistics(point, jnp.ones(1, bool)))
        return Measure(LEAST * jnp.exp(streams.uniform(for_mass) * span), atom)

    # The host of an accelerator would wait at each draw's loop, so there they are made together.
    newborns = jax.vmap(newborn)(tiles.slots_from(0, tries)) if backend.is_eager else None

    def changes(logs: Array, log_totals: Array, mass: Array) -> Array:
        ratios = 1 + mass * jnp.exp(logs - log_totals)
        return jnp.where(free, jnp.log(jnp.maximum(ratios, 0)), 0)

    def one(turn: Array, carry: tuple[Measure, Array, Array]) -> tuple[Measure, Array, Array]:
        measure, log_totals, overflow = carry
        coin, pick, test = streams.uniform(for_tries.fold(turn), (3,))
        born, mortal = coin < 0.5, (measure.masses > LEAST) & (measure.masses < most)
        ranks = backend.running_count(mortal)
        number = (ranks[-1] + born.astype(jnp.int32)).astype(pick.dtype)
        wanted = jnp.where(born, measure.masses == 0, ranks.astype(pick.dtype) > pick * number)
        slot = jnp.min(jnp.where(wanted, tiles.slots_from(0, slots), slots - 1))
        old = tiles.at(measure, slot)
        if newborns:
            mass, atom = tiles.choose(born, tiles.at(newborns, turn), old)
        else:
            mass, atom = lax.cond(born, lambda: newborn(turn), lambda: old)

        sign = jnp.where(born, 1, -1).astype(mass.dtype)
        logs = backend.apart(lambda atom: log_member(family, atom, rows.data), slot, atom)
        change = backend.apart(changes, slot, logs, log_totals, sign * mass)
        if seeds is not rows.data:
            logs = backend.apart(lambda atom: log_member(family, atom, seeds), slot, atom)
        over_base = jnp.sum(jnp.exp(logs - alone)) / n  # the proposal's density of the atom
        of_prior = jnp.log(it.process.birth_rate * span / (number * over_base)) - mass
        allowed = (number > 0) & jnp.isfinite(of_prior) & (mass > LEAST) & (mass < most)
        allowed &= jnp.sum(jnp.where(jnp.abs(change) > LARGEST_CHANGE, 1.0, 0.0)) == 0
        accepted = allowed & (jnp.log(test) < jnp.sum(change) + sign * of_prior)
        accepted &= turn < tries  # past which a vmapped neighbour may go on
        new = tiles.choose(accepted, Measure(jnp.where(born, mass, 0), atom), old)
        return (
            tiles.put(measure, slot, new),
            log_totals + jnp.where(accepted, change, 0),
            overflow | (accepted & (slot >= it.capacity)),
        )

    turns = tries if isinstance(tries, int) else tiles.across_chains(tries)
    measure, _, overflow = tiles.repeat(turns, one, (measure, log_totals, jnp.array(False)))
    return measure, overflow
