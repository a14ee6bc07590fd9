"""A Dirichlet process inside NumPyro, beside the truncated mixture under NUTS.

Run: python -m benchmarks.composition

Both have one chain on 600 points of three clusters, with sigma and alpha unknown. After 1,000
iterations of warm-up, the time is that of the sampling less its compilation.
"""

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


RUNS = {
    "truncated, NUTS": (MCMC, NUTS(truncated.shared_sigma), 3000),
    "`DPSlice`, `MCMC`": (MCMC, DPSlice(model), 20_000),
    "`DPSlice`, `GrowingMCMC`": (GrowingMCMC, DPSlice(model), 20_000),
}


def main(runs=RUNS):
    y = dp.datasets.three_clusters(0, 600).data
    names = ("sigma", "alpha")
    header(
        "sampler", "draws", "compiling, s", "warm-up, s", "sampling, s",
        *(f"{what} {name}" for name in names for what in ("mean", "ESS/s of")),
        "divergences", "least ESS/s over the first row's",
    )  # fmt: skip
    least = []
    for label, (runner, kernel, length) in runs.items():
        mcmc = runner(kernel, num_warmup=1000, num_samples=length, progress_bar=False)

        def warm_up(mcmc=mcmc):
            mcmc.warmup(jax.random.key(0), y)
            jax.block_until_ready(mcmc.last_state)

        def run(mcmc=mcmc):
            mcmc.run(jax.random.key(1), y)
            return jax.device_get((mcmc.get_samples(True), mcmc.get_extra_fields()))

        compiling, warming, _ = timed_apart(warm_up)
        again, seconds, (draws, extra) = timed_apart(run)
        rates = [float(effective_sample_size(draws[name])) / seconds for name in names]
        least.append(min(rates))
        cells = [
            (f"{np.mean(draws[k]):.3f}", f"{r:.3g}") for k, r in zip(names, rates, strict=True)
        ]
        divergences, ratio = extra["diverging"].sum(), f"{least[-1] / least[0]:.0f}"
        row(
            label,
            length,
            f"{compiling + again:.0f}",
            f"{warming:.1f}",
            f"{seconds:.1f}",
            *sum(cells, ()),
            divergences,
            ratio,
        )


if __name__ == "__main__":
    main()
