"""Means that a rare new cluster could rule, or that do not exist."""

import functools
import warnings

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import integrate, special, stats

import dpslice_jax as dp
from dpslice_jax import families
from dpslice_jax.data.reading import read_table
from dpslice_jax.data.support import Support
from dpslice_jax.families import laws
from dpslice_jax.posterior.bounded_means import component_means
from dpslice_jax.posterior.intervals import estimate
from tests.cases import quick

RNG = np.random.default_rng(0)
WAITS = RNG.exponential(size=200)


@functools.cache
def waits():
    return dp.sample(0, WAITS, support="positive", num_warmup=500, num_samples=500)


def test_an_estimate_is_the_mean_unless_a_few_draws_rule_it():
    draws = np.random.default_rng(0).gamma(2.0, size=(1000, 4))
    draws[0, 1:] = 1e9, np.inf, -1e9
    found = estimate(draws)
    assert found[0] == pytest.approx(draws[:, 0].mean())
    np.testing.assert_allclose(found[1:], np.median(draws[:, 1:], axis=0), rtol=0.01)
    seldom = np.arange(1000) < 3  # whose mean is a probability
    assert estimate(seldom.astype(float)) == 0.003


@pytest.mark.parametrize(
    ("bounds", "back"),
    [
        ("positive", np.exp),
        ((None, 3), lambda y: 3 - np.exp(-y)),
        ((0, 3), lambda y: 3 * special.expit(y)),
    ],
)
@pytest.mark.parametrize("by_cells", [False, True])
def test_a_components_mean_under_a_support_is_the_integral(bounds, back, by_cells):
    table = read_table(np.linspace(0.2, 2.8, 20))
    support = Support.of(bounds, table, [0])
    law = laws.normal(np.array([[0.4]]), np.array([[0.64]]))._replace(is_normal=not by_cells)
    expected = integrate.quad(lambda y: back(y) * stats.norm.pdf(y, 0.4, 0.8), -12, 12)[0]
    found = component_means(law, support, support.fitted(table), 0)
    assert found.item() == pytest.approx(expected, rel=2e-3)


def test_the_exponential_of_a_students_t_has_no_mean():
    table = read_table(WAITS)
    support = Support.of("positive", table, [0])
    law = laws.Law(lambda y, df: special.stdtr(df, y), (np.array([[4.0]]),), np.zeros((1, 1)))
    with pytest.warns(RuntimeWarning, match=r"has no mean.*quantile\(0.5\)"):
        assert np.isnan(component_means(law, support, support.fitted(table), 0))


@pytest.mark.slow
def test_the_population_mean_of_a_positive_column_is_near_the_samples():
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        mean, lower, upper = waits().expectation(lambda rows: rows)
    assert lower < WAITS.mean() < upper < 3

    measure = waits().random_measure()
    weights = measure.weights * (
        np.arange(measure.weights.shape[1]) < measure.num_clusters[:, None]
    )
    logs = (measure.atoms["mean"] + measure.atoms["variance"] / 2)[..., 0]
    means = np.sum(weights * np.exp(np.where(weights > 0, logs, 0)), axis=1) / weights.sum(axis=1)
    assert [lower, mean] == pytest.approx(np.quantile(means, [0.025, 0.5]), rel=0.03)


@pytest.mark.slow
def test_a_function_with_no_mean_says_so_and_a_bounded_one_has_one():
    posterior = quick(WAITS, family=None, num_warmup=500, num_samples=200)
    with pytest.warns(RuntimeWarning, match="heavy a tail.*rows > limit"):
        posterior.expectation(lambda rows: 1 / (rows - 1) ** 2)
    with pytest.warns(RuntimeWarning, match="gave NaN.*support="):
        assert np.isnan(posterior.expectation(np.log).mean)
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        _, lower, upper = posterior.expectation(lambda rows: 1 / (rows - 1) ** 2 > 4)
        assert lower < np.mean(abs(WAITS - 1) < 0.5) < upper
        _, lower, upper = waits().expectation(np.log)
        assert lower < np.log(WAITS).mean() < upper


@pytest.mark.slow
@pytest.mark.parametrize("family", [None, families.LinearRegression()], ids=["joint", "line"])
def test_a_positive_response_gets_its_mean_and_not_its_median(family):
    rng = np.random.default_rng(0)
    x = rng.normal(size=1500)
    data = np.c_[x, rng.lognormal(0.5 * x, 1.0)]
    posterior = quick(data, family=family, support={1: "positive"}, init=1, num_samples=200)
    at = np.array([[-1.0], [1.0]])
    median, law = np.exp(0.5 * at[:, 0]), posterior.conditional(at, 1)
    np.testing.assert_allclose(law.quantile(0.5).mean, median, rtol=0.12)
    for found in (law.mean(), posterior.predict_response(at, response=1)):
        np.testing.assert_allclose(found.mean, median * np.exp(0.5), rtol=0.12)


@pytest.mark.slow
def test_a_cauchy_likelihood_has_no_mean_but_has_the_median_that_is_advised():
    family = families.Custom(
        dist.Normal(0, 2), lambda slope, given: dist.Cauchy(slope * given[0], 1.0), given=[0]
    )
    x = np.linspace(1, 3, 200)
    data = np.c_[x, 2 * x + np.random.default_rng(0).standard_cauchy(200)]
    law = quick(data, family=family, num_warmup=300).conditional([[2.0]], 1)
    with pytest.warns(RuntimeWarning, match=r"has no mean.*quantile\(0.5\)"):
        assert np.isnan(law.mean().mean)
    assert law.quantile(0.5).mean == pytest.approx(4, abs=0.4)
