"""One chain of the paper's sampler beside the same sampler in plain C.

Run: python -m benchmarks.speed

Both start from the true labels of the three-cluster data, with alpha = 1. Our time is a
whole `dp.sample` call, with its input checks and label draws; that of C is its loop alone.
The two take turns, each turn with a new key, and the table gives medians. Compilation is
how much longer the first call takes than its repeat.
"""

import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np

import dpslice_jax as dp
from benchmarks.common import header, peak_megabytes, row, timed

CASES = ((150, 20_000, 5), (12_000, 3_000, 7), (1_200_000, 200, 3))  # points, iterations, turns


def ours(key, data, iterations):
    return dp.sample(
        key,
        data,
        dp.families.KnownVarianceNormal(),
        alpha=1.0,
        split_merge=False,
        num_chains=1,
        num_warmup=0,
        num_samples=iterations,
        init=data.labels,
    )


def main():
    warnings.simplefilter("ignore", dp.ConvergenceWarning)  # these runs have no warm-up
    header(
        "n", "C, ns", "ours, ns", "times C's speed", "H in C", "our H", "compiling, s", "peak MB"
    )
    with tempfile.TemporaryDirectory() as folder:
        program, path = Path(folder, "slice"), Path(folder, "data.txt")
        source = Path(__file__).with_name("slice.c")
        subprocess.run(["cc", "-O3", "-march=native", "-o", program, source, "-lm"], check=True)
        for n, iterations, num_turns in CASES:
            data = dp.datasets.three_clusters(0, n)
            np.savetxt(path, np.column_stack([data.data, data.labels]), fmt=["%.9g", "%d"])
            first_call = timed(ours, 0, data, iterations)[0]
            turns = []
            for key in range(num_turns):
                printed = subprocess.check_output([program, path, str(iterations)])
                c_seconds, c_clusters = map(float, printed.split())
                seconds, posterior = timed(ours, key, data, iterations)
                turns.append(
                    (c_seconds, seconds / iterations, c_clusters, posterior.num_clusters.mean())
                )
                del posterior
            c, us, c_clusters, clusters = np.median(turns, axis=0)
            row(
                f"{n:,}",
                f"{c / n * 1e9:.0f}",
                f"{us / n * 1e9:.0f}",
                f"{c / us:.2f}",
                f"{c_clusters:.1f}",
                f"{clusters:.1f}",
                f"{first_call - turns[0][1] * iterations:.1f}",
                f"{peak_megabytes():.0f}",
            )


if __name__ == "__main__":
    main()
