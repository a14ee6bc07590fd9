"""The sampler as a BlackJAX algorithm."""

import blackjax
import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dpslice_jax as dp
from dpslice_jax import families
from tests import exact
from tests.cases import CASES, truth

DATA, FAMILY, _ = CASES["known"]
START = np.zeros(6, int)


def test_it_runs_under_blackjax_and_vmap_and_matches_enumeration():
    sampler = dp.slice_sampler(DATA, FAMILY, alpha=1.0, capacity=48)
    assert isinstance(sampler, blackjax.base.SamplingAlgorithm)

    def chain(key, labels):
        return blackjax.util.run_inference_algorithm(
            key, sampler, 3000, initial_position=labels, transform=lambda s, i: (s.labels, i)
        )[1]

    starts = jnp.array([[7, 7, 7, 7, 7, 7], [0, 10, 20, 30, 40, 50]] * 4)
    labels, info = jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(0), 8), starts)
    assert not info.overflow.any()
    assert info.num_clusters[:2, 0].tolist() == [1, 6]
    assert (info.num_components >= info.num_clusters).all()
    assert exact.matches(np.asarray(labels)[:, 100:], truth("known"))


@pytest.mark.parametrize("factor", [1e-3, 1e3])
def test_the_log_likelihood_is_in_the_datas_units(factor):
    def first(factor):
        family = families.KnownVarianceNormal(0.5 * factor**2, 0.3 * factor, 2 * factor**2)
        sampler = dp.slice_sampler(factor * DATA, family, alpha=1.0, split_merge=False)
        return float(sampler.step(jax.random.key(0), sampler.init(START))[1].log_likelihood)

    assert first(factor) == pytest.approx(first(1.0) - 6 * np.log(factor), abs=1e-3)


@pytest.mark.slow
def test_overflow_returns_the_old_state_and_growth_repeats_the_step():
    sampler = dp.slice_sampler(DATA, FAMILY, alpha=1.0, capacity=3)
    step = jax.jit(sampler.step)
    state, overflows = sampler.init(START, jax.random.key(0)), []
    for key in jax.random.split(jax.random.key(1), 50):
        moved, info = step(key, state)
        if info.overflow:
            chex.assert_trees_all_equal(moved, state)
            overflows.append((key, state))
        state = moved
    assert overflows
    key, state = overflows[-1]
    roomy = dp.grow(dp.grow(dp.grow(state)))
    assert roomy.capacity == 24
    _, info = step(key, roomy)
    assert not info.overflow and info.num_components > 3

    batch = dp.grow(dp.grow(dp.grow(jax.tree.map(lambda a: jnp.stack([a, a]), state))))
    chex.assert_trees_all_equal(jax.tree.map(lambda a: a[1], batch), roomy)

    # Traced labels cannot raise the capacity, so too many of them must overflow.
    assert step(key, jax.jit(sampler.init)(jnp.arange(6)))[1].overflow
    assert sampler.init(np.arange(6)).capacity == 6


@pytest.mark.slow
def test_a_fresh_key_after_overflow_would_be_caught():
    sampler = dp.slice_sampler(DATA, FAMILY, alpha=1.0, capacity=5)
    _, (labels, overflow) = blackjax.util.run_inference_algorithm(
        jax.random.key(0),
        sampler,
        20_000,
        initial_position=START,
        transform=lambda s, i: (s.labels, i.overflow),
    )
    assert not exact.matches(np.asarray(labels)[~np.asarray(overflow)][None], truth("known"))


@pytest.mark.slow
@pytest.mark.parametrize("x64", [False, True], ids=["float32", "float64"])
@pytest.mark.parametrize("shape", [(50, 1), (3000, 2)])
def test_the_kernel_is_strictly_typed(shape, x64):
    with (
        jax.enable_x64(x64),
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
    ):
        sampler = dp.slice_sampler(np.random.default_rng(0).normal(size=shape), split_merge=True)
        key, state = jax.random.key(0), sampler.init(np.zeros(shape[0], int))
        moved, info = jax.eval_shape(sampler.step, key, state)
        chex.assert_trees_all_equal_shapes_and_dtypes(moved, state)
        assert info.log_likelihood.dtype == (np.float64 if x64 else np.float32)


@pytest.mark.slow
def test_data_and_parameters_may_be_traced():
    def clusters(variance, alpha, data):
        sampler = dp.slice_sampler(data, families.KnownVarianceNormal(variance, 0.0, 4.0), alpha)
        keys = jax.random.split(jax.random.key(0), 300)
        _, info = jax.lax.scan(lambda s, k: sampler.step(k, s), sampler.init(START), keys)
        return info.num_clusters.mean()

    narrow, wide = jax.jit(jax.vmap(clusters, (0, 0, None)))(
        jnp.array([0.05, 10]), jnp.array([2, 0.1]), DATA
    )
    assert narrow > 3 and wide < 2
    with pytest.raises(ValueError, match="come from the data"):
        jax.jit(dp.slice_sampler)(DATA)


@pytest.mark.slow
def test_many_data_sets_under_one_vmap_each_get_their_own_posterior():
    def fit(key, data):
        sampler = dp.slice_sampler(data, FAMILY, alpha=1.0, capacity=48)

        def one(state, key):
            state, info = sampler.step(key, state)
            return state, (state.labels, info.overflow)

        return jax.lax.scan(one, sampler.init(START), jax.random.split(key, 20_000))[1]

    sets = np.stack([DATA, 0.5 * DATA[::-1]])
    labels, overflow = jax.jit(jax.vmap(fit))(jax.random.split(jax.random.key(0)), sets)
    truths = [exact.posterior(y, CASES["known"].log_marginal, exact.dp_prior(6, 1.0)) for y in sets]
    found = [[exact.matches(np.asarray(z)[None], truth) for truth in truths] for z in labels]
    assert found == [[True, False], [False, True]] and not overflow.any()


@pytest.mark.slow
def test_a_step_can_be_differentiated():
    def fit(variance):
        sampler = dp.slice_sampler(DATA, families.KnownVarianceNormal(variance), 1.0, 32)
        return sampler.step(jax.random.key(0), sampler.init(START))[1].log_likelihood

    assert jax.jit(jax.jacfwd(fit))(0.5) > 0  # one cluster fits these points better when wider
