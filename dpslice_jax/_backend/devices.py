"""What follows from the device and the host: the padding, the cores and BLAS's threads."""

import contextlib
import functools
import os
import threading
from collections.abc import Iterator

import jax
from threadpoolctl import ThreadpoolController

# Up to this many points make one batch, which is faster than finding which of them to skip.
SMALL = 2048
# A larger batch is a whole number of these, which every backend's strips divide.
BATCH_UNIT = 256
# And at least this much padding follows the last point, to fill up a batch of scattered strips.
SPARE = 32
# On a CPU, chains share a call only if that leaves at least this many calls.
FEWEST_CALLS = 8
_limiting = threading.Lock()


def is_accelerator() -> bool:
    """Whether to work as on an accelerator. `DPSLICE_BACKEND=accelerator` asks for it anywhere."""
    wanted = os.environ.get("DPSLICE_BACKEND", "")
    if wanted not in ("", "accelerator"):
        raise ValueError(f"DPSLICE_BACKEND is {wanted!r}. Set it to 'accelerator', or unset it.")
    return bool(wanted) or jax.default_backend() != "cpu"


def padding(n: int, width: int) -> tuple[int, int]:
    """The batch and the padded length for n points of so many values."""
    if n <= SMALL:
        return (max(128, 1 << (n - 1).bit_length()),) * 2
    # A CPU wants a batch in its cache; an accelerator wants few, large batches.
    values = 2**23 if is_accelerator() else 2**15
    most = max(512, min(values // 4, values // width))
    batches = -(-(n + SPARE) // most)
    batch = -(-(n + SPARE) // (batches * BATCH_UNIT)) * BATCH_UNIT
    return batch, batches * batch


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def chains_in_a_call(chains: int) -> int:
    """An accelerator takes all the chains at once, and a CPU shares calls among its cores.

    There a few chains get a call each. Many go in equal groups, since a call costs a millisecond.
    """
    if is_accelerator():
        return chains
    most = chains // max(cores(), FEWEST_CALLS)
    return max(size for size in range(1, max(most, 1) + 1) if chains % size == 0)


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """On a CPU, JAX factors matrices with SciPy's BLAS. Ours are too small for its threads,
    which then spin and take the cores from XLA's.

    The limit is the whole process's, so of runs that overlap only one sets it and lifts it.
    """
    with contextlib.ExitStack() as stack:
        if _limiting.acquire(blocking=False):
            stack.callback(_limiting.release)
            stack.enter_context(_blas().limit(limits=1))
        yield


@functools.cache
def _blas() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (the library must be loaded to be found)

    return ThreadpoolController().select(user_api="blas")
