"""Cells whose true values are latent: missing, known only within bounds, or measured with error.

A family's `encode` marks them in `Cells.side`, under these keys. Its densities then sum them out,
and `completed` draws them, after which the data is of the family's plain form.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from dpslice_jax import streams
from dpslice_jax._core import tiles
from dpslice_jax._core.types import AnyArray, Data
from dpslice_jax.data.rows import Cells
from dpslice_jax.families.maths import truncated
from dpslice_jax.families.maths.gaussian import LOG_TWO_PI

# (most, n): the columns of each point's latent cells, counted from 1, and then zeros. Those with
# bounds come last. If this key is left out, there is an entry for each column in turn.
LISTED = "listed"
# The bounds of each entry. They are equal if it is exact, and both infinite if it has none.
LOW, HIGH = "low", "high"
ERROR = "error"  # (d, n) standard errors, and 0 where there is none
# Several bounded cells that depend on each other have no closed form together. So a chain holds
# each entry's place within its bounds, and an answer averages over places.
PLACES, AVERAGED = "places", "averaged"
WEIGHT = "weight"  # (n,) what each point's precision was multiplied by, once that is drawn
_KEYS = {LISTED, LOW, HIGH, ERROR, PLACES, AVERAGED}


def is_latent(data: Data) -> bool:
    return isinstance(data, Cells) and bool(_KEYS & data.side.keys())


def plain(data: Cells, values: Array) -> Data:
    """With these values in place of all that was latent."""
    side = {key: a for key, a in data.side.items() if key not in _KEYS}
    return Cells(values, data.observed, side) if side or data.observed is not None else values


def stand_ins(data: Data, completed: Data) -> Data:
    """In the form of completed data, for a first state, under whose atoms every draw is NaN."""

    def one(own: Data, like: Data) -> Data:
        if _is_cells(like) and WEIGHT in like.side:
            return own._replace(side={WEIGHT: jnp.ones_like(like.side[WEIGHT])})
        if is_latent(own):
            return plain(own, own.values)
        return jax.tree.map(lambda a: jnp.where(jnp.isfinite(a), a, jnp.zeros_like(a)), like)

    if type(data) is tuple:  # of a family's parts
        return tuple(map(stand_ins, data, completed))
    return one(data, completed)


def places_of(data: Data) -> Array | None:
    """Those of all the parts of the data, one under another. None if a chain need hold none."""
    found = [own.side[PLACES] for own in jax.tree.leaves(data, _is_cells) if _holds(own)]
    return jnp.concatenate(found) if found else None


def num_places(data: Data) -> int:
    return sum(len(own.side[PLACES]) for own in jax.tree.leaves(data, _is_cells) if _holds(own))


def with_places(data: Data, places: AnyArray) -> Data:
    """The inverse of `places_of`."""

    def change(side: dict[str, Data]) -> dict[str, Data]:
        nonlocal places
        own, places = places[: len(side[PLACES])], places[len(side[PLACES]) :]
        return side | {PLACES: own}

    return _where_held(change, data)


def averaged(data: Data) -> Data:
    """For densities that must not depend on the places."""
    return _where_held(lambda s: {AVERAGED if k == PLACES else k: a for k, a in s.items()}, data)


def with_weights(data: Data, completed: Data) -> Data:
    """Other values, with the weights that were drawn for these."""

    def one(own: Data, like: Data) -> Data:
        has_weights = _is_cells(like) and WEIGHT in like.side
        return own._replace(side=own.side | {WEIGHT: like.side[WEIGHT]}) if has_weights else own

    return jax.tree.map(one, data, completed, is_leaf=_is_cells)


def reweighted(data: Data, weight: float | None) -> Data:
    """With this weight for every point, or with None summed out. Data that has no weights, or has
    them only in some of its parts, is returned as it is."""
    if not _is_cells(data) or WEIGHT not in data.side:
        return data
    side = {} if weight is None else {WEIGHT: jnp.full_like(data.side[WEIGHT], weight)}
    return data._replace(side=side)


def picked(column: Array, d: int) -> Array:
    """Where one entry of each point lies, (d, n)."""
    return tiles.slots_from(1, d)[:, None] == column[None]


def num_listed(listed: Array) -> Array:
    """The most entries that any of these points has."""
    return tiles.across_chains(jnp.max(jnp.sum(listed > 0, axis=0, dtype=jnp.int32)))


def entry(where: Array, array: Array) -> Array:
    """Each point's value in its `picked` cell, or 0."""
    return jnp.sum(jnp.where(where, array, 0), axis=0)


class Independent(NamedTuple):
    """A Normal for each cell. Its arrays broadcast to (d, n). It lists only cells with bounds."""

    mean: Array
    sd: Array

    def log_density(self, data: Cells) -> Array:
        sd = jnp.sqrt(self.sd**2 + data.side[ERROR] ** 2) if ERROR in data.side else self.sd
        terms = data.kept(-jnp.log(sd) - (LOG_TWO_PI + ((data.values - self.mean) / sd) ** 2) / 2)

        def bounded(turn: Array, terms: Array) -> Array:
            where, *law = self._entry(data, turn)
            return jnp.where(where, truncated.log_mass(*law)[None], terms)

        return jnp.sum(self._each_entry(data, bounded, terms), axis=0)

    def drawn(self, stream: streams.Stream, data: Cells) -> Array:
        """The true values, (d, n)."""
        values, (for_errors, for_bounds) = data.values, stream.split(2)
        if ERROR in data.side:
            error = data.side[ERROR]
            total = self.sd**2 + error**2
            shift = error * (error * (self.mean - values) / total)
            noise = streams.normal(for_errors, values.shape) * self.sd / jnp.sqrt(total)
            values += data.kept(shift + error * noise)

        def bounded(turn: Array, values: Array) -> Array:
            where, *law = self._entry(data, turn)
            place = truncated.draw_places(for_bounds.fold(turn), values.shape[1:])
            return jnp.where(where, truncated.value_at(*law, place)[0][None], values)  # type: ignore[call-arg]

        return self._each_entry(data, bounded, values)

    def _entry(self, data: Cells, turn: Array) -> tuple[Array, Array, Array, Array, Array]:
        column, low, high = tiles.at([data.side[key] for key in (LISTED, LOW, HIGH)], turn)
        where = picked(column, len(data.values))
        sd = jnp.where(column > 0, entry(where, self.sd), 1)
        return where, entry(where, self.mean), sd, low, high

    def _each_entry(self, data: Cells, body: Callable[..., Array], start: Array) -> Array:
        if LISTED not in data.side:
            return start
        listed = data.side[LISTED]
        return tiles.repeat(1 if len(listed) == 1 else num_listed(listed), body, start)


def _is_cells(node: Data) -> bool:
    return isinstance(node, Cells)


def _holds(node: Data) -> bool:
    return _is_cells(node) and PLACES in node.side


def _where_held(change: Callable[[dict[str, Array]], dict[str, Array]], data: Data) -> Data:
    def one(own: Data) -> Data:
        return own._replace(side=change(own.side)) if _holds(own) else own

    return jax.tree.map(one, data, is_leaf=_is_cells)
