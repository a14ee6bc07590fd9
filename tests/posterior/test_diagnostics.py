import warnings

import arviz as az
import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

import dpslice_jax as dp
from tests.cases import posterior_of, quick, run

GROUPS = np.arange(120) // 30


@pytest.fixture
def no_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error", dp.ConvergenceWarning)
        yield


def test_a_good_run_reports_arvizs_figures(no_warning):
    posterior = run("normal")
    summary = posterior.summary()
    trace = posterior.num_clusters.astype(float)
    assert summary.ess["num_clusters"] == pytest.approx(float(az.ess(trace)), rel=0.02)
    assert summary.r_hat["log_likelihood"] == pytest.approx(
        float(az.rhat(posterior.log_likelihood)), rel=1e-6
    )
    assert summary.converged and posterior.converged
    assert summary.r_hat["num_clusters"] == pytest.approx(1, abs=0.01)
    assert summary.mean["num_clusters"] == trace.mean()
    assert sum(summary.cluster_probabilities.values()) == pytest.approx(1)
    assert not summary.problems
    assert "R-hat" in str(summary)


def test_a_constant_on_which_chains_agree_is_no_failure(no_warning):
    summary = posterior_of(np.broadcast_to(GROUPS, (4, 40, 120))).summary()
    assert summary.r_hat["num_clusters"] == 1
    assert summary.agreement == summary.agreement_within == 1
    assert "nan" not in str(summary)


def test_chains_stuck_on_different_constants_fail():
    with pytest.warns(dp.ConvergenceWarning, match="R-hat of num_clusters is inf.*Try a larger"):
        posterior_of([[GROUPS] * 40, [GROUPS // 2] * 40]).summary()


def test_different_partitions_fail_even_when_every_trace_agrees():
    first, second = np.minimum(GROUPS, 2), np.maximum(GROUPS, 1)
    with pytest.warns(dp.ConvergenceWarning, match="different partitions"):
        summary = posterior_of([[first] * 40, [second] * 40]).summary()
    assert summary.agreement == pytest.approx(adjusted_rand_score(first, second))
    assert summary.agreement_within == 1


def test_a_drift_in_one_chain_fails_on_a_large_log_likelihood():
    drift = -1e10 + np.arange(40.0)[None]
    with pytest.warns(dp.ConvergenceWarning, match="R-hat of log_likelihood"):
        posterior_of([[GROUPS] * 40], log_likelihood=drift).summary()


def test_sample_itself_warns_when_its_chains_have_not_met():
    with pytest.warns(dp.ConvergenceWarning):
        quick(
            dp.datasets.galaxies(),
            family=dp.families.Normal(20, 0.05, 2, 1),
            num_warmup=0,
            num_samples=10,
        )


def test_the_display_is_short_and_column_names_stay_text():
    name = "<script>$a$&b</script>"
    posterior = quick(dp.datasets.Dataset(np.arange(6.0), (name,), None, ""))
    assert name in repr(posterior) and len(repr(posterior).splitlines()) < 25
    for shown in (posterior, posterior.clusters()):
        assert "<script>" not in shown._repr_html_()
        assert "&lt;script&gt;$a$&amp;b" in shown._repr_html_()
