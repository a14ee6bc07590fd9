"""The compiled loop: a chunk of iterations of some chains, for a backend's `jit`."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from dpslice_jax._backend import Backend
from dpslice_jax._core import tiles
from dpslice_jax.samplers.kernel import Kernel
from dpslice_jax.samplers.state import Draw, Info, Model, State
from dpslice_jax.streams import Stream, threefry

LONGEST_CHUNK = 1024


class Trace(NamedTuple):
    """What is recorded at every iteration."""

    info: Info
    alpha: Array
    hyperparameters: dict[str, Array]
    process_parameters: dict[str, Array]
    tallies: dict[str, Array]


class Chunk(NamedTuple):
    done: Array  # () how many iterations were completed
    overflow: Array  # () bool; whether the next one overflowed. Its trace is at index `done`
    traces: Trace  # (iteration, chain, ...)
    draws: Draw  # (kept draw, chain, ...)


def label_type(num_labels: int) -> type:
    """The smallest signed integer type that holds labels 0 to `num_labels - 1`."""
    return next(t for t in (np.int8, np.int16, np.int32) if num_labels - 1 <= np.iinfo(t).max)


def run_chunk(
    backend: Backend,
    root: Stream,
    chains: Array,
    states: State,
    model: Model,
    *span: Array,
    kernel: Kernel,
    most_kept: int,
) -> tuple[State, Chunk]:
    """Run some iterations of the numbered chains, stopping before one that overflows.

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
    kernel: Kernel,
    most_kept: int,
) -> tuple[State, Chunk]:
    # A stream depends on the iteration and the chain alone, so a repeated step repeats it.
    iterations = first + jnp.arange(len(keep), dtype=jnp.int32)
    streams = Stream(jnp.stack(threefry(root, iterations[:, None], chains[None]), axis=-1))

    @jax.jit  # traced once, for the shapes and the loop
    def step(stream: Stream, state: State, model: Model) -> tuple[State, Trace, Draw]:
        one = functools.partial(_recorded, backend.beside(len(chains)), kernel, model)
        return backend.map_chains(one, stream, state)

    def advance(carry: tuple[State, Chunk, Array]) -> tuple[State, Chunk, Array]:
        states, chunk, kept = carry
        moved, trace, draw = step(tiles.take(streams, chunk.done), states, model)
        overflow = jnp.any(trace.info.overflow)
        # A draw that is not kept is written over by the next.
        return (
            moved if len(chains) == 1 else tiles.choose(overflow, states, moved),
            Chunk(
                chunk.done + (~overflow).astype(jnp.int32),
                overflow,
                tiles.write(chunk.traces, chunk.done, _add_axis(trace)),
                tiles.write(chunk.draws, kept, _add_axis(draw)),
            ),
            kept + tiles.take(keep, chunk.done).astype(jnp.int32),
        )

    _, trace, draw = jax.eval_shape(step, tiles.take(streams, 0), states, model)
    empty = Chunk(
        jnp.int32(0), jnp.array(False), tiles.zeros(trace, len(keep)), tiles.zeros(draw, most_kept)
    )
    states, chunk, _ = lax.while_loop(
        lambda carry: (carry[1].done < length) & ~carry[1].overflow,
        advance,
        (states, empty, jnp.int32(0)),
    )
    return states, chunk


def _recorded(
    backend: Backend, kernel: Kernel, model: Model, stream: Stream, state: State
) -> tuple[State, Trace, Draw]:
    """One iteration of one chain."""
    state, info, draw, tallies = kernel(backend, stream, state, model)
    trace = Trace(info, state.alpha, state.hyperparameters, state.process_parameters, tallies)
    return state, trace, draw._replace(labels=draw.labels.astype(label_type(state.capacity)))


def _add_axis(tree: Trace | Draw) -> Any:
    return jax.tree.map(lambda a: a[None], tree)
