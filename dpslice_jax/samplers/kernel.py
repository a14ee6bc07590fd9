"""A kernel is a list of steps. Each takes the iteration so far, and returns it further on."""

import dataclasses
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array

from dpslice_jax._backend import Backend, devices
from dpslice_jax._core import tiles
from dpslice_jax._core.types import float_type
from dpslice_jax.families.maths import latent
from dpslice_jax.families.maths.base import has_marginal
from dpslice_jax.samplers.iteration import Iteration, Start
from dpslice_jax.samplers.state import Clusters, Draw, Info, Model, State, Trace, label_type
from dpslice_jax.streams import EagerStream, Stream, uniform

F = TypeVar("F", bound=Callable[..., Any])


class Tally(NamedTuple):
    """What a move did in one iteration.

    Attributes:
        tried: The number of its proposals.
        accepted: The number that were accepted.
    """

    tried: Array
    accepted: Array

    def as_array(self) -> Array:
        return jnp.stack([jnp.asarray(a, jnp.float32) for a in self])


@dataclasses.dataclass(frozen=True)
class Step(Generic[F]):
    """One step of a kernel, as `step` and `move` make it.

    Attributes:
        name: It picks the step's random stream, so no other step of a kernel may have it.
        run: The function, from a stream and an iteration to the iteration further on.
        is_move: Whether `run` returns a `Tally` beside the iteration.
        shardable: Whether it is right when the rows are split over devices.
    """

    name: str
    run: F
    is_move: bool = False
    shardable: bool = False

    def __call__(self, stream: Stream, iteration: Start) -> tuple[Any, Tally | None]:
        def run(backend: Backend, stream: Stream, given: Start) -> Any:
            stream = (EagerStream if backend.is_eager else Stream)(*stream.named(self.name))
            found = self.run(stream, given.replace(backend=backend))
            after, tally = found if self.is_move else (found, None)
            return after.replace(backend=given.backend), tally

        run.__name__ = self.name  # for profiles
        return iteration.backend.compile(run, stream, iteration)


def step(run: F) -> Step[F]:
    """Make a step of a function, under its name.

    Args:
        run: A function from a stream and an `Iteration` to a new `Iteration`.

    Returns:
        A `Step`, which a process may list in its `ProcessSteps`.

    Example:
        >>> from dpslice_jax.extend import step
        >>> @step
        ... def keep_parameters(stream, it):
        ...     return it
        >>> keep_parameters.name
        'keep_parameters'
    """
    return Step(run.__name__, run)


def move(run: F) -> Step[F]:
    """Make a move of a function. Its acceptance rate then shows in `Posterior.acceptance`.

    Args:
        run: A function from a stream and an `Iteration` to a new `Iteration` and a `Tally`.

    Returns:
        A `Step`, to list in the `moves` of `dp.sample`.

    Example:
        >>> from dpslice_jax.extend import metropolis, move
        >>> @move
        ... def stay(stream, it):
        ...     return metropolis(stream, it, it.clusters.labels)
        >>> stay.is_move
        True
    """
    return Step(run.__name__, run, is_move=True)


def repeated(original: Step, times: Callable[[Iteration], float | Array]) -> Step:
    """A move made so many times in an iteration on average, and compiled once."""

    def run(stream: Stream, it: Iteration) -> tuple[Iteration, Tally]:
        mean, (for_count, for_moves) = times(it), stream.split(2)
        if isinstance(mean, int) and mean == 1:
            return original.run(stream, it)

        def changed(it: Iteration) -> dict[str, Any]:
            return {name: getattr(it, name) for name in ("clusters", "atoms", "prior", "overflow")}

        def one(turn: Array, carry: tuple[Any, Array]) -> tuple[Any, Array]:
            after, tally = original.run(for_moves.fold(turn), it.replace(**carry[0]))
            return changed(after), carry[1] + tally.as_array()

        count = mean
        if not isinstance(count, int):
            count = (mean + it.backend.agreed(uniform(for_count))).astype(jnp.int32)
        changes, total = tiles.repeat(count, one, (changed(it), jnp.zeros(2, jnp.float32)))
        return it.replace(**changes), Tally(*total)

    return dataclasses.replace(original, run=run)


def shardable(original: Step[F]) -> Step[F]:
    return dataclasses.replace(original, shardable=True)


class Outcome(NamedTuple):
    state: State
    info: Info
    draw: Draw
    tallies: dict[str, Array]  # each move's `Tally`, (2,)


@dataclasses.dataclass(frozen=True)
class Kernel:
    """One iteration. Equal kernels share their compiled code."""

    steps: tuple[Step, ...]

    def __post_init__(self) -> None:
        names = [step.name for step in self.steps]
        if shared := [name for name in names if names.count(name) > 1]:
            raise ValueError(
                f"Two steps are named {shared[0]!r}, so they would share their random numbers. "
                "Give each of your moves a name of its own, and list it once."
            )

    @classmethod
    def of(cls, *steps: Step) -> "Kernel":
        return cls(steps)

    @property
    def moves(self) -> tuple[str, ...]:
        return tuple(step.name for step in self.steps if step.is_move)

    def without(self, name: str) -> "Kernel":
        return Kernel(tuple(step for step in self.steps if step.name != name))

    def is_short(self, model: Model) -> bool:
        """Whether a whole loop over it is best compiled as one unit."""
        # On few points, the calls between a kernel's steps are a third of its time.
        few = model.rows.padded <= devices.SMALL and not model.rows.axis
        return few and not self.moves and has_marginal(model.family)

    def __call__(self, backend: Backend, stream: Stream, state: State, model: Model) -> Outcome:
        """After an overflow the state is the old one."""
        after = self.unguarded(backend, stream, state, model, None)
        return after._replace(state=tiles.choose(after.info.overflow, state, after.state))

    def unguarded(
        self, backend: Backend, stream: Stream, state: State, model: Model, found: Clusters | None
    ) -> Outcome:
        """The same, but after an overflow the state is of no use. If its clusters have been
        `found`, the steps need not begin by counting them."""
        start, tallies = Start.of(backend, state, model), {}
        it: Any = start.with_clusters(found) if found else start
        for step in self.steps:
            it, tally = step(stream, it)
            if tally is not None:
                tallies[step.name] = tally.as_array()

        n, clusters, (labels, atoms) = len(state.labels), it.clusters, it.following
        places = latent.places_of(it.model.rows.data)
        moved = state.replace(
            labels=labels[:n],
            alpha=jnp.asarray(it.process.alpha, float_type()),
            process_parameters={name: it.of_process[name] for name in state.process_parameters},
            hyperparameters=it.learned,
            atoms=atoms,
            has_atoms=jnp.array(True),
            tuning=it.tuning,
            pace=it.pace,
            prior=it.prior.kept(),
            places=None if places is None else places[:, :n],
        )
        return Outcome(
            moved,
            Info(it.overflow, clusters.number, it.components, it.log_likelihood),
            Draw(clusters.labels[:n], clusters.counts, it.atoms, it.prior.tables),
            tallies,
        )

    def recorded(
        self, backend: Backend, model: Model, stream: Stream, state: State
    ) -> tuple[State, Trace, Draw]:
        """One iteration, with what a run keeps of it."""
        state, info, draw, tallies = self.unguarded(backend, stream, state, model, None)
        trace = Trace(info, state.alpha, state.hyperparameters, state.process_parameters, tallies)
        return state, trace, draw._replace(labels=draw.labels.astype(label_type(state.capacity)))
