"""Learned base measures against enumeration, with quadrature over their parameters."""

import itertools

import numpy as np
import pytest
from scipy import special, stats

import dpslice_jax as dp
from dpslice_jax import families
from tests import exact
from tests.cases import CASES, quick

MEAN = np.array([1.0, 0.2, -0.5])
MODELS = {
    "poisson": (
        CASES["poisson"].data[:, :1],
        {"rate": dp.GammaPrior(3.0, 4.0)},
        lambda rate: families.Poisson(1.5, rate),
        lambda rate: exact.poisson(1.5, rate),
    ),
    "regression": (
        CASES["regression"].data,
        {"kappa": dp.GammaPrior(3.0, 4.0), "scale": dp.GammaPrior(4.0, 2.0)},
        lambda kappa, scale: families.LinearRegression(MEAN, kappa, 2.0, scale),
        lambda kappa, scale: exact.regression(MEAN, kappa, 2.0, scale),
    ),
}


def by_quadrature(data, priors, log_marginal):
    """The nodes, (node, parameter), and the posterior over (node, partition)."""
    axes = [prior.mean * np.exp(np.arange(-3.5, 2.1, 0.4)) for prior in priors.values()]
    nodes, found = np.array(list(itertools.product(*axes))), []
    log_prior = exact.dp_prior(len(data), 1.0)
    for node in nodes:
        pairs = zip(node, priors.values(), strict=True)
        weight = sum(stats.gamma.logpdf(x, p.shape, scale=1 / p.rate) + np.log(x) for x, p in pairs)
        found.append(weight + exact.log_joint(data, log_marginal(*node), log_prior))
    return nodes, special.softmax(found)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["poisson", "regression"])
def test_labels_and_parameters_match_and_a_wrong_prior_does_not(name):
    data, priors, family, log_marginal = MODELS[name]
    nodes, joint = by_quadrature(data, priors, log_marginal)

    def run(priors):
        posterior = quick(data, family=family(**priors), split_merge=True, num_samples=8000)
        learned = [posterior.hyperparameters[key].reshape(4, -1) for key in priors]
        return posterior.labels, np.stack(learned, axis=-1)

    labels, learned = run(priors)
    assert exact.matches(labels, joint.sum(axis=0))
    assert exact.has_mean(learned, joint.sum(axis=1) @ nodes)
    _, wrong = run({key: dp.GammaPrior(p.shape + 0.5, p.rate) for key, p in priors.items()})
    assert not exact.has_mean(wrong, joint.sum(axis=1) @ nodes)
