import arviz as az
import numpy as np
import pytest

import dpslice_jax as dp
from tests import exact
from tests.cases import penguins, quick


def test_traces_and_hyperparameters_keep_their_shapes_and_names():
    posterior = penguins()
    tree = posterior.to_arviz()
    np.testing.assert_array_equal(tree.posterior["num_clusters"], posterior.num_clusters)
    assert tree.posterior["scale"].dims == ("chain", "draw", "column")
    assert tuple(tree.posterior["column"].values) == posterior.columns
    assert tree.posterior["scale"].sel(column="body_mass_g").mean() > 1e4  # in square grams
    assert "alpha" in az.summary(tree).index


def test_loo_works_on_the_kept_draws():
    data = dp.datasets.galaxies()
    family = dp.families.Normal(20, 0.05, 2, 1)
    posterior = quick(data, family=family, num_warmup=500, num_samples=2000, keep_labels=500)
    tree = posterior.to_arviz(log_likelihood=True)
    assert tree.log_likelihood["rows"].shape == (4, 500, 82)
    np.testing.assert_array_equal(tree.posterior["draw"], posterior.kept_draws)
    loo = az.loo(tree)
    elpd = loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo
    in_sample = posterior.log_density(data).sum()
    assert in_sample - 25 < elpd < in_sample - 2
    averaged = np.log(np.exp(tree.log_likelihood["rows"]).mean(["chain", "draw"]))
    assert float(averaged.sum()) == pytest.approx(in_sample, abs=1)


def test_replicated_data_is_shaped_like_the_data_and_has_the_predictive_law():
    posterior = quick(num_samples=500)
    tree = posterior.to_arviz(posterior_predictive=True, num_draws=1000)
    copies = tree.posterior_predictive["y"]
    assert copies.dims == ("chain", "draw", "row", "column") and copies.shape == (4, 250, 6, 1)
    np.testing.assert_array_equal(copies["draw"], tree.posterior["draw"])
    assert exact.has_mean((copies.values[..., 0] <= 0.5).mean(axis=2), posterior.cdf(0.5).mean)
    if hasattr(az, "plot_ppc"):
        az.plot_ppc(tree, num_pp_samples=3).figure.clear()


def test_loo_pit_takes_one_column_and_loo_counts_its_rows_once():
    posterior = quick(num_samples=500)
    tree = posterior.to_arviz(log_likelihood=True, posterior_predictive=True)
    pit = az.loo_pit(tree, y="y") if hasattr(az, "plot_ppc") else az.loo_pit(tree)["y"]
    assert np.argsort(np.ravel(pit)).tolist() == np.argsort(exact.LINE).tolist()
    assert tree.log_likelihood["rows"].shape == (4, 500, 6)
    assert az.loo(tree, pointwise=True).pareto_k.size == 6
