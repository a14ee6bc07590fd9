import jax
import numpy as np
import pytest
from scipy import special

import dpslice_jax as dp
from dpslice_jax.special import lgamma, log_rising, log_urn


@pytest.mark.parametrize(("x64", "tolerance"), [(False, 3e-6), (True, 1e-13)])
def test_log_gamma_is_as_precise_as_its_type(x64, tolerance):
    a = np.concatenate([np.logspace(-20, 7, 200), np.linspace(0.1, 13, 200)])
    with jax.enable_x64(x64):
        found = np.asarray(jax.jit(lgamma)(a))
    np.testing.assert_allclose(found, special.gammaln(a), rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("step", [0, 1, 7, 3000, 2_000_000])
def test_a_rising_factorial_keeps_its_digits_at_any_size(step):
    a = np.logspace(-12, 9, 22).astype(np.float32)
    expected = [np.log(float(x) + np.arange(step)).sum() for x in a]
    found = jax.jit(log_rising)(a, np.float32(step))
    np.testing.assert_allclose(found, expected, rtol=2e-6, atol=4e-6)


@pytest.mark.parametrize("count", [1, 2, 600, 200_000])
def test_an_urns_normaliser_keeps_its_digits_at_any_mass(count):
    masses = np.append(np.logspace(-37, 30, 68), [0, -0.5]).astype(np.float32)
    expected = [-np.log1p(float(mass) / np.arange(1, count)).sum() for mass in masses]
    found = jax.jit(log_urn)(masses, np.int32(count))
    np.testing.assert_allclose(found, expected, rtol=2e-6, atol=2e-5)


@pytest.mark.parametrize(
    ("process", "power"),
    [
        (dp.DirichletProcess, -598),
        (lambda alpha: dp.PitmanYor(alpha, 0.3), -598),
        (lambda alpha: dp.DirichletProcess(alpha).truncated(5), 0),
        (lambda each: dp.FiniteMixture(np.ones(5), each), 0),
    ],
    ids=["dirichlet", "pitman-yor", "truncated", "finite"],
)
def test_a_partitions_prior_goes_as_a_power_of_a_huge_concentration(process, power):
    """Early in its warm-up, NUTS tries such values."""
    partition = np.int32([300, 300] + [0] * 6), np.int32(2), np.int32(600)
    masses = np.float32([1e9, 1e12, 1e18, 1e30])
    found = jax.jit(jax.vmap(lambda mass: process(mass).log_prior(*partition)))(masses)
    np.testing.assert_allclose(np.diff(found), power * np.diff(np.log(masses)), atol=0.05)
