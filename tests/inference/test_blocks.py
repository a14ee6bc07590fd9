from typing import NamedTuple

import numpy as np
import pytest
from scipy.special import logsumexp

import dpslice_jax as dp
from dpslice_jax._core.caller import warn
from dpslice_jax.inference.blocks import POINT_BLOCK, Sums, on_all_cores
from tests.cases import run


class NoParameters(NamedTuple):
    def using(self, algebra):
        return self


def gaussian(_, mean, points):
    return -0.5 * (points - mean) ** 2


@pytest.mark.parametrize(("terms", "groups"), [(40, 9), (3000, 9), (40_000, 3)])
def test_sums_of_few_and_of_many_terms_match_those_in_double_precision(terms, groups):
    rng = np.random.default_rng(0)
    means, weights = rng.normal(size=terms).astype("f4"), rng.random(terms)
    owners, points = (
        rng.integers(1, groups, size=terms),
        np.linspace(-40, 40, POINT_BLOCK, dtype="f4"),
    )
    found = Sums(gaussian, NoParameters(), means, weights, owners, groups).log_at(points)
    logs = gaussian(None, means[:, None].astype(float), points) + np.log(weights)[:, None]
    wanted = [logsumexp(logs[owners == group], axis=0) for group in range(1, groups)]
    assert (found[0] == -np.inf).all()
    np.testing.assert_allclose(found[1:], wanted, rtol=2e-6, atol=1e-5)


def test_a_warning_from_other_threads_comes_once_and_points_at_the_caller():
    def work(number):
        if number:
            warn("from a later block", dp.ConvergenceWarning)
        return number

    with pytest.warns(dp.ConvergenceWarning) as caught:
        assert on_all_cores(work, [(0,), (1,), (2,)]) == [0, 1, 2]
    assert [warning.filename for warning in caught] == [__file__]


def test_terms_too_large_to_be_held_give_the_same_sums(monkeypatch):
    posterior = run("known")
    held = posterior.predict_proba([0.0, 1.5])
    monkeypatch.setattr("dpslice_jax.inference.blocks.MOST_HELD", 0)
    np.testing.assert_array_equal(posterior.predict_proba([0.0, 1.5]), held)
