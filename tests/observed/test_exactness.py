"""Each way of observing against enumeration, beside samplers that are wrong."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import dpslice_jax as dp
from dpslice_jax import families
from dpslice_jax.samplers import latent
from dpslice_jax.samplers.kernel import step
from tests import exact
from tests.observed import cases
from tests.observed.cases import CASES, likelihoods, log_marginal_of, run, truth
from tests.processes.cases import PROCESSES, prior

ROWS = np.arange(6)


@pytest.mark.slow_except("ordinal")
@pytest.mark.parametrize("name", CASES)
def test_the_default_sampler_matches_enumeration(name):
    assert exact.matches(run(name).labels, truth(name))


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_taking_the_cells_as_plain_values_does_not(name):
    plain = CASES[name].plain.replace(-np.inf, 0.5)
    family = cases.FULL if name == "student" else CASES[name].family
    options = {"alpha": 1.0, "split_merge": False, "num_warmup": 200, "num_samples": 8000}
    assert not exact.matches(dp.sample(0, plain, family, **options).labels, truth(name))


@pytest.mark.slow
def test_nor_does_a_sampler_that_keeps_the_places_of_the_old_atoms(monkeypatch):
    @step
    def hold_places(stream, it):
        return it

    monkeypatch.setattr(latent, "hold_places", hold_places)
    wrong = run.__wrapped__("ordinal", split_merge=False)
    assert not exact.matches(wrong.labels, truth("ordinal"))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["crp", "collapsed_crp", "collapsed_slice"])
def test_the_other_samplers_hold_places_too(method):
    found = run("both-censored", method=method, split_merge=False)
    assert exact.matches(found.labels, truth("both-censored"))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["errors", "ordinal", "student"])
def test_so_does_the_accelerators_form(name, monkeypatch):
    monkeypatch.setenv("DPSLICE_BACKEND", "accelerator")
    found = run.__wrapped__(name, split_merge=False, capacity=40, num_samples=3000)
    assert exact.matches(found.labels, truth(name))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("process", "name"),
    [("pitman-yor", "student"), ("finite", "errors"), ("hierarchical", "both-censored")],
)
def test_and_every_process(process, name):
    law = prior(PROCESSES[process]).given(ROWS, log_marginal_of(likelihoods(name)))
    found = run.__wrapped__(name, process=PROCESSES[process], split_merge=False, init=1)
    assert exact.matches(found.labels, law.partitions)


@pytest.mark.slow
def test_and_chains_under_your_own_vmap():
    frame, family, ways, _ = CASES["both-censored"]
    sampler = dp.slice_sampler(frame, family, 1.0, 64, observed_as=ways)

    def one(state, key):
        state, info = sampler.step(key, state)
        return state, (state.labels, info.overflow)

    def chain(keys):
        return jax.lax.scan(one, sampler.init(np.zeros(6, int)), keys)[1]

    labels, overflow = jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(0), (4, 6000)))
    assert not overflow.any() and exact.matches(np.asarray(labels)[:, 200:], truth("both-censored"))


@pytest.mark.slow
def test_a_bound_far_in_its_only_clusters_tail_is_right_in_float32():
    frame = pd.DataFrame({"y": [*np.linspace(-1, 1, 5), 60.0], "over": np.arange(6) == 5})
    family, ways = families.KnownVarianceNormal(1.0, 0.0, 100.0), {"y": dp.Censored(right="over")}
    options = {"split_merge": False, "init": 1, "num_warmup": 100, "num_samples": 2000}
    found = dp.sample(0, frame, family, process=dp.FiniteMixture([1]), observed_as=ways, **options)
    means = np.linspace(5, 15, 2001)
    tails = special.log_ndtr(means - 60)
    weights = special.softmax(tails - means**2 * (5 + 1 / 100) / 2)
    beyond = means + np.exp(stats.norm.logpdf(means - 60) - tails)
    drawn = found.row_parameters(draws=True, num_draws=8000)["mean"][..., 0, 0]
    assert exact.has_mean(drawn, weights @ means)
    assert exact.averages_to(np.array([a.y[5] for a in found.impute(0, 300)]), weights @ beyond)


def over(prior, log_joint, shift=0):
    """The nodes of a parameter with this prior, and the posterior over (node, partition)."""
    nodes, weights = special.roots_genlaguerre(20, prior.shape - 1)
    nodes = shift + nodes / prior.rate
    return nodes, exact.by_quadrature(weights, map(log_joint, nodes))


TAIL_PRIOR, DF_PRIOR = dp.GammaPrior(4.0, 1.0), dp.GammaPrior(3.0, 0.6)


def over_tails():
    def log_joint(tail_df):
        each = cases.of_student(cases.HEAVY, tail_df)
        return exact.log_joint(ROWS, log_marginal_of(each), exact.dp_prior(6, 1.0))

    return over(TAIL_PRIOR, log_joint)


def over_df():
    def log_joint(df):
        marginal = exact.multivariate(cases.MEAN, cases.KAPPA, df, cases.SCALE)
        return exact.log_joint(exact.PLANE, marginal, exact.dp_prior(6, 1.0))

    return over(DF_PRIOR, log_joint, shift=3)


LEARNED = {
    "tail_df": (cases.HEAVY, CASES["student"].family.replace(tail_df=TAIL_PRIOR), over_tails),
    "df": (exact.PLANE, cases.FULL.replace(df=DF_PRIOR), over_df),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", LEARNED)
def test_learned_degrees_of_freedom_match_quadrature(name):
    data, family, law = LEARNED[name]
    options = {"alpha": 1.0, "split_merge": False, "num_warmup": 200, "num_samples": 12_000}
    (nodes, joint), found = law(), dp.sample(0, data, family, **options)
    assert exact.matches(found.labels, joint.sum(axis=0))
    drawn = found.hyperparameters[name].astype(float)
    assert exact.has_mean(drawn, joint.sum(axis=1) @ nodes)
    assert not exact.has_mean(drawn, getattr(family, name).mean + 3 * (name == "df"))


@pytest.mark.slow
def test_they_serve_parts_of_a_mixed_family_and_its_prior():
    family = families.Mixed(
        {(0, 1): LEARNED["df"][1], 2: families.StudentT(TAIL_PRIOR, df=DF_PRIOR)}
    )
    data = np.column_stack([exact.PLANE, np.full(6, 1.0) + exact.LINE])
    found = dp.sample(0, data, family, split_merge=False, num_warmup=50, num_samples=100)
    learned = found.hyperparameters
    assert {"x0_df", "x2_df", "x2_tail_df"} < set(learned)
    assert learned["x0_df"].min() > 3 and learned["x2_df"].min() > 2
    assert all(trace.std() > 0 for trace in learned.values())
    prior = dp.sample_prior(0, 4, families.StudentT(TAIL_PRIOR, df=DF_PRIOR), num_samples=50)
    assert prior.atoms["scale_matrix"].shape[-2:] == (1, 1) and np.isfinite(prior.data).all()
    assert np.isfinite(found.log_density(data[:, 1:], columns=[1, 2])).all()
