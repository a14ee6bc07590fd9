"""The split-merge move, alone and beside the slice sampler."""

import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

import dpslice_jax as dp
from dpslice_jax.samplers.moves import split_merge
from tests import exact
from tests.cases import alone, blobs, run, truth


@pytest.mark.slow
@pytest.mark.parametrize("name", ["known", "rounded"])
def test_the_move_alone_matches_enumeration(name):
    assert exact.matches(alone(split_merge.split_merge, name), truth(name))


@pytest.mark.slow
def test_a_move_that_ignores_how_partners_are_chosen_fails(monkeypatch):
    right = split_merge._log_choice_ratio

    def as_if_uniform(tickets, *rest):
        return right(jnp.minimum(tickets, 1), *rest)

    monkeypatch.setattr(split_merge, "_log_choice_ratio", as_if_uniform)
    assert not exact.matches(alone(split_merge.split_merge, "known"), truth("known"))


def test_with_the_slice_sampler_it_matches_enumeration():
    posterior = run("normal", split_merge=True)
    assert exact.matches(posterior.labels, truth("normal"))
    assert 0.1 < posterior.acceptance["split_merge"] < 0.9
    assert run("normal").acceptance == {}


@pytest.mark.slow
def test_every_chain_finds_twelve_clusters_from_one_and_from_thirty():
    data, labels = blobs(0, 2400, 8, 12)
    too_many = dp.inference.starts.kmeans(np.random.default_rng(0), data, 30)
    init = np.stack([np.zeros_like(labels), too_many])
    posterior = dp.sample(0, data, init=init, num_chains=2, num_warmup=480, num_samples=20)
    assert all(adjusted_rand_score(labels, chain[-1]) > 0.99 for chain in posterior.labels)
