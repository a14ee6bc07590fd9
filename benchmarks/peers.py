"""Effective draws per second beside two other MCMC samplers, on one model.

Run: python -m benchmarks.peers

It needs `pip install pyrichlet`, and where R is installed, bayesm (Debian's r-cran-bayesm).
Each has one chain, on standardised columns, with alpha = 1, mu ~ N(0, S / 0.1) and
S ~ InvWishart(d + 2, I). Each figure is the median of three seeds.
"""

import shutil
import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np
from pyrichlet import mixture_models

import dpslice_jax as dp
from benchmarks.common import header, row, separated_clusters, timed, timed_warm
from dpslice_jax.inference.chain_statistics import effective_draws

KAPPA = 0.1
# bayesm learns alpha and the base on grids. These limits pin each to the others' value.
BAYESM = """
given = commandArgs(TRUE); y = as.matrix(read.table(given[1])); d = ncol(y); pin = c(1, 1.0001)
alpha = function(k) exp(digamma(k) - log(0.5772156649 + log(nrow(y))))
k = uniroot(function(k) alpha(k) - 1, c(1, 50))$root
prior = list(lambda_hyper = list(alim = 0.1 * pin, nulim = log(3) * pin, vlim = pin / (d + 2)),
             Prioralpha = list(Istarmin = k, Istarmax = k * 1.0001, power = 0.8))
mcmc = list(R = as.integer(given[2]), nprint = 0, SCALE = FALSE, gridsize = 2)
set.seed(as.integer(given[3]))
library(bayesm)
seconds = system.time(capture.output(fit <- rDPGibbs(prior, list(y = y), mcmc)))[["elapsed"]]
stopifnot(abs(mean(fit$alphadraw) - 1) < 0.01, abs(mean(fit$nudraw) - d - 2) < 0.01)
cat(seconds, fit$Istardraw)
"""


def ours(seed, y, iterations):
    d = y.shape[1]
    family = dp.families.MultivariateNormal(0.0, KAPPA, d + 2.0, 1.0)
    warmup = iterations // 5
    options = {"num_chains": 1, "num_warmup": warmup, "num_samples": iterations - warmup, "init": 5}
    dp.sample(0, y, family, alpha=1.0, **options | {"num_warmup": 1, "num_samples": 1})  # compiles
    seconds, posterior = timed_warm(dp.sample, seed, y, family, alpha=1.0, **options)
    return seconds, posterior.num_clusters[0]


def pyrichlet(seed, y, iterations):
    d = y.shape[1]
    prior = {
        "mu_prior": np.zeros(d),
        "lambda_prior": KAPPA,
        "psi_prior": np.eye(d),
        "nu_prior": d + 2,
    }
    mixture = mixture_models.DirichletProcessMixture(
        alpha=1, rng=seed, total_iter=iterations, burn_in=0, **prior
    )
    return timed(mixture.fit_gibbs, y, init_groups=5)[0], np.array(mixture.get_n_groups())


def bayesm(seed, y, iterations):
    with tempfile.TemporaryDirectory() as folder:
        script, data = Path(folder, "run.R"), Path(folder, "y.txt")
        script.write_text(BAYESM)
        np.savetxt(data, y)
        printed = subprocess.run(
            ["Rscript", script, data, str(iterations), str(seed)], capture_output=True, check=True
        ).stdout
    seconds, *clusters = map(float, printed.split())
    return seconds, np.array(clusters)


def measure(sampler, seed, y, length):
    seconds, trace = sampler(seed, y, length)
    trace = trace[length // 5 - length :].astype(float)  # and so four fifths of the time
    ess = effective_draws(trace[None]) if np.ptp(trace) else 0.0
    return 1000 * seconds / length, trace.mean(), ess, ess / (0.8 * seconds)


def main():
    warnings.simplefilter("ignore", dp.ConvergenceWarning)  # the table shows the ESS
    header("data", "sampler", "iterations", "ms for each", "mean H", "ESS of H", "ESS/s of H")
    cases = {
        "Old Faithful": (dp.datasets.faithful().data, (30_000, 2000, 6000)),
        "penguins": (dp.datasets.penguins().data, (30_000, 2000, 6000)),
        "4 clusters, 3,000 by 2": (separated_clusters(3000, 2, 4)[0], (20_000, 600, 1500)),
    }
    for name, (data, lengths) in cases.items():
        y = (data - data.mean(axis=0)) / data.std(axis=0)
        for sampler, length in zip((ours, pyrichlet, bayesm), lengths, strict=True):
            if sampler is bayesm and not shutil.which("Rscript"):
                continue
            found = np.median([measure(sampler, seed, y, length) for seed in range(3)], axis=0)
            cells = map(format, found, (".2f", ".2f", ",.0f", ",.1f"))
            row(name, sampler.__name__, f"{length:,}", *cells)


if __name__ == "__main__":
    main()
