"""The runs, under the paper's settings: one chain from five k-means clusters, half discarded."""

import itertools
import warnings
from typing import NamedTuple

import numpy as np
from sklearn.metrics import adjusted_rand_score, rand_score

import dpslice_jax as dp
from benchmarks.common import timed, timed_warm

SAMPLERS = {
    "slice": lambda n: {"method": "slice"},
    "collapsed slice": lambda n: {"method": "collapsed_slice"},
    "blocked L=10": lambda n: {"method": "blocked_gibbs", "truncation": 10},
    "blocked L=n": lambda n: {"method": "blocked_gibbs", "truncation": n},
    "CRP": lambda n: {"method": "crp"},
    "collapsed CRP": lambda n: {"method": "collapsed_crp"},
}
SIZES = (150, 300, 600, 1500, 3000, 7500, 12_000)
# The paper calls a run infeasible if its first ten iterations take longer than this.
FEASIBLE_SECONDS = 1.0
PICTURED = 600  # co-clustering matrices are kept up to this n


class Case(NamedTuple):
    data: str  # "three", or "zipf" with base N(0, 1), or "zipf-wide" with the data's variance
    alpha: str  # "random" or "fixed"
    sampler: str
    n: int
    iterations: int

    def path(self, folder):
        return folder / ("_".join(map(str, self)).replace(" ", "-") + ".npz")


def cases(quick):
    sizes, iterations = (SIZES[:1], 500) if quick else (SIZES, 10_000)
    alphas = ("random", "fixed")
    three = itertools.product(["three"], alphas, SAMPLERS, sizes)
    zipf = itertools.product(["zipf", "zipf-wide"], alphas, ["slice", "blocked L=10"], sizes[:5])
    # Small first, so that an interrupted run has the most to show.
    return sorted((Case(*case, iterations) for case in [*three, *zipf]), key=lambda case: case.n)


def ensure(case, folder):
    if case.path(folder).exists():
        return
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dp.ConvergenceWarning)  # the tables show the ESS
        warnings.simplefilter("ignore", dp.TruncationWarning)  # which the Zipf data is for
        warnings.simplefilter("ignore", dp.DataWarning)  # the paper's base is narrow for its data
        seconds, result = timed(run, case)
    partial = folder / "partial.npz"
    np.savez_compressed(partial, **result)
    partial.replace(case.path(folder))
    print(f"{case.path(folder).stem}: {seconds:.0f} s", flush=True)


def load(case, folder):
    with np.load(case.path(folder)) as arrays:
        return dict(arrays)


def run(case):
    data = (dp.datasets.three_clusters if case.data == "three" else dp.datasets.zipf)(0, case.n)
    variance = data.data.var() if case.data == "zipf-wide" else 1.0
    family = dp.families.KnownVarianceNormal(prior_variance=variance)
    alpha = dp.GammaPrior(3.0, 3 * np.log(case.n)) if case.alpha == "random" else 1.0

    def sample(iterations):
        return dp.sample(
            0,
            data,
            family,
            alpha=alpha,
            split_merge=False,
            num_chains=1,
            init=5,
            num_warmup=iterations // 2,
            num_samples=iterations // 2,
            keep_labels=250,
            **SAMPLERS[case.sampler](case.n),
        )

    if timed_warm(sample, 10)[0] > FEASIBLE_SECONDS:
        return {}
    seconds, posterior = timed_warm(sample, case.iterations)
    summary, estimate = posterior.summary(), posterior.partition("binder")
    # As in the paper, ESS is over the time of the kept half, and a constant H has none.
    rate = {k: summary.ess[k] / (seconds / 2) * (summary.sd[k] > 0) for k in summary.sd}
    result = {
        "seconds": 1000 * seconds / case.iterations,
        "likelihood_rate": rate["log_likelihood"],
        "cluster_rate": rate["num_clusters"],
        "rand": rand_score(data.labels, estimate),
        "ari": adjusted_rand_score(data.labels, estimate),
        "truth": data.labels,
    }
    if (case.data, case.sampler) == ("three", "slice"):
        other = posterior.partition("vi")
        result["rand_vi"] = rand_score(data.labels, other)
        for name, labels in (("loss", estimate), ("loss_vi", other)):
            result[name] = 1 - np.mean([rand_score(z, labels) for z in posterior.labels[0]])
    if case.data != "three":
        result["draw_aris"] = [adjusted_rand_score(data.labels, z) for z in posterior.labels[0]]
    if case.n <= PICTURED:
        result["coclustering"] = posterior.coclustering(np.argsort(data.data))
        result["truth"] = data.labels[np.argsort(data.data)]
    return result
