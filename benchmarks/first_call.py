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
if {predicts}:
    posterior.predict(rng.choice(data.data, 200_000) * rng.normal(1, 0.02, (200_000, 4)))
print(*np.diff([*times, time.perf_counter()]))
"""
OTHER = "rng.normal(size=(300, 4)) + 6 * rng.integers(3, size=(300, 1))"


def seconds(clone, cache, seed, data="dp.datasets.penguins()", predicts=False):
    env = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    env |= {"PYTHONPATH": str(clone), "DPSLICE_CACHE": cache}
    code = SCRIPT.format(data=data, seed=seed, predicts=predicts)
    printed = subprocess.check_output([sys.executable, "-Wignore", "-c", code], env=env, cwd=clone)
    return [float(word) for word in printed.split()]


def main(other=None):
    here, turns = Path(__file__).parents[1], []
    with tempfile.TemporaryDirectory() as filled:
        seconds(here, filled, 0, OTHER)
        for seed in range(TURNS):
            with tempfile.TemporaryDirectory() as empty, tempfile.TemporaryDirectory() as copy:
                subprocess.run(["cp", "-pr", f"{filled}/.", copy], check=True)
                turns.append([seconds(here, empty, seed), seconds(here, copy, seed, predicts=True)])
                turns[-1] += [seconds(other, "off", seed)] if other else []
    medians = np.median(turns, axis=0)
    header("case", "to the summary, s", "`partition()` and `clusters()`, s", "times sooner")
    for name, (wait, more, _) in zip(["empty", "filled", "the other clone"], medians, strict=False):
        row(name, f"{wait:.1f}", f"{more:.1f}", f"{medians[-1, 0] / wait:.1f}")
    print(f"\n`predict` on 200,000 rows: {medians[1, 2]:.1f} s")


if __name__ == "__main__":
    main(*sys.argv[1:])
