"""The generative sampler and independent draws from the prior."""

import jax
import numpy as np
import pytest
from scipy import stats

import dpslice_jax as dp
from dpslice_jax import families
from tests import exact
from tests.cases import CASES, PRIOR


def partition_law(alpha):
    return exact.posterior(np.zeros(6), lambda y: 0.0, exact.dp_prior(6, alpha))


@pytest.mark.slow
def test_the_generative_chain_has_the_partition_law_and_draws_data():
    sampler = dp.prior_sampler(6, families.KnownVarianceNormal(1.0, 50.0, 3.0), PRIOR)

    def chain(keys):
        def step(state, key):
            state, info = sampler.step(key, state)
            return state, (state.labels, info)

        return jax.lax.scan(step, sampler.init(np.zeros(6, int)), keys)[1]

    keys = jax.random.split(jax.random.key(0), (8, 4000))
    labels, info = jax.tree.map(lambda a: np.asarray(a)[:, 100:], jax.jit(jax.vmap(chain))(keys))
    assert not info.overflow.any()
    assert exact.matches(labels, partition_law(PRIOR))
    # Two points have covariance 3 if they share an atom, and 0 if not.
    y = info.data - 50
    moments = [
        y[..., 0],
        y[..., 0] ** 2,
        y[..., 0] * y[..., 1] - 3 * (labels[..., 0] == labels[..., 1]),
    ]
    assert exact.has_mean(np.stack(moments, axis=-1), [0, 4, 0])


def algorithm_1(rng, steps, as_printed):
    """The paper's generative sampler for six points and alpha = 1, in NumPy."""
    labels, draws = np.zeros(6, int), []
    for _ in range(steps):
        _, labels, sizes = np.unique(labels, return_inverse=True, return_counts=True)
        if as_printed:
            weights = -np.diff(np.cumprod([1, *rng.beta(1, 1, len(sizes))]))
        else:
            weights = rng.dirichlet([*sizes, 1])[:-1]
        slices = rng.random(6) * weights[labels]
        while (rest := 1 - weights.sum()) > slices.min():
            weights = np.append(weights, rest * rng.beta(1, 1))
        labels = (rng.random((6, len(weights))) * (weights > slices[:, None])).argmax(axis=1)
        draws.append(labels)
    return np.array([draws])


@pytest.mark.slow
def test_algorithm_1_as_printed_fails_and_passes_once_its_weights_are_mended():
    rng = np.random.default_rng(0)
    assert not exact.matches(algorithm_1(rng, 15_000, as_printed=True), partition_law(1.0))
    assert exact.matches(algorithm_1(rng, 15_000, as_printed=False), partition_law(1.0))


@pytest.mark.parametrize("alpha", [1.0, PRIOR], ids=["fixed", "random"])
def test_independent_draws_have_the_partition_law_and_the_prior_predictive(alpha):
    family = CASES["normal"].family
    draws = dp.sample_prior(0, 6, family, alpha, num_samples=30_000)
    assert exact.matches(draws.labels[None], partition_law(alpha))
    np.testing.assert_array_equal(
        draws.num_clusters, np.isfinite(draws.atoms["mean"][..., 0]).sum(axis=1)
    )
    scale = np.sqrt(family.scale / family.shape * (1 + 1 / family.kappa))
    predictive = stats.t(2 * family.shape, family.prior_mean, scale)
    assert stats.kstest(draws.data[:, 5], predictive.cdf).pvalue > exact.FALSE_ALARM


def test_data_follows_its_atoms_in_several_columns_with_learned_parameters():
    draws = dp.sample_prior(
        0, 20, families.MultivariateNormal(prior_mean=[1e9, -5]), num_samples=500
    )
    assert draws.data.shape == (500, 20, 2)
    own = np.arange(500)[:, None], draws.labels
    gap = draws.data - draws.atoms["mean"][own]
    squares = np.einsum("tni,tnij,tnj->tn", gap, np.linalg.inv(draws.atoms["covariance"][own]), gap)
    assert stats.kstest(squares.ravel(), stats.chi2(2).cdf).pvalue > exact.FALSE_ALARM
    assert np.median(draws.data[..., 0]) == pytest.approx(1e9, abs=1)
