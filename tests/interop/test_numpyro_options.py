"""Whatever NUTS and MCMC take works, or is refused by name."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from numpyro.infer import MCMC, NUTS
from numpyro.infer.util import potential_energy

from dpslice_jax import families
from dpslice_jax.interop.numpyro import DPSlice, GrowingMCMC, dp_mixture
from dpslice_jax.interop.numpyro.joint import Joint
from dpslice_jax.interop.numpyro.starting import Fingerprint
from tests import exact

KEY = jax.random.key(0)
COUNTS = np.array([2, 4, 6, 8, 10])


def rate_model(y):
    slope = numpyro.sample("slope", dist.Normal(1.0, 1.0))  # half the default starts are negative
    numpyro.sample("k", dist.Poisson(slope * np.arange(1.0, 6)), obs=COUNTS)
    dp_mixture("y", families.KnownVarianceNormal(), obs=y)


@pytest.fixture(scope="module")
def runner():
    kernel = DPSlice(rate_model, split_merge=False, regularize_mass_matrix=False)
    options = {"chain_method": "parallel", "jit_model_args": True, "progress_bar": False}
    return GrowingMCMC(kernel, num_warmup=200, num_samples=500, num_chains=8, **options)


def test_a_start_of_zero_density_is_drawn_again_and_sites_can_be_extra_fields(runner):
    runner.run(KEY, exact.LINE, extra_fields=("z.slope",))
    slope = np.asarray(runner.get_samples(group_by_chain=True)["slope"])
    grid = np.linspace(0.01, 6, 2000)
    weights = np.exp(-0.5 * (grid - 1) ** 2 + COUNTS.sum() * np.log(grid) - 15 * grid)
    assert exact.has_mean(slope, np.average(grid, weights=weights))
    np.testing.assert_array_equal(runner.get_extra_fields(True)["z.slope"], slope)


def test_a_given_start_of_zero_density_is_an_error_and_not_frozen_draws(runner):
    with pytest.raises(RuntimeError, match="NUTS cannot move"):
        runner.run(KEY, exact.LINE, extra_fields=("z.slope",), init_params={"slope": -np.ones(8)})


def test_unknown_fields_and_options_are_refused_by_name(runner):
    with pytest.raises(ValueError, match=r"'z\.sigma'"):
        runner.run(KEY, exact.LINE, extra_fields=("z.sigma",))
    with pytest.raises(ValueError, match="leading axis"):
        runner.run(KEY, exact.LINE, init_params={"slope": 1.0})
    with pytest.raises(ValueError, match="chain_method"):
        GrowingMCMC(runner.sampler, num_warmup=1, num_samples=1, chain_method=jax.vmap)
    with pytest.raises(TypeError, match="find_heuristic_step_size"):
        DPSlice(rate_model, find_heuristic_step_size=True)


def test_the_fingerprint_sees_arguments_and_closures_change_in_place():
    y, prior = exact.LINE.copy(), {"mean": np.zeros(1), "variance": 1.0}

    def model(y):
        dp_mixture("y", families.KnownVarianceNormal(prior["variance"], prior["mean"]), obs=y)

    def fingerprint():
        return Fingerprint.of(Joint(model, (y,), {}), NUTS(model)._init_strategy)

    found = [fingerprint(), fingerprint()]
    y += 1
    found.append(fingerprint())
    prior["mean"] += 1
    found.append(fingerprint())
    prior["variance"] = 2.0
    found.append(fingerprint())
    assert found[0] == found[1] and len(set(found)) == 4


@pytest.mark.slow
@pytest.mark.parametrize("kind", [GrowingMCMC, MCMC])
def test_a_second_run_sees_the_data_as_it_is_then(kind):
    def model(y):
        dp_mixture("y", families.KnownVarianceNormal(1.0, 0.0, 400.0), obs=y)

    y = exact.LINE.copy()
    kernel = DPSlice(model, split_merge=False)
    mcmc = kind(kernel, num_warmup=50, num_samples=50, progress_bar=False)
    mcmc.run(KEY, y)
    y += 20
    mcmc.run(KEY, y)
    assert abs(np.nanmedian(mcmc.get_samples()["y_mean"]) - 20) < 3


def walk(y=None):
    def step(level, _):
        level = numpyro.sample("level", dist.LogNormal(0.5 * level, 0.3))
        return level, level

    _, trend = scan(step, 0.0, None, length=6)
    if y is not None:
        dp_mixture("e", families.KnownVarianceNormal(), obs=y - trend)


def test_sites_inside_scan_have_the_density_that_nuts_gives_them():
    free = {"level": np.linspace(-1, 1, 6, dtype=np.float32)}
    ours = jax.jit(lambda free: Joint(walk, (), {}).run(free, {}).flat_terms().sum())(free)
    theirs = jax.jit(lambda free: potential_energy(handlers.seed(walk, 0), (), {}, free))(free)
    assert float(ours) == pytest.approx(-float(theirs), rel=1e-5)


@pytest.mark.slow
def test_and_they_are_sampled():
    kernel = DPSlice(walk, split_merge=False)
    mcmc = GrowingMCMC(kernel, num_warmup=100, num_samples=100, progress_bar=False)
    mcmc.run(KEY, exact.LINE)
    level = mcmc.get_samples()["level"]
    assert level.shape == (100, 6) and (level > 0).all() and (level.std(axis=0) > 0.05).all()
