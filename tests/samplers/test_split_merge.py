"""The split-merge move, alone and beside the slice sampler."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

import dpslice_jax as dp
from dpslice_jax import streams
from dpslice_jax.data.tables import read_table
from dpslice_jax.inference.model import build_model
from dpslice_jax.samplers import split_merge
from dpslice_jax.samplers.clusters import relabel
from dpslice_jax.samplers.state import initial_state
from tests import exact
from tests.cases import CASES, blobs, run, truth


def moves_alone(name, chains=16, steps=4000):
    data, family, _ = CASES[name]
    model, *_ = build_model(read_table(data), family, 1.0)
    state = initial_state(np.zeros(len(data), np.int32), model, 8)

    def chain(stream, state, model):
        def move(clusters, t):
            moved = split_merge.split_or_merge(
                stream.fold(t), model.family, model.points, clusters, state.alpha, 8
            )
            return moved, moved.labels[: len(data)]

        return jax.lax.scan(move, relabel(state, model.points, model.family)[0], jnp.arange(steps))[
            1
        ]

    roots = jax.vmap(streams.from_key)(jax.random.split(jax.random.key(0), chains))
    return np.asarray(jax.jit(jax.vmap(chain, (0, None, None)))(roots, state, model))[:, 200:]


@pytest.mark.parametrize("name", ["known", "rounded"])
def test_the_move_alone_matches_enumeration(name):
    assert exact.matches(moves_alone(name), truth(name))


def test_a_move_that_ignores_how_partners_are_chosen_fails(monkeypatch):
    right = split_merge._log_choice_ratio

    def as_if_uniform(tickets, *rest):
        return right(jnp.minimum(tickets, 1), *rest)

    monkeypatch.setattr(split_merge, "_log_choice_ratio", as_if_uniform)
    assert not exact.matches(moves_alone("known"), truth("known"))


def test_with_the_slice_sampler_it_matches_enumeration():
    assert exact.matches(run("normal", split_merge=True).labels, truth("normal"))


def test_every_chain_finds_twelve_clusters_from_one_and_from_thirty():
    data, labels = blobs(0, 2400, 8, 12)
    too_many = dp.inference.starts.kmeans(np.random.default_rng(0), data, 30)
    init = np.stack([np.zeros_like(labels), too_many])
    posterior = dp.sample(0, data, init=init, num_chains=2, num_warmup=480, num_samples=20)
    assert all(adjusted_rand_score(labels, chain[-1]) > 0.99 for chain in posterior.labels)
