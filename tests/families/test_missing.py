"""Missing values and side columns: formulas, samplers and densities, against enumeration."""

import dataclasses

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import dpslice_jax as dp
from dpslice_jax import families, streams
from dpslice_jax.data.rows import values_of
from dpslice_jax.families.base import log_jacobians
from dpslice_jax.families.maths.base import log_member
from dpslice_jax.posterior.densities import predictive_law
from dpslice_jax.samplers import latent
from dpslice_jax.samplers.kernel import step
from tests import exact
from tests.cases import CASES, assert_same, prepare, quick
from tests.incomplete import (
    FULL,
    INCOMPLETE,
    INDEPENDENT,
    NAN,
    ROUNDING,
    SIDED,
    SPACE,
    SPACE_PRIOR,
    run,
    truth,
)


@jax.jit
def evaluate(family, data, first, second):
    member = first | second
    union = family.combine(family.statistics(data, first), family.statistics(data, second))
    atom = family.draw_atom(streams.from_key(jax.random.key(0)), union)
    return (
        family.log_marginal(union),
        family.log_marginal(family.remove(union, family.statistics(data, second))),
        family.log_fit(family.predictor(union), data, member),
        family.log_join(union, data),
        family.log_likelihood(atom, union),
        log_member(family, atom, data) @ member.astype(float),
    )


@pytest.mark.slow_except("diagonal", "binomial", "exposure", "errors")
@pytest.mark.parametrize("name", INDEPENDENT | SIDED)
@settings(deadline=None, max_examples=25, derandomize=True)
@given(sides=st.lists(st.integers(0, 2), min_size=6, max_size=6))
def test_formulas_hold_for_any_two_sets_of_points(name, sides):
    (values, family, log_marginal), sides = INCOMPLETE[name], np.array(sides)
    model, units, table, data = prepare(values, family)
    shifts, member = log_jacobians(model.family, units, table), sides > 0
    found = evaluate(model.family, data, sides == 1, sides == 2)
    marginal, reduced, fit, joined, summed, pointwise = jax.device_get(found)
    for value, rows in ((marginal, member), (reduced, sides == 1)):
        assert value + shifts[rows].sum() == pytest.approx(log_marginal(values[rows]), abs=1e-4)
    assert summed == pytest.approx(pointwise, rel=1e-4, abs=1e-4)
    for i, y in enumerate(values):
        for value, others in ((joined, member), (fit, member & (np.arange(6) != i))):
            gain = log_marginal(np.vstack([values[others], y])) - log_marginal(values[others])
            assert value[i] + shifts[i] == pytest.approx(gain, abs=2e-3)


def test_a_full_covariance_sums_any_missing_values_out_and_draws_them_given_the_rest():
    rng = np.random.default_rng(0)
    values = np.where(rng.random((40, 5)) < 0.5, NAN, rng.normal(size=(40, 5)))
    prior = 0.0, 0.5, 8.0, 0.2 * np.eye(5) + 1
    model, units, table, data = prepare(values, families.MultivariateNormal(*prior))

    @jax.jit
    def answers(family, stream):
        empty = family.empty_statistics(data)
        atom = family.draw_atom(stream, empty)
        drawn = jax.vmap(lambda s: values_of(family.completed(s, atom, data)))(
            stream.fold(np.arange(3000))
        )
        return atom, family.log_density(atom, data), family.log_predictive(empty, data), drawn

    atom, *logs, drawn = jax.device_get(answers(model.family, streams.from_key(jax.random.key(0))))
    logs = np.array(logs) + log_jacobians(model.family, units, table)
    (mean,), (covariance,) = model.family.describe(
        jax.tree.map(lambda a: a[None], atom), units
    ).values()
    scores = []
    for y, found, filled in zip(
        values, logs.T, units.decode(drawn.transpose(2, 0, 1)), strict=True
    ):
        seen, unseen = ~np.isnan(y), np.isnan(y)
        if not seen.any():
            assert not found.round(5).any()
            continue
        own, across = covariance[np.ix_(seen, seen)], covariance[np.ix_(unseen, seen)]
        student = stats.multivariate_t(shape=(prior[3] * 3 / 4)[np.ix_(seen, seen)], df=4)
        expected = (
            stats.multivariate_normal(mean[seen], own).logpdf(y[seen]),
            student.logpdf(y[seen]),
        )
        np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-4)
        np.testing.assert_allclose(filled[0, seen], y[seen], atol=1e-5)
        slopes = across @ np.linalg.inv(own)
        root = np.linalg.cholesky(covariance[np.ix_(unseen, unseen)] - slopes @ across.T)
        z = np.linalg.solve(root, (filled[:, unseen] - mean[unseen] - slopes @ (y - mean)[seen]).T)
        scores += [*z, *(z**2 - 1)]
    assert exact.averages_to(np.transpose(scores), 0)


@pytest.mark.slow
@pytest.mark.parametrize("name", INCOMPLETE)
def test_the_default_kernel_matches_enumeration_and_not_that_of_filled_data(name):
    assert exact.matches(run(name).labels, truth(name))
    assert not exact.matches(run(name).labels, truth(name, mean_filled=True))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["slice", "crp", "collapsed_crp", "accelerator"])
def test_so_do_the_others_where_the_missing_values_are_drawn(method, monkeypatch):
    if method == "accelerator":
        monkeypatch.setenv("DPSLICE_BACKEND", method)
    options = {
        "method": method.replace("accelerator", "slice"),
        "capacity": 40,
        "num_samples": 4000,
    }
    assert exact.matches(
        run.__wrapped__("full", split_merge=False, **options).labels, truth("full")
    )


@pytest.mark.slow
def test_a_sampler_that_fills_in_means_fails(monkeypatch):
    @step
    def draw_latent(stream, it):
        return it.replace(rows=dataclasses.replace(it.rows, data=it.rows.data._replace(side={})))

    monkeypatch.setattr(latent, "draw_latent", draw_latent)
    assert not exact.matches(run.__wrapped__("full", split_merge=False).labels, truth("full"))


def evidence(data, log_marginal):
    return special.logsumexp(exact.log_joint(data, log_marginal, exact.dp_prior(len(data), 1.0)))


@pytest.mark.slow
def test_imputations_have_the_enumerated_law():
    def factor(filled):  # of the first row's missing value, in the cluster that holds it
        return special.expit(2 * filled[:, 0, 1]) if filled[0, 0, 0] == SPACE[0, 0] else 1

    weighted = exact.multivariate_with_missing(*SPACE_PRIOR, ROUNDING, factor)
    expected = np.exp(evidence(SPACE, weighted) - evidence(SPACE, FULL.log_marginal))
    drawn = np.array(run("full").impute(0, num_draws=4000))
    assert exact.has_mean(special.expit(2 * drawn[None, :, 0, 1]), expected)
    assert not np.isnan(drawn).any() and (drawn == SPACE)[:, ~np.isnan(SPACE)].all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "row"),
    [("known", [NAN, 1.5]), ("binomial", [4, 30]), ("exposure", [2, 0.5]), ("errors", [0, 0.7])],
)
def test_the_density_of_a_new_row_is_the_enumerated_predictive(name, row):
    data, _, log_marginal = INCOMPLETE[name]
    expected = np.exp(evidence(np.vstack([data, row]), log_marginal) - evidence(data, log_marginal))
    predictive, rows = (
        predictive_law(run(name)._fit, num_draws=4000),
        dp.data.reading.read_table([row], missing=True),
    )
    (logs,) = predictive.log_density_draws(np.random.default_rng(0), rows)
    assert exact.has_mean(np.exp(logs)[None], expected)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["diagonal", "full", "mixed"])
def test_a_row_with_missing_values_has_the_marginal_density_and_an_empty_one_has_1(name):
    posterior, row = run(name), np.full(INCOMPLETE[name].data.shape[1], NAN)
    one = np.where(np.arange(len(row)) == 1, 0.4, NAN)
    expected = [posterior.log_density([0.4], columns=1, num_draws=200)[0], 0]
    np.testing.assert_allclose(
        posterior.log_density([one, row], num_draws=200), expected, atol=1e-4
    )


@pytest.mark.slow
def test_the_log_likelihood_is_of_what_was_observed():
    posterior, rows = run("full"), SPACE[:5]
    atoms = jax.tree.map(lambda a: a[: posterior.num_clusters[0, 0]], posterior._fit.draws.atoms)
    means, covariances = posterior._fit.family.describe(atoms, posterior._fit.units).values()
    total = 0
    for y, k in zip(rows, posterior.labels[0, 0], strict=False):
        seen = ~np.isnan(y)
        law = stats.multivariate_normal(means[k][seen], covariances[k][np.ix_(seen, seen)])
        total += law.logpdf(y[seen]) - np.trace(np.linalg.solve(covariances[k], ROUNDING)) / 2
    assert posterior.log_likelihood[0, 0] == pytest.approx(total, abs=1e-3)


@pytest.mark.slow
def test_a_checkpoint_resumes_with_the_same_draws(tmp_path):
    def sample(draws, **options):
        return run.__wrapped__("full", num_samples=draws, **options)

    sample(20, checkpoint=tmp_path / "run")
    assert_same(sample(50, checkpoint=tmp_path / "run"), sample(50))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["known", "errors"])
def test_a_custom_likelihood_sums_missing_values_out_and_takes_what_is_given(name):
    family = {
        "known": families.Custom(
            dist.Normal(0.3, 2**0.5).expand([2]), lambda m: dist.Normal(m, 0.5**0.5)
        ),
        "errors": families.Custom(
            dist.Normal(0.3, 2), lambda m, se: dist.Normal(m, se[0]), given=[1]
        ),
    }[name]
    posterior = quick(
        INCOMPLETE[name].data, family=family, split_merge=True, num_warmup=500, num_samples=8000
    )
    assert exact.matches(posterior.labels, truth(name))
    assert not exact.matches(posterior.labels, truth(name, mean_filled=True))
    assert not np.isnan(posterior.impute()).any()


@pytest.mark.parametrize(
    "family", [None, families.DiagonalNormal(), families.MultivariateNormal(df=9)]
)
def test_an_empty_row_or_column_leaves_the_model_of_the_others(family):
    data = dp.datasets.penguins().data[:20]
    wider = np.insert(np.insert(data, 3, NAN, axis=0), 1, NAN, axis=1)
    narrow = family.replace(df=8.0) if hasattr(family, "df") else family
    before, after = prepare(data, narrow), prepare(wider, family)
    kept = np.array([0, 2, 3, 4])
    own = after.family.parts[0] if hasattr(after.family, "parts") else after.family.marginal(kept)
    assert type(own) is type(before.family)
    np.testing.assert_equal(jax.tree.leaves(own), jax.tree.leaves(before.family))
    np.testing.assert_equal(after.units.select(kept), before.units)


def test_many_trials_keep_their_precision():
    rows = np.c_[np.random.default_rng(0).binomial(10**6, 0.3, 50), np.full(50, 10**6)]
    model, _, _, data = prepare(rows, families.Binomial(2, 3, trials=1))
    found = jax.jit(lambda f: f.log_marginal(f.statistics(data, np.ones(50, bool))))(model.family)
    before = np.cumsum(rows, axis=0) - rows
    steps = stats.betabinom.logpmf(*rows.T, 2 + before[:, 0], 3 + before[:, 1] - before[:, 0])
    assert float(found) == pytest.approx(steps.sum(), abs=0.02)


def joint(mean):
    return dist.MultivariateNormal(mean * np.ones(2), np.eye(2))


@pytest.mark.parametrize(
    ("data", "family", "message"),
    [
        (
            [[1, 2], [NAN, 3]],
            families.LinearRegression(),
            "missing values in the covariates in rows 1 .*Fill",
        ),
        (
            [[1, 2], [3, NAN]],
            families.Binomial(trials=1),
            "missing values in the trials in rows 1 .*columns 'x1'",
        ),
        ([[1, 2], [3, NAN]], families.Multinomial(), "total.*rows 1 .*Poisson"),
        ([[0, NAN], [NAN, 0]], families.StochasticBlock(), "no missing values"),
        ([[1, 2], [3, NAN]], families.Custom(dist.Normal(), joint), "ties.*rows 1 "),
        ([NAN, NAN], None, "Every value"),
        ([[3, 2]], families.Binomial(trials=1), "more successes than trials in rows 0"),
        ([[3, 9]], families.Binomial(trials=9), "trials must name a column"),
        ([9], families.Binomial(trials=0), "no column besides"),
        ([[1] * 5], families.Binomial(trials=[0, 1]), "one for each of 3"),
        ([[3, 0]], families.Poisson(exposure=1), "events with no exposure"),
        ([[3, -1]], families.Poisson(exposure=1), "negative exposures"),
        ([[3, 0]], families.KnownVarianceNormal(0, standard_error=1), "errors of 0"),
        (
            [[3, 4]],
            families.Mixed({0: families.Binomial(trials=1), 1: families.Poisson()}),
            "two fam",
        ),
        ([0.2, 1], families.Custom(dist.LogNormal(), lambda a: dist.Beta(2, a)), "rows 1 "),
        (
            [2, -1],
            families.Custom(dist.Normal(), log_pdf=lambda m, y: -((jax.numpy.log(y) - m) ** 2)),
            "rows 1 ",
        ),
    ],
)
def test_what_cannot_be_modelled_is_refused_by_name(data, family, message):
    with pytest.raises(ValueError, match=message):
        dp.sample(0, data, family)


def test_a_family_that_does_not_say_that_it_takes_missing_values_refuses_them(monkeypatch):
    monkeypatch.setattr(families.Normal, "takes_missing", False)
    with pytest.raises(ValueError, match=r"missing \(NaN\) values in rows 1 "):
        dp.sample(0, [1.0, None], CASES["normal"].family)
