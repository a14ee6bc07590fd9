"""The compiled loop: a chunk of iterations of some chains, with no trip to the host.

Compile it with `native.OPTIONS`.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from dpslice_jax._backend import one_function as native
from dpslice_jax._core import tiles
from dpslice_jax.families.base import ConjugateFamily
from dpslice_jax.samplers.state import Draw, Info, Kernel, Model, State
from dpslice_jax.streams import Stream, threefry

LONGEST_CHUNK = 1024


class Trace(NamedTuple):
    """What is recorded at every iteration."""

    info: Info
    alpha: Array
    hyperparameters: dict[str, Array]


class Chunk(NamedTuple):
    done: Array  # () how many iterations were completed
    overflow: Array  # () bool; whether the next one overflowed. Its trace is at index `done`
    traces: Trace  # (iteration, chain, ...)
    draws: Draw  # (kept draw, chain, ...)


def label_type(num_labels: int) -> type:
    """The smallest signed integer type that holds labels 0 to `num_labels - 1`."""
    return next(t for t in (np.int8, np.int16, np.int32) if num_labels - 1 <= np.iinfo(t).max)


def run_chunk(
    root: Stream,
    chains: Array,
    states: State,
    model: Model,
    *span: Array,
    kernel: Kernel,
    room: int,
) -> tuple[State, Chunk]:
    """Run some iterations of the numbered chains, stopping before one that overflows.

    `span` is the first iteration, how many to run, and a mask of those whose draws to keep, of
    which `room` fit. The mask's size bounds the length, which can change without compiling again.
    """
    loop = functools.partial(_loop, kernel=kernel, room=room)
    arguments: Any = root, chains, states, model, *span
    # On few points, the calls between a kernel's steps are a third of its time, so a short kernel
    # is compiled whole. A long one would then take too long to compile.
    short = not getattr(kernel, "split_merge", True) and isinstance(model.family, ConjugateFamily)
    with native.allowed():
        if short and model.points.is_small and not model.points.axis:
            return native.call(loop, *arguments)
        return loop(*arguments)


def _loop(
    root: Stream,
    chains: Array,
    states: State,
    model: Model,
    first: Array,
    length: Array,
    keep: Array,
    *,
    kernel: Kernel,
    room: int,
) -> tuple[State, Chunk]:
    iterations = first + jnp.arange(len(keep), dtype=jnp.int32)
    # A stream depends on the chain and the iteration alone, so a repeated step repeats it.
    streams = Stream(jnp.stack(threefry(root, iterations[:, None], chains[None]), axis=-1))

    @jax.jit  # traced once, for the shapes and the loop
    def step(stream: Stream, state: State, model: Model) -> tuple[State, Trace, Draw]:
        state, info, draw = _over_chains(kernel, len(chains))(stream, state, model)
        draw = draw._replace(labels=draw.labels.astype(label_type(state.capacity)))
        return state, Trace(info, state.alpha, state.hyperparameters), draw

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
        jnp.int32(0), jnp.array(False), tiles.zeros(trace, len(keep)), tiles.zeros(draw, room)
    )
    states, chunk, _ = lax.while_loop(
        lambda carry: (carry[1].done < length) & ~carry[1].overflow,
        advance,
        (states, empty, jnp.int32(0)),
    )
    return states, chunk


def _add_axis(tree: Any) -> Any:
    return jax.tree.map(lambda a: a[None], tree)


def _over_chains(kernel: Kernel, num_chains: int) -> Kernel:
    if num_chains > 1 and not native.available():
        return jax.vmap(kernel, (0, 0, None))

    def in_turn(stream: Stream, state: State, model: Model) -> tuple[State, Info, Draw]:
        # Under vmap, even a batch of one would turn every slice into a slower gather.
        if num_chains > 1:
            return lax.map(lambda chain: kernel(chain[0], chain[1], model), (stream, state))
        stream, state = jax.tree.map(lambda a: a[0], (stream, state))
        return _add_axis(kernel(stream, state, model))

    return in_turn
