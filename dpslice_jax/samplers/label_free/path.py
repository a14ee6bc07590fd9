"""A Hamiltonian path of the heavy components' masses and atoms.

Where clusters overlap, a Gibbs step moves one of m points by about sqrt(m) of them, at random. This
goes straight on. Each coordinate drifts at the rate of its standard deviation given the labels, so
one step size serves all clusters. A drift is then a shear, which keeps volume, and their order is
symmetric. A mass slows down as it nears the floor of the heavy ones, so the path's end has the same
heavy set.

The forces come from the family's chart. Only the test at the ends must be exact, and that uses the
family's own densities.
"""

import math
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from dpslice_jax import streams
from dpslice_jax._core import tiles
from dpslice_jax._core.types import Data, float_type
from dpslice_jax.data.rows import Rows, num_points
from dpslice_jax.families.maths.charts import Chart, Coordinates
from dpslice_jax.samplers.iteration import Iteration
from dpslice_jax.samplers.label_free.measure import LEAST, Measure
from dpslice_jax.streams import Stream

# A component is heavy above this times sqrt(n). Births and deaths serve the lighter ones.
HEAVY = 0.11
# It must also have so many points. Gibbs steps move a smaller one about as far, for less.
LIGHTEST = 8
# An accelerator works on every slot at each step, so there the floor rises to leave so many above.
MOST_ON_AN_ACCELERATOR = 64
# The forces take so many neighbouring points together, and skip the components far from them.
BOX = 256


class Point(NamedTuple):
    """A component's place on the path, or its momentum there."""

    root: Annotated[Array, "()"]  # 2 sqrt(J), whose standard deviation given the labels is about 1
    coordinates: Coordinates

    @property
    def mass(self) -> Array:
        return self.root**2 / 4


Phase = tuple[Point, Point]


class Floor(NamedTuple):
    """A root that lies h above it drifts in the coordinate h - 1 / h, which has no bound.

    A reflection would leave an error of the first order in the step, and so halve the step.
    """

    root: Annotated[Array, "()"]

    def drifted(self, root: Array, shift: Array) -> Array:
        height = root - self.root
        half = (height - 1 / height + shift) / 2
        larger = jnp.abs(half) + jnp.sqrt(half * half + 1)
        return self.root + jnp.where(half > 0, larger, 1 / larger)

    def slope(self, root: Array) -> Array:
        """Of the root in that coordinate."""
        square = (root - self.root) ** 2
        return square / (square + 1)

    def force(self, root: Array, on_root: Array) -> Array:
        """In that coordinate, whose density has the slope as a factor."""
        height = root - self.root
        return on_root * self.slope(root) + 2 * height / (height * height + 1) ** 2


class Outcome(NamedTuple):
    measure: Measure
    log_totals: Annotated[Array, "padded"]  # each point's log density in it
    accepted: Array
    chance: Array  # of acceptance


def follow_path(
    stream: Stream, it: Iteration, measure: Measure, free: Array, step: Array, steps: Array
) -> Outcome:
    """The measure's components are in order of mass, and the `free` points may move among them."""
    backend, chart, slots = it.backend, it.conjugate.chart(it.rows), len(measure.masses)
    assert chart
    for_momenta, for_test = stream.split(2)
    width = min(MOST_ON_AN_ACCELERATOR if backend.is_eager else slots, slots - 1)
    n = jnp.asarray(it.rows.n).astype(float_type())
    least = jnp.maximum(jnp.maximum(HEAVY * jnp.sqrt(n), LIGHTEST), measure.masses[width])
    heavy, live = (jnp.sum(measure.masses > mass, dtype=jnp.int32) for mass in (least, LEAST))
    floor = Floor(2 * jnp.sqrt(least))

    def launch(slot: Array, _: Any) -> Phase:
        mass, atom = tiles.at(measure, slot)
        at = Point(2 * jnp.sqrt(mass), chart.coordinates(atom))
        flat, unravel = ravel_pytree(at)
        return at, unravel(streams.normal(for_momenta.fold(slot), flat.shape))

    start = _each(it, launch, live, tiles.zeros(jax.eval_shape(launch, live, None), slots))
    boxed = _Boxed.of(it, free)
    _, background = boxed.expected_sums(it, chart, start[0], heavy, live - heavy)
    boxed, moving = boxed._replace(background=background), tiles.read(start, 0, width + 1)
    end = tiles.write(start, 0, _leapfrog(it, chart, moving, heavy, floor, boxed, step, steps))

    def assess(turn: Array, last: tuple[Any, ...]) -> tuple[Any, ...]:
        """The start and then the end, in one piece of code."""
        phase = tiles.choose(turn == 0, start, end)

        def place(slot: Array, _: Any) -> tuple[Measure, Array]:
            (at, momentum), like = tiles.at((phase, measure.atoms), slot)
            prior = chart.log_prior(at.coordinates) + _power(it) * jnp.log(at.mass) - at.mass
            prior += jnp.log(floor.slope(at.root))
            kinetic = jnp.sum(ravel_pytree(momentum)[0] ** 2) / 2
            return Measure(at.mass, chart.atom(at.coordinates, like)), prior - kinetic

        moved, terms = _each(it, place, heavy, (measure, jnp.zeros_like(measure.masses)))
        return moved, last[2], moved.allocate(stream, it, it.rows)[1], terms - last[3]

    nothing = measure, background, background, jnp.zeros_like(measure.masses)
    moved, before, after, gains = tiles.repeat(2, assess, nothing)
    gain = backend.sum_slots(gains[:, None], heavy)[0] + jnp.sum(jnp.where(free, after - before, 0))
    accepted = jnp.log(streams.uniform(for_test)) < gain
    chance = jnp.where(jnp.isnan(gain), 0, jnp.exp(jnp.minimum(gain, 0)))
    chosen = tiles.choose(accepted, (moved, after), (measure, before))
    return Outcome(*chosen, accepted, chance)


def _power(it: Iteration) -> Array:
    """Of J, in the density of a root."""
    return it.process.join_weight(jnp.zeros((), float_type())) - 0.5


def _each(it: Iteration, function: Any, count: Array, tree: Any) -> Any:
    """Set each of the first slots to `function(it, its entry)`. A tile shares the small loops."""

    def set_tile(start: Array, width: int, tree: Any) -> Any:
        slots, old = tiles.slots_from(start, width), tiles.read(tree, start, width)
        new = tiles.mapped(tiles.choose, slots < count, tiles.mapped(function, slots, old), old)
        return tiles.write(tree, start, new)

    return it.backend.for_tiles(count, set_tile, tree, tree)


class _Boxed(NamedTuple):
    """The points as the forces take them, with neighbours together."""

    rows: Rows
    corners: tuple[Data, Data]  # the least and the greatest values in each box
    # Log densities in all that stays. Infinity rules a point out.
    background: Annotated[Array, "padded"]

    @classmethod
    def of(cls, it: Iteration, free: Array) -> "_Boxed":
        data, free = it.backend.gather((it.rows.data, free), it.rows.order)
        size = math.gcd(it.rows.padded, BOX)
        boxes = jax.tree.map(lambda a: a.reshape(*a.shape[:-1], -1, size), data)
        corners = jax.tree.map(lambda a: a.min(-1), boxes), jax.tree.map(lambda a: a.max(-1), boxes)
        nothing = jnp.where(free, -jnp.inf, jnp.inf).astype(float_type())
        return cls(it.rows.replace(data=data), corners, nothing)

    def expected_sums(
        self, it: Iteration, chart: Chart, at: Point, first: Array | int, count: Array
    ) -> tuple[Array, Array]:
        """Of so many components from the slot `first` on."""

        def describe(slot: Array, _: Any) -> tuple[Array, Array]:
            own = tiles.at(at, first + slot)
            found = chart.coefficients(own.coordinates)
            found += jnp.pad(jnp.log(own.mass)[None], (0, len(found) - 1))
            near = chart.reaches(own.coordinates, *self.corners)
            return found, jnp.broadcast_to(near, num_points(self.corners))

        blank = tiles.zeros(jax.eval_shape(describe, count, None), len(at.root))
        coefficients, near = _each(it, describe, count, blank)
        return it.backend.expected_sums(
            chart.features, self.rows, self.background, coefficients, near, count, chart.tails
        )


def _leapfrog(
    it: Iteration,
    chart: Chart,
    start: Phase,
    heavy: Array,
    floor: Floor,
    boxed: _Boxed,
    step: Array,
    steps: Array,
) -> Phase:
    def turn(costly: bool, carry: tuple[Array, Phase]) -> tuple[Array, Phase]:
        done, phase = carry
        sums, _ = boxed.expected_sums(it, chart, phase[0], 0, heavy)
        time = jnp.where(done < steps, step, 0)
        kick = (time + jnp.where((done > 0) & (done <= steps), step, 0)) / 2

        def move(slot: Array, own: Phase) -> Phase:
            (at, (speed, momentum)), found = own, tiles.at(sums, slot)
            speed += kick * floor.force(at.root, (found[0] + _power(it) - at.mass) * 2 / at.root)
            force = chart.scales(at.mass), chart.force(at.coordinates, found)
            momentum = jax.tree.map(lambda p, scale, f: p + kick * scale * f, momentum, *force)
            middle, root = (floor.drifted(at.root, share * time * speed) for share in (0.5, 1))
            shift = jax.tree.map(lambda p, s: time * s * p, momentum, chart.scales(middle**2 / 4))
            return Point(root, chart.drift(at.coordinates, shift)), Point(speed, momentum)

        return done + 1, _each(it, move, heavy, phase)

    return it.backend.take_turns(lambda carry: steps + 1 - carry[0], turn, (jnp.int32(0), start))[1]
