"""The largest sizes that the library takes. `docs/reference.md` states them."""

import contextlib
import os
from pathlib import Path

# By the argument's name. Iterations and points are counted in int32.
LARGEST = {
    "num_samples": 10**8,
    "num_steps": 10**8,
    "num_warmup": 10**9,
    "max_iterations": 10**9,
    "thin": 10**9,
    "num_chains": 2**16,
    "capacity": 2**20,
    "truncation": 2**20,
    "levels": 10_000,
    "the length of size_prior": 2000,
    "n": 2**31 - 1,
    "size": 2**31 - 1,
}
MOST_ITERATIONS = 2**31 - 1
# Of a family that keeps the product of each two columns.
MOST_FULL_COLUMNS = 2000
_CONTAINER = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def memory() -> int:
    """The most bytes that this process could have: the machine's, or its own limit."""
    found = [2**40]
    with contextlib.suppress(AttributeError, ValueError, OSError):  # not all systems say
        found = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    with contextlib.suppress(ImportError):
        import resource

        found.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    for name in _CONTAINER:
        with contextlib.suppress(OSError, ValueError):
            found.append(int(Path(name).read_text()))
    return min(size for size in found if size > 0)


def check_memory(needed: float, cause: str, mend: str) -> None:
    if needed > 2**28 and needed > memory():
        raise ValueError(
            f"{cause}. That needs about {needed / 1e9:,.1f} GB, and there are "
            f"{memory() / 1e9:,.1f}. {mend}"
        )
