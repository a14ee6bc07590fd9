"""A Dirichlet process inside NumPyro, beside the truncated mixture under NUTS.

Run: python -m benchmarks.composition

Both have one chain on 600 points of three clusters, with sigma and alpha unknown. After 1,000
iterations of warm-up, the time is that of the sampling less its compilation. Each seed has its own
data, and each run its own process with no cache. Figures are medians over the seeds.
"""

import multiprocessing
import os

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS

import dpslice_jax as dp
from benchmarks import truncated
from benchmarks.common import header, row, timed_apart
from dpslice_jax.interop.numpyro import DPSlice, GrowingMCMC, dp_mixture


def model(y):
    sigma = numpyro.sample("sigma", dist.HalfNormal(2.0))
    alpha = numpyro.sample("alpha", dist.Gamma(2.0, 4.0))
    dp_mixture("y", dp.families.KnownVarianceNormal(sigma**2, 0.0, 9.0), alpha, obs=y)


NAMES = "sigma", "alpha"
RUNS = {
    "truncated, NUTS": (MCMC, NUTS(truncated.shared_sigma), 3000),
    "`DPSlice`, `MCMC`": (MCMC, DPSlice(model), 20_000),
    "`DPSlice`, `GrowingMCMC`": (GrowingMCMC, DPSlice(model), 20_000),
}


def measure(label, seed):
    """The seconds of compiling and of sampling, and each site's mean and ESS for each second."""
    (runner, kernel, length), y = RUNS[label], dp.datasets.three_clusters(seed, 600).data
    mcmc = runner(kernel, num_warmup=1000, num_samples=length, progress_bar=False)

    def warm_up():
        mcmc.warmup(jax.random.key(2 * seed), y)
        jax.block_until_ready(mcmc.last_state)

    def run():
        mcmc.run(jax.random.key(2 * seed + 1), y)
        return jax.device_get(mcmc.get_samples(True))

    compiling, _, _ = timed_apart(warm_up)
    again, seconds, draws = timed_apart(run)
    rates = [float(effective_sample_size(draws[name])) / seconds for name in NAMES]
    return compiling + again, seconds, *(np.mean(draws[name]) for name in NAMES), *rates


def main(seeds=range(5)):
    os.environ |= {"DPSLICE_CACHE": "off", "JAX_ENABLE_COMPILATION_CACHE": "false"}
    header(
        "sampler", "draws", "compiling, s", "sampling, s",
        *(f"{what} {name}" for what in ("mean", "ESS/s of") for name in NAMES),
        "least ESS/s over NUTS's", "its range",
    )  # fmt: skip
    least = []
    for label, (_, _, length) in RUNS.items():
        with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
            found = np.array(pool.starmap(measure, [(label, seed) for seed in seeds], 1))
        least.append(found[:, -2:].min(axis=1))
        ratios, cells = least[-1] / least[0], (f"{a:.3g}" for a in np.median(found, axis=0))
        row(
            label,
            length,
            *cells,
            f"{np.median(ratios):.0f}",
            f"{min(ratios):.0f} to {max(ratios):.0f}",
        )


if __name__ == "__main__":
    main()
