"""The defaults beside scikit-learn's variational mixture, on raw columns.

Run: python -m benchmarks.quality

ARI is that of the point estimate from all rows. The log density is the mean over a fifth
of the rows, held out from a second fit. Each cell covers five seeds.
"""

import warnings

import numpy as np
from sklearn import datasets
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import BayesianGaussianMixture
from sklearn.model_selection import train_test_split

import dpslice_jax as dp
from benchmarks.common import header, row

SEEDS = range(5)


def ours(seed, data):
    posterior = dp.sample(seed, data)
    return posterior.partition, lambda x: posterior.log_density(x).mean()


def variational(seed, data):
    fitted = BayesianGaussianMixture(n_components=20, max_iter=1000, random_state=seed).fit(data)
    return lambda: fitted.predict(data), fitted.score


def span(values, digits):
    low, high = (f"{v:.{digits}f}" for v in (min(values), max(values)))
    return low if low == high else f"{low} to {high}"


def main():
    penguins, rng = dp.datasets.penguins(), np.random.default_rng(0)
    cases = {
        "penguins": (penguins.data, penguins.labels),
        "iris": datasets.load_iris(return_X_y=True),
        "wine": datasets.load_wine(return_X_y=True),
        "one blob": (rng.normal(size=(400, 4)) @ rng.normal(size=(4, 4)), np.zeros(400)),
    }
    header("data", "method", "ARI", "clusters", "held-out log density", "fits that warned")
    for name, (data, truth) in cases.items():
        for method in (ours, variational):
            scores, clusters, densities, warned = [], [], [], 0
            for seed in SEEDS:
                train, test = train_test_split(data, test_size=0.2, random_state=seed)
                with warnings.catch_warnings(record=True) as caught:
                    warnings.simplefilter("always")
                    labels = method(seed, data)[0]()
                    densities.append(method(seed, train)[1](test))
                warned += sum(w.category.__name__ == "ConvergenceWarning" for w in caught)
                scores.append(adjusted_rand_score(truth, labels))
                clusters.append(len(set(labels)))
            row(
                name,
                method.__name__,
                span(scores, 2),
                span(clusters, 0),
                f"{np.mean(densities):.2f}",
                f"{warned} of {2 * len(SEEDS)}",
            )


if __name__ == "__main__":
    main()
