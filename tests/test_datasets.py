import numpy as np
import pytest
from scipy import stats

from dpslice_jax import datasets


def test_public_data_has_its_known_figures_and_credits():
    galaxies, faithful, penguins = datasets.galaxies(), datasets.faithful(), datasets.penguins()
    assert np.asarray(galaxies).shape == (82,)
    assert galaxies.data.mean() == pytest.approx(20.828, abs=1e-3)
    assert faithful.data.shape == (272, 2)
    np.testing.assert_allclose(faithful.data.mean(axis=0), [3.488, 70.897], atol=1e-3)
    assert penguins.data.shape == (342, len(penguins.columns))
    assert np.unique(penguins.labels, return_counts=True)[1].tolist() == [151, 68, 123]
    assert (
        "Roeder" in galaxies.credit
        and "Azzalini" in faithful.credit
        and "Gorman" in penguins.credit
    )


def test_so_have_the_motorcycle_and_the_rats():
    motorcycle, rats = datasets.motorcycle(), datasets.rat_tumours()
    np.testing.assert_allclose(motorcycle.data.mean(axis=0), [25.179, -25.546], atol=1e-3)
    assert rats.data.sum(axis=0).tolist() == [267, 1739]
    assert "Silverman" in motorcycle.credit and "Tarone" in rats.credit


def test_zipf_follows_the_paper():
    data = datasets.zipf(0, 50_000)
    chances = np.arange(1, 51) ** -0.5
    assert stats.chisquare(np.bincount(data.labels), 50_000 * chances / chances.sum()).pvalue > 1e-4
    assert np.polyfit(data.labels, data.data, 1)[0] == pytest.approx(3, abs=0.01)
    assert data.data.mean() == pytest.approx(0)


def test_three_clusters_follow_the_paper():
    data = datasets.three_clusters(0, 3000)
    assert np.bincount(data.labels).tolist() == [1000] * 3
    np.testing.assert_allclose(
        np.bincount(data.labels, data.data) / 1000, [-3, 0, 3], atol=4 / 1000**0.5
    )
