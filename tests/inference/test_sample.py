"""The driver behind dp.sample."""

import contextlib

import jax
import numpy as np
import pandas as pd
import pytest
from jax import monitoring

import dpslice_jax as dp
from dpslice_jax.inference import driver, recording
from dpslice_jax.inference.placement import Placement
from tests import exact
from tests.cases import PRIOR, assert_same, blobs, quick


@contextlib.contextmanager
def nothing_compiles():
    events = []

    def listen(event, seconds, **details):
        events.append(event)

    monitoring.register_event_duration_secs_listener(listen)
    try:
        yield
    finally:
        monitoring.unregister_event_duration_listener(listen)
    assert not [event for event in events if "backend_compile" in event]


def test_the_compile_detector_detects():
    with pytest.raises(AssertionError), nothing_compiles():
        jax.jit(lambda x: x + 1)(1.0)


def test_capacity_never_changes_the_result():
    small = quick(capacity=2, init=1, alpha=3.0, num_samples=300)
    assert small.num_components.max() > 16
    assert_same(small, quick(capacity=128, init=1, alpha=3.0, num_samples=300))


@pytest.mark.slow
def test_nor_does_it_with_moves_hyperpriors_and_batches():
    data, _ = blobs(0, 2200, 1, 12, distance=30.0)
    tight, roomy = (
        dp.sample(0, data, capacity=capacity, init=2, num_chains=1, num_warmup=0, num_samples=150)
        for capacity in (16, 32)
    )
    assert tight.num_components.max() > 16
    assert_same(tight, roomy)


@pytest.mark.parametrize("seconds", [0.0, 0.002])
def test_chunk_length_never_changes_the_result(monkeypatch, seconds):
    whole = quick(thin=3, keep_labels=7)
    monkeypatch.setattr(driver, "CHUNK_SECONDS", seconds)
    assert_same(whole, quick(thin=3, keep_labels=7))


def test_warmup_thinning_and_kept_labels_pick_from_one_chain():
    every = quick(num_warmup=0, num_samples=70)
    some = quick(num_warmup=10, num_samples=20, thin=3, keep_labels=4)
    np.testing.assert_array_equal(some.log_likelihood, every.log_likelihood[:, 12::3])
    assert some.kept_draws.tolist() == [4, 9, 14, 19]
    np.testing.assert_array_equal(some.labels, every.labels[:, 12::3][:, some.kept_draws])


def test_traces_describe_the_same_draw():
    posterior = quick()
    assert posterior.labels.shape == (4, 50, 6)
    assert posterior.labels.dtype == np.int8
    distinct = [[len(set(labels)) for labels in chain] for chain in posterior.labels]
    np.testing.assert_array_equal(distinct, posterior.num_clusters)
    np.testing.assert_array_equal(posterior.labels.max(axis=2) + 1, posterior.num_clusters)
    assert (posterior.num_components >= posterior.num_clusters).all()
    assert (posterior.alpha == 1).all()


def test_labels_stay_within_their_budget(monkeypatch):
    monkeypatch.setattr(recording, "LABEL_BYTES", 8000)
    posterior = quick()
    assert 1 < posterior.labels.shape[1] < 50
    assert posterior.labels.nbytes <= 8000
    assert posterior.num_clusters.shape == (4, 50)
    with pytest.raises(ValueError, match="keep_labels"):
        quick(keep_labels=0).partition()


@pytest.mark.slow
def test_labels_widen_for_a_start_with_every_point_alone():
    posterior = quick(
        np.arange(200.0), init=np.arange(200), num_warmup=0, num_samples=2, capacity=512
    )
    assert posterior.labels.dtype == np.int16
    assert sorted(posterior.labels[0, 0]) == list(range(200))


def test_keys_of_every_kind_agree_and_chains_differ():
    posterior = quick(key=3)
    assert_same(posterior, quick(key=jax.random.key(3)))
    assert_same(posterior, quick(key=jax.random.PRNGKey(3)))
    assert (
        len(
            {trace.tobytes() for trace in [*posterior.log_likelihood, *quick(key=4).log_likelihood]}
        )
        == 8
    )


@pytest.mark.parametrize("alpha", [2.0, PRIOR])
def test_a_dirichlet_process_is_what_alpha_means(alpha):
    assert_same(quick(alpha=alpha), quick(alpha=None, process=dp.DirichletProcess(alpha)))


def test_starts():
    def first(init):
        return quick(dp.datasets.galaxies(), init=init, num_warmup=0, num_samples=1)

    assert first(None).num_clusters.ravel().tolist() == [8, 1, 16, 3]
    assert (first(5).num_clusters == 5).all()
    assert (first(np.arange(82) % 2 * 10).labels[:, 0] == np.arange(82) % 2).all()


def test_a_second_call_on_other_data_compiles_nothing():
    quick()
    other = pd.Series(np.random.default_rng(0).normal(1e3, 5, size=40), name="height")
    with nothing_compiles():
        posterior = quick(other, key=1, alpha=2.0, family=dp.families.Normal(1e3, 1.0, 3.0, 9.0))
    assert posterior.columns == ("height",)


@pytest.mark.parametrize("data", [[1.5], [1.5, 2.0], [2, 2]])
def test_one_or_two_points_work(data):
    posterior = quick(data)
    assert np.isfinite(posterior.log_likelihood).all()
    assert posterior.partition().shape == (len(data),)
    assert posterior.summary().mean["num_clusters"] <= len(data)


def test_ctrl_c_gives_back_the_draws_so_far(monkeypatch):
    whole, calls = quick(), iter(range(1000))
    advance = Placement.advance

    def interrupted(*args, **kwargs):
        if next(calls) in (30, 35):
            raise KeyboardInterrupt
        return advance(*args, **kwargs)

    monkeypatch.setattr(driver, "CHUNK_SECONDS", 0.0)
    monkeypatch.setattr(Placement, "advance", interrupted)
    with pytest.warns(UserWarning, match="first 10 of 50 draws"):
        partial = quick()
    np.testing.assert_array_equal(partial.labels, whole.labels[:, :10])
    np.testing.assert_array_equal(partial.log_likelihood, whole.log_likelihood[:, :10])
    with pytest.raises(KeyboardInterrupt):  # during warm-up there are none
        quick()


def test_runaway_growth_is_refused_at_once():
    quick()
    with (
        nothing_compiles(),
        pytest.raises(ValueError, match=r"max_capacity=65,536.*alpha, which is 1e\+09"),
    ):
        quick(alpha=1e9)
    with pytest.raises(ValueError, match="max_capacity=64"):
        quick(alpha=30.0, max_capacity=64)


def test_progress_bar(capsys):
    quick()
    assert not capsys.readouterr().err
    quick(progress=True)
    assert "70/70" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"alpha": 0}, "alpha.*must be positive"),
        ({"process": dp.DirichletProcess(1.0)}, "alpha or process, not both"),
        ({"alpha": None, "process": 1.0}, "process must be like"),
        ({"alpha": "big"}, "alpha.*must be a number"),
        ({"alpha": dp.GammaPrior([1, 2], 1)}, "one number"),
        ({"num_chains": 0}, "num_chains must be at least 1"),
        ({"num_samples": 10.5}, "num_samples must be an integer"),
        ({"num_warmup": -1}, "num_warmup"),
        ({"thin": 0}, "thin"),
        ({"capacity": 0}, "capacity"),
        ({"keep_labels": -1}, "keep_labels"),
        ({"method": "gibbs"}, "method must be"),
        ({"method": "blocked_gibbs"}, "Give truncation=L"),
        ({"truncation": 10}, "has no truncation"),
        ({"method": "blocked_gibbs", "truncation": 2, "init": 3}, "more clusters than truncation"),
        ({"split_merge": "yes"}, "split_merge"),
        ({"family": "normal"}, "dpslice_jax.families"),
        ({"key": exact.LINE}, "It comes first"),
        ({"init": 0}, "from 1 to 6"),
        ({"init": 7}, "from 1 to 6"),
        ({"init": "kmeans"}, "one integer label for each point"),
        ({"init": [0, 1]}, r"shape \(2,\)"),
        ({"init": [0.5] * 6}, "integer labels"),
        ({"init": [-1] * 6}, "integer labels"),
        ({"init": 6, "max_capacity": 4}, "start with 6 clusters"),
    ],
)
def test_bad_arguments_are_refused_before_anything_compiles(options, message):
    with nothing_compiles(), pytest.raises((TypeError, ValueError), match=message):
        quick(**options)
