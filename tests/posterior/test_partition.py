"""The point estimate and its uncertainty, against brute force."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.metrics import adjusted_rand_score

from tests import exact
from tests.cases import posterior_of, run


def distances(candidates, draws, loss):
    """(candidate, draw), from the n-by-n matrices that the package never builds."""
    a, b = ((p[:, :, None] == p[:, None, :]).astype(float) for p in (candidates, draws))
    if loss == "binder":
        return (a.sum((1, 2))[:, None] + b.sum((1, 2)) - 2 * np.einsum("aij,bij->ab", a, b)) / a[
            0
        ].size
    both = np.log2(np.einsum("aij,bij->abi", a, b)).mean(axis=2)
    return np.log2(a.sum(2)).mean(1)[:, None] + np.log2(b.sum(2)).mean(1) - 2 * both


def assert_optimal(posterior, loss):
    draws, weights = np.unique(np.concatenate(posterior.labels), axis=0, return_counts=True)
    best = (distances(exact.partitions(draws.shape[1]), draws, loss) @ weights).min()
    assert (distances(posterior.partition(loss)[None], draws, loss) @ weights)[0] == pytest.approx(
        best
    )


@pytest.mark.parametrize("loss", ["vi", "binder"])
@pytest.mark.parametrize("name", ["neal", "normal"])
def test_the_estimate_of_a_tiny_posterior_is_the_brute_force_optimum(name, loss):
    assert_optimal(posterior_of(run(name).labels[:, ::40]), loss)


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["vi", "binder"])
@settings(deadline=None, max_examples=100, derandomize=True)
@given(
    seed=st.integers(0, 10**6), n=st.integers(1, 7), draws=st.integers(1, 40), noise=st.floats(0, 1)
)
def test_so_is_that_of_any_few_draws(loss, seed, n, draws, noise):
    rng = np.random.default_rng(seed)
    labels = np.where(
        rng.random((draws, n)) < noise, rng.integers(4, size=(draws, n)), rng.integers(3, size=n)
    )
    assert_optimal(posterior_of([labels]), loss)


@pytest.mark.parametrize("loss", ["vi", "binder"])
def test_it_finds_a_partition_that_no_draw_holds_and_numbers_it_by_size(loss):
    rng = np.random.default_rng(0)
    truth = rng.permutation(np.repeat(np.arange(24), np.arange(270, 30, -10)))
    shape = (2, 100, len(truth))
    noisy = np.where(rng.random(shape) < 0.1, rng.integers(24, size=shape), truth)
    posterior = posterior_of([[rng.permutation(24)[row] for row in chain] for chain in noisy])
    assert adjusted_rand_score(truth, posterior.labels[0, 0]) < 0.9
    np.testing.assert_array_equal(posterior.partition(loss), truth)


def test_certainty_is_the_share_of_draws_spent_with_the_own_cluster():
    usual, strayed, alone = [0, 0, 0, 1, 1, 1, 2], [0, 0, 1, 1, 1, 1, 1], [3, 0, 0, 1, 1, 1, 2]
    posterior = posterior_of([[usual] * 7 + [strayed] * 2 + [alone]])
    assert posterior.partition().tolist() == usual
    np.testing.assert_allclose(posterior.certainty(), [0.9, 1, 0.8, 1, 1, 1, 0.8])


def test_coclustering_of_all_rows_and_of_some():
    posterior = run("normal")
    labels = np.concatenate(posterior.labels)
    expected = (labels[:, :, None] == labels[:, None, :]).mean(axis=0)
    np.testing.assert_allclose(posterior.coclustering(), expected, atol=1e-6)
    np.testing.assert_allclose(
        posterior.coclustering([4, 1]), expected[np.ix_([4, 1], [4, 1])], atol=1e-6
    )
    assert posterior.coclustering(np.arange(6) < 2).shape == (2, 2)


@pytest.mark.parametrize("loss", ["vi", "binder"])
def test_the_credible_ball_is_the_smallest_with_its_mass(loss):
    posterior = run("neal")
    ball = posterior.credible_ball(0.9, loss=loss)
    draws = np.concatenate(posterior.labels)
    away = distances(ball.centre[None], draws, loss)[0]
    inside = away <= ball.radius + 1e-9
    assert np.mean(away < ball.radius - 1e-9) < 0.9 <= inside.mean()
    assert distances(ball.centre[None], ball.horizontal[None], loss).item() == pytest.approx(
        ball.radius
    )
    assert ball.upper.max() == draws[inside].max(axis=1).min()
    assert ball.lower.max() == draws[inside].max()


def test_bad_requests_are_refused():
    posterior = posterior_of(np.zeros((1, 1, 10_001), int))
    with pytest.raises(ValueError, match=r"0\.4 GB.*rows="):
        posterior.coclustering()
    with pytest.raises(ValueError, match="by position"):
        posterior.coclustering([20_000])
    with pytest.raises(ValueError, match="'vi' or 'binder'"):
        posterior.partition("rand")
    with pytest.raises(ValueError, match="between 0 and 1"):
        posterior.credible_ball(95)
