"""Running chains to the end of their schedule, a chunk at a time."""

import functools
import time
import warnings
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from dpslice_jax.inference import growth
from dpslice_jax.inference.checkpoint import Checkpoint
from dpslice_jax.inference.chunk import LONGEST_CHUNK, Chunk
from dpslice_jax.inference.placement import Placement
from dpslice_jax.inference.recording import Recorder, Schedule, within
from dpslice_jax.samplers.state import State, with_capacity

# Ctrl-C and the progress bar wait for a chunk, so chunks aim to take this long.
CHUNK_SECONDS = 0.5


def run_chains(
    placement: Placement,
    states: State,
    schedule: Schedule,
    max_capacity: int,
    progress: bool,
    checkpoint: Checkpoint | None = None,
) -> Recorder:
    """Run and record every iteration, or on Ctrl-C those done so far."""
    recorder = Recorder(schedule, len(states.labels), placement.n)
    first, states = checkpoint.resume(states, recorder) if checkpoint else (0, states)
    length = 1
    try:
        with progress_bar(schedule.total, progress) as bar, _blas().limit(limits=1):
            bar.update(first)
            while first < schedule.total:
                room = placement.room(states)
                length = min(length, LONGEST_CHUNK, schedule.total - first)
                _, kept = within(recorder.kept, first, length)
                if len(kept) >= room:
                    length = kept[room - 1] + 1
                keep = np.zeros(LONGEST_CHUNK, bool)
                keep[kept] = True

                began = time.perf_counter()
                states, chunk = placement.advance(states, first, length, keep)
                seconds = placement.slowest(time.perf_counter() - began)

                _check_finite(chunk, first)
                recorder.add(first, chunk)
                first += int(chunk.done)
                bar.update(int(chunk.done))
                if chunk.overflow:
                    info = chunk.traces.info
                    needed = (info.num_components * info.overflow)[chunk.done]
                    alpha = np.asarray(states.alpha)[needed.argmax()]
                    capacity = growth.next_capacity(
                        states.capacity, int(needed.max()), max_capacity, alpha
                    )
                    states = with_capacity(states, capacity)
                if checkpoint:
                    checkpoint.save_if_due(first, states, recorder)
                length = _next_length(int(chunk.done), seconds)
    except KeyboardInterrupt:
        if not recorder.num_samples:
            raise  # still in warm-up: there is nothing to give back
        warnings.warn(
            f"Interrupted: returning the first {recorder.num_samples} of {schedule.num_samples} "
            "draws of each chain.",
            stacklevel=3,
        )
    return recorder


@functools.cache
def _blas() -> ThreadpoolController:
    """On a CPU, JAX factors matrices with SciPy's BLAS. Ours are too small for its threads,
    which then spin and take the cores from XLA's."""
    import scipy.linalg  # noqa: F401  (the library must be loaded to be found)

    return ThreadpoolController().select(user_api="blas")


def _next_length(done: int, seconds: float) -> int:
    fits = done * CHUNK_SECONDS / max(seconds, 1e-9)
    # Each chunk pays to allocate its working memory, so slow iterations get longer chunks.
    return max(1, int(min(16 * done, max(fits, min(8 * fits, 16)))))


def _check_finite(chunk: Chunk, first: int) -> None:
    bad = np.argwhere(~np.isfinite(chunk.traces.info.log_likelihood[: chunk.done]))
    if len(bad):
        raise FloatingPointError(
            f"The log-likelihood of chain {bad[0, 1]} is not finite at iteration "
            f"{first + bad[0, 0]}. Either the family's parameters are far from the scale of the "
            "data, or the data's range is too wide for the float type. Check the parameters' "
            "units, drop gross outliers, or set jax.config.update('jax_enable_x64', True)."
        )


def progress_bar(total: int, shown: bool) -> Any:
    with warnings.catch_warnings():
        # In a notebook without ipywidgets, tqdm warns and then draws a good text bar.
        warnings.simplefilter("ignore")
        from tqdm.auto import tqdm
    return tqdm(total=total, disable=not shown, desc="Sampling")
