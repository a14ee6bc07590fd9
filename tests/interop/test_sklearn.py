import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import BayesianGaussianMixture
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import dpslice_jax as dp
from dpslice_jax.interop.sklearn import DirichletProcessMixture

PENGUINS = dp.datasets.penguins()
FRAME = pd.DataFrame(PENGUINS.data, columns=PENGUINS.columns)
# The checks use many widths of data, and each compiles. This is the smallest kernel.
SHORT = {"split_merge": False, "num_chains": 1, "num_warmup": 10, "num_samples": 6, "alpha": 1.0}


@pytest.mark.slow
@parametrize_with_checks([DirichletProcessMixture(covariance_type="diag", **SHORT)])
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


def test_it_stands_in_for_the_variational_mixture():
    ours = DirichletProcessMixture(num_warmup=300, num_samples=200, random_state=0)
    labels = ours.fit_predict(FRAME)
    assert adjusted_rand_score(PENGUINS.labels, labels) > 0.9
    assert ours.posterior_.columns == PENGUINS.columns
    theirs = BayesianGaussianMixture(n_components=ours.n_components_, random_state=0).fit(FRAME)
    apart = ("weight_concentration_", "lower_bound_", "lower_bounds_")  # of the variational fit
    for name in (name for name in vars(theirs) if name.endswith("_") and name not in apart):
        assert np.shape(getattr(ours, name)) == np.shape(getattr(theirs, name)), name
    np.testing.assert_allclose(ours.precisions_, np.linalg.inv(ours.covariances_), rtol=1e-6)
    assert not np.tril(ours.precisions_cholesky_, -1).any()
    for name in ("predict", "predict_proba", "score_samples"):
        assert getattr(ours, name)(FRAME).shape == getattr(theirs, name)(FRAME).shape
    assert ours.weights_.sum() == pytest.approx(1)
    np.testing.assert_allclose(ours.predict_proba(FRAME).sum(axis=1), 1)
    assert ours.score(FRAME) == pytest.approx(theirs.score(FRAME), abs=0.3)

    rows, components = ours.sample(3000)
    np.testing.assert_allclose(np.bincount(components) / 3000, ours.weights_, atol=0.04)
    np.testing.assert_allclose(rows[components == 1].mean(axis=0), ours.means_[1], rtol=0.02)
    with pytest.raises(ValueError, match="feature names"):
        ours.predict(FRAME.rename(columns=str.upper))

    pipeline = make_pipeline(StandardScaler(), clone(ours)).fit(FRAME)
    restored = pickle.loads(pickle.dumps(pipeline))
    np.testing.assert_array_equal(restored.predict(FRAME), pipeline.predict(FRAME))
    assert adjusted_rand_score(labels, restored.predict(FRAME)) > 0.95


@pytest.mark.parametrize(
    "options", [{"covariance_type": "tied"}, {"loss": "rand"}, {"keep_labels": 0}]
)
def test_bad_options_are_refused_before_sampling(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        DirichletProcessMixture(**options).fit(FRAME)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dpslice_jax.DataWarning")
@pytest.mark.parametrize("kind", ["full", "diag"])
def test_an_empty_column_keeps_its_place_in_every_attribute(kind):
    data = np.random.default_rng(0).normal(size=(60, 3)) + np.array([0, np.nan, 20])
    fit = DirichletProcessMixture(covariance_type=kind, random_state=0, **SHORT).fit(data)
    np.testing.assert_allclose(fit.weights_ @ fit.means_, [0, np.nan, 20], atol=0.5)
    np.testing.assert_allclose(fit.mean_prior_, [0, np.nan, 20], atol=0.5)
    for values in (fit.covariances_[0], fit.precisions_cholesky_[0], fit.covariance_prior_):
        assert np.isnan(values if kind == "diag" else np.diag(values)).tolist() == [0, 1, 0]
