"""Effective draws per second of H and of the log-likelihood.

Run: python -m benchmarks.mixing [another clone]

Four chains start apart. The time includes the warm-up, but no compilation. Given another clone of
the library, it runs that in turn, and gives the ratio. Each figure is the median of three seeds.
"""

import os
import pickle
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np
from sklearn.datasets import load_wine

import dpslice_jax as dp

SEEDS = range(3)
CASES = {  # data, family, alpha, draws
    "galaxies, fixed prior": (
        dp.datasets.galaxies(),
        dp.families.Normal(20, 0.05, 2, 1),
        1.0,
        8000,
    ),
    "Old Faithful, fixed prior": (
        dp.datasets.faithful(),
        dp.families.MultivariateNormal([3.5, 70], 0.1, 5, np.diag([0.4, 60])),
        1.0,
        5000,
    ),
    "penguins": (dp.datasets.penguins(), None, None, 5000),
    "wine": (load_wine().data, None, None, 2000),
}


def traces(name):
    """Each seed's seconds and traces. It uses only what every release has."""
    warnings.simplefilter("ignore", dp.ConvergenceWarning)
    data, family, alpha, draws = CASES[name]
    options = {"alpha": alpha, "keep_labels": 0}
    dp.sample(0, data, family, num_warmup=0, num_samples=1, **options)
    for seed in SEEDS:
        began = time.perf_counter()
        run = dp.sample(seed, data, family, num_warmup=draws // 5, num_samples=draws, **options)
        yield time.perf_counter() - began, run.num_clusters, run.log_likelihood


def rates(clone, name):
    from dpslice_jax.inference.chain_statistics import effective_draws

    env = os.environ | {"PYTHONPATH": str(clone)}
    runs = pickle.loads(subprocess.check_output([sys.executable, __file__, "--run", name], env=env))
    return np.median([[effective_draws(t) / s for t in both] for s, *both in runs], axis=0)


def main(other=None):
    from benchmarks.common import header, row

    header("data", "ESS/s of H", "of the log-likelihood", *["times the other's"] * bool(other))
    for name in CASES:
        ours = rates(Path(__file__).parents[1], name)
        ratios = [" and ".join(f"{r:.1f}" for r in ours / rates(other, name))] if other else []
        row(name, *(f"{rate:,.1f}" if rate < 10 else f"{rate:,.0f}" for rate in ours), *ratios)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--run"]:
        pickle.dump(list(traces(sys.argv[2])), sys.stdout.buffer)
    else:
        main(*sys.argv[1:])
