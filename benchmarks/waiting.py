"""How long a user waits, beside the two usual alternatives.

Run: python -m benchmarks.waiting
"""

import os
import subprocess
import sys
import warnings

import numpy as np
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import BayesianGaussianMixture

import dpslice_jax as dp
from benchmarks.common import header, row, separated_clusters, timed, timed_apart

TARGET, STEP, MOST_ITERATIONS = 0.99, 5, 300
OURS = "import dpslice_jax as dp; dp.sample(0, dp.datasets.faithful())"
NUTS = """
import jax, numpyro
numpyro.set_host_device_count(4)  # so that its chains use every core too
from benchmarks.truncated import full_covariance
from dpslice_jax.datasets import faithful
y = faithful().data
kernel = numpyro.infer.NUTS(full_covariance)
lengths = {"num_warmup": 1000, "num_samples": 1000, "num_chains": 4}
mcmc = numpyro.infer.MCMC(kernel, progress_bar=False, **lengths)
mcmc.run(jax.random.key(0), (y - y.mean(axis=0)) / y.std(axis=0))
jax.block_until_ready(mcmc.get_samples())
"""
# NUTS is stopped once it has taken this many times as long.
PATIENCE = 10


def ours_to_target(seed, data, truth):
    """The iterations to the target, and the seconds of a call that runs just those."""

    def sample(draws):
        return dp.sample(seed, data, num_chains=1, num_warmup=0, num_samples=draws, thin=STEP)

    compiling, _, posterior = timed_apart(sample, MOST_ITERATIONS // STEP)
    reached = [adjusted_rand_score(truth, labels) >= TARGET for labels in posterior.labels[0]]
    draws = reached.index(True) + 1
    return draws * STEP, timed(sample, draws)[0], compiling


def variational_to_target(seed, data, truth):
    """The same, and whether it got there."""

    def mixture(**options):
        return BayesianGaussianMixture(n_components=20, tol=0, random_state=seed, **options)

    stepped, iterations, reached = mixture(max_iter=STEP, warm_start=True), 0, False
    while not reached and iterations < MOST_ITERATIONS:
        reached = adjusted_rand_score(truth, stepped.fit_predict(data)) >= TARGET
        iterations += STEP
    return iterations, timed(mixture(max_iter=iterations).fit_predict, data)[0], reached


def new_process(code, patience=None):
    env = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    env["DPSLICE_CACHE"] = "off"
    return timed(
        subprocess.run, [sys.executable, "-c", code], check=True, env=env, timeout=patience
    )[0]


def main(seeds=(0,)):
    warnings.simplefilter("ignore")  # both stop before they converge, on purpose
    header("case", "ours", "the other", "times sooner")
    data, truth = separated_clusters(100_000, 8)
    for seed in seeds:
        iterations, ours, compiling = ours_to_target(seed, data, truth)
        steps, theirs, reached = variational_to_target(seed, data, truth)
        over = "" if reached else "over "
        row(
            f"ARI {TARGET}, seed {seed}",
            f"{ours:.1f} s, {iterations} iterations; {compiling:.0f} s compiling",
            f"{over}{theirs:.0f} s, {steps} iterations",
            f"{over}{theirs / ours:.0f}",
        )
    ours = float(np.median([new_process(OURS) for _ in range(3)]))
    try:
        theirs, over = new_process(NUTS, PATIENCE * ours), ""
    except subprocess.TimeoutExpired:
        theirs, over = PATIENCE * ours, "over "
    row(
        "Old Faithful, new process",
        f"{ours:.0f} s",
        f"{over}{theirs:.0f} s",
        f"{over}{theirs / ours:.0f}",
    )


if __name__ == "__main__":
    main()
