"""Nothing that is compiled or kept outlives a value that the user's code reads."""

import dataclasses
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC

import dpslice_jax as dp
from dpslice_jax import families
from dpslice_jax._backend import ARRAYS, identity, programs
from dpslice_jax.interop.numpyro import DPSlice, GrowingMCMC, dp_mixture
from tests import exact
from tests.cases import quick

KEY, START = jax.random.key(0), np.zeros(6, int)
NOISE = 0.3
# With a noise of 30, the six rows cannot have a higher log-likelihood than this.
CEILING = 6 * dist.Normal(0, 30).log_prob(0)


def likelihood(mean):
    return dist.Normal(mean, NOISE)


FAMILY = families.Custom(dist.Normal(0, 5), likelihood)


@pytest.fixture
def change(monkeypatch):
    return lambda: monkeypatch.setitem(globals(), "NOISE", 30.0)


def test_a_program_sees_a_global_a_closure_and_an_array_that_changed_in_place(change):
    box = {"shift": 0.0, "table": np.ones(10_000, np.float32)}

    def function(backend, a):
        return NOISE * a + box["shift"] + jnp.sum(a * box["table"]) / 10_000

    def result():
        return float(programs.program(ARRAYS, function, np.float32(1))(np.float32(1)))

    found = [result()]
    for step in (change, lambda: box.update(shift=5.0), lambda: box["table"].fill(2)):
        step()
        found.append(result())
    assert found == pytest.approx([1.3, 31, 36, 37])


def test_the_digest_sees_arrays_inside_nested_functions():
    table = np.ones(100, np.float32)

    def digest():
        def turn(total, i):
            return total + jnp.asarray(table)[i], None

        return identity.traced_digest(lambda: jax.lax.scan(turn, 0.0, jnp.arange(3)))

    first, second = digest(), digest()
    table[50] = 2
    assert first == second != digest()


@pytest.mark.slow
@pytest.mark.parametrize("sharded", [False, True])
def test_sample(change, sharded):
    mesh = jax.make_mesh((1,), ("chains",)) if sharded else None
    assert quick(family=FAMILY, mesh=mesh).log_likelihood.mean() > CEILING
    change()
    assert quick(family=FAMILY, mesh=mesh).log_likelihood.max() < CEILING


@pytest.mark.slow
def test_a_checkpoint_and_a_posterior_notice(change, tmp_path):
    posterior = quick(family=FAMILY, checkpoint=tmp_path / "run")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        posterior.density([0.0])
    change()
    with pytest.warns(RuntimeWarning, match="has changed since the posterior was sampled"):
        posterior.density([0.0])
    with pytest.raises(ValueError, match="other 'family'"):
        quick(family=FAMILY, checkpoint=tmp_path / "run", num_samples=60)


@pytest.mark.slow
def test_binding_the_value_as_the_warning_advises_keeps_the_answer(change):
    bound = families.Custom(dist.Normal(0, 5), lambda mean, noise=NOISE: dist.Normal(mean, noise))
    posterior = quick(family=bound)
    before = posterior.density([0.0])
    change()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert posterior.density([0.0]) == before


@pytest.mark.slow
def test_step_of_an_old_sampler_and_of_a_new_one(change):
    def best(sampler):
        state = sampler.init(START)
        for key in jax.random.split(KEY, 60):
            state, info = sampler.step(key, state)
        return info.log_likelihood

    def made():
        return dp.slice_sampler(exact.LINE, FAMILY, alpha=1.0, split_merge=False)

    assert best(old := made()) > CEILING
    change()
    assert best(old) < CEILING and best(made()) < CEILING


@pytest.mark.slow
def test_the_prior(change):
    def spreads():
        sampler = dp.prior_sampler(200, FAMILY, alpha=1e-6)
        rows = sampler.step(KEY, sampler.init(np.zeros(200, int)))[1].data
        return [np.std(rows), dp.sample_prior(0, 200, FAMILY, alpha=1e-6).data[0].std()]

    assert spreads() == pytest.approx([0.3, 0.3], rel=0.2)
    change()
    assert spreads() == pytest.approx([30, 30], rel=0.2)


@dataclasses.dataclass(frozen=True)
class Noisy(families.KnownVarianceNormal):
    def log_likelihood(self, atom, statistics):
        return super().log_likelihood(atom, statistics) - NOISE

    def log_marginal(self, statistics):
        return super().log_marginal(statistics) - NOISE


@pytest.mark.slow
def test_a_subclass_of_a_family(change):
    before = quick(family=Noisy())
    change()
    drop = before.log_likelihood - quick(family=Noisy()).log_likelihood
    np.testing.assert_allclose(drop, 29.7 * before.num_clusters, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [GrowingMCMC, MCMC])
def test_numpyro_from_a_warm_state(change, kind):
    def model():
        dp_mixture("y", families.KnownVarianceNormal(0.01, 0.0, 1e4), obs=exact.LINE + NOISE)

    kernel = DPSlice(model, split_merge=False)
    mcmc = kind(kernel, num_warmup=20, num_samples=200, progress_bar=False)
    mcmc.run(KEY)
    change()
    mcmc.post_warmup_state = mcmc.last_state
    mcmc.run(KEY)
    assert abs(np.nanmedian(mcmc.get_samples()["y_mean"]) - 30) < 3
