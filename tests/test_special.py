import jax
import numpy as np
import pytest
from scipy import special

from dpslice_jax.special import lgamma, log_rising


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
