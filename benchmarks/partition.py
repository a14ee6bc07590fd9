"""The cost of the point estimate at n = 100,000, beside that of the sampling.

Run: python -m benchmarks.partition

The clusters overlap, which is the hard case for the search. The run is short, which is the
hard case for the comparison. Compilation is left out of the sampling time.
"""

import warnings

import dpslice_jax as dp
from benchmarks.common import header, peak_megabytes, row, timed


def main():
    warnings.simplefilter("ignore", dp.ConvergenceWarning)
    data = dp.datasets.three_clusters(0, 100_000)
    dp.sample(0, data, num_warmup=0, num_samples=1)
    sampling, posterior = timed(dp.sample, 0, data, num_warmup=300, num_samples=300)
    header("loss", "sampling, s", "partition, s", "clusters", "peak MB of the process")
    for loss in ("vi", "binder"):
        seconds, labels = timed(posterior.partition, loss)
        row(loss, f"{sampling:.0f}", f"{seconds:.1f}", labels.max() + 1, f"{peak_megabytes():.0f}")


if __name__ == "__main__":
    main()
