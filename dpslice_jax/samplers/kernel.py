"""A kernel is a list of steps. Each takes the iteration so far, and returns it further on."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array

from dpslice_jax._backend import Backend, devices
from dpslice_jax._core import tiles
from dpslice_jax._core.types import Atom, float_type
from dpslice_jax.data.rows import Rows
from dpslice_jax.families.maths.base import Conjugate, Likelihood, has_marginal
from dpslice_jax.processes.base import Process
from dpslice_jax.samplers.pace import Pace
from dpslice_jax.samplers.seating import Shares, Urn
from dpslice_jax.samplers.state import Clusters, Draw, Info, Model, State, Tuning
from dpslice_jax.streams import EagerStream, Stream, uniform


class Tally(NamedTuple):
    """What a move did in one iteration."""

    tried: Array
    accepted: Array

    def as_array(self) -> Array:
        return jnp.stack([jnp.asarray(a, jnp.float32) for a in self])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Iteration:
    """One iteration of one chain, part of the way through."""

    backend: Backend = dataclasses.field(metadata={"static": True})
    model: Model
    state: State  # as the iteration found it
    learned: dict[str, Array]  # the family's parameters that have priors
    of_process: dict[str, Array]  # and all that the process's update moves
    seating: Any  # an `Urn` or `Shares`: the prior on partitions, as the moves take it
    atoms: Atom  # (slots, ...) in the clusters' order; stale once a move has changed those
    tuning: Tuning | None
    pace: Pace | None
    overflow: Array  # () bool; whether some step ran out of slots

    # Each of the rest is absent until a step has made it.
    filled: Rows | None = None  # the rows with their latent gaps drawn, while those stand
    clusters: Clusters = None  # type: ignore[assignment]
    tables: Array | None = None  # (slots,) if the rows have sites
    weights: Array = None  # type: ignore[assignment]  # (slots,) up to a factor
    log_weights: Array = None  # type: ignore[assignment]  # in their place, for a finite process
    log_rest: Array = None  # type: ignore[assignment]  # () the mass that is in no slot
    slices: Array = None  # type: ignore[assignment]  # (padded,) infinite on the padding
    lowest_slice: Array = None  # type: ignore[assignment]
    num_components: Array = None  # type: ignore[assignment]  # () K, or a guess after an overflow
    log_likelihood: Array = None  # type: ignore[assignment]  # () given the clusters and atoms
    labels: Array = None  # type: ignore[assignment]  # (padded,) for the next iteration
    next_atoms: Atom = None  # in the order of those labels, if that is another

    @property
    def rows(self) -> Rows:
        return self.filled or self.model.rows

    @property
    def family(self) -> Likelihood:
        """With its learned parameters in place."""
        return self.model.family.replace(**self.learned).using(self.backend.algebra)

    @property
    def conjugate(self) -> Conjugate:
        """The family, for a step that integrates the atoms out."""
        family = self.family
        assert has_marginal(family)
        return family

    @property
    def process(self) -> Process:
        """With its learned parameters in place."""
        return self.model.process.replace(**self.of_process)

    @property
    def capacity(self) -> int:
        return self.state.capacity

    @property
    def components(self) -> Array:
        """K, which is H until a step adds empty components."""
        return self.clusters.number if self.num_components is None else self.num_components

    @property
    def extent(self) -> Array:
        """No component lies at or past this slot."""
        return jnp.minimum(self.components, self.capacity)

    def replace(self, **changes: Any) -> "Iteration":
        return dataclasses.replace(self, **changes)

    @classmethod
    def start(cls, backend: Backend, state: State, model: Model) -> "Iteration":
        chex.assert_rank(state.labels, 1)
        every = state.process_parameters | {"alpha": state.alpha}
        of_process = {name: every[name] for name in model.process.starting_values()}
        process = model.process.replace(**of_process)
        seating = state.shares or Urn(process.for_moves(jnp.asarray(model.rows.total)))
        moving = state.hyperparameters, of_process, seating, state.atoms, state.tuning
        return cls(backend, model, state, *moving, state.pace, jnp.array(False))


@dataclasses.dataclass(frozen=True)
class Step:
    """Its name picks its random stream, so it must be the only one of that name in a kernel."""

    name: str
    run: Callable[[Stream, Iteration], Any]
    is_move: bool = False  # if so, `run` returns a `Tally` beside the iteration
    shardable: bool = False  # whether it is right when the rows are split over devices

    def __call__(self, stream: Stream, iteration: Iteration) -> tuple[Iteration, Tally | None]:
        def run(backend: Backend, stream: Stream, given: Iteration) -> Any:
            stream = (EagerStream if backend.is_eager else Stream)(*stream.named(self.name))
            found = self.run(stream, given.replace(backend=backend))
            after, tally = found if self.is_move else (found, None)
            return after.replace(backend=given.backend), tally

        run.__name__ = self.name  # for profiles
        return iteration.backend.compile(run, stream, iteration)


def step(run: Callable[[Stream, Iteration], Iteration]) -> Step:
    """Make a step of a function, under its name."""
    return Step(run.__name__, run)


def move(run: Callable[[Stream, Iteration], tuple[Iteration, Tally]]) -> Step:
    """The same for one that reports its acceptance, which `posterior.acceptance` then shows."""
    return Step(run.__name__, run, is_move=True)


def repeated(original: Step, times: Callable[[Iteration], float | Array]) -> Step:
    """A move made so many times in an iteration on average, and compiled once."""

    def run(stream: Stream, it: Iteration) -> tuple[Iteration, Tally]:
        mean, (for_count, for_moves) = times(it), stream.split(2)
        if isinstance(mean, int) and mean == 1:
            return original.run(stream, it)

        def changed(it: Iteration) -> dict[str, Any]:
            return {
                name: getattr(it, name) for name in ("clusters", "atoms", "seating", "overflow")
            }

        def one(turn: Array, carry: tuple[Any, Array]) -> tuple[Any, Array]:
            after, tally = original.run(for_moves.fold(turn), it.replace(**carry[0]))
            return changed(after), carry[1] + tally.as_array()

        count = mean if isinstance(mean, int) else (mean + uniform(for_count)).astype(jnp.int32)
        changes, total = tiles.repeat(count, one, (changed(it), jnp.zeros(2, jnp.float32)))
        return it.replace(**changes), Tally(*total)

    return dataclasses.replace(original, run=run)


shardable = functools.partial(dataclasses.replace, shardable=True)


class Outcome(NamedTuple):
    state: State  # after an overflow, the old one
    info: Info
    draw: Draw
    tallies: dict[str, Array]  # each move's `Tally`, (2,)


@dataclasses.dataclass(frozen=True)
class Kernel:
    """One iteration. Equal kernels share their compiled code."""

    steps: tuple[Step, ...]

    def __post_init__(self) -> None:
        names = [step.name for step in self.steps]
        assert len(set(names)) == len(names), f"Steps would share a random stream: {names}."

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

    def __call__(
        self, backend: Backend, stream: Stream, state: State, model: Model, found: Any = None
    ) -> Outcome:
        """If the state's clusters have been `found`, the steps need not begin by counting them."""
        it, tallies = Iteration.start(backend, state, model).replace(clusters=found), {}
        for step in self.steps:
            it, tally = step(stream, it)
            if tally is not None:
                tallies[step.name] = tally.as_array()

        n, clusters = len(state.labels), it.clusters
        moved = dataclasses.replace(
            state,
            labels=(clusters.labels if it.labels is None else it.labels)[:n],
            alpha=jnp.asarray(it.process.alpha, float_type()),
            process_parameters={name: it.of_process[name] for name in state.process_parameters},
            hyperparameters=it.learned,
            atoms=it.atoms if it.next_atoms is None else it.next_atoms,
            has_atoms=jnp.array(True),
            tuning=it.tuning,
            pace=it.pace,
            shares=it.seating if isinstance(it.seating, Shares) else None,
        )
        return Outcome(
            tiles.choose(it.overflow, state, moved),
            Info(it.overflow, clusters.number, it.components, it.log_likelihood),
            Draw(clusters.labels[:n], clusters.counts, it.atoms, it.tables),
            tallies,
        )
