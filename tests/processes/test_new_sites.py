"""The weights of a site that the data lacks, given some of its rows."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import special

import dpslice_jax as dp
from dpslice_jax.hierarchical import new_sites
from tests import exact


def test_the_rows_counts_match_enumeration():
    rng = np.random.default_rng(0)
    pull, fits = np.array([0.05, 0.4, 1.0]), rng.random((5, 3)) ** 3
    labels = np.array([*itertools.product(range(3), repeat=5)])
    counts = (labels[..., None] == np.arange(3)).sum(axis=1)
    likelihoods = fits[np.arange(5), labels].prod(axis=1)
    found = new_sites._counts(rng, np.tile(pull, (4000, 1)), fits[:, None].repeat(4000, axis=1))
    expected = np.average(counts, 0, likelihoods * special.poch(pull, counts).prod(axis=1))
    assert exact.averages_to(found, expected)
    # Rows that each chose alone would not share clusters so often.
    assert not exact.averages_to(found, np.average(counts, 0, likelihoods * (pull**counts).prod(1)))


@pytest.mark.slow
def test_a_new_site_gets_the_shares_of_its_rows():
    rng, shares = np.random.default_rng(0), np.array([0.1, 0.5, 0.9, 0.9])
    wards = np.arange(400) % 4
    frame = pd.DataFrame({"ward": wards, "y": rng.normal(10.0 * (rng.random(400) < shares[wards]))})
    options = {"split_merge": False, "num_warmup": 300, "num_samples": 200, "init": 2}
    posterior = dp.sample(0, frame, process=dp.HierarchicalDP("ward"), **options).groups()
    new = pd.DataFrame({"ward": ["b"] * 60 + ["a"] * 3, "y": rng.normal([10] * 12 + [0] * 51)})
    mean, lower, upper = posterior.site_weights(x=new)
    np.testing.assert_allclose(mean[0], [0.2, 0.8], atol=0.04)
    assert (upper - lower)[1, 0] > 1.5 * (upper - lower)[0, 0]
    np.testing.assert_allclose(posterior.site_weights(x=new.y[:60]).mean, mean[:1], atol=0.01)
    assert posterior.site_weights(x=new, as_frame=True).site.tolist() == list("bbaa")
