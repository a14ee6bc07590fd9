"""The collapsed sweep, alone."""

import jax
import numpy as np
import pytest

from dpslice_jax import families
from dpslice_jax.samplers.moves import collapsed_sweep as module
from dpslice_jax.samplers.moves.collapsed_sweep import collapsed_sweep
from tests import exact
from tests.cases import BACKENDS, CASES, CPU, alone, prepare, truth

ROUNDED = {
    "diagonal": families.DiagonalNormal([0.3, 0], 0.5, 2, [1, 0.5], rounding_variance=0.3),
    "regression": CASES["regression"].family.replace(rounding_variance=0.4),
}


@pytest.mark.slow_except("known", "normal", "diagonal", "rounded")
@pytest.mark.parametrize("name", ["known", "diagonal", "rounded", "regression", "mixed"])
def test_a_cached_fit_is_what_the_point_adds_to_the_marginal_likelihood(name):
    model, _, _, data = prepare(CASES[name].data, ROUNDED.get(name, CASES[name].family))
    member, family = np.array([1, 0, 1, 1, 0, 0], bool), model.family

    @jax.jit
    def both(data):
        def marginal(mask):
            return family.log_marginal(family.statistics(data, mask))

        one = np.eye(6, dtype=bool)
        gains = jax.vmap(marginal)(member | one) - jax.vmap(marginal)(member & ~one)
        predictor = family.predictor(family.statistics(data, member))
        return family.log_fit(predictor, data, member), gains

    np.testing.assert_allclose(*both(data), atol=2e-4)


@pytest.mark.slow_except("cpu")
@BACKENDS
def test_it_matches_enumeration(backend):
    assert exact.matches(alone(collapsed_sweep, "rounded", backend=backend), truth("rounded"))


@pytest.mark.slow
def test_so_it_does_when_it_declines_moves_and_redoes_its_masses(monkeypatch):
    for name, value in {"LARGE": 1, "LARGE_PER_VALUE": 0, "DRIFT": 1.5}.items():
        monkeypatch.setattr(module, name, value)
    assert exact.matches(alone(collapsed_sweep, "normal", backend=CPU), truth("normal"))


@pytest.mark.slow
def test_a_sweep_that_counts_a_point_among_its_own_companions_fails(monkeypatch):
    right = families.Normal.log_fit
    monkeypatch.setattr(families.Normal, "log_fit", lambda f, p, y, m: right(f, p, y, m & False))
    assert not exact.matches(alone(collapsed_sweep, "normal", backend=CPU), truth("normal"))
