"""Models that use NumPyro's handlers, parameters and tools, and runs from a warm state."""

import re

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.example_libraries import stax
from numpyro import handlers
from numpyro.infer import MCMC
from numpyro.infer.inspect import get_model_relations
from numpyro.infer.util import log_density

import dpslice_jax as dp
from dpslice_jax import families
from dpslice_jax.interop.numpyro import (
    DPSlice,
    GrowingMCMC,
    dp_effects,
    dp_mixture,
    from_numpyro,
    to_arviz,
)
from dpslice_jax.interop.numpyro.joint import Joint
from tests import exact

KEY = jax.random.key(0)
FAMILY = families.KnownVarianceNormal(0.1, 0.0, 400.0)


def runner(model, kind=GrowingMCMC, num_samples=50, **options):
    kernel = DPSlice(model, split_merge=False)
    return kind(kernel, num_warmup=100, num_samples=num_samples, progress_bar=False, **options)


def mixture(y):
    dp_mixture("y", FAMILY, 1.0, obs=y)


def tempered():
    with handlers.scale(scale=3.0):
        numpyro.sample("rate", dist.Exponential(1.0))


def network():
    layer = numpyro.module("layer", stax.Dense(1), input_shape=(1, 2))
    centre = numpyro.deterministic("centre", layer(np.ones((1, 2)))[0, 0])
    numpyro.sample("shift", dist.Normal(centre + numpyro.param("offset", 2.0), 1.0))


@pytest.fixture(scope="module")
def everything():
    def model(y):
        tempered()
        network()
        with handlers.scope(prefix="a"):
            mixture(y)

    mcmc = runner(model, num_samples=1000, num_chains=4)
    with jax.debug_nans(True), jax.numpy_dtype_promotion("strict"), jax.default_prng_impl("rbg"):
        mcmc.run(jax.random.PRNGKey(0), exact.LINE)
    return mcmc


@pytest.mark.slow
def test_a_scale_tempers_the_density_of_the_site_as_it_is_written(everything):
    rate = np.asarray(everything.get_samples(group_by_chain=True)["rate"])
    assert exact.has_mean(rate, 1 / 3)  # Exponential(1) cubed
    assert not exact.has_mean(rate, 1.0)  # which is its mean if the Jacobian is cubed too


@pytest.mark.slow
def test_parameters_and_modules_are_constants(everything):
    draws = everything.get_samples(group_by_chain=True)
    (centre,) = np.unique(draws["centre"])
    assert exact.has_mean(np.asarray(draws["shift"]), centre + 2)


@pytest.mark.slow
def test_the_export_leaves_out_scoped_slots_and_has_arvizs_statistics(everything):
    tree = to_arviz(everything, num_draws=400)
    assert set(tree.posterior) == {"rate", "shift", "centre", "a/y_num_clusters"}
    usual = {"lp", "energy", "acceptance_rate", "step_size", "n_steps", "tree_depth", "diverging"}
    stats = tree.sample_stats
    assert usual <= set(stats) and (stats["energy"] >= -stats["lp"] - 1e-3).all()
    assert (stats["n_steps"] < 2 ** stats["tree_depth"]).all()
    assert from_numpyro(everything, "a/y").clusters().size.sum() == 6


def test_the_jacobian_is_not_scaled():
    terms = Joint(tempered, (), {}).run({"rate": np.float32(0.5)}, {}).flat_terms()
    assert float(terms.sum()) == pytest.approx(-3 * np.exp(0.5) + 0.5)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [GrowingMCMC, MCMC])
def test_after_a_warm_up_on_other_data_the_answers_are_of_the_runs(kind):
    mcmc, new = runner(mixture, kind), exact.LINE + 15
    mcmc.warmup(KEY, exact.LINE)
    mcmc.run(KEY, new)
    tree = to_arviz(mcmc)
    np.testing.assert_allclose(tree.observed_data["y"], new, rtol=1e-6)
    assert from_numpyro(mcmc, "y").clusters().parameters["mean"].mean.min() > 10

    with pytest.raises(ValueError, match=r"Set mcmc.post_warmup_state = None"):
        mcmc.run(KEY, new[:5])
    mcmc.post_warmup_state = None
    mcmc.run(KEY, new[:5])
    assert mcmc.get_samples()["y_labels"].shape == (50, 5)


def effects():
    own = dp_effects("effect", dist.Normal(0, 2), 1.0, size=40)
    centre = numpyro.sample("centre", dist.Normal())
    numpyro.sample("y", dist.Normal(own + centre, 1), obs=np.linspace(-1, 1, 40))


def test_the_models_graph_is_found_but_its_density_is_refused():
    def model():
        sigma, alpha = (numpyro.sample(name, dist.HalfNormal()) for name in ("sigma", "alpha"))
        dp_mixture("y", families.KnownVarianceNormal(sigma**2, 0.0, 9.0), alpha, obs=exact.LINE)

    parents = get_model_relations(model)["sample_sample"]
    assert {"sigma", "y_labels", "y_atoms"} <= set(parents["y"]) and "alpha" in parents["y_labels"]
    assert {"centre", "effect_atoms"} <= set(get_model_relations(effects)["sample_sample"]["y"])
    drawn = {
        name: site["value"]
        for name, site in handlers.trace(handlers.seed(model, 0)).get_trace().items()
    }
    with pytest.raises(TypeError, match="DPSlice"):
        log_density(model, (), {}, drawn)


def test_a_fixed_prior_far_from_the_data_is_warned_of():
    with pytest.warns(dp.DataWarning, match="far outside.*prior_mean="):
        DPSlice(mixture).prepare(Joint(mixture, (exact.LINE + 1000,), {}), 10)


@pytest.mark.slow
def test_lowered_for_a_gpu_effects_have_full_precision_and_no_sums_that_race(monkeypatch):
    monkeypatch.setenv("DPSLICE_BACKEND", "accelerator")

    def with_a_product():
        effects()
        slopes = numpyro.sample("slopes", dist.Normal().expand([2]).to_event(1))
        numpyro.sample("other", dist.Normal(np.ones((3, 2)) @ slopes), obs=np.zeros(3))

    kernel = DPSlice(with_a_product)
    leaves, tree = jax.tree.flatten(kernel.init(jax.random.PRNGKey(0), 10))
    step = jax.jit(lambda *a: jax.tree.leaves(kernel.sample(jax.tree.unflatten(tree, a), (), {})))
    text = jax.export.export(step, platforms=["cuda", "tpu"])(*leaves).mlir_module()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)
    sums = re.findall(r'stablehlo.scatter".*\n.*\n.*stablehlo.add .*f32', text)
    assert all("unique_indices = true" in found for found in sums)
