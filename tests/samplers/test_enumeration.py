"""The slice sampler's partition posterior against full enumeration."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dpslice_jax as dp
from dpslice_jax.samplers.kernel import step
from dpslice_jax.samplers.sticks import draw_weights
from tests import exact
from tests.cases import NORMAL_CASES, PRIOR, run, truth, with_kernel

ALPHAS = pytest.mark.parametrize("alpha", [1.0, PRIOR], ids=["fixed", "random"])


def test_enumeration_gives_the_known_posterior_of_neals_points():
    clusters = exact.partitions(9).max(axis=1) + 1
    assert len(clusters) == 21_147
    expected = [0.00044, 0.06392, 0.49231, 0.35821, 0.07762, 0.00719, 0.00030]
    np.testing.assert_allclose(np.bincount(clusters, truth("neal"))[2:9], expected, atol=6e-6)


@pytest.mark.slow_except("neal", "known", "normal")
@ALPHAS
@pytest.mark.parametrize("name", NORMAL_CASES)
def test_matches_enumeration(name, alpha):
    assert exact.matches(run(name, alpha).labels, truth(name, alpha))


@pytest.mark.slow_except("neal", "known", "normal")
@ALPHAS
@pytest.mark.parametrize("name", ["known", "normal", "diagonal", "full"])
def test_a_sampler_with_the_wrong_concentration_fails(name, alpha):
    wrong = 1.25 if alpha == 1.0 else dp.GammaPrior(PRIOR.shape + 0.5, PRIOR.rate)
    assert not exact.matches(run(name, wrong).labels, truth(name, alpha))


def test_alpha_has_its_exact_posterior_mean():
    given = [
        exact.alpha_integral(6, h, PRIOR, 1) / exact.alpha_integral(6, h, PRIOR)
        for h in range(1, 7)
    ]
    expected = truth("normal", PRIOR) @ np.array(given)[exact.partitions(6).max(axis=1)]
    assert exact.has_mean(run("normal", PRIOR).alpha, expected)


def test_weights_that_ignore_the_counts_fail(monkeypatch):
    @step
    def equal_weights(stream, it):
        statistics = it.clusters.statistics._replace(count=jnp.minimum(it.clusters.counts, 1))
        drawn = draw_weights.run(
            stream, it.replace(clusters=it.clusters._replace(statistics=statistics))
        )
        return drawn.replace(clusters=it.clusters)

    with_kernel(
        monkeypatch, lambda steps: [equal_weights if s == draw_weights else s for s in steps]
    )
    assert not exact.matches(run.__wrapped__("neal").labels, truth("neal"))


@pytest.mark.slow
def test_float64_matches_enumeration():
    with jax.enable_x64():
        posterior = run.__wrapped__("full", PRIOR, num_samples=4000)
    assert posterior.alpha.dtype == np.float64
    assert exact.matches(posterior.labels, truth("full", PRIOR))


@pytest.mark.slow
def test_galaxies_have_the_mean_number_of_clusters_of_other_samplers():
    family = dp.families.Normal(prior_mean=20.0, kappa=0.05, shape=2.0, scale=1.0)
    posterior = dp.sample(
        0,
        dp.datasets.galaxies(),
        family,
        alpha=1.0,
        split_merge=False,
        num_samples=40_000,
        keep_labels=0,
    )
    assert exact.has_mean(posterior.num_clusters, 8.00)
