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
GROUPS, OWN_GROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def memory() -> int:
    """The most bytes that this process could have: the machine's, or its own limit."""
    found = [2**40]
    with contextlib.suppress(AttributeError, ValueError, OSError):  # not all systems say
        found = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    with contextlib.suppress(ImportError):
        import resource

        found += [resource.getrlimit(k)[0] for k in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    for folder in control_groups("memory"):
        for name in ("memory.max", "memory.limit_in_bytes"):
            with contextlib.suppress(OSError, ValueError):
                found.append(int((folder / name).read_text()))
    return min(size for size in found if size > 0)


def control_groups(controller: str) -> list[Path]:
    """The folders of Linux's that may limit this process: a container's, or a cluster job's."""
    found = [GROUPS, GROUPS / controller]
    with contextlib.suppress(OSError, ValueError):
        for line in OWN_GROUPS.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                top, own = found[bool(controllers)], Path(name.lstrip("/"))
                found += [top / part for part in (own, *own.parents)]
    return found


def check_memory(
    needed: float, cause: str, mend: str, available: int | None = None, where: str = ""
) -> None:
    """By default, of the host."""
    if needed > 2**28 and needed > (room := available or memory()):
        raise ValueError(
            f"{cause}. That needs about {needed / 1e9:,.1f} GB, and there are "
            f"{room / 1e9:,.1f}{where}. {mend}"
        )
