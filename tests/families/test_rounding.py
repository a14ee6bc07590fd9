"""Ties and flat directions: the rule has no cliff, and leaves ordinary data alone."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dpslice_jax as dp
from dpslice_jax import families
from dpslice_jax.data.reading import read_table
from tests.families.test_defaults import fit

SEEDS, SHARES = st.integers(0, 2**31), st.floats(0.002, 0.95)
ANGLES, DISTANCES = st.floats(0, np.pi), st.floats(0, 5).map(lambda power: 10**power)
GROUPS = np.arange(272) % 2


def rounding(data):
    """In the data's units."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        family, units = families.MultivariateNormal().prepare(read_table(data))
    return family.rounding_variance * np.outer(units.spread, units.spread)


def tied(seed, share, columns, n=1000):
    """Normal rows, a share of which have one value in the first columns."""
    data = np.random.default_rng(seed).normal(size=(n, 2))
    data[: 1 + round(share * n), :columns] = 10.0
    return data


def apart(seed, distance, angle):
    shift = distance * np.array([np.cos(angle), np.sin(angle)])
    return np.random.default_rng(seed).normal(size=(272, 2)) + GROUPS[:, None] * shift


@settings(deadline=None, max_examples=100, derandomize=True)
@given(SEEDS, SHARES, st.sampled_from([1, 2]))
def test_any_share_of_ties_gets_a_small_floor_that_one_more_tie_barely_moves(seed, share, columns):
    here, there = (rounding(tied(seed, s, columns))[0, 0] for s in (share, share + 0.001))
    assert 1e-11 < here < 1e-2
    assert 0.4 < there / here < 2.5


@settings(deadline=None, max_examples=200, derandomize=True)
@given(SEEDS, DISTANCES, ANGLES)
def test_round_groups_are_not_widened_at_any_distance_in_any_direction(seed, distance, angle):
    assert np.linalg.norm(rounding(apart(seed, distance, angle)), 2) < 0.01


@settings(deadline=None, max_examples=100, derandomize=True)
@given(SEEDS, st.floats(-9, 0), ANGLES)
def test_a_thin_direction_is_widened_smoothly_and_never_past_a_thicker_one(seed, power, angle):
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    noise = np.random.default_rng(seed).normal(size=(300, 2))
    thin, thicker = (noise * [1, factor * 10**power] @ turn for factor in (1, 1.2))
    found = [np.linalg.det(np.cov(data.T) + rounding(data)) for data in (thin, thicker)]
    assert 0.8 < found[1] / found[0] < 2


def test_ignoring_a_real_but_thin_direction_warns_and_an_exact_sum_does_not():
    x, y, noise = np.random.default_rng(0).normal(size=(3, 300))
    with pytest.warns(UserWarning, match="'x0', 'x1' nearly determine each other"):
        families.MultivariateNormal().prepare(read_table(np.c_[x, x + 1e-3 * noise, y]))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        families.MultivariateNormal().prepare(read_table(np.c_[x, y, x + y].astype(np.float32)))


@pytest.mark.slow
@pytest.mark.parametrize("share", [0.01, 0.05, 0.1, 0.5])
def test_a_repeated_value_is_a_cluster(share):
    values = tied(0, share, 1)[:, 0]
    labels = fit(values, num_chains=1).partition()
    assert ((labels == labels[0]) == (values == 10)).all()


@pytest.mark.slow
@settings(deadline=None, max_examples=12, derandomize=True)
@given(SEEDS, SHARES, st.sampled_from([1, 2]), DISTANCES, ANGLES)
def test_runs_stay_finite_with_ties_and_repeated_rows_among_distant_groups(
    seed, share, columns, distance, angle
):
    data = apart(seed, distance, angle)
    data[: 1 + round(share * len(data)), :columns] = data[0, :columns]
    assert np.isfinite(fit(data, num_chains=1).log_likelihood).all()


@pytest.mark.slow
@pytest.mark.parametrize("distance", [1e3, 1e5])
def test_distant_groups_keep_their_own_variance(distance):
    covariance = fit(apart(0, distance, np.pi / 4)).clusters().parameters["covariance"].mean
    np.testing.assert_allclose(covariance, [np.eye(2)] * 2, atol=0.5)


def test_a_group_that_lies_on_a_line_runs():
    data = apart(0, 10, 0.3)
    data[GROUPS == 1, 1] = 2 * data[GROUPS == 1, 0]
    labels = fit(data).partition()
    assert np.bincount(labels).tolist() == [136, 136]


def test_a_constant_column_is_simulated_as_that_constant():
    data = np.c_[apart(0, 6, 0)[:, 0], np.full(272, 2020.0)]
    posterior = fit(data)
    assert np.bincount(posterior.partition())[1] > 120
    assert np.abs(posterior.sample_predictive(0, 1000)[:, 1] - 2020).std() < 0.01


@pytest.mark.parametrize("d", [2, 50])
def test_the_full_and_diagonal_defaults_expect_the_same_precision(d):
    table = read_table(np.random.default_rng(0).normal(size=(300, d)))
    full, diagonal = (
        f().prepare(table)[0] for f in (families.MultivariateNormal, families.DiagonalNormal)
    )
    np.testing.assert_allclose(full.df / full.scale.mean, 2)
    np.testing.assert_allclose(diagonal.shape / diagonal.scale.mean, 2)
    # A column's variance is InvGamma(1.5, scale / 2) under the first.
    np.testing.assert_allclose(full.scale.mean / 2 / diagonal.scale.mean, (d + 2) / 3)
    assert isinstance(full.scale, dp.GammaPrior)
