"""What follows from the device and the host: the padding, the cores and BLAS's threads."""

import contextlib
import functools
import math
import os
import threading
from collections.abc import Iterator
from pathlib import Path

import jax
from threadpoolctl import ThreadpoolController

# Up to this many points make one batch, which is faster than finding which of them to skip.
SMALL = 2048
# A larger batch is a whole number of these, which every backend's strips divide.
BATCH_UNIT = 256
# And at least this much padding follows the last point, to fill up a batch of scattered strips.
SPARE = 32
# A container's share of the CPU, under each version of Linux's control groups.
QUOTAS = (
    ("/sys/fs/cgroup/cpu.max",),
    ("/sys/fs/cgroup/cpu/cpu.cfs_quota_us", "/sys/fs/cgroup/cpu/cpu.cfs_period_us"),
)
_limiting = threading.Lock()


def is_forced() -> bool:
    """Whether `DPSLICE_BACKEND=accelerator` asks for an accelerator's form on any device."""
    wanted = os.environ.get("DPSLICE_BACKEND", "")
    if wanted not in ("", "accelerator"):
        raise ValueError(f"DPSLICE_BACKEND is {wanted!r}. Set it to 'accelerator', or unset it.")
    return bool(wanted)


def is_accelerator() -> bool:
    return is_forced() or jax.default_backend() != "cpu"


def bucket(size: int) -> int:
    """The next of 1, 2, 3, 4, 6, 8, 12 and so on. Sizes in one bucket share a program."""
    power = 1 << (size - 1).bit_length()
    return 3 * power // 4 if size <= 3 * power // 4 else power


def padding(n: int, width: int) -> tuple[int, int]:
    """A CPU's batch, which fits its cache, and the padded length for n points of so many values."""
    if n <= SMALL:
        return (max(128, 1 << (n - 1).bit_length()),) * 2
    padded, most = bucket(n + SPARE), max(512, min(2**13, 2**15 // width))
    return math.gcd(padded, 1 << most.bit_length() - 1), padded


def cores() -> int:
    """Those that this process may run on, and that its container's quota can keep busy."""
    found = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    found = found or 1
    for files in QUOTAS:
        with contextlib.suppress(OSError, ValueError):  # no such file, or "max" for no limit
            quota, period = map(int, " ".join(Path(name).read_text() for name in files).split())
            if quota > 0:
                found = min(found, -(-quota // period))
    return found


def chains_in_a_call(chains: int) -> int:
    """An accelerator takes all the chains at once, and a CPU shares single ones among its cores."""
    return bucket(chains) if is_accelerator() else 1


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
