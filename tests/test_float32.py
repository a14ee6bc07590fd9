"""The traps of float32 that show at scale. Those of single draws are in test_streams.py."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import dpslice_jax as dp
from dpslice_jax import families
from dpslice_jax._core import tiles
from dpslice_jax.data.reading import read_table
from dpslice_jax.data.rows import Rows
from dpslice_jax.families.maths.moments import Moments, pooled
from dpslice_jax.samplers.clusters import find_clusters
from dpslice_jax.samplers.state import initial_state
from tests import exact
from tests.cases import BACKENDS, CASES, on, prepare, quick


@BACKENDS
def test_statistics_of_a_million_points_are_accurate(backend):
    rng = np.random.default_rng(0)
    labels = np.repeat([0, 1], 10**6).astype(np.int32)
    # Copies of 3.1, and a tight cluster far from the origin.
    data = np.where(labels == 0, 3.1, 1000 + 0.1 * rng.normal(size=len(labels))).astype(np.float32)
    rare = rng.choice(len(labels), 60, replace=False)
    labels[rare] = 2 + np.arange(60) % 12  # light clusters, which are summed by scattered strips
    model, *_ = prepare(read_table(exact.LINE), CASES["normal"].family, 1.0)
    state = initial_state(labels, model, 16)
    clusters, _, _ = on(backend, find_clusters)(state, Rows.of(data[None]), model.family)
    renamed = np.asarray(clusters.labels)[: len(labels)]
    assert clusters.number == 14
    for k in range(14):
        members = data[renamed == k].astype(float)
        count, mean, scatter = (np.asarray(a)[k].item() for a in clusters.statistics)
        assert count == len(members)
        assert mean == pytest.approx(members.mean(), rel=2e-6)
        assert scatter / count == pytest.approx(members.var(), rel=1e-3, abs=1e-9)


def test_counts_go_past_where_float32_stops():
    big, one = (Moments(jnp.int32(n), jnp.zeros(1), jnp.zeros(1)) for n in (2**24, 1))
    assert int(pooled(big, one).count) == 2**24 + 1


def test_a_large_offset_is_taken_off_in_float64():
    shifted = families.Normal(1.7e9 + 0.3, 0.4, 2.0, 0.7)
    moved, plain = quick(exact.LINE + 1.7e9, family=shifted), quick()
    np.testing.assert_array_equal(moved.labels, plain.labels)
    np.testing.assert_allclose(moved.log_likelihood, plain.log_likelihood, atol=1e-3)


def test_extreme_priors_give_finite_draws():
    tiny_alpha = quick(alpha=1e-4, num_warmup=500)  # the leftover mass underflows
    assert (tiny_alpha.num_clusters == 1).all()
    vague = quick(
        family=families.Normal(0.0, 1e-3, 1e-3, 1e-3), num_samples=2000
    )  # so do precisions
    assert np.isfinite(vague.log_likelihood).all()
    assert (vague.num_components > vague.num_clusters).any()
    assert vague.labels.min() == 0


def test_empty_slots_stay_out_of_sums_and_gradients():
    def total(values):
        return tiles.masked_sum(jnp.array([True, False]), values)

    values = jnp.array([2.0, jnp.nan])
    assert total(values) == 2
    np.testing.assert_array_equal(jax.grad(total)(values), [1, 0])


@pytest.mark.slow
def test_a_million_points_stay_right_for_200_iterations():
    data = dp.datasets.three_clusters(0, 10**6)
    posterior = quick(
        data,
        family=families.KnownVarianceNormal(),
        init=data.labels,
        num_chains=1,
        num_warmup=0,
        num_samples=200,
        keep_labels=4,
    )
    # Given its label a point is N(atom, 1), so the mean log density is known.
    per_point = posterior.log_likelihood / 10**6
    np.testing.assert_allclose(per_point, -0.5 * np.log(2 * np.pi * np.e), atol=5 * np.sqrt(0.5e-6))
    assert (posterior.num_components - posterior.num_clusters).min() >= 0
    for labels in posterior.labels[0]:
        sizes = np.bincount(labels)
        large = np.argsort(-sizes)[:3]
        means = np.bincount(labels, data.data)[large] / sizes[large]
        np.testing.assert_allclose(np.sort(means), [-3, 0, 3], atol=0.02)
        np.testing.assert_allclose(sizes[large] / 10**6, 1 / 3, atol=0.01)
        # A draw agrees with the start only as often as two independent draws of a label do.
        chances = special.softmax(-0.5 * (data.data[:, None] - [-3, 0, 3]) ** 2, axis=1)
        same = labels == large[np.argsort(means)][data.labels]
        assert same.mean() == pytest.approx(np.sum(chances**2, axis=1).mean(), abs=0.01)
