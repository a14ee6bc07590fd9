"""Where the chains run. A placement holds their states and the model, and runs chunks."""

import concurrent.futures
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from dpslice_jax._backend import Backend, choose, devices
from dpslice_jax.inference.chunk import LONGEST_CHUNK, Chunk, run_chunk
from dpslice_jax.samplers.kernel import Kernel
from dpslice_jax.samplers.state import Draw, Model, State
from dpslice_jax.streams import Stream, float_type

# What a chain's kept draws may take in one call. Large draws get more, since each call
# pays to allocate its working memory. A chunk's calls together keep at most `CHUNK_BYTES`.
CALL_BYTES, LARGE_CALL_BYTES, LARGE_CALL_DRAWS = 2**20, 64 * 2**20, 16
CHUNK_BYTES = 128 * 2**20


@functools.cache
def compiled(backend: Backend, function: Callable[..., Any], *static: str) -> Any:
    """One jit for each function, so that runs share their compiled programs."""
    return backend.jit(function, static_argnames=("backend", "kernel", "most_kept", *static))


class Placement:
    """One device. States come and go as NumPy arrays, with a leading axis of chains."""

    def __init__(self, root: Stream, kernel: Kernel, model: Model) -> None:
        self.kernel, self.backend = kernel, choose()
        self.root, self.model = jax.device_put((root, model))
        self.n = self.total = int(model.rows.n)  # this process's points, and all
        self._programs: dict[int, Any] = {}  # by capacity

    def advance(
        self, states: State, first: int, length: int, keep: np.ndarray
    ) -> tuple[State, Chunk]:
        """Run a chunk, which ends early for all chains if an iteration of one overflows."""
        moved, chunk = self._run(states, first, length, keep)
        done = int(chunk.done.min())
        if done < chunk.done.max():
            # The others ran on. Their draws depend only on the iteration, so run them again.
            moved, _ = self._run(states, first, done, keep)
        return moved, chunk._replace(done=done, overflow=done < length)  # type: ignore[arg-type]

    def most_kept(self, states: State) -> int:
        """How many draws a chunk can keep."""
        chains = len(states.labels)
        most = CHUNK_BYTES // (chains * _draw_bytes(states))
        return max(1, min(kept_in_a_call(states, devices.chains_in_a_call(chains)), most))

    def slowest(self, seconds: float) -> float:
        """A time on which all processes agree."""
        return seconds

    def _run(self, states: State, first: int, length: int, keep: np.ndarray) -> tuple[State, Chunk]:
        chains = np.arange(len(states.labels), dtype=np.int32)
        size = devices.chains_in_a_call(len(chains))
        groups = [
            (self.root, *jax.tree.map(lambda a, i=i: a[i : i + size], (chains, states)), self.model)
            for i in range(0, len(chains), size)
        ]
        span = np.int32(first), np.int32(length), keep
        # Compiled here, since JAX's settings, such as x64, do not reach other threads.
        if states.capacity not in self._programs:
            static = {"backend": self.backend, "kernel": self.kernel}
            lowered = compiled(self.backend, run_chunk).lower(
                *groups[0], *span, **static, most_kept=kept_in_a_call(states, size)
            )
            self._programs[states.capacity] = lowered.compile()
        program, x64 = self._programs[states.capacity], float_type() == np.float64

        def run(group: tuple[Any, ...]) -> tuple[State, Chunk]:
            with jax.enable_x64(x64):
                return jax.tree.map(np.asarray, program(*group, *span))

        if len(groups) == 1:
            results = [run(groups[0])]
        else:
            with concurrent.futures.ThreadPoolExecutor(devices.cores()) as pool:
                results = list(pool.map(run, groups))
        moved, chunks = zip(*results, strict=True)
        # Most of a draw is empty slots, which are not worth copying.
        kept, used = int(keep.sum()), max(c.traces.info.num_clusters.max() for c in chunks)

        def trimmed(chunk: Chunk) -> Any:
            labels, counts, atoms = jax.tree.map(lambda a: a[:kept], chunk.draws)
            return chunk.traces, Draw(
                labels, *jax.tree.map(lambda a: a[:, :, :used], (counts, atoms))
            )

        return jax.tree.map(_along(0), *moved), Chunk(
            np.array([chunk.done for chunk in chunks]),  # type: ignore[arg-type]
            np.array([chunk.overflow for chunk in chunks]),  # type: ignore[arg-type]
            *jax.tree.map(_along(1), *map(trimmed, chunks)),
        )


def kept_in_a_call(states: State, chains: int) -> int:
    """How many draws a call on this many chains can keep."""
    one = chains * _draw_bytes(states)
    wanted = max(chains * CALL_BYTES // one, min(LARGE_CALL_BYTES // one, LARGE_CALL_DRAWS))
    return max(1, min(wanted, LONGEST_CHUNK, CHUNK_BYTES // one))


def _draw_bytes(states: State) -> int:
    atoms = sum(a[0].nbytes for a in jax.tree.leaves(states.atoms))
    return states.labels.shape[1] + atoms


def _along(axis: int) -> Any:
    return lambda *parts: np.concatenate(parts, axis) if len(parts) > 1 else parts[0]
