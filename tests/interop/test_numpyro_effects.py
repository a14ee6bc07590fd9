"""Dirichlet process random effects."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpyro.infer import MCMC
from scipy import special

from dpslice_jax._backend import ARRAYS
from dpslice_jax.interop.numpyro import DPSlice, GrowingMCMC, dp_effects, effects
from dpslice_jax.interop.numpyro.joint import Joint
from dpslice_jax.streams import from_key
from tests import exact

KEY = jax.random.key(0)
GROUPS = 5
RNG = np.random.default_rng(0)
GROUP = RNG.permutation(np.arange(40) % GROUPS)
X = RNG.normal(size=40)
Y = (RNG.random(40) < special.expit(np.array([-2, -2, 0, 2, 2])[GROUP] + X)).astype(int)


def model(y):
    slope = numpyro.sample("slope", dist.Normal(0, 1))
    centre = numpyro.sample("centre", dist.Normal(0, 1))
    intercept = dp_effects("b", dist.Normal(centre, 2.0), 1.0, size=GROUPS)
    numpyro.sample("y", dist.Bernoulli(logits=intercept[GROUP] + slope * X), obs=y)


def exact_posterior(shrink=1.0):
    """Each partition's probability, and the means of the slope, the centre and group 0's effect.

    Given the slope and the centre, each cluster's intercept is a one-dimensional integral.
    """
    slope, centre, b = np.linspace(-3, 5, 41), np.linspace(-5, 5, 31), np.linspace(-14, 14, 141)
    logits = b[None, :, None] + slope[:, None, None] * X
    by_group = -np.logaddexp(0, (1 - 2 * Y) * logits) @ np.eye(GROUPS)[GROUP] * shrink
    base = special.softmax(-((b[:, None] - centre) ** 2) / 8, axis=0)
    prior = np.exp(-np.add.outer(slope**2, centre**2) / 2)
    joint, first = [], []
    for p in exact.partitions(GROUPS):
        fits = [np.exp(by_group[..., p == k].sum(axis=-1)) for k in range(p.max() + 1)]
        joint.append(
            special.gamma(np.bincount(p)).prod() * prior * np.prod([f @ base for f in fits], axis=0)
        )
        first.append((fits[0] * b) @ base / (fits[0] @ base))
    joint = np.array(joint) / np.sum(joint)
    means = [np.sum(joint * value) for value in (slope[:, None], centre, np.array(first))]
    return joint.sum(axis=(1, 2)), means


@pytest.mark.slow
def test_random_intercepts_match_enumeration_and_are_calibrated():
    kernel = DPSlice(model, capacity=48)
    mcmc = GrowingMCMC(kernel, num_warmup=500, num_samples=6000, num_chains=2, progress_bar=False)
    mcmc.run(KEY, Y)
    draws = jax.device_get(mcmc.get_samples(group_by_chain=True))
    law, means = exact_posterior()
    found = np.stack([draws["slope"], draws["centre"], draws["b"][..., 0]], axis=-1)
    assert exact.matches(draws["b_labels"], law) and exact.has_mean(found, means)
    assert not exact.matches(draws["b_labels"], exact_posterior(shrink=0.7)[0])

    # Each replicate draws from the model and runs a chain on its data. If the chain reaches the
    # posterior, its last draw and the truth are exchangeable given the data.
    rng = np.random.default_rng(1)

    def features(slope, centre, b, y):
        logits = b[GROUP] + slope * X
        fit = -np.logaddexp(0, (1 - 2 * y) * logits).mean()
        return [slope, slope**2, centre, centre * b[0], b[0] ** 2, len(set(b)), b[0] == b[1], fit]

    def chain(key, y):
        joint = Joint(model, (y,), {})

        def step(state, _):
            state = kernel.transition.step(joint, ARRAYS, state)
            return state, state.fault

        first = kernel.init(jax.random.key_data(key), 500, None, (Y,))
        state, faults = jax.lax.scan(step, first, length=540)
        return kernel.postprocess_fn((y,), {})(state.z), faults

    chain, changes = jax.jit(chain), []
    for key in jax.random.split(KEY, 150):
        slope, centre = rng.normal(size=2)
        b = rng.normal(centre, 2, GROUPS)[exact.crp(rng, GROUPS, 1.0)]
        y = (rng.random(40) < special.expit(b[GROUP] + slope * X)).astype(int)
        last, faults = jax.device_get(chain(key, y))
        assert not faults.any()
        drawn = features(last["slope"], last["centre"], last["b"], y)
        changes.append(np.subtract(drawn, features(slope, centre, b, y)))
    assert exact.averages_to(np.array(changes), 0)


def using(use):
    def bad():
        b = dp_effects("b", dist.Normal(), size=GROUPS)
        numpyro.sample("fine", dist.Normal(b[GROUP]), obs=X)
        use(b)

    return bad


@pytest.mark.parametrize(
    "use",
    [
        lambda b: numpyro.sample("w", dist.Normal((b - b.mean())[GROUP]), obs=X),
        lambda b: numpyro.sample("w", dist.Normal(b[GROUP]).to_event(1), obs=X),
        lambda b: numpyro.sample("w", dist.Normal(b[1] - b[4])),
    ],
    ids=["centred", "one event", "a latent contrast"],
)
def test_a_term_of_several_groups_is_refused(use):
    with pytest.raises(ValueError, match="A term of 'w' depends on the effects of several groups"):
        MCMC(DPSlice(using(use)), num_warmup=1, num_samples=1).run(KEY)


@pytest.mark.slow
def test_a_coupling_that_the_first_look_misses_is_caught_along_the_chain():
    def terms(b):
        return jnp.append(b[::-1, 0] ** 2, jnp.where(b[0, 0] > 50, b[1, 0], 0))

    owners, shared = effects.find_owners(terms, GROUPS, 1)
    assert owners.tolist() == [4, 3, 2, 1, 0, effects.NOBODY] and not shared.any()
    check = jax.jit(
        jax.vmap(lambda key, b: effects.strays(from_key(key), terms, owners, b), (0, None))
    )
    keys = jax.random.split(KEY, 20)
    assert not check(keys, np.zeros((GROUPS, 1))).any()
    assert check(keys, np.full((GROUPS, 1), 60.0)).any()


@given(st.lists(st.integers(effects.NOBODY, 4), max_size=80))
@settings(deadline=None, derandomize=True, max_examples=15)
def test_terms_are_summed_by_group(owners):
    owners, terms = np.array(owners, int), np.arange(len(owners), dtype=np.float32)
    expected = np.bincount(owners + 1, terms, GROUPS + 1)[1:]
    np.testing.assert_array_equal(jax.jit(effects.group_sums(owners, GROUPS))(terms), expected)
