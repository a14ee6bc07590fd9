"""Effective draws per second with and without the split-merge moves, under the default model.

Run: python -m benchmarks.mixing

Four chains start apart. The time includes warm-up. It leaves out compilation.
"""

import warnings

import dpslice_jax as dp
from benchmarks.common import header, row, separated_clusters, timed_apart


def main():
    warnings.simplefilter("ignore", dp.ConvergenceWarning)  # the table shows R-hat
    cases = {
        "galaxies": (dp.datasets.galaxies(), 5000),
        "penguins": (dp.datasets.penguins(), 5000),
        "12 clusters, 2,000 by 8": (separated_clusters(2000, 8)[0], 1000),
    }
    header(
        "data",
        "moves",
        "seconds",
        "mean H",
        "ESS/s of H",
        "ESS/s of log-likelihood",
        "largest R-hat",
    )
    for name, (data, draws) in cases.items():
        for moves in (False, True):
            options = {"split_merge": moves, "keep_labels": 0}
            _, seconds, posterior = timed_apart(
                dp.sample, 0, data, num_warmup=500, num_samples=draws, **options
            )
            summary = posterior.summary()
            rates = [f"{summary.ess[k] / seconds:.3g}" for k in ("num_clusters", "log_likelihood")]
            row(
                name,
                "on" if moves else "off",
                f"{seconds:.1f}",
                f"{summary.mean['num_clusters']:.1f}",
                *rates,
                f"{max(summary.r_hat.values()):.2f}",
            )


if __name__ == "__main__":
    main()
