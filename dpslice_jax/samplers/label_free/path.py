"""A Hamiltonian path of the heavy components' masses and atoms.

Where clusters overlap, a Gibbs step moves one of m points by about sqrt(m) of them, at random. This
goes straight on. Each coordinate drifts at the rate of its standard deviation given the labels, so
one step size serves all clusters. A drift is then a shear, which keeps volume, and their order is
symmetric. The path reflects at the floor of the heavy masses, so its end has the same heavy set.

The forces come from the family's chart. Only the test at the ends must be exact, and that uses the
family's own densities.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from dpslice_jax import streams
from dpslice_jax._core import tiles
from dpslice_jax._core.types import float_type
from dpslice_jax.families.maths.charts import Chart, Coordinates
from dpslice_jax.samplers.kernel import Iteration
from dpslice_jax.samplers.label_free.measure import LEAST, Measure
from dpslice_jax.streams import Stream

# A component is heavy above this times sqrt(n). Births and deaths serve the lighter ones.
HEAVY = 0.11
# An accelerator works on every slot at each step, so there the floor rises to leave so many above.
MOST_ON_AN_ACCELERATOR = 64


class Point(NamedTuple):
    """A component's place on the path, or its momentum there."""

    root: Array  # () 2 sqrt(J), whose standard deviation given the labels is about 1
    coordinates: Coordinates

    @property
    def mass(self) -> Array:
        return self.root**2 / 4


Phase = tuple[Point, Point]


class Outcome(NamedTuple):
    measure: Measure
    log_totals: Array  # (padded,) each point's log density in it
    accepted: Array
    chance: Array  # of acceptance
    jump: Array  # the expected squared change in a heavy component's root


def follow_path(
    stream: Stream, it: Iteration, measure: Measure, free: Array, step: Array, steps: Array
) -> Outcome:
    """The measure's components are in order of mass, and the `free` points may move among them."""
    backend, chart, slots = it.backend, it.conjugate.chart(it.rows), len(measure.masses)
    assert chart
    for_momenta, for_test = stream.split(2)
    width = min(MOST_ON_AN_ACCELERATOR, slots - 1) if backend.is_eager else slots - 1
    floor = jnp.maximum(
        HEAVY * jnp.sqrt(jnp.asarray(it.rows.n).astype(float_type())), measure.masses[width]
    )
    heavy, live = (jnp.sum(measure.masses > least, dtype=jnp.int32) for least in (floor, LEAST))

    def launch(slot: Array, _: Any) -> Phase:
        mass, atom = tiles.at(measure, slot)
        at = Point(2 * jnp.sqrt(mass), chart.coordinates(atom))
        flat, unravel = ravel_pytree(at)
        return at, unravel(streams.normal(for_momenta.fold(slot), flat.shape))

    start = _each(it, launch, live, tiles.zeros(jax.eval_shape(launch, live, None), slots))
    background = _background(it, chart, start[0], heavy, live, free)
    moving = tiles.read(start, 0, width + 1)
    end = tiles.write(start, 0, _leapfrog(it, chart, moving, heavy, floor, background, step, steps))

    def assess(turn: Array, last: tuple[Any, ...]) -> tuple[Any, ...]:
        """The start and then the end, in one piece of code."""
        phase = tiles.choose(turn == 0, start, end)

        def place(slot: Array, _: Any) -> tuple[Measure, Array]:
            (at, momentum), like = tiles.at((phase, measure.atoms), slot)
            prior = chart.log_prior(at.coordinates) + _power(it) * jnp.log(at.mass) - at.mass
            kinetic = jnp.sum(ravel_pytree(momentum)[0] ** 2) / 2
            return Measure(at.mass, chart.atom(at.coordinates, like)), prior - kinetic

        moved, terms = _each(it, place, heavy, (measure, jnp.zeros_like(measure.masses)))
        return moved, last[2], moved.allocate(stream, it, it.rows)[1], terms - last[3]

    nothing = measure, background, background, jnp.zeros_like(measure.masses)
    moved, before, after, gains = tiles.repeat(2, assess, nothing)
    jumps = (end[0].root - start[0].root) ** 2
    gain, jump = backend.sum_slots(jnp.stack([gains, jumps], axis=1), heavy)
    gain += jnp.sum(jnp.where(free, after - before, 0))
    accepted = jnp.log(streams.uniform(for_test)) < gain
    chance = jnp.where(jnp.isnan(gain), 0, jnp.exp(jnp.minimum(gain, 0)))
    jump = jnp.where(chance > 0, chance * jump / jnp.maximum(heavy, 1).astype(jump.dtype), 0)
    chosen = tiles.choose(accepted, (moved, after), (measure, before))
    return Outcome(*chosen, accepted, chance, jump)


def _power(it: Iteration) -> Array:
    """Of J, in the density of a root."""
    return it.process.join_weight(jnp.zeros((), float_type())) - 0.5


def _each(it: Iteration, function: Any, count: Array, tree: Any) -> Any:
    slots = len(jax.tree.leaves(tree)[0])
    return it.backend.for_slots(function, lambda slot: slot, count, tree, slots)


def _expected_sums(
    it: Iteration, chart: Chart, at: Point, first: Array | int, count: Array, background: Array
) -> tuple[Array, Array]:
    """Of so many components from the slot `first` on."""

    def coefficients(slot: Array, _: Any) -> Array:
        own = tiles.at(at, first + slot)
        found = chart.coefficients(own.coordinates)
        return found + jnp.pad(jnp.log(own.mass)[None], (0, len(found) - 1))

    blank = tiles.zeros(jax.eval_shape(coefficients, count, None), len(at.root))
    every = _each(it, coefficients, count, blank)
    return it.backend.expected_sums(chart.features, it.rows, background, every, count)


def _background(
    it: Iteration, chart: Chart, at: Point, heavy: Array, live: Array, free: Array
) -> Array:
    """The points' log densities in the light components, by the chart. It rules the others out."""
    nothing = jnp.where(free, -jnp.inf, jnp.inf).astype(float_type())
    return _expected_sums(it, chart, at, heavy, live - heavy, nothing)[1]


def _leapfrog(
    it: Iteration,
    chart: Chart,
    start: Phase,
    heavy: Array,
    floor: Array,
    background: Array,
    step: Array,
    steps: Array,
) -> Phase:
    wall = 2 * jnp.sqrt(floor)

    def bounced(root: Array, speed: Array, time: Array) -> tuple[Array, Array]:
        root += time * speed
        return wall + jnp.abs(root - wall), jnp.where(root < wall, -speed, speed)

    def turn(costly: bool, carry: tuple[Array, Phase]) -> tuple[Array, Phase]:
        done, phase = carry
        sums, _ = _expected_sums(it, chart, phase[0], 0, heavy, background)
        time = jnp.where(done < steps, step, 0)
        kick = (time + jnp.where((done > 0) & (done <= steps), step, 0)) / 2

        def move(slot: Array, own: Phase) -> Phase:
            (at, (speed, momentum)), found = own, tiles.at(sums, slot)
            speed += kick * (found[0] + _power(it) - at.mass) * 2 / at.root
            force = chart.scales(at.mass), chart.force(at.coordinates, found)
            momentum = jax.tree.map(lambda p, scale, f: p + kick * scale * f, momentum, *force)
            root, speed = bounced(at.root, speed, time / 2)
            shift = jax.tree.map(lambda p, s: time * s * p, momentum, chart.scales(root**2 / 4))
            root, speed = bounced(root, speed, time / 2)
            return Point(root, chart.drift(at.coordinates, shift)), Point(speed, momentum)

        return done + 1, _each(it, move, heavy, phase)

    return it.backend.take_turns(lambda carry: steps + 1 - carry[0], turn, (jnp.int32(0), start))[1]
