"""What the moves need of the prior on partitions: a process's urn, or the shares of sites.

Both have the same methods, so a move is written once.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import Array

from dpslice_jax import streams
from dpslice_jax._backend.base import Stage
from dpslice_jax._core import tiles
from dpslice_jax._core.types import float_type
from dpslice_jax.processes.base import Process
from dpslice_jax.special import log_beta
from dpslice_jax.streams import Stream

Iteration: TypeAlias = Any  # which holds a seating, so it cannot be imported


class Split(NamedTuple):
    """Two clusters, as they are or as proposed, to be set beside their union."""

    splitting: Array  # () bool; whether they are one now
    slots: Array  # (2,) in the split state. The union has the first
    sizes: Array  # (2,) in floats
    number: Array  # () H in the split state
    second: Array  # (padded,) bool; the members of the second


class Urn(NamedTuple):
    """Every point has the same odds, which the process gives."""

    other: Process | None = None  # the process's `for_moves`
    weights: None = None  # it holds nothing for each slot

    def settled(self, it: Iteration, weights: None, counts: Array) -> "Urn":
        """With the weights in the new order of the clusters, which have these sizes."""
        return self

    def counted(self, it: Iteration) -> "Urn":
        """Ready for points to move one by one."""
        return self

    def lanes(self, it: Iteration, stream: Stream, first: Array, width: int) -> None:
        """What the next three methods need of a window of points."""
        return None

    def log_joins(self, it: Iteration, slot: Array, size: Array, lanes: None) -> Array:
        """A cluster's log weight for a point outside it, and for a member."""
        join_weight = (self.other or it.process).join_weight
        return _log_weights(lambda sizes: jnp.log(join_weight(sizes)), size, -jnp.inf)

    def log_openings(self, it: Iteration, number: Array, own: Array) -> Array:
        """That of a new cluster for a point that has companions, and for one that has none."""
        return _log_weights((self.other or it.process).log_open_weight, number, 0)

    def moved(self, it: Iteration, lane: None, slots: Array, *flags: Array) -> "Urn":
        """After a point has moved between two slots, and has opened or closed a cluster."""
        return self

    def no_sides(self, it: Iteration, anchors: Array) -> None:
        """What the proposal of a split keeps count of, when it has placed only the anchors."""
        return None

    def log_sides(
        self, it: Iteration, pair: Array, sizes: Array, sides: None, stage: Stage
    ) -> Array:
        """Roughly the log weights of the two sides for a stage's points, from their sizes."""
        return jnp.log(sizes)[:, None]

    def with_sides(self, it: Iteration, sides: None, stage: Stage, placed: Array) -> None:
        return None

    def split(self, it: Iteration, stream: Stream, split: Split) -> tuple[Array, "Urn"]:
        """What the prior adds to the log ratio of a split, and the seating if the move is made."""
        first, second = split.sizes
        return (self.other or it.process).log_split_ratio(first, second, split.number), self


class Shares(NamedTuple):
    """Under a hierarchical process, the weights of G0. Each site's own are integrated out, so a
    point joins a cluster by its companions at its site, plus alpha times the cluster's weight."""

    weights: Array  # (slots,)
    rest: Array  # () that of all the other components
    counts: Any = None  # (slots * sites,) int32, while points move one by one

    def settled(self, it: Iteration, weights: Array, counts: Array) -> "Shares":
        def add(start: Array, width: int, rest: Array) -> Array:
            own, sizes = tiles.read((weights, counts), start, width)
            return rest + tiles.masked_sum(sizes == 0, own)

        extent = jnp.max(jnp.where(weights > 0, tiles.slots_from(1, len(weights)), 0))
        rest = it.backend.for_tiles(extent, add, self.rest, len(weights))
        return Shares(jnp.where(counts > 0, weights, 0), rest)

    def counted(self, it: Iteration) -> "Shares":
        cells, size = it.rows.cells(it.clusters.labels), len(self.weights) * it.rows.num_sites
        return self._replace(counts=it.backend.algebra.histogram(cells, size))

    def lanes(self, it: Iteration, stream: Stream, first: Array, width: int) -> tuple[Array, ...]:
        """Each point's site, and what its new cluster would leave of the rest, in logs."""
        log_kept = jnp.log(stream.at(tiles.slots_from(first, width))) / it.process.gamma
        return tiles.read(it.rows.sites, first, width), log_kept

    def log_joins(self, it: Iteration, slot: Array, size: Array, lanes: Any) -> Array:
        mates = tiles.take(self.counts, slot * it.rows.num_sites + lanes[0])
        less = jnp.arange(2, dtype=jnp.int32)[:, None]
        mates = jnp.maximum(mates[None] - less, 0).astype(float_type())
        weights = mates + it.process.alpha * tiles.at(self.weights, slot)
        return jnp.where(size > less, jnp.log(weights), -jnp.inf)

    def log_openings(self, it: Iteration, number: Array, own: Array) -> Array:
        alone = self.rest + tiles.take(self.weights, own)
        return jnp.log(
            it.process.alpha * jnp.stack([jnp.broadcast_to(self.rest, own.shape), alone])
        )

    def moved(self, it: Iteration, lane: Any, slots: Array, *flags: Array) -> "Shares":
        (site, log_kept), (made, opened, closed), counts = lane, flags, self.counts
        for slot, sign in zip(slots, (-1, 1), strict=True):
            cell = slot * it.rows.num_sites + site
            counts = tiles.put(counts, cell, tiles.at(counts, cell) + sign * made.astype(jnp.int32))
        every = tiles.slots_from(0, len(self.weights))
        rest = self.rest + jnp.where(closed, tiles.at(self.weights, slots[0]), 0)
        weights = jnp.where(closed & (every == slots[0]), 0, self.weights)
        weights = jnp.where(opened & (every == slots[1]), -rest * jnp.expm1(log_kept), weights)
        return Shares(weights, jnp.where(opened, rest * jnp.exp(log_kept), rest), counts)

    def no_sides(self, it: Iteration, anchors: Array) -> Array:
        sites = tiles.take(it.rows.sites, anchors)[:, None]
        return (sites == tiles.slots_from(0, it.rows.num_sites)[None]).astype(jnp.int32)

    def log_sides(
        self, it: Iteration, pair: Array, sizes: Array, sides: Array, stage: Stage
    ) -> Array:
        """Without the sites, no merge of two sites' copies of one cluster could be accepted."""
        pull = it.process.alpha * self._union(pair, pair[0] == pair[1]) * sizes / jnp.sum(sizes)
        mates = it.backend.gather(sides, stage.take(it.rows.sites)).astype(sizes.dtype)
        return jnp.log(mates + pull[:, None] + 1e-3)

    def with_sides(self, it: Iteration, sides: Array, stage: Stage, placed: Array) -> Array:
        return sides + _by_site(it, stage.take(it.rows.sites), placed)

    def split(self, it: Iteration, stream: Stream, split: Split) -> tuple[Array, "Shares"]:
        """The union's weight is divided by a Beta draw that suits the sides' likely tables."""
        labels, slots, dtype = it.clusters.labels, split.slots, float_type()
        first = (labels == slots[0]) & ~split.second
        counts = _by_site(it, it.rows.sites, jnp.stack([first, split.second])).astype(dtype)
        union = self._union(slots, split.splitting)
        pull = (it.process.alpha * union * split.sizes / jnp.sum(split.sizes))[:, None]
        later = pull * jnp.log1p(jnp.maximum(counts - 1, 0) / (pull + 0.5))
        shapes = (1 + jnp.sum(jnp.minimum(counts, 1) + later, axis=1)) / 2
        logs = jnp.where(
            split.splitting,
            streams.log_gamma(stream, shapes),
            jnp.log(tiles.take(self.weights, slots)),
        )
        logs -= jnp.logaddexp(*logs)
        parts = union * jnp.exp(logs)
        a, b = it.process.alpha * parts
        sites = log_beta(a + counts[0], b + counts[1]) - log_beta(a, b)
        log_ratio = jnp.sum(jnp.where(counts[0] + counts[1] > 0, sites, 0))
        log_ratio += jnp.log(it.process.gamma) + log_beta(*shapes) - jnp.sum(shapes * logs)
        after = jnp.where(split.splitting, parts, jnp.stack([union, 0 * union]))
        weights = tiles.put(tiles.put(self.weights, slots[1], after[1]), slots[0], after[0])
        return log_ratio, self._replace(weights=weights)

    def _union(self, slots: Array, is_one: Array) -> Array:
        first, second = tiles.take(self.weights, slots)
        return first + jnp.where(is_one, 0, second)


def _by_site(it: Iteration, sites: Array, sides: Array) -> Array:
    """How many points of each site two masks hold, (2, sites)."""
    number = it.rows.num_sites
    cells = jnp.where(sides[0], sites, jnp.where(sides[1], number + sites, -1))
    return it.backend.algebra.histogram(cells, 2 * number).reshape(2, number)


def _log_weights(log_weight: Callable[[Array], Array], count: Array, of_none: float) -> Array:
    """Of a count, and of one less."""
    counts = (count - jnp.arange(2, dtype=jnp.int32)).astype(float_type())
    return jnp.where(counts > 0, log_weight(counts), of_none)
