"""The other processes inside NumPyro, with chains side by side, and what is made of a run."""

import functools

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.infer import MCMC, Predictive
from scipy import special

from dpslice_jax.interop.numpyro import (
    DPSlice,
    GrowingMCMC,
    dp_effects,
    dp_mixture,
    from_numpyro,
    to_arviz,
)
from tests import exact
from tests.cases import CASES
from tests.processes.cases import PROCESSES, law, prior

KEY = jax.random.key(0)
DATA, FAMILY, LOG_MARGINAL = CASES["known"]
INTERCEPTS, WEIGHTS = special.roots_hermitenorm(24)
# The mixture's process, and the effects'.
PAIRS = {"stock": ("learned pitman-yor", "finite"), "growing": ("learned finite", "pitman-yor")}
RUNNERS = pytest.mark.parametrize("runner", PAIRS)


def model(names, y=None, size=6):
    """The effects are the same mixture, but for an intercept that is confounded with them."""
    dp_mixture("y", FAMILY, obs=y, size=size, process=PROCESSES[names[0]])
    intercept = numpyro.sample("intercept", dist.Normal())
    b = dp_effects("b", dist.Normal(0.3, 2**0.5), size=size, process=PROCESSES[names[1]])
    numpyro.sample("z", dist.Normal(intercept + b, 0.5**0.5), obs=y)


@functools.cache
def run(runner):
    own, options = functools.partial(model, PAIRS[runner]), {"num_warmup": 300, "num_chains": 4}
    with pytest.MonkeyPatch.context() as patch:
        if runner == "growing":
            patch.setenv("DPSLICE_BACKEND", "accelerator")
        kind = MCMC if runner == "stock" else GrowingMCMC
        kernel = DPSlice(own, capacity=48, split_merge=runner == "stock")
        mcmc = kind(
            kernel, num_samples=4000, chain_method="vectorized", progress_bar=False, **options
        )
        mcmc.run(KEY, DATA)
    return mcmc


def with_intercept(name, data):
    """The joint chance of each intercept and partition with the data."""
    chances = prior(PROCESSES[name], len(data)).partitions
    logs = [exact.log_joint(data - a, LOG_MARGINAL, lambda sizes: 0) for a in INTERCEPTS]
    return WEIGHTS[:, None] * chances * np.exp(logs)


@pytest.mark.slow
@RUNNERS
def test_vectorised_chains_match_enumeration(runner):
    draws, names = jax.device_get(run(runner).get_samples(group_by_chain=True)), PAIRS[runner]
    expected, learned = law(names[0]), "discount" if runner == "stock" else "concentration"
    assert exact.matches(draws["y_labels"], expected.partitions)
    assert exact.has_mean(draws[f"y_{learned}"], expected.mean(learned))
    joint = with_intercept(names[1], DATA)
    joint /= joint.sum()
    assert exact.matches(draws["b_labels"], joint.sum(axis=0))
    moments = [joint.sum(axis=1) @ INTERCEPTS**power for power in (1, 2)]
    assert exact.has_mean(draws["intercept"][..., None] ** [1, 2], moments)
    assert not exact.matches(draws["y_labels"], law(names[1]).partitions)
    assert not exact.matches(draws["b_labels"], law(names[0]).partitions)


@pytest.mark.slow
@RUNNERS
def test_new_rows_and_groups_follow_the_urn(runner):
    names, draws = PAIRS[runner], run(runner).get_samples()
    new = Predictive(functools.partial(model, names), draws)(KEY, size=7)
    np.testing.assert_allclose(new["b"][:, :6], draws["b"], rtol=1e-6)
    # The predictive density at a point, by the Normal density around each new draw's mean.
    own = np.take_along_axis(new["y_mean"][..., 0], new["y_new_labels"], 1)[:, 0]
    means = np.stack([own, draws["intercept"] + new["b"][:, 6]], axis=-1)
    more, process = np.append(DATA, 1.2), PROCESSES[names[0]]
    expected = [
        prior(process, 7).evidence(more, LOG_MARGINAL)
        / prior(process).evidence(DATA, LOG_MARGINAL),
        with_intercept(names[1], more).sum() / with_intercept(names[1], DATA).sum(),
    ]
    densities = np.exp(-((1.2 - means) ** 2)) / np.sqrt(np.pi)
    assert exact.has_mean(densities.reshape(4, -1, 2), expected)
    assert from_numpyro(run(runner), "y").density([1.2]) == pytest.approx(expected[0], rel=0.02)


@pytest.mark.slow
@RUNNERS
def test_the_pointwise_likelihood_gives_each_point_left_out(runner):
    data, names = to_arviz(run(runner)), PAIRS[runner]
    assert not {"y_labels", "y_mean", "b_atoms"} & set(data.posterior)
    assert {"intercept", "b", "y_num_clusters"} <= set(data.posterior)
    found = np.stack([np.exp(-data.log_likelihood[k].values[..., 0]) for k in "yz"], axis=-1)
    process = PROCESSES[names[0]]
    expected = [
        prior(process, 5).evidence(DATA[1:], LOG_MARGINAL)
        / prior(process).evidence(DATA, LOG_MARGINAL),
        with_intercept(names[1], DATA[1:]).sum() / with_intercept(names[1], DATA).sum(),
    ]
    assert exact.has_mean(found, expected)


@pytest.mark.slow
def test_effects_have_a_partition_a_density_and_pictures(tmp_path):
    mcmc = run("stock")
    posterior, draws = from_numpyro(mcmc, "b", bandwidth=0.3), mcmc.get_samples(True)
    np.testing.assert_array_equal(posterior.labels, draws["b_labels"])
    means = posterior.row_parameters(num_draws=16_000)["value"].mean
    np.testing.assert_allclose(means, draws["b"].mean(axis=(0, 1)), atol=1e-3)
    assert (posterior.mixture_size >= posterior.num_clusters).all()
    assert posterior.columns == ("b",) and "finite mixture" in repr(posterior)

    new = Predictive(mcmc.sampler.model, mcmc.get_samples())(KEY, size=7)["b"][:, 6]
    smoothed = np.exp(dist.Normal(new, 0.3).log_prob(1.0)).reshape(4, -1)
    assert exact.has_mean(smoothed, posterior.density([1.0])[0])
    assert posterior.cdf(1.0).mean == pytest.approx(
        float(dist.Normal(new, 0.3).cdf(1.0).mean()), abs=0.03
    )
    for picture in (posterior.plot_density, posterior.plot_clusters, posterior.plot_coclustering):
        assert picture().has_data()
    with pytest.raises(TypeError, match="Pickle the MCMC"):
        posterior.save(tmp_path / "effects.dp")
    with pytest.raises(ValueError, match="one of 'y', 'b'"):
        from_numpyro(mcmc, "z")


@pytest.mark.slow
def test_the_kernel_exports_with_no_call_to_the_host():
    kernel = run("stock").sampler
    state = kernel.init(jax.random.key_data(jax.random.split(KEY, 2)), 300, None, (DATA,), {})
    leaves, tree = jax.tree.flatten(state)

    def step(*leaves):
        return jax.tree.leaves(kernel.sample(jax.tree.unflatten(tree, leaves), (DATA,), {}))

    text = jax.export.export(jax.jit(step), platforms=["cuda", "tpu"])(*leaves).mlir_module()
    assert "stablehlo.while" in text and "callback" not in text


def test_sites_are_refused():
    with pytest.raises(ValueError, match="cannot take HierarchicalDP"), handlers.seed(rng_seed=0):
        model(("hierarchical", "finite"), DATA)
