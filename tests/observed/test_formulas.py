"""The densities and draws of latent cells, against SciPy."""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import dpslice_jax as dp
from dpslice_jax import families
from dpslice_jax._backend.algebra import LIBRARY, LOOPED, UNROLLED
from dpslice_jax.data.observed import observe, read_source
from dpslice_jax.data.rows import Cells, values_of
from dpslice_jax.data.units import Units
from dpslice_jax.families.maths import latent, truncated
from dpslice_jax.families.multivariate_normal import FullAtom
from dpslice_jax.inference.model import cast
from dpslice_jax.streams import Stream
from tests import exact

INF, NAN, STREAM = np.inf, np.nan, Stream(np.array([3, 5], np.uint32))
INTERVALS = [
    (-INF, INF),
    (-0.3, 1.2),
    (0.0, INF),
    (-INF, -4.0),
    (7.9, 8.1),
    (40.0, INF),
    (-300.0, -299.0),
    (-INF, -1000.0),
    (2.0, 2.001),
    (-1e-6, 2e-6),
]


@jax.jit
def drawn(low, high):
    """Values of a Normal that lie in the bounds, which are moved to begin at 0."""
    start = jax.numpy.where(low > -INF, low, jax.numpy.where(high < INF, high, 0))
    places = truncated.draw_places(STREAM, (20_000,))
    law = -start, np.float32(1), low - start, high - start
    values, log_mass = truncated.value_at(*law, places)
    return start, values, log_mass, places, truncated.place_of(*law, values)


@pytest.mark.parametrize("ends", INTERVALS, ids=str)
def test_draws_in_far_tails_and_narrow_intervals_are_right_in_float32(ends):
    low, high = map(float, np.float32(ends))
    start, values, log_mass, places, back = map(np.float64, drawn(*np.float32(ends)))
    law, values = stats.truncnorm(low, high), start + values
    assert ((low <= values) & (values <= high)).all()
    point = values[0]
    np.testing.assert_allclose(log_mass, stats.norm.logpdf(point) - law.logpdf(point), 2e-6, 3e-5)
    # So far out, the spacing of floats is a part of the law's own width.
    blur = 1e-3 + start**2 * np.finfo(np.float32).eps
    assert np.abs(law.cdf(values) - special.expit(places)).max() < blur
    assert np.abs(special.expit(back) - special.expit(places)).max() < blur
    assert stats.kstest(places, "logistic").pvalue > exact.FALSE_ALARM


@settings(max_examples=100, deadline=None, derandomize=True, database=None)
@given(st.floats(-30, 30), st.floats(-12, 4), st.floats(-12, 12))
def test_a_value_has_the_place_that_gave_it_in_float64(low, log_width, place):
    with jax.enable_x64():
        law = tuple(np.float64([0, 1, low, low + np.exp(log_width)]))
        value, _ = jax.jit(truncated.value_at)(*law, np.float64(place))
        back = jax.jit(truncated.place_of)(*law, value)
    assert abs(stats.truncnorm.cdf(value, *law[2:]) - special.expit(place)) < 1e-7
    assert abs(back - place) < 1e-3


MEAN = np.array([0.2, -0.4, 0.5, 0.0])
COVARIANCE = 0.8 ** np.abs(np.subtract.outer(range(4), range(4))) * np.outer(*[[1, 2, 0.5, 1]] * 2)
ROOT = np.linalg.inv(np.linalg.cholesky(COVARIANCE))
ATOM = cast(FullAtom(MEAN, ROOT, stats.multivariate_normal(MEAN, COVARIANCE).logpdf(MEAN)))
FAMILY = cast(families.MultivariateNormal(np.zeros(4), 1.0, 6.0, np.ones(4)))
# Each cell's bounds, and the first cell's error.
ROWS = {
    "one bound": ([NAN, 0.5, 0.3, -0.2], [NAN, INF, 0.3, -0.2], 0),
    "two bounds": ([0.6, -INF, NAN, 0.0], [0.6, 0.2, NAN, 1.0], 0),
    "in order": ([-INF, -1.0, NAN, 0.2], [0.5, 1.0, NAN, INF], 0),
    "an error": ([1.5, NAN, 0.3, -0.2], [1.5, NAN, 0.3, -0.2], 0.7),
    "all kinds": ([1.5, 0.0, NAN, -INF], [1.5, INF, NAN, 0.4], 0.7),
}


def encoded(name, copies=1):
    low, high, error = ROWS[name]
    frame = pd.DataFrame([[*low, *high[1:], error or high[0]]] * copies)
    ways = {j: dp.Censored(upper=3 + j) for j in (1, 2, 3)}
    ways[0] = dp.WithError(7) if error else dp.Censored(upper=7)
    return FAMILY.encode(observe(read_source(frame), ways), Units.plain(4))


def given_the_values(name):
    """The density of a row's measured values, and the Normal of its true ones given those."""
    low, high, error = map(np.array, ROWS[name])
    seen = low == high
    total = (COVARIANCE + np.diag([error**2, 0, 0, 0]))[np.ix_(seen, seen)]
    gain = COVARIANCE[:, seen] @ np.linalg.inv(total)
    density = stats.multivariate_normal(MEAN[seen], total).pdf(low[seen]) if seen.any() else 1
    return density, MEAN + gain @ (low - MEAN)[seen], COVARIANCE - gain @ COVARIANCE[seen]


@pytest.mark.slow_except("looped-all")
@pytest.mark.parametrize("name", ROWS)
@pytest.mark.parametrize(
    "algebra", [LIBRARY, LOOPED, UNROLLED], ids=["library", "looped", "unrolled"]
)
def test_a_rows_density_and_true_values_are_those_of_rejection_sampling(algebra, name):
    family, copies, (low, high, _) = FAMILY.using(algebra), 20_000, map(np.array, ROWS[name])
    density, mean, covariance = given_the_values(name)
    free = np.random.default_rng(0).multivariate_normal(mean, covariance, 2_000_000)
    inside = ((low < free) & (free < high)).all(axis=1, where=low < high)

    @jax.jit
    def found(data):
        held = latent.places_of(data)
        if held is not None:
            data = latent.with_places(data, truncated.draw_places(STREAM, held.shape))
        values = values_of(family.completed(STREAM.fold(1), ATOM, data))
        return family.log_density(ATOM, data), values

    # Each draw's weight makes it one from the posterior, and a Gibbs sweep must keep that.
    logs, values = map(np.float64, found(encoded(name, copies)))
    weights = np.exp(logs) / density
    for own, expected in ((1, 1), (values.T, free), (values.T**2, free**2)):
        ours, theirs = weights[:, None] * own, inside[:, None] * expected
        error = np.sqrt(ours.var(0) / len(ours) + theirs.var(0) / len(theirs))
        assert (np.abs(ours.mean(0) - theirs.mean(0)) < 4.5 * error + 1e-5).all()


@pytest.mark.slow_except("all")
@pytest.mark.parametrize("name", ["two bounds", "in order", "all kinds"])
def test_places_give_back_their_values_and_average_to_the_density(name):
    data, joint, (low, high, _) = encoded(name, 500), FAMILY._joint(ATOM), map(np.array, ROWS[name])

    @jax.jit
    def found(data):
        values = joint.drawn(STREAM, latent.averaged(data))
        again = joint.drawn(STREAM.fold(1), FAMILY.with_held_places(ATOM, data, values), sweeps=0)
        # Each of these atoms shifts the lattice in its own way.
        nudged = ATOM.mean[None] + 1e-6 * np.arange(200, dtype=np.float32)[:, None]
        each = jax.vmap(lambda m: FAMILY.log_density(ATOM._replace(mean=m), latent.averaged(data)))
        anywhere = latent.with_places(data, truncated.draw_places(STREAM, data.side["low"].shape))
        return values, again, each(nudged)[:, 0], FAMILY.log_density(ATOM, anywhere)

    values, again, logs, singly = found(data)
    np.testing.assert_allclose(again[low < high], values[low < high], atol=2e-4)
    (density, mean, covariance), own = given_the_values(name), low < high
    law = stats.multivariate_normal(mean[own], covariance[np.ix_(own, own)], seed=0)
    expected = density * law.cdf(high[own], lower_limit=low[own])
    assert exact.averages_to(np.exp(np.float64(logs)), expected)
    assert np.std(np.exp(logs)) < np.std(np.exp(singly)) / np.sqrt(32)  # as many random places


@pytest.mark.slow
def test_the_conjugate_formulas_of_students_t_agree_with_each_other():
    rng, r = np.random.default_rng(0), np.array([[0.2, 0.05], [0.05, 0.1]])
    family = families.StudentT(3.0, prior_mean=[0.3, 0], kappa=0.5, df=4, scale=[1, 2])
    family = cast(family.replace(rounding_variance=r))
    weights = np.float32(rng.gamma(1.5, 1 / 1.5, 6))
    data = Cells(np.float32(exact.PLANE.T), side={latent.WEIGHT: weights})
    member = np.arange(6) < 4

    def marginal(member):
        """Less the weights' own density."""
        own = 1.5 * (np.log(weights) - weights + np.log(1.5)) - special.gammaln(1.5)
        return family.log_marginal(family.statistics(data, member)) - own[member].sum()

    others = [marginal(member ^ (np.arange(6) == i)) for i in range(6)]
    gains = np.where(member, 1, -1) * (marginal(member) - np.array(others))
    statistics = family.statistics(data, member)
    fits = family.log_fit(family.predictor(statistics), data, member)
    np.testing.assert_allclose(fits, gains, atol=1e-4)
    np.testing.assert_allclose(family.log_join(statistics, data)[4:], gains[4:], atol=1e-4)
    atom = family.draw_atom(STREAM, statistics)
    each = family.log_density(atom, data) + family.log_penalty(atom)
    np.testing.assert_allclose(family.log_likelihood(atom, statistics), each[:4].sum(), 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("tail_df", [0.5, 4.0, 300.0])
def test_its_prior_predictive_density_is_the_integral_over_the_weight(tail_df):
    y = np.array([0.0, 3.0, 40.0, 1e4])
    family = cast(families.StudentT(tail_df, prior_mean=[0], kappa=0.5, df=4, scale=[2]))
    family, data = family.replace(rounding_variance=np.zeros((1, 1), "f")), Cells(np.float32([y]))
    logs = np.linspace(-120, 8, 100_001)[:, None]
    each = stats.t.pdf(y, 4, scale=np.sqrt((np.exp(-logs) + 2) / 2))
    each *= stats.loggamma.pdf(logs, tail_df / 2, loc=-np.log(tail_df / 2))
    found = family.log_predictive(family.empty_statistics(data), data)
    np.testing.assert_allclose(found, np.log(np.trapezoid(each, logs, axis=0)), atol=0.02)
