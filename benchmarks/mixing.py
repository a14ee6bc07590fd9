"""Effective draws per second of H, of the log-likelihood, and the least of those and kappa.

Run: python -m benchmarks.mixing [another clone [names]]

Four chains start apart. The time includes the warm-up, but no compilation. Given another clone of
the library, it runs that in turn, and gives the ratio. Each figure is the median of three seeds.
"""

import os
import pickle
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
from sklearn.datasets import load_wine

import dpslice_jax as dp
from benchmarks.common import header, row, timed_apart
from benchmarks.sets import SETS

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
} | dict.fromkeys(["t-noise", "gamma-noise", "heights"])  # of the panel


def traces(name):
    """Each seed's seconds and traces. It uses only what every release has."""
    warnings.simplefilter("ignore", dp.ConvergenceWarning)
    data, family, alpha, draws = CASES[name] or (*SETS[name]()[:2], None, 6000)
    options = {"alpha": alpha, "keep_labels": 0, "capacity": 128 if CASES[name] else 256}
    dp.sample(0, data, family, num_warmup=0, num_samples=1, **options)
    options |= {"num_warmup": draws // 5, "num_samples": draws}
    for seed in SEEDS:
        _, seconds, run = timed_apart(dp.sample, seed, data, family, **options)
        kappa = run.hyperparameters.get("kappa", run.num_clusters)
        yield seconds, run.num_clusters, run.log_likelihood, kappa


def rates(clone, name):
    from dpslice_jax.inference.chain_statistics import effective_draws

    env = os.environ | {"PYTHONPATH": str(clone)}
    runs = pickle.loads(subprocess.check_output([sys.executable, __file__, "--run", name], env=env))
    return np.median([[effective_draws(t) / s for t in both] for s, *both in runs], axis=0)


def main(other=None, *names):
    header(
        "data",
        "ESS/s of H",
        "of the log-likelihood",
        "the least",
        *["times the other's"] * bool(other),
    )
    for name in names or CASES:
        ours = rates(Path(__file__).parents[1], name)
        ratio = [f"{ours.min() / rates(other, name).min():.1f}"] if other else []
        shown = *ours[:2], ours.min()
        row(name, *(f"{rate:,.1f}" if rate < 10 else f"{rate:,.0f}" for rate in shown), *ratio)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--run"]:
        pickle.dump(list(traces(sys.argv[2])), sys.stdout.buffer)
    else:
        main(*sys.argv[1:])
