"""How the time follows the capacity, the number of points and the number of chains.

Run: python -m benchmarks.scaling

Each case is the paper's sampler on three clusters, as a whole `dp.sample` call less compilation.
"""

import concurrent.futures
import multiprocessing
import warnings

import numpy as np

import dpslice_jax as dp
from benchmarks.common import header, paper_model, peak_megabytes, row, timed_apart


def seconds(data, **options):
    warnings.simplefilter("ignore", dp.ConvergenceWarning)  # these runs have no warm-up
    return timed_apart(paper_model, 0, data, **options)[1]


def in_turns(name, n, iterations, first, second):
    data = dp.datasets.three_clusters(0, n)
    turns = [
        [seconds(data, num_samples=iterations, **own) for own in (first, second)] for _ in range(7)
    ]
    a, b = np.median(turns, axis=0)
    row(name, f"{a:.2f}", f"{b:.2f}", f"{b / a:.2f}", "")


def large(n):
    data = dp.datasets.three_clusters(0, n)
    return min(seconds(data, num_samples=100) for _ in range(2)), peak_megabytes()


def main():
    header("case", "first, s", "second, s", "ratio", "peak MB")
    # With this alpha the chain fits in 32, and with this limit it would stop if it did not.
    small, roomy = ({"alpha": 0.5, "capacity": c, "max_capacity": c} for c in (32, 256))
    in_turns("capacity 32 and 256, n = 150", 150, 10_000, small, roomy)
    in_turns("capacity 32 and 256, n = 12,000", 12_000, 2000, small, roomy)
    in_turns("1 and 4 chains, n = 12,000", 12_000, 2000, {"num_chains": 1}, {"num_chains": 4})
    # A process for each size, so that each has its own peak of memory.
    spawn = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, spawn, max_tasks_per_child=1) as pool:
        (a, a_peak), (b, b_peak) = pool.map(large, (10**6, 10**7))
    peaks = f"{a_peak:,.0f} and {b_peak:,.0f}"
    row("n = 10^6 and 10^7, 100 iterations", f"{a:.2f}", f"{b:.2f}", f"{b / a:.2f}", peaks)


if __name__ == "__main__":
    main()
