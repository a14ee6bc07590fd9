"""The compiled loop: a chunk of iterations of some chains, for a backend's `jit`."""

import functools
from typing import Annotated, Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from dpslice_jax._backend import Backend
from dpslice_jax._backend.packing import Packed
from dpslice_jax._core import tiles
from dpslice_jax._core.types import AnyArray
from dpslice_jax.samplers.state import Draw, Model, State, Trace
from dpslice_jax.streams import Stream, threefry

LONGEST_CHUNK = 1024


class Recorded(Protocol):
    """What the loop runs: a `Kernel`, or the transition of a NumPyro model."""

    def is_short(self, model: Any) -> bool: ...

    def recorded(
        self, backend: Backend, model: Any, stream: Stream, state: Any
    ) -> tuple[Any, Trace, Draw]: ...


class Chunk(NamedTuple):
    done: Annotated[AnyArray, "()"]  # how many iterations were completed
    # Whether the next one overflowed. Its trace is at index `done`.
    overflow: Annotated[AnyArray, "()"]
    traces: Annotated[Trace, "iteration, chain, ..."]
    draws: Annotated[Draw, "kept draw, chain, ..."]


class RawChunk(NamedTuple):
    """The same as the device has it. Each array costs the loop a write, and XLA two functions."""

    done: Annotated[Array, "()"]
    overflow: Annotated[Array, "()"]
    traces: Annotated[Packed, "iteration, chain, words"]
    draws: Annotated[Draw, "kept draw, chain, ..."]


def run_chunk(
    backend: Backend,
    root: Stream,
    chains: Array,
    states: State,
    model: Model,
    *span: Array,
    kernel: Recorded,
    most_kept: int,
) -> tuple[State, RawChunk]:
    """Run some iterations of the numbered chains, stopping at one that overflows.

    The states are then of no use: keeping the old ones would cost every iteration a copy.

    `span` is the first iteration, how many to run, and a mask of those whose draws to keep, of
    which `most_kept` fit. The mask's size bounds the length, which can change without compiling.
    """
    loop = functools.partial(_loop, kernel=kernel, most_kept=most_kept)
    if kernel.is_short(model):
        return backend.compile(loop, root, chains, states, model, *span)
    return loop(backend, root, chains, states, model, *span)


def _loop(
    backend: Backend,
    root: Stream,
    chains: Array,
    states: State,
    model: Model,
    first: Array,
    length: Array,
    keep: Array,
    *,
    kernel: Recorded,
    most_kept: int,
) -> tuple[State, RawChunk]:
    # A stream depends on the iteration and the chain alone, so a repeated step repeats it.
    iterations = first + jnp.arange(len(keep), dtype=jnp.int32)
    streams = Stream(jnp.stack(threefry(root, iterations[:, None], chains[None]), axis=-1))

    @jax.jit  # traced once, for the shapes and the loop
    def step(stream: Stream, state: State, model: Model) -> tuple[State, Array, Packed, Draw]:
        one = functools.partial(kernel.recorded, backend.beside(len(chains)), model)
        moved, trace, draw = backend.map_chains(one, stream, state)
        return moved, jnp.any(trace.info.overflow), Packed.of(trace), draw

    # A draw that is not kept is written over by the next.
    places = backend.compile(lambda own: own.running_count(keep)) - keep.astype(jnp.int32)

    def advance(carry: tuple[State, RawChunk]) -> tuple[State, RawChunk]:
        states, chunk = carry
        moved, overflow, trace, draw = step(tiles.take(streams, chunk.done), states, model)
        traces = tiles.put(chunk.traces, chunk.done, trace)
        draws = tiles.put(chunk.draws, tiles.at(places, chunk.done), draw)
        return moved, RawChunk(chunk.done + (~overflow).astype(jnp.int32), overflow, traces, draws)

    *_, trace, draw = jax.eval_shape(step, tiles.take(streams, 0), states, model)
    empty = RawChunk(
        jnp.int32(0), jnp.array(False), tiles.zeros(trace, len(keep)), tiles.zeros(draw, most_kept)
    )
    return lax.while_loop(
        lambda carry: (carry[1].done < length) & ~carry[1].overflow, advance, (states, empty)
    )
