"""Births and deaths of clusters, for a family with no closed forms."""

import numpy as np
import numpyro.distributions as dist
import pytest
from sklearn.metrics import adjusted_rand_score

import dpslice_jax as dp
from dpslice_jax import families
from dpslice_jax.samplers.moves import birth_death as module
from tests import exact
from tests.cases import CPU, alone, truth

CASE = exact.LINE, families.Custom(dist.Normal(0.3, 2**0.5), lambda m: dist.Normal(m, 0.5**0.5))


def test_alone_it_matches_enumeration_and_a_wrong_proposal_density_fails(monkeypatch):
    assert exact.matches(alone(module.birth_death, CASE, backend=CPU), truth("known"))
    monkeypatch.setattr(module, "LOG_TWO_PI", 1.0)
    assert not exact.matches(alone(module.birth_death, CASE, backend=CPU), truth("known"))


@pytest.mark.slow
def test_from_one_cluster_it_finds_groups_that_the_base_would_never_land_on():
    rng, groups = np.random.default_rng(0), np.arange(120) % 4
    data = 8 * rng.normal(size=(4, 6))[groups] + rng.laplace(size=(120, 6))
    base = {"loc": dist.Normal(np.zeros(6), 20.0), "scale": dist.LogNormal(0.0, 1.0)}
    family = families.Custom(base, lambda p: dist.Laplace(p["loc"], p["scale"]))
    posterior = dp.sample(0, data, family, init=1, num_warmup=1000, num_samples=10)
    assert all(adjusted_rand_score(groups, chain[-1]) > 0.95 for chain in posterior.labels)
