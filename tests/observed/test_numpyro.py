"""Latent values inside a NumPyro model."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import Predictive
from scipy import special

import dpslice_jax as dp
from dpslice_jax import families
from dpslice_jax.interop.numpyro import DPSlice, GrowingMCMC, dp_mixture, from_numpyro
from tests import exact
from tests.observed import cases
from tests.observed.cases import CASES, log_marginal_of
from tests.observed.test_exactness import LEARNED, ROWS, TAIL_PRIOR

pytestmark = pytest.mark.slow
KEY, LOG_PRIOR = jax.random.key(0), exact.dp_prior(6, 1.0)


def sampled(model):
    kernel, options = DPSlice(model, split_merge=False), {"num_chains": 4, "progress_bar": False}
    mcmc = GrowingMCMC(kernel, num_warmup=300, num_samples=6000, **options)
    mcmc.run(KEY)
    return mcmc, jax.device_get(mcmc.get_samples(group_by_chain=True))


def test_a_site_beside_ordinal_and_missing_values_matches_quadrature():
    frame, family, ways, _ = CASES["ordinal"]

    def model(obs=frame):
        centre = numpyro.sample("centre", dist.Normal(0, 1))
        own = family.replace(prior_mean=cases.MEAN + centre)
        dp_mixture("y", own, obs=obs, given=frame, observed_as=ways)

    # At the posterior's width, ten nodes give its moments to 1e-4. At the prior's they are 4% off.
    z, weights = special.roots_hermitenorm(10)
    nodes = 0.6 * z
    weights = weights * np.exp((z**2 - nodes**2) / 2)
    mean, covariance = cases.full_atoms()
    ends = np.array([-np.inf, *cases.CUTS, np.inf, np.nan, np.nan])
    codes = frame.fillna(4).to_numpy(int)
    each = (cases.of_rows((mean + c, covariance), ends[codes], ends[codes + 1]) for c in nodes)
    logs = [exact.log_joint(ROWS, log_marginal_of(own), LOG_PRIOR) for own in each]
    joint, (mcmc, draws) = exact.by_quadrature(weights, logs), sampled(model)
    assert exact.matches(draws["y_labels"], joint.sum(axis=0))
    powers = draws["centre"][..., None] ** [1, 2]
    assert exact.has_mean(powers, joint.sum(1) @ nodes[:, None] ** [1, 2])
    assert not exact.has_mean(powers, [0, 1])  # the prior's
    posterior = from_numpyro(mcmc, "y")
    assert posterior.density([0, 1, 2], columns="x", num_draws=200).sum() == pytest.approx(1, 1e-3)
    assert set(np.unique(Predictive(model, num_samples=20)(KEY, None)["y"])) == {0, 1, 2}


def test_students_tails_are_a_site():
    data, family, law = LEARNED["tail_df"]
    (nodes, joint), (_, draws) = law(), sampled(lambda: dp_mixture("y", family, obs=data))
    assert exact.matches(draws["y_labels"], joint.sum(axis=0))
    assert exact.has_mean(draws["y_tail_df"], joint.sum(axis=1) @ nodes)
    assert not exact.has_mean(draws["y_tail_df"], TAIL_PRIOR.mean)


def test_residuals_may_have_heavy_tails():
    x, y = np.array([-1.0, 0.5, 1.5, -0.3, 1.0, 0.2]), np.nan_to_num(cases.HEAVY)

    def model():
        slope = numpyro.sample("slope", dist.Normal(0, 0.5))
        dp_mixture("e", CASES["student"].family, obs=y - slope * x[:, None])

    nodes, weights = special.roots_hermitenorm(20)
    each = (cases.of_student(y - 0.5 * slope * x[:, None], 2.0) for slope in nodes)
    logs = [exact.log_joint(ROWS, log_marginal_of(own), LOG_PRIOR) for own in each]
    joint, (_, draws) = exact.by_quadrature(weights, logs), sampled(model)
    assert exact.matches(draws["e_labels"], joint.sum(axis=0))
    assert exact.has_mean(draws["slope"], joint.sum(axis=1) @ nodes / 2)


def test_a_prior_on_df_is_a_site_above_the_least_that_has_a_mean():
    def model():
        dp_mixture("y", LEARNED["df"][1], size=(3, 2))

    df = np.float64(Predictive(model, num_samples=2000)(KEY)["y_df"])
    assert df.min() > 3 and exact.averages_to(df, 3 + LEARNED["df"][1].df.mean)


def test_computed_rows_cannot_be_censored():
    def model(rows):
        family = families.Normal(0.0, 1.0, 2.0, 1.0)
        dp_mixture("y", family, obs=rows, observed_as={0: dp.Censored(right=1)})

    with pytest.raises(TypeError, match="cannot be traced or computed"):
        jax.jit(numpyro.handlers.seed(model, 0))(np.ones((3, 2)))
