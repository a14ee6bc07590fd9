"""A Dirichlet process mixture inside a NumPyro model."""

import functools
import pickle

import arviz as az
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.infer import MCMC, NUTS, Predictive
from scipy import special, stats

import dpslice_jax as dp
from dpslice_jax import families
from dpslice_jax.interop.numpyro import DPSlice, GrowingMCMC, dp_mixture, from_numpyro, to_arviz
from tests import exact, incomplete
from tests.cases import PRIOR
from tests.incomplete import INCOMPLETE

KEY = jax.random.key(0)


def model(y, n=None):
    sigma = numpyro.sample("sigma", dist.LogNormal(-0.5, 0.5))
    alpha = numpyro.sample("alpha", dist.Gamma(PRIOR.shape, PRIOR.rate))
    dp_mixture("y", families.KnownVarianceNormal(sigma**2, 0.3, 2.0), alpha, obs=y, size=n)


@functools.cache
def stock():
    kernel = DPSlice(model, split_merge=False)
    options = {"num_chains": 4, "chain_method": "vectorized", "progress_bar": False}
    mcmc = MCMC(kernel, num_warmup=300, num_samples=4000, **options)
    mcmc.run(KEY, exact.LINE, extra_fields=["num_steps"])
    return mcmc


def over_sigma(alpha):
    nodes, weights = special.roots_hermitenorm(24)
    sigmas, log_prior = np.exp(-0.5 + 0.5 * nodes), exact.dp_prior(6, alpha)

    def log_joint(sigma):
        return exact.log_joint(exact.LINE, exact.known_variance(sigma**2, 0.3, 2.0), log_prior)

    return sigmas, exact.by_quadrature(weights, map(log_joint, sigmas))


@pytest.mark.slow
def test_unknown_sigma_and_alpha_match_enumeration_with_quadrature():
    sigmas, joint = over_sigma(PRIOR)
    draws = jax.device_get(stock().get_samples(group_by_chain=True))
    assert exact.matches(draws["y_labels"], joint.sum(axis=0))
    assert not exact.matches(draws["y_labels"], joint[12] / joint[12].sum())  # sigma held fixed

    every = exact.partitions(6)
    clusters = every.max(axis=1) + 1
    alphas = np.array(
        [
            exact.alpha_integral(6, h, PRIOR, 1) / exact.alpha_integral(6, h, PRIOR)
            for h in range(1, 7)
        ]
    )
    # The last point's atom, and its product with sigma, show that the sites are one joint draw.
    mates = every == every[:, 5:]
    precision = 1 / 2 + mates.sum(axis=1) / sigmas[:, None] ** 2
    means = (0.3 / 2 + mates @ exact.LINE / sigmas[:, None] ** 2) / precision
    own = np.take_along_axis(draws["y_mean"][..., 0], draws["y_labels"][..., 5:], 2)[..., 0]
    found = [draws["sigma"], draws["alpha"], draws["y_num_clusters"], own, own * draws["sigma"]]
    expected = [sigmas[:, None], alphas[clusters - 1], clusters, means, means * sigmas[:, None]]
    assert exact.has_mean(np.stack(found, axis=-1), [np.sum(joint * e) for e in expected])


@pytest.mark.slow
def test_so_does_a_custom_likelihood_that_closes_over_a_site():
    def custom(y):
        sigma = numpyro.sample("sigma", dist.LogNormal(-0.5, 0.5))
        family = families.Custom(dist.Normal(0.3, 2**0.5), lambda mean: dist.Normal(mean, sigma))
        dp_mixture("y", family, obs=y)

    options = {"num_chains": 2, "chain_method": jax.vmap, "progress_bar": False}
    mcmc = MCMC(DPSlice(custom), num_warmup=300, num_samples=6000, **options)
    mcmc.run(KEY, exact.LINE)
    draws = jax.device_get(mcmc.get_samples(group_by_chain=True))
    sigmas, joint = over_sigma(1.0)
    assert exact.matches(draws["y_labels"], joint.sum(axis=0))
    assert exact.has_mean(draws["sigma"], sigmas @ joint.sum(axis=1))
    assert from_numpyro(mcmc, "y").density([1.2]) == pytest.approx(density_at(1.2, 1.0), rel=0.03)


def density_at(x, alpha):
    nodes, weights = special.roots_hermitenorm(24)

    def evidence(y):
        marginals = (exact.known_variance(np.exp(node - 1), 0.3, 2.0) for node in nodes)
        log_prior = exact.dp_prior(len(y), alpha)
        return weights @ [np.exp(exact.log_joint(y, f, log_prior)).sum() for f in marginals]

    return evidence(np.append(exact.LINE, x)) / evidence(exact.LINE)


@pytest.mark.slow
def test_a_run_becomes_a_posterior_that_keeps_each_draws_sites(tmp_path):
    from_numpyro(stock(), "y").save(tmp_path / "y.dp")
    posterior = dp.load(tmp_path / "y.dp")
    assert posterior.density([1.2]) == pytest.approx(density_at(1.2, PRIOR), rel=0.02)
    np.testing.assert_array_equal(posterior.alpha, stock().get_samples(True)["alpha"])
    assert list(posterior.hyperparameters) == ["variance"]
    assert len(posterior.groups().clusters()) and posterior.plot_density().has_data()
    data = to_arviz(stock(), num_draws=2000)
    assert not az.summary(data).isna().any(axis=None) and len(az.summary(data)) == 3
    assert az.loo(data, pointwise=True).pareto_k.max() < 0.7


@pytest.mark.slow
def test_print_summary_and_arviz(capsys):
    stock().print_summary()
    printed = capsys.readouterr().out
    assert "sigma" in printed and "y_num_clusters" in printed and "y_labels" not in printed
    data = az.from_numpyro(stock(), log_likelihood=True)
    assert data.posterior["sigma"].shape == (4, 4000)
    assert data.sample_stats["n_steps"].min() >= 1
    draw = {name: values[-1] for name, values in stock().get_samples().items()}
    expected = stats.norm.logpdf(exact.LINE, draw["y_mean"][draw["y_labels"], 0], draw["sigma"])
    np.testing.assert_allclose(data.log_likelihood["y"][-1, -1], expected, atol=1e-4)


@pytest.mark.slow
def test_prior_and_posterior_prediction():
    prior = jax.device_get(Predictive(model, num_samples=20_000)(KEY, None, 6))
    law = exact.posterior(np.zeros(6), lambda y: 0.0, exact.dp_prior(6, PRIOR))
    assert exact.matches(prior["y_labels"][None], law)
    assert exact.averages_to((prior["y"] - 0.3) ** 2, 2 + np.exp(-0.5))

    draws = stock().get_samples()
    replicated = Predictive(model, draws)(KEY, None)["y"]
    means = np.take_along_axis(draws["y_mean"][..., 0], draws["y_labels"], 1)
    noise = np.ravel((replicated - means) / draws["sigma"][:, None])
    assert stats.kstest(noise, stats.norm.cdf).pvalue > exact.FALSE_ALARM
    with pytest.raises(ValueError, match="Give size=n"):
        Predictive(model, num_samples=1)(KEY, None)


X = np.array([1.0, -1, 0.5, 2, 0, 1.5])


def residual_model(y):
    slope = numpyro.sample("slope", dist.Normal(0, 1))
    dp_mixture("e", families.KnownVarianceNormal(0.5, 0.3, 2.0), 3.0, obs=y - slope * X)


@pytest.mark.slow
def test_growth_repeats_the_step_exactly_and_rows_may_depend_on_other_sites():
    kernel = DPSlice(residual_model, capacity=24, split_merge=False)
    mcmc = GrowingMCMC(kernel, num_warmup=300, num_samples=5000, num_chains=2, progress_bar=False)
    fields = ("adapt_state.step_size",)
    mcmc.run(KEY, exact.LINE, extra_fields=fields)
    grown = jax.device_get((mcmc.get_samples(True), mcmc.get_extra_fields(True)))
    capacity = mcmc.last_state.processes["e"].capacity
    assert capacity > 24

    nodes, weights = special.roots_hermitenorm(40)
    log_marginal, log_prior = exact.known_variance(0.5, 0.3, 2.0), exact.dp_prior(6, 3.0)
    joint = exact.by_quadrature(
        weights, (exact.log_joint(exact.LINE - b * X, log_marginal, log_prior) for b in nodes)
    )
    assert exact.matches(grown[0]["e_labels"], joint.sum(axis=0))
    assert exact.has_mean(grown[0]["slope"], nodes @ joint.sum(axis=1))

    copy = pickle.loads(pickle.dumps(mcmc))
    residuals = from_numpyro(copy, "e").impute()
    np.testing.assert_allclose(residuals, exact.LINE - grown[0]["slope"].mean() * X, atol=1e-3)

    kernel = DPSlice(residual_model, capacity=capacity, split_merge=False)
    mcmc = GrowingMCMC(kernel, num_warmup=300, num_samples=5000, num_chains=2, progress_bar=False)
    mcmc.run(KEY, exact.LINE, extra_fields=fields)
    np.testing.assert_equal(
        jax.device_get((mcmc.get_samples(True), mcmc.get_extra_fields(True))), grown
    )


@pytest.mark.slow
def test_an_overflow_under_stock_mcmc_raises_with_the_mend():
    def crowded(y):
        dp_mixture("y", families.KnownVarianceNormal(), 30.0, obs=y)

    kernel = DPSlice(crowded, capacity=8, split_merge=False)
    mcmc = MCMC(kernel, num_warmup=50, num_samples=1, progress_bar=False)
    with pytest.raises(Exception, match=r"past the capacity of 8.*GrowingMCMC.*capacity=\d+"):
        mcmc.run(KEY, exact.LINE)
        np.asarray(mcmc.get_samples()["y_labels"])


def mixture(y=exact.LINE, name="y", family=None):
    return dp_mixture(name, family or families.KnownVarianceNormal(), obs=y)


def in_plate():
    with numpyro.plate("p", 6):
        mixture()


def with_discrete_site():
    mixture(exact.LINE + numpyro.sample("k", dist.Poisson(1.0)))


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        (lambda: numpyro.sample("w", dist.Normal(mixture().labels), obs=X), "'w' depend on the"),
        (lambda: numpyro.factor("w", jnp.nansum(mixture().atoms["mean"])), "'w' depend on the"),
        (lambda: mixture(X - mixture().num_clusters, "w"), "'w' depend on the labels or atoms"),
        (in_plate, "plate"),
        (handlers.scale(mixture, 2.0), "a scale or a mask"),
        (handlers.mask(mixture, False), "a scale or a mask"),
        (with_discrete_site, "discrete site 'k'"),
        (lambda: dp_mixture("y", families.KnownVarianceNormal(), size=3), "Give it as obs="),
        (handlers.condition(mixture, {"y": X}), "conditioned from outside"),
        (lambda: numpyro.sample("x", dist.Normal()), "has no dp_mixture"),
        (lambda: mixture(family=families.Normal()), "prior_mean and scale come from the data"),
        (lambda: mixture(family=families.Poisson(1.0, 1.0)), "negative"),
        (lambda: mixture(np.eye(3), family=families.StochasticBlock()), "with dp.sample"),
    ],
)
def test_a_model_that_the_sweep_would_get_wrong_is_refused(bad, message):
    with pytest.raises((TypeError, ValueError), match=message):
        MCMC(DPSlice(bad), num_warmup=1, num_samples=1).run(KEY)


def test_other_kernels_and_unknown_options_are_refused():
    with pytest.raises(TypeError, match="Pass DPSlice"):
        GrowingMCMC(NUTS(model), num_warmup=1, num_samples=1)
    with pytest.raises(TypeError, match="no option 'steps'"):
        DPSlice(model, steps=3)


@pytest.mark.parametrize(
    ("family", "size"),
    [
        (families.MultivariateNormal([0, 0], dp.GammaPrior(1, 1), 4.0, np.eye(2)), (5, 2)),
        (families.Poisson(1.0, dp.GammaPrior(1, 1)), (5, 3)),
        (families.Categorical(levels=3), (5,)),
        (families.Multinomial([1, 1, 1]), (5, 3)),
        (families.LinearRegression(0.0, 1.0, 2.0, 1.0), (5, 2)),
        (families.Custom(dist.LogNormal(), dist.Exponential), (5,)),
    ],
    ids=lambda value: type(value).__name__,
)
def test_every_family_traces_as_a_site(family, size):
    def own(y):
        dp_mixture("y", family, PRIOR, obs=y, size=size)

    def sites(y):
        trace = handlers.trace(handlers.seed(own, 0)).get_trace(y)
        return trace["y"]["value"], trace["y"]["fn"].log_prob(trace["y"]["value"])

    for y in (None, jax.ShapeDtypeStruct(size, np.float32)):
        value, log_density = jax.eval_shape(sites, y)
        assert value.shape == size and log_density.shape == (5,)


@pytest.mark.slow
def test_a_meta_analysis_with_a_missing_value_and_an_unknown_variance_matches_enumeration():
    def studies(rows, given=None):
        sigma = numpyro.sample("sigma", dist.LogNormal(-0.5, 0.5))
        family = families.KnownVarianceNormal(sigma**2, 0.3, 4.0, standard_error=1)
        dp_mixture("y", family, 1.0, obs=rows, given=given)

    rows, (nodes, weights) = INCOMPLETE["errors"].data, special.roots_hermitenorm(24)
    sigmas, log_prior = np.exp(-0.5 + 0.5 * nodes), exact.dp_prior(6, 1.0)
    joint = exact.by_quadrature(
        weights,
        (exact.log_joint(rows, exact.with_errors(s**2, 0.3, 4.0), log_prior) for s in sigmas),
    )
    mcmc = GrowingMCMC(
        DPSlice(studies, split_merge=False),
        num_warmup=300,
        num_samples=6000,
        num_chains=2,
        progress_bar=False,
    )
    mcmc.run(KEY, rows)
    draws = jax.device_get(mcmc.get_samples(group_by_chain=True))
    assert exact.matches(draws["y_labels"], joint.sum(axis=0))
    assert exact.has_mean(draws["sigma"], joint.sum(axis=1) @ sigmas)
    some = jax.tree.map(lambda a: a[0, :50], draws)
    assert not np.asarray(numpyro.infer.log_likelihood(studies, some, rows)["y"])[:, 2].any()
    again = Predictive(studies, some)(KEY, None, rows)["y"]
    np.testing.assert_allclose(again[7, :, 1], rows[:, 1], rtol=1e-6)


@pytest.mark.parametrize("name", ["binomial", "exposure", "custom"])
def test_side_columns_supply_the_prior_predictive(name):
    rows = np.array([[1.0, 4], [3, 40]])
    family, slope = {
        "binomial": (families.Binomial(1, 3, trials=1), 0.25),
        "exposure": (families.Poisson(2, 4, exposure=1), 0.5),
        "custom": (families.Custom(dist.Normal(2), lambda b, x: dist.Normal(b * x), given=1), 2),
    }[name]
    drawn = Predictive(lambda: dp_mixture("y", family, given=rows), num_samples=2000)(KEY)["y"]
    assert exact.averages_to(np.asarray(drawn[..., 0]), slope * rows[:, 1])
    assert (drawn[..., 1] == rows[:, 1]).all()


@pytest.mark.slow
def test_missing_values_under_a_full_covariance_match_enumeration():
    data, family, _ = INCOMPLETE["full"]
    kernel = DPSlice(lambda: dp_mixture("y", family, obs=data), split_merge=False)
    mcmc = GrowingMCMC(kernel, num_warmup=200, num_samples=6000, num_chains=4, progress_bar=False)
    mcmc.run(KEY)
    labels = np.asarray(mcmc.get_samples(group_by_chain=True)["y_labels"])
    assert exact.matches(labels, incomplete.truth("full"))
