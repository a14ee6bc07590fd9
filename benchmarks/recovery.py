"""How soon every chain finds 12 separated clusters, from 1 cluster and from 30.

Run: python -m benchmarks.recovery
"""

import warnings

import numpy as np
from sklearn.metrics import adjusted_rand_score

import dpslice_jax as dp
from benchmarks.common import header, row, separated_clusters

N, ITERATIONS, EVERY = 10_000, 500, 10


def main():
    warnings.simplefilter("ignore", dp.ConvergenceWarning)  # these runs have no warm-up
    header("columns", "start", "iterations to ARI 0.99, by chain", "least final ARI")
    for d in (8, 32):
        data, truth = separated_clusters(N, d)
        for start in (1, 30):
            posterior = dp.sample(
                0, data, init=start, num_warmup=0, num_samples=ITERATIONS // EVERY, thin=EVERY
            )
            scores = np.array(
                [[adjusted_rand_score(truth, z) for z in chain] for chain in posterior.labels]
            )
            reached = [
                str(EVERY * (hit.argmax() + 1)) if hit.any() else "never" for hit in scores >= 0.99
            ]
            row(d, start, ", ".join(reached), f"{scores[:, -1].min():.3f}")


if __name__ == "__main__":
    main()
