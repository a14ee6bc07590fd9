"""Tiny models whose posteriors can be enumerated."""

import functools
from typing import Any, NamedTuple

import numpy as np

import dpslice_jax as dp
from dpslice_jax import families
from dpslice_jax.posterior.draws import Draws
from dpslice_jax.tables import read_table
from tests import exact


class Case(NamedTuple):
    data: np.ndarray
    family: Any
    log_marginal: Any


_SCALE = np.array([[1.0, 0.3], [0.3, 0.6]])
_ROUNDING = np.array([[0.2, 0.05], [0.05, 0.1]])
_PARAMETERS = {
    "neal": (exact.NEAL, families.KnownVarianceNormal, exact.known_variance, (0.01, 0.0, 1.0)),
    "known": (exact.LINE, families.KnownVarianceNormal, exact.known_variance, (0.5, 0.3, 2.0)),
    "normal": (exact.LINE, families.Normal, exact.normal, (0.3, 0.4, 2.0, 0.7)),
    "diagonal": (
        exact.PLANE,
        families.DiagonalNormal,
        exact.diagonal,
        ([0.3, 0], 0.5, 2, [1, 0.5]),
    ),
    "full": (
        exact.PLANE,
        families.MultivariateNormal,
        exact.multivariate,
        ([0.3, 0], 0.5, 4, _SCALE),
    ),
}
CASES = {
    name: Case(y, family(*p), marginal(*p))
    for name, (y, family, marginal, p) in _PARAMETERS.items()
}
CASES["rounded"] = Case(
    exact.PLANE,
    families.MultivariateNormal([0.3, 0], 0.5, 4, _SCALE, rounding_variance=_ROUNDING),
    exact.multivariate([0.3, 0], 0.5, 4, _SCALE, _ROUNDING),
)
PRIOR = dp.GammaPrior(2.0, 1.5)


@functools.cache
def truth(name, alpha=1.0):
    data, _, log_marginal = CASES[name]
    return exact.posterior(data, log_marginal, exact.dp_prior(len(data), alpha))


@functools.cache
def run(name, alpha=1.0, num_samples=8000, split_merge=False, **options):
    data, family, _ = CASES[name]
    return dp.sample(
        0,
        data,
        family,
        alpha=alpha,
        split_merge=split_merge,
        num_warmup=200,
        num_samples=num_samples,
        **options,
    )


def quick(data=exact.LINE, key=0, **options):
    """A short run of the paper's sampler. Tests that use it share one compiled kernel."""
    defaults = {
        "family": CASES["normal"].family,
        "alpha": 1.0,
        "split_merge": False,
        "num_warmup": 20,
        "num_samples": 50,
    }
    return dp.sample(key, data, **defaults | options)


def blobs(seed, n, d, clusters, distance=6.0):
    rng = np.random.default_rng(seed)
    labels = rng.integers(clusters, size=n)
    return distance * rng.normal(size=(clusters, d))[labels] + rng.normal(size=(n, d)), labels


@functools.cache
def penguins():
    """The default model on real data, for tests that only read a posterior."""
    return dp.sample(0, dp.datasets.penguins(), num_warmup=500, num_samples=500)


def posterior_of(labels, **traces):
    """A posterior with these label draws, (chain, draw, n), for tests of what is made from them."""
    labels = np.array(
        [[np.unique(row, return_inverse=True)[1] for row in chain] for chain in labels]
    )
    clusters = labels.max(axis=2) + 1
    counts = np.concatenate(
        [np.bincount(row) for chains in labels.swapaxes(0, 1) for row in chains]
    )
    ones = np.ones(clusters.shape)
    draws = Draws(
        clusters, clusters, ones, ones, {}, np.arange(labels.shape[1]), labels, counts, ()
    )
    table = read_table(np.zeros(labels.shape[2]))
    return dp.Posterior(draws._replace(**traces), *families.Normal().prepare(table), table)
