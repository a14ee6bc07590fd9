"""The wait in a new process, from after the import to the penguins' printed summary.

Run: python -m benchmarks.first_call [another clone]

The cache is empty, or filled by other data of 300 rows and 4 columns. Given another clone of the
library, it runs that in turn. Each figure is the median of five turns, each with a new seed.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.common import header, row

TURNS = 5
SCRIPT = """
import time, numpy as np, dpslice_jax as dp
rng = np.random.default_rng(0)
data, times = {data}, [time.perf_counter()]
posterior = dp.sample({seed}, data)
str(posterior), times.append(time.perf_counter())
str(posterior.clusters()), posterior.partition(), times.append(time.perf_counter())
print(*np.diff(times))
"""
OTHER = "rng.normal(size=(300, 4)) + 6 * rng.integers(3, size=(300, 1))"


def seconds(clone, cache, seed, data="dp.datasets.penguins()"):
    env = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    env |= {"PYTHONPATH": str(clone), "DPSLICE_CACHE": cache}
    code = SCRIPT.format(data=data, seed=seed)
    printed = subprocess.check_output([sys.executable, "-Wignore", "-c", code], env=env, cwd=clone)
    return [float(word) for word in printed.split()]


def one_turn(clone, filled, seed):
    with tempfile.TemporaryDirectory() as empty, tempfile.TemporaryDirectory() as copy:
        subprocess.run(["cp", "-pr", f"{filled}/.", copy], check=True)
        return [seconds(clone, cache, seed) for cache in (empty, copy)]


def main(*other):
    clones = [Path(__file__).parents[1], *other]
    with tempfile.TemporaryDirectory() as folder:
        caches = [(clone, f"{folder}/{i}") for i, clone in enumerate(clones)]
        for both in caches:
            seconds(*both, 0, OTHER)
        turns = [[one_turn(*both, seed) for both in caches] for seed in range(TURNS)]
    medians = np.median(turns, axis=0)
    header(
        "the cache", "to the summary, s", "then `partition()` and `clusters()`, s",
        "the other clone, s", "times sooner",
    )  # fmt: skip
    for name, ours, theirs in zip(["empty", "filled"], medians[0], medians[-1, :, 0], strict=True):
        row(name, *(f"{x:.1f}" for x in (*ours, theirs)), f"{theirs / ours[0]:.2f}")


if __name__ == "__main__":
    main(*sys.argv[1:])
