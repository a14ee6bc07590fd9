"""What one chain gains from all the cores, beside what separate chains gain.

Run: python -m benchmarks.cores

Each run has a process of its own, which is pinned to one core or has them all. Both sides have
1,200,000 points. The separate chains, one for each core, are kept from sharing their points, and
one of them is the baseline of both gains. A time is a whole call, as the median of three seeds.
"""

import multiprocessing
import os
import warnings

import numpy as np

import dpslice_jax as dp
from benchmarks.common import header, paper_model, row, timed
from dpslice_jax._backend import threads

CORES = sorted(os.sched_getaffinity(0))
KERNELS = {"the paper's": (False, 400), "with split-merge": (True, 150)}  # and the iterations


def seconds(kernel, cores, chains, shares):
    warnings.simplefilter("ignore", dp.ConvergenceWarning)
    os.sched_setaffinity(0, CORES[:cores])
    if not shares:
        threads.MOST_SHARDS = 1
    (moves, iterations), data = KERNELS[kernel], dp.datasets.three_clusters(0, 1_200_000)
    options = {"split_merge": moves, "num_chains": chains, "keep_labels": 20}
    paper_model(0, data, num_samples=1, **options)
    runs = [timed(paper_model, key, data, num_samples=iterations, **options) for key in range(3)]
    return np.median([taken for taken, _ in runs])


def main():
    header(
        "kernel", "iterations", "one core, s", "sharded on one core, s", "on all, s", "gain",
        "that of separate chains", "share of it",
    )  # fmt: skip
    every = len(CORES)
    runs = (1, 1, False), (1, 1, True), (every, 1, True), (every, every, False)
    for kernel, (_, iterations) in KERNELS.items():
        with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
            plain, one, shared, apart = pool.starmap(seconds, [(kernel, *run) for run in runs], 1)
        ours, theirs = plain / shared, every * plain / apart
        figures = plain, one, shared, ours, theirs
        row(kernel, iterations, *(f"{x:.2f}" for x in figures), f"{ours / theirs:.0%}")


if __name__ == "__main__":
    main()
