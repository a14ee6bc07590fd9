"""A multivariate Normal's law of what was observed of a point, and of its latent cells given that.

With z = root @ (point - mean), changing the latent cells moves z within the span of their columns
of the root. So the part of z across that span has the marginal law, and the part along it is free.
Each point has its own span, found by Gram-Schmidt, with one turn for each latent cell. An error of
measurement adds a row to z.

Going back through the turns gives each cell's Normal, given the later ones and with the earlier
ones summed out. The product of the chances of their bounds is the weight of Geweke, Hajivassiliou
and Keane. It is the exact likelihood if one cell has bounds. With more it depends on their places,
and is the joint density of those and the observations.
"""

import math
from collections.abc import Callable
from typing import Annotated, Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from dpslice_jax import streams
from dpslice_jax._backend.algebra import Algebra, diagonal
from dpslice_jax._core import tiles
from dpslice_jax.data.rows import Cells
from dpslice_jax.families.maths import latent, truncated
from dpslice_jax.families.maths.gaussian import LOG_TWO_PI
from dpslice_jax.families.maths.latent import AVERAGED, ERROR, HIGH, LISTED, LOW, PLACES

# An answer averages over so many values of all the places together, in 4 to 32 sets.
AVERAGED_PLACES = 128
# For each point's entry in one turn: (turn, its mean, its sd, its present value, what is kept) to
# (its new value, what is kept).
Visit = Callable[[Array, Array, Array, Array, Array], tuple[Array, Array]]


class Span(NamedTuple):
    """Of each point's latent cells. The first three have an entry for each turn."""

    basis: Annotated[Array, "most, rows, n"]
    columns: Annotated[Array, "most, rows, n"]
    lengths: Annotated[Array, "most, n"]
    across: Annotated[Array, "rows, n"]
    # The log of the columns' volume, in which a cell with an error is measured by that.
    log_volume: Annotated[Array, "n"]
    number: Annotated[Array, "n"]  # of the cells that have no value to be scored

    @property
    def squares(self) -> Array:
        return jnp.sum(self.across**2, axis=0)


class Joint(NamedTuple):
    algebra: Algebra
    mean: Annotated[Array, "d"]
    root: Annotated[Array, "d, d"]  # lower triangular

    def span(self, data: Cells) -> Span:
        listed, z = data.side[LISTED], self._standardised(data, data.values)

        def without(unit: Array, vectors: Array) -> Array:
            return vectors - unit * jnp.sum(unit * vectors, axis=0)[None]

        def add(turn: Array, span: Span) -> Span:
            column = tiles.at(listed, turn)
            where = latent.picked(column, len(self.root))
            own = self.algebra.matmul(self.root, where.astype(z.dtype))
            is_unseen, unit = column > 0, jnp.ones_like(z[0])
            if ERROR in data.side:
                error = latent.entry(where, data.side[ERROR])
                is_unseen, unit = is_unseen & (error == 0), jnp.where(error > 0, error, 1)
                noisy = latent.picked(jnp.where(error > 0, turn + 1, 0), len(listed))
                own = jnp.concatenate([own, noisy.astype(z.dtype) / unit[None]])
            new = tiles.repeat(turn, lambda k, new: without(tiles.at(span.basis, k), new), own)
            length = jnp.sqrt(jnp.where(column > 0, jnp.sum(new * new, axis=0), 1))
            basis, columns, lengths = tiles.put(span[:3], turn, (new / length[None], own, length))
            return Span(
                basis,
                columns,
                lengths,
                across=without(tiles.at(basis, turn), span.across),
                log_volume=span.log_volume + jnp.log(length * unit),
                number=span.number + is_unseen.astype(z.dtype),
            )

        nothing = jnp.zeros_like(z[0])
        start = Span(*tiles.zeros((z, z, nothing), len(listed)), z, nothing, nothing)
        return tiles.repeat(latent.num_listed(listed), add, start)

    def log_density(self, log_peak: Array, data: Cells) -> Array:
        """Of what was observed. `log_peak` is that of a whole point at the mean."""
        span, side = self._span(data), data.side
        found = jnp.zeros_like(data.values[0])
        if span:
            found = log_peak + (span.number * LOG_TWO_PI - span.squares) / 2 - span.log_volume
        if AVERAGED in side:
            return found + self._log_mean_weight(log_peak, data, span)
        if LOW in side:
            found += self._at_places(data, span, side.get(PLACES, jnp.zeros_like(side[LOW])))[1]
        return found

    def drawn(self, stream: streams.Stream, data: Cells, sweeps: int = 1, widths: Any = 1) -> Array:
        """The true values, (d, n). From held places, Gibbs sweeps move the cells with bounds. If
        none has bounds, each point's Normal may be widened by its own factor."""
        span, side, (for_places, for_sweeps) = self._span(data), data.side, stream.split(2)
        if LOW not in side:
            noise = streams.normal(for_places, side[LISTED].shape)

            def freely(turn: Array, mean: Array, sd: Array, _: Array, kept: Array) -> tuple:
                return mean + widths * sd * tiles.at(noise, turn), kept

            return self._walk(data, span, freely, jnp.zeros(()))[0]
        places = truncated.draw_places(for_places, side[LOW].shape)
        if PLACES in side:
            has_bounds = (side[LOW] > -jnp.inf) | (side[HIGH] < jnp.inf)
            places = jnp.where(has_bounds | (span is None), side[PLACES], places)
        values = self._at_places(data, span, places)[0]
        if not side.keys() & {PLACES, AVERAGED}:
            return values
        return tiles.repeat(sweeps, lambda k, x: self._swept(for_sweeps.fold(k), data, x), values)

    def places(self, data: Cells, values: Array) -> Array:
        """Those that give these true values."""
        if (listed := data.side.get(LISTED)) is None:
            sd = jnp.broadcast_to(1 / diagonal(self.root)[:, None], values.shape)
            means = values - sd * self._standardised(data, values)
            return truncated.place_of(means, sd, data.side[LOW], data.side[HIGH], values)

        def visit(turn: Array, mean: Array, sd: Array, _: Array, places: Array) -> tuple:
            value = latent.entry(latent.picked(tiles.at(listed, turn), len(values)), values)
            place = truncated.place_of(mean, sd, *_bounds(data, turn), value)
            return value, tiles.put(places, turn, place)

        return self._walk(data, self._span(data), visit, jnp.zeros_like(data.side[LOW]))[1]

    def _span(self, data: Cells) -> Span | None:
        return self.span(data) if LISTED in data.side else None

    def _standardised(self, data: Cells, values: Array) -> Array:
        z = self.algebra.matmul(self.root, values - self.mean[:, None])
        return jnp.pad(z, [(0, len(data.side[LISTED])), (0, 0)]) if ERROR in data.side else z

    def _walk(self, data: Cells, span: Span | None, visit: Visit, kept: Array) -> tuple:
        """Give each entry a value, given those before it. It returns them, and what is kept."""
        if span is None:
            return self._walk_in_order(data, visit, kept)
        listed, count = data.side[LISTED], latent.num_listed(data.side[LISTED])

        def back(done: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            (values, z, kept), turn = carry, count - 1 - done
            column, unit, own, length = tiles.at((listed, *span[:3]), turn)
            where = latent.picked(column, len(values))
            old = latent.entry(where, values)
            new, kept = visit(turn, old - jnp.sum(unit * z, axis=0) / length, 1 / length, old, kept)
            return jnp.where(where, new[None], values), z + own * (new - old)[None], kept

        start = data.values, self._standardised(data, data.values), kept
        return tiles.repeat(count, back, start)[::2]

    def _walk_in_order(self, data: Cells, visit: Visit, kept: Array) -> tuple:
        """Where most cells have bounds, the root itself gives each given the columns before it."""

        def forth(turn: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            (values, offsets, kept), (row, centre) = carry, tiles.at((self.root, self.mean), turn)
            sd = 1 / tiles.at(row, turn)
            mean = centre - sd * self.algebra.matmul(row, offsets)
            new, kept = visit(turn, mean, jnp.full_like(mean, sd), tiles.at(values, turn), kept)
            return *tiles.put((values, offsets), turn, (new, new - centre)), kept

        start = data.values, jnp.zeros_like(data.values), kept
        return tiles.repeat(len(self.root), forth, start)[::2]

    def _at_places(self, data: Cells, span: Span | None, places: Array) -> tuple[Array, Array]:
        """The values there, and each point's log weight."""

        def visit(turn: Array, mean: Array, sd: Array, old: Array, total: Array) -> tuple:
            low, high = _bounds(data, turn)
            value, log_mass = truncated.value_at(mean, sd, low, high, tiles.at(places, turn))
            exact = 0 if span else -jnp.log(sd) - (LOG_TWO_PI + ((old - mean) / sd) ** 2) / 2
            return jnp.where(low < high, value, old), total + jnp.where(low < high, log_mass, exact)

        return self._walk(data, span, visit, jnp.zeros_like(data.values[0]))

    def _log_mean_weight(self, log_peak: Array, data: Cells, span: Span | None) -> Array:
        """Over a lattice of places. The atom's own bits shift it, so errors cancel over atoms."""
        blank = data.side[AVERAGED]
        count = 1 << min(max((AVERAGED_PLACES // len(blank)).bit_length() - 1, 2), 5)
        words = lax.bitcast_convert_type(
            jnp.stack([log_peak, self.mean[0]]).astype(jnp.float32), jnp.uint32
        )
        shifts = streams.uniform(streams.Stream(words), (len(blank), 1))
        strides = 1 + 10 * tiles.slots_from(0, len(blank))[:, None]  # odd, so each is a shuffle

        def add(turn: Array, total: Array) -> Array:
            shares = (shifts + (turn * strides % count).astype(blank.dtype) / count) % 1
            places = jnp.clip(jnp.log(shares / (1 - shares)), -truncated.FARTHEST, None) + blank
            return jnp.logaddexp(total, self._at_places(data, span, places)[1])

        return tiles.repeat(count, add, jnp.full_like(blank[0], -jnp.inf)) - math.log(count)

    def _swept(self, stream: streams.Stream, data: Cells, values: Array) -> Array:
        """Each cell with bounds is drawn in turn, given all the others."""
        listed, d = data.side.get(LISTED), len(values)
        places = truncated.draw_places(stream, data.side[LOW].shape)

        def one(turn: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            (values, z), (low, high) = carry, _bounds(data, turn)
            if listed is None:
                column, moves = turn[None] + 1, low < high
            else:
                column = tiles.at(listed, turn)
                moves = (low < high) & ((low > -jnp.inf) | (high < jnp.inf))
            where, own = latent.picked(column, d), tiles.take(self.root.T, column - 1).T
            old, variance = latent.entry(where, values), 1 / jnp.sum(own * own, axis=0)
            mean = old - variance * jnp.sum(own * z, axis=0)
            new, _ = truncated.value_at(mean, jnp.sqrt(variance), low, high, tiles.at(places, turn))
            new = jnp.where(moves, new, old)
            return jnp.where(where, new[None], values), z + own * (new - old)[None]

        start = values, self.algebra.matmul(self.root, values - self.mean[:, None])
        return tiles.repeat(d if listed is None else latent.num_listed(listed), one, start)[0]


def _bounds(data: Cells, turn: Array) -> tuple[Array, Array]:
    return tiles.at((data.side[LOW], data.side[HIGH]), turn)
