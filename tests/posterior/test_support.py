"""Bounded columns."""

import functools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, special

import dpslice_jax as dp
from dpslice_jax import families
from dpslice_jax.data.reading import read_table
from dpslice_jax.data.support import Support
from tests import exact
from tests.cases import CASES, quick

SCALES = {
    "positive": (np.exp, lambda y: y),
    (2, 7): (lambda y: 2 + 5 * special.expit(y), lambda y: np.log(5 / (2 + 2 * np.cosh(y)))),
    (None, 3): (lambda y: 3 - np.exp(-y), lambda y: -y),
}


@pytest.mark.parametrize("support", SCALES)
def test_it_is_the_model_of_the_logs_in_the_datas_units(support, tmp_path):
    (back, log_slope), y = SCALES[support], np.linspace(-3, 3, 7)
    plain, bounded = quick(), quick(back(exact.LINE), support=support)
    bounded.save(tmp_path / "run")
    bounded = dp.load(tmp_path / "run")
    np.testing.assert_array_equal(bounded.labels, plain.labels)
    close = functools.partial(np.testing.assert_allclose, rtol=1e-4)
    close(bounded.log_likelihood, plain.log_likelihood - log_slope(exact.LINE).sum())
    close(bounded.density_band(back(y)), np.array(plain.density_band(y)) / np.exp(log_slope(y)))
    close(bounded.sample_predictive(0), back(plain.sample_predictive(0).astype(float)))
    means = plain.clusters().parameters["mean"]
    close(bounded.clusters().parameters["median"].lower, back(means.lower), rtol=0.05)
    outside = [-1.0] if support != (None, 3) else [3.5]
    assert not np.any(bounded.density_band(outside))
    assert np.isfinite(bounded.plot_density().dataLim.bounds).all()


@settings(deadline=None, max_examples=100, derandomize=True)
@given(
    st.lists(st.integers(0, 40), min_size=1, max_size=30),
    st.sampled_from([(0, 4), (0, None), (None, 4)]),
)
def test_ties_and_values_on_a_bound_are_spread_inside_and_near(tenths, bounds):
    table = read_table(np.array(tenths) / 10)
    support = Support.of(bounds, table, [0])
    fitted = support.fitted(table).values
    moved = support.restored(fitted) - table.values
    assert np.isfinite(fitted).all()
    reach = max(support.step[0] / 2, support.low_cell[0], support.high_cell[0])
    assert np.abs(moved).max() <= reach + 1e-9
    alone = np.bincount(tenths)[tenths] == 1
    assert np.allclose(moved[alone & (np.array(tenths) % 40 > 0)], 0)


@pytest.mark.slow
def test_rounded_waiting_times_with_zeros_get_no_spike():
    times = np.random.default_rng(0).exponential(size=400).round(1)
    with pytest.warns(dp.DataWarning, match="on its bound, 0, in rows .* within 0.05 "):
        posterior = dp.sample(0, times, support="positive", num_samples=500)
    x = np.linspace(0, 3, 121)
    assert np.abs(posterior.density(x) - np.exp(-x)).max() < 0.3
    logs = np.linspace(-40, 40, 4001)
    mass = posterior.density(np.exp(logs), num_draws=100) * np.exp(logs)
    assert integrate.trapezoid(mass, logs) == pytest.approx(1, abs=1e-3)
    assert posterior.sample_predictive(1, 5000).min() > 0
    assert "Read as numbers: log(x0)." in repr(posterior)


@pytest.mark.slow
def test_a_regressions_response_and_imputations_stay_inside():
    data, family, _ = CASES["regression"]
    data = np.vstack([np.c_[data[:, :2], np.exp(data[:, 2])], [5, 0, np.nan]])
    posterior = quick(data, family=family, support="positive")
    mean, lower, upper = posterior.predict_response(data[:, :2])
    assert (lower > 0).all() and (lower < mean).all() and np.isfinite(upper).all()
    assert (np.array(posterior.impute(0, num_draws=100))[:, -1, 2] > 0).all()


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ([1, -1], {"support": "positive"}, "outside the support in rows 1 "),
        ([1, 2], {"support": "negative"}, "must be 'positive'"),
        ([1, 2], {"support": (3, 0)}, "must be 'positive'"),
        ([1, 2], {"support": {"y": "positive"}}, "no column 'y'"),
        ([1, 2], {"support": "positive", "family": families.Poisson()}, "for real columns"),
    ],
)
def test_bad_supports_are_named(data, options, message):
    with pytest.raises(ValueError, match=message):
        dp.sample(0, data, **options)
