"""Where the chains run. A placement holds their states and the model, and runs chunks."""

import concurrent.futures
from typing import Any

import jax
import numpy as np

from dpslice_jax._backend import choose, devices, programs
from dpslice_jax.inference.chunk import LONGEST_CHUNK, Chunk, run_chunk
from dpslice_jax.samplers.kernel import Kernel
from dpslice_jax.samplers.state import Draw, Model, State
from dpslice_jax.streams import Stream

# What a chain's kept draws may take in one call. Large draws get more, since each call
# pays to allocate its working memory. A chunk's calls together keep at most `CHUNK_BYTES`.
CALL_BYTES, LARGE_CALL_BYTES, LARGE_CALL_DRAWS = 2**20, 64 * 2**20, 16
CHUNK_BYTES = 128 * 2**20
# The least that an iteration holds for each point of each chain: old and new labels, and a slice.
LABEL_BYTES = 12


class Placement:
    """A CPU, whose cores share the chains. States have a leading axis of chains."""

    def __init__(self, root: Stream, kernel: Kernel, model: Model) -> None:
        self.kernel, self.backend = kernel, choose()
        self.root, self.model = devices.put((root, model))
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

    def _program(self, chains: Any, states: State, *span: Any) -> Any:
        if states.capacity not in self._programs:
            self._programs[states.capacity] = programs.program(
                self.backend,
                run_chunk,
                *(self.root, chains, states, self.model, *span),
                kernel=self.kernel,
                most_kept=kept_in_a_call(states, len(chains)),
            )
        return self._programs[states.capacity]

    def _run(self, states: State, first: int, length: int, keep: np.ndarray) -> tuple[State, Chunk]:
        numbers = np.arange(len(states.labels), dtype=np.int32)
        each = [jax.tree.map(lambda a, i=i: a[i : i + 1], (numbers, states)) for i in numbers]
        span, kept = (np.int32(first), np.int32(length), keep), int(keep.sum())
        # Compiled here, since JAX's settings, such as x64, do not reach other threads.
        program = self._program(*each[0], *span)

        def run(chain: tuple[Any, ...]) -> tuple[State, Chunk]:
            return jax.tree.map(np.asarray, program(self.root, *chain, self.model, *span))

        if len(each) == 1:
            results = [run(each[0])]
        else:
            with concurrent.futures.ThreadPoolExecutor(devices.cores()) as pool:
                results = list(pool.map(run, each))
        moved, chunks = zip(*results, strict=True)
        used = max(chunk.traces.info.num_clusters.max() for chunk in chunks)
        parts = [(chunk.traces, _trimmed(chunk.draws, kept, used)) for chunk in chunks]
        return jax.tree.map(_along(0), *moved), Chunk(
            np.array([chunk.done for chunk in chunks]),  # type: ignore[arg-type]
            np.array([chunk.overflow for chunk in chunks]),  # type: ignore[arg-type]
            *jax.tree.map(_along(1), *parts),
        )


class AcceleratorPlacement(Placement):
    """All the chains go in one call. Their states stay on the device, and so do unkept draws."""

    def __init__(self, root: Stream, kernel: Kernel, model: Model, chains: int) -> None:
        rows, size = model.rows, sum(a.nbytes for a in jax.tree.leaves(model.rows.data))
        devices.check_memory(
            size + LABEL_BYTES * devices.chains_in_a_call(chains) * rows.padded,
            f"num_chains={chains:,} run side by side on {int(rows.n):,} rows",
            "Run fewer chains, or share them or the rows among devices with mesh=.",
        )
        super().__init__(root, kernel, model)

    def _run(self, states: State, first: int, length: int, keep: np.ndarray) -> tuple[State, Chunk]:
        number, kept = len(states.labels), int(keep.sum())
        # The last chain is repeated, so that runs of about as many chains share a program.
        chains = np.minimum(np.arange(devices.chains_in_a_call(number), dtype=np.int32), number - 1)
        if len(chains) > number:
            states = jax.tree.map(lambda a: a[chains], states)
        span = np.int32(first), np.int32(length), keep
        program = self._program(chains, states, *span)
        moved, chunk = program(self.root, chains, states, self.model, *span)
        done, overflow, traces = jax.device_get(chunk[:3])
        # Each size of a slice is compiled, so there are few.
        sizes = (devices.bucket(int(a)) if a else 0 for a in (kept, traces.info.num_clusters.max()))
        draws = jax.device_get(_trimmed(chunk.draws, *sizes))
        moved = jax.tree.map(lambda a: a[:number], moved)
        return moved, Chunk(done, overflow, *jax.tree.map(lambda a: a[:, :number], (traces, draws)))


def place(root: Stream, kernel: Kernel, model: Model, chains: int) -> Placement:
    """The placement for a run with no mesh."""
    if devices.is_accelerator():
        return AcceleratorPlacement(root, kernel, model, chains)
    return Placement(root, kernel, model)


def kept_in_a_call(states: State, chains: int) -> int:
    """How many draws a call on this many chains can keep."""
    one = chains * _draw_bytes(states)
    wanted = max(chains * CALL_BYTES // one, min(LARGE_CALL_BYTES // one, LARGE_CALL_DRAWS))
    return max(1, min(wanted, LONGEST_CHUNK, CHUNK_BYTES // one))


def _draw_bytes(states: State) -> int:
    atoms = sum(a.nbytes // len(a) for a in jax.tree.leaves(states.atoms))
    return states.labels.shape[1] + atoms


def _trimmed(draws: Draw, kept: int, used: int) -> Draw:
    """Most of a draw is empty slots, which are not worth copying."""
    clusters = jax.tree.map(lambda a: a[:kept, :, :used], draws[1:])
    return Draw(draws.labels[:kept], *clusters)


def _along(axis: int) -> Any:
    return lambda *parts: np.concatenate(parts, axis) if len(parts) > 1 else parts[0]
