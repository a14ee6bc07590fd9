"""Data far outside a prior is warned of, and the argument that the warning gives mends it."""

import re
import warnings

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import dpslice_jax as dp
from dpslice_jax import families
from tests.cases import CASES, quick

RNG = np.random.default_rng(0)
SPEEDS = RNG.normal(np.tile([1200.0, 1500.0], 100), 10)
PAIRS = np.c_[RNG.normal(size=200), SPEEDS]
ERRORS = pd.DataFrame({"speed": SPEEDS, "error": 10.0})
RARE = (np.arange(200) % 50 == 0).astype(int)
UPPER = np.triu(RNG.random((40, 40)) < 0.05, 1)

CONFLICTS = {
    "errors": (ERRORS, families.KnownVarianceNormal(standard_error="error")),
    "known": (SPEEDS, families.KnownVarianceNormal(100.0)),
    "known, two columns": (PAIRS, families.KnownVarianceNormal([1.0, 100.0])),
    "narrow errors": (ERRORS / 1e5, families.KnownVarianceNormal(standard_error="error")),
    "normal": (SPEEDS, families.Normal(0.0, 1.0, 2.0, 1.0)),
    "narrow": (SPEEDS / 1e6, families.Normal(0.0, 1.0, 2.0, 1.0)),
    "diagonal": (PAIRS, families.DiagonalNormal(0.0, 1.0, 2.0, 1.0)),
    "full": (PAIRS, families.MultivariateNormal(0.0, 1.0, 5.0, 1.0)),
    "regression": (PAIRS, families.LinearRegression(0.0, 1.0, 2.0, 1.0)),
    "poisson": (SPEEDS.round(), families.Poisson(1.0, 1.0)),
    "bernoulli": (RARE, families.Bernoulli(200.0, 2.0)),
    "binomial": (np.c_[RARE, np.full(200, 50)], families.Binomial(50.0, 2.0, trials=1)),
    "categorical": (RARE, families.Categorical(500.0)),
    "multinomial": (np.c_[RARE, RARE + 9], families.Multinomial(500.0)),
    "network": (UPPER | UPPER.T, families.StochasticBlock(500.0, 2.0)),
}


def messages(data, family):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        dp.slice_sampler(data, family)
    return [str(w.message) for w in caught if "the prior of" in str(w.message)]


def following(message, family):
    """The family with the arguments that the message gives, and without those it leaves out."""
    line = message.splitlines()[0]
    given = {k: eval(v) for k, v in re.findall(r"(\w+)=(\[.*?\]|-?[\d.e+-]*\d)", line)}
    left_out = re.findall(r"\w+", "".join(re.findall(r"(?i)leave out (.*?)(?:, which|\.)", line)))
    defaults = type(family)() if left_out else None
    return family.replace(**given, **{k: getattr(defaults, k) for k in left_out if k != "and"})


@pytest.mark.parametrize("name", CONFLICTS)
def test_every_family_warns_and_its_mend_ends_the_warning(name):
    data, family = CONFLICTS[name]
    (message,) = messages(data, family)
    assert type(family).__name__ in message
    assert not messages(data, following(message, family))


def test_a_part_of_a_mixed_table_is_named():
    frame = pd.DataFrame({"size": PAIRS[:, 0], "visits": SPEEDS.round()})
    (message,) = messages(frame, families.Mixed({"visits": families.Poisson(1.0, 1.0)}))
    assert "'visits'" in message and "Poisson" in message


@pytest.mark.slow
def test_the_mended_prior_finds_the_true_values():
    data, family = CONFLICTS["errors"]
    with pytest.warns(dp.DataWarning, match="far outside") as caught:
        quick(data, family=family)
    posterior = quick(data, family=following(str(caught[0].message), family), num_warmup=500)
    found = posterior.row_parameters()["mean"].mean.ravel()
    np.testing.assert_allclose(found, np.tile([1200, 1500], 100), atol=15)


@pytest.mark.parametrize("name", [name for name in CASES if name not in ("mixed", "rounded")])
def test_ordinary_priors_pass_in_silence(name):
    assert not messages(*CASES[name][:2])


@pytest.mark.parametrize("scale", [1e-8, 1.0, 1e8])
@pytest.mark.parametrize("law", ["normal", "exponential", "lognormal", "standard_cauchy"])
def test_defaults_that_come_from_the_data_never_conflict_with_it(law, scale):
    data = scale * getattr(np.random.default_rng(0), law)(size=(500, 2))
    for family in (None, families.DiagonalNormal(), families.LinearRegression()):
        assert not messages(data, family)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["known", "normal", "full", "poisson", "bernoulli"])
def test_data_from_the_prior_is_never_in_conflict_with_it(name):
    family = CASES[name].family
    drawn = dp.sample_prior(0, 100, family, alpha=1.0, num_samples=200)
    assert not [m for rows in drawn.data for m in messages(rows, family)]


@pytest.mark.slow
def test_a_custom_family_is_judged_by_where_its_clusters_end_up():
    def sample(base):
        family = families.Custom(base, lambda mean: dist.Normal(mean, 10.0))
        return quick(SPEEDS, family=family, num_warmup=300)

    with pytest.warns(dp.DataWarning, match="base measure of Custom.*Widen"):
        sample(dist.Normal(0.0, 1.0))
    with warnings.catch_warnings():
        warnings.simplefilter("error", dp.DataWarning)
        sample(dist.Normal(1300.0, 500.0))
