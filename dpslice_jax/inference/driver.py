"""The one driver: it runs chains a chunk at a time, and grows their padding when they need it."""

import sys
import time
import warnings
from typing import Any, NamedTuple, Protocol

from dpslice_jax._backend import devices
from dpslice_jax.inference import growth

# Ctrl-C and the progress bar wait for a chunk, so chunks aim to take this long.
CHUNK_SECONDS = 0.5
QUIET_SECONDS = 3.0
COMPILING = "Compiling"


class Progress(NamedTuple):
    done: int  # iterations completed
    needed: int = 0  # if the next one overflowed, about how many components it needs
    alpha: float = 0.0  # of the chain that needs them


class Job(Protocol):
    """Chains that record themselves. After an overflow they are as before that iteration."""

    limit: int  # on the capacity

    @property
    def capacity(self) -> int: ...

    def advance(self, first: int, most: int) -> Progress:
        """Run up to `most` iterations, from the one numbered `first`."""

    def grow(self, capacity: int) -> None: ...

    def slowest(self, seconds: float) -> float:
        """A time on which all processes agree."""


def drive(job: Job, first: int, total: int, bar: Any) -> None:
    length = 1
    with devices.one_blas_thread():
        while first < total:
            began = time.perf_counter()
            done, needed, alpha = job.advance(first, min(length, total - first))
            if not bar.disable and bar.desc.startswith(COMPILING):
                bar.set_description("Sampling", refresh=False)
                bar.unpause()  # so that its estimate leaves out the time to compile
            length = _next_length(done, job.slowest(time.perf_counter() - began))
            first += done
            bar.update(done)
            if needed:
                if not bar.disable:
                    bar.set_description(COMPILING, refresh=False)
                job.grow(growth.next_capacity(job.capacity, needed, job.limit, alpha))


def _next_length(done: int, seconds: float) -> int:
    fits = done * CHUNK_SECONDS / max(seconds, 1e-9)
    # Each chunk pays to allocate its working memory, so slow iterations get longer chunks.
    return max(1, int(min(16 * done, max(fits, min(8 * fits, 16)))))


def progress_bar(total: int, shown: bool | None, done: int = 0) -> Any:
    """With `shown` None, it appears after a few seconds where somebody is watching."""
    with warnings.catch_warnings():
        # In a notebook without ipywidgets, tqdm warns and then draws a good text bar.
        warnings.simplefilter("ignore")
        from tqdm.auto import tqdm
    watched = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
    hidden, delay = (not watched, QUIET_SECONDS) if shown is None else (not shown, 0)
    return tqdm(total=total, initial=done, disable=hidden, delay=delay, desc=COMPILING)
