"""A message's advice works when it is followed.

Each case has a call that draws the message, the words of its mend, and the call once mended.
"""

import contextlib
import io
import math
import re
import warnings

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import polars as pl
import pytest

import dpslice_jax as dp
from dpslice_jax import families as f
from tests import exact
from tests.cases import quick
from tests.test_mistakes import CLEAN, look, with_cell, written

Y, RNG = exact.LINE, np.random.default_rng(0)
PAIRS = RNG.normal(size=(60, 2))
INCOMPLETE = np.where(np.eye(60, 2), np.nan, PAIRS)
COUNTS = np.array([[1.0, 2], [0, 3], [4, 1]])
EDGES = np.triu(np.full((4, 4), 2.0), 1)
SCORES = CLEAN.iloc[:, :2]
SUMMED = pd.concat([SCORES, SCORES.sum().to_frame().T], ignore_index=True)
LEAD = pd.Series(np.where(np.arange(60) % 5 < 3, "ND", RNG.lognormal(size=60).round(3)))
DATED = written("2020-03-{:02}")
NEAR = np.c_[PAIRS, PAIRS.sum(axis=1) + 1e-3 * RNG.normal(size=60)]


@contextlib.contextmanager
def strictly():
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        warnings.simplefilter("error", RuntimeWarning)
        warnings.simplefilter("ignore", dp.ConvergenceWarning)
        yield


def message_of(call):
    with (
        pytest.raises((TypeError, ValueError, RuntimeError, OSError, Warning)) as raised,
        strictly(),
    ):
        call()
    return str(raised.value)


def csv(frame, **options):
    return io.StringIO(frame.to_csv(**{"index": False} | options))


def titled():
    return io.StringIO("Survey\n" + CLEAN.to_csv(index=False))


def custom(likelihood, **options):
    return f.Custom(dist.Normal(), likelihood, **options)


DASH, ZIPS = with_cell("income", "-"), written("{:05}")
# The data and family at fault, the mend's words, and the mended data and family.
OF_DATA = [
    ([DASH], r"na_values=\['-'\]", [pd.read_csv(csv(DASH), na_values=["-"])]),
    ([pl.read_csv(csv(DASH))], r"null_values=\['-'\]", [pl.read_csv(csv(DASH), null_values=["-"])]),
    (
        [pd.read_csv(csv(CLEAN, sep=";", decimal=","), sep=";")],
        "decimal and thousands marks",
        [pd.read_csv(csv(CLEAN, sep=";", decimal=","), sep=";", decimal=",")],
    ),
    ([ZIPS], "give the column a categorical type", [ZIPS.astype({"extra": "category"})]),
    ([DATED], "give the column a categorical type", [DATED.astype({"extra": "category"})]),
    (
        [CLEAN.assign(extra=pd.to_datetime(DATED.extra))],
        "days since a start",
        [CLEAN.assign(extra=(pd.to_datetime(DATED.extra) - pd.Timestamp("2020-01-01")).dt.days)],
    ),
    (
        [pd.read_csv(csv(CLEAN, sep=";"))],
        "separator ';'",
        [pd.read_csv(csv(CLEAN, sep=";"), sep=";")],
    ),
    (
        [pd.read_csv(csv(SCORES, header=False))],
        "header=None",
        [pd.read_csv(csv(SCORES, header=False), header=None)],
    ),
    (
        [pl.read_csv(csv(SCORES, header=False))],
        "has_header=False",
        [pl.read_csv(csv(SCORES, header=False), has_header=False)],
    ),
    (
        [pd.read_csv(csv(CLEAN, index=True))],
        "make it the index",
        [pd.read_csv(csv(CLEAN, index=True), index_col=0)],
    ),
    (
        [with_cell("city", "lyon ")],
        r"replace\({'lyon ': 'Lyon'}\)",
        [with_cell("city", "lyon ").replace({"lyon ": "Lyon"})],
    ),
    ([with_cell("city", "?")], "with None", [with_cell("city", "?").replace({"?": None})]),
    ([with_cell("visits", -999)], "with NaN", [with_cell("visits", -999).replace(-999, np.nan)]),
    ([pd.read_csv(titled())], "skiprows=1", [pd.read_csv(titled(), skiprows=1)]),
    ([SUMMED], "row 60.*Drop that row", [SUMMED.drop(60)]),
    ([pl.from_pandas(CLEAN).lazy()], r"collect\(\)", [pl.from_pandas(CLEAN).lazy().collect()]),
    ([[1, 2, np.inf]], "make those values NaN", [[1, 2, np.nan]]),
    ([np.r_[Y, 9.96921e36]], "replace it with NaN", [np.r_[Y, np.nan]]),
    ([np.r_[Y, 1e30]], "take logs", [np.log(np.r_[Y, 1e30] + 10)]),
    ([NEAR], "residual from the others", [np.c_[PAIRS, NEAR[:, 2] - PAIRS.sum(axis=1)]]),
    ([CLEAN, f.DiagonalNormal()], "families.Mixed", [CLEAN, f.Mixed()]),
    ([Y, f.Normal], r"Call it", [Y, f.Normal()]),
    ([PAIRS, f.Normal()], "MultivariateNormal or DiagonalNormal", [PAIRS, f.DiagonalNormal()]),
    (
        [PAIRS, f.DiagonalNormal([0, 0, 0])],
        "one for each column",
        [PAIRS, f.DiagonalNormal([0, 0])],
    ),
    ([Y, f.Normal(scale=1e-60)], "leave them out", [Y, f.Normal()]),
    ([COUNTS, f.Bernoulli()], "use Categorical", [COUNTS, f.Categorical()]),
    ([COUNTS + 0.2, f.Poisson()], "Round them", [(COUNTS + 0.2).round(), f.Poisson()]),
    ([COUNTS[:, 0], f.Multinomial()], "Use Poisson", [COUNTS[:, 0], f.Poisson()]),
    (
        [np.where(np.eye(3, 2), np.nan, COUNTS), f.Multinomial()],
        "use Poisson",
        [np.where(np.eye(3, 2), np.nan, COUNTS), f.Poisson()],
    ),
    (
        [["a", "b"], f.Categorical(levels=["a"])],
        r"Categorical\(levels=",
        [["a", "b"], f.Categorical(levels=["a", "b"])],
    ),
    ([Y, f.LinearRegression()], "column_stack", [np.column_stack([Y**2, Y]), f.LinearRegression()]),
    (
        [PAIRS + np.array([1e9, 0]), f.LinearRegression(kappa=1.0)],
        "leave kappa out",
        [PAIRS + np.array([1e9, 0]), f.LinearRegression()],
    ),
    ([INCOMPLETE, f.LinearRegression()], "model all the columns together", [INCOMPLETE]),
    (
        [EDGES + EDGES.T, f.StochasticBlock()],
        "matrix > 0",
        [EDGES + EDGES.T > 0, f.StochasticBlock()],
    ),
    (
        [EDGES > 0, f.StochasticBlock()],
        r"np.maximum\(matrix, matrix.T\)",
        [np.maximum(EDGES > 0, EDGES.T > 0), f.StochasticBlock()],
    ),
    (
        [INCOMPLETE, custom(lambda mean: dist.MultivariateNormal(mean * np.ones(2), np.eye(2)))],
        "batch shape is the columns",
        [INCOMPLETE, custom(lambda mean: dist.Normal(mean, np.ones(2)))],
    ),
]


@pytest.mark.parametrize(("wrong", "words", "mended"), OF_DATA, ids=[c[1] for c in OF_DATA])
def test_about_the_data_and_the_family(wrong, words, mended):
    assert re.search(words, message_of(lambda: look(*wrong)), re.DOTALL)
    with strictly():
        look(*mended)


@pytest.mark.parametrize("library", [pd, pl], ids=["pandas", "polars"])
def test_about_values_below_a_detection_limit(library):
    message = message_of(lambda: look(library.DataFrame({"lead": LEAD.tolist()})))
    assert re.search(r"Put the limit in its place.*True/False.*dp\.Censored\(left=", message)
    mended = library.DataFrame(
        {"lead": LEAD.replace("ND", "0.05").astype(float), "low": LEAD == "ND"}
    )
    with strictly():
        dp.slice_sampler(mended, observed_as={"lead": dp.Censored(left="low")})


LETTERS, FREE = list("abaabb"), {"num_warmup": None, "num_samples": None}
# The options of `quick` that are at fault, the mend's words, and what it changes.
OF_RUNS = [
    ({"init": LETTERS}, "return_inverse", {"init": np.unique(LETTERS, return_inverse=True)[1]}),
    ({"init": 7}, "from 1 to 6", {"init": 6}),
    ({"truncation": 5}, "Leave truncation out", {"truncation": None}),
    ({"max_iterations": 500}, "Leave one of them out", {"max_iterations": None}),
    ({"target_ess": 4001, **FREE}, "give num_samples", {"num_samples": 1100}),
    ({"alpha": 20.0, "max_capacity": 16}, "smaller alpha", {"alpha": 1.0, "max_capacity": None}),
    ({"support": "positive"}, "Widen it", {"support": (-9, None)}),
    ({"method": "blocked_gibbs"}, "Give truncation=L", {"truncation": 20}),
    (
        {"method": "blocked_gibbs", "truncation": 2, "init": 1},
        "Raise truncation",
        {"truncation": 20},
    ),
    ({"alpha": 20.0, "max_capacity": 16}, "raise max_capacity", {"max_capacity": 4096}),
]


@pytest.mark.slow_except("return", "from", "Leave", "give", "smaller", "Widen")
@pytest.mark.parametrize(("wrong", "words", "change"), OF_RUNS, ids=[c[1] for c in OF_RUNS])
def test_about_a_run(wrong, words, change):
    assert re.search(words, message_of(lambda: quick(**wrong)))
    with strictly():
        quick(**wrong | change)


def pair(**options):
    return quick(PAIRS, family=f.DiagonalNormal(), **options)


OF_ANSWERS = [
    (lambda: quick(keep_labels=0).partition(), "keep_labels above 0", lambda: quick().partition()),
    (
        lambda: quick().coclustering(max_rows=3),
        "rows= to pick at most 3",
        lambda: quick().coclustering(rows=[0, 1, 2], max_rows=3),
    ),
    (lambda: quick().conditional([[1.0]], 0), "Use cdf", lambda: quick().cdf(1.0)),
    (lambda: pair().cdf(0.0), "columns= one of", lambda: pair().cdf(0.0, columns="x0")),
    (
        lambda: pair().predict_response([[0.0]]),
        "response= one of",
        lambda: pair().predict_response([[0.0]], response="x1"),
    ),
    (lambda: pair().density(np.ones((2, 3))), r"\(m, 2\)", lambda: pair().density(np.ones((3, 2)))),
    (
        lambda: quick(LETTERS, family=None).quantile(0.5),
        "use density_band",
        lambda: quick(LETTERS, family=None).density_band(["a", "b"]),
    ),
    (
        lambda: quick(COUNTS, family=f.Multinomial()).cdf(1, columns=0),
        "expectation",
        lambda: quick(COUNTS, family=f.Multinomial()).expectation(lambda rows: rows[:, 0] <= 1),
    ),
    (
        lambda: dp.sample_prior(0, 5, f.Categorical()),
        "levels=",
        lambda: dp.sample_prior(0, 5, f.Categorical(levels=3)),
    ),
    (
        lambda: dp.sample_prior(0, 3, f.Poisson(1.0, 1.0, exposure=1)),
        "given=",
        lambda: dp.sample_prior(0, 3, f.Poisson(1.0, 1.0, exposure=1), given=COUNTS),
    ),
    (
        lambda: dp.prior_sampler(5, f.StochasticBlock()),
        "use dp.sample_prior",
        lambda: dp.sample_prior(0, 5, f.StochasticBlock()),
    ),
]


@pytest.mark.slow
@pytest.mark.parametrize(("wrong", "words", "mended"), OF_ANSWERS, ids=[c[1] for c in OF_ANSWERS])
def test_about_an_answer(wrong, words, mended):
    assert re.search(words, message_of(wrong))
    with strictly():
        mended()


@pytest.mark.slow
def test_true_zeros_get_their_chance():
    zero = np.arange(300) % 10 < 7
    spend = pd.Series(np.where(zero, 0, np.random.default_rng(0).lognormal(6, 1, 300)))
    options = {"family": None, "support": {"spend": "positive"}, "num_samples": 300}
    message = message_of(lambda: quick(pd.DataFrame({"spend": spend}), **options))
    assert "make them NaN and add a True/False column" in message
    with strictly():
        posterior = quick(pd.DataFrame({"spend": spend.mask(zero), "zero": zero}), **options)
    chances = posterior.density([True, False], columns="zero")
    np.testing.assert_allclose(chances, [0.7, 0.3], atol=0.02)
    assert posterior.sample_predictive(0, as_frame=True)["zero"].dtype == bool


@pytest.mark.slow
def test_a_size_prior_that_is_carried_on_lets_the_size_pass_its_old_end():
    y = np.random.default_rng(0).normal(np.repeat(np.arange(112) * 20.0, 4))
    family = f.KnownVarianceNormal(1.0, 1100.0, 700.0**2)
    options = {"family": family, "alpha": None, "init": np.arange(448) // 4, "num_samples": 200}
    message = message_of(lambda: quick(y, process=dp.FiniteMixture(), **options))
    longer = eval(re.search(r"size_prior=(\[.*\])", message)[1], {"math": math})
    default = dp.FiniteMixture().size_prior
    np.testing.assert_allclose(longer[:128] / np.sum(longer[:128]), default / default.sum(), 1e-5)
    with strictly():
        posterior = quick(y, process=dp.FiniteMixture(longer), **options)
    assert np.median(posterior.mixture_size) > 140


@pytest.mark.slow
@pytest.mark.parametrize("target", [400, 3900])
def test_the_longer_run_that_is_advised_converges(target):
    options = {"data": exact.NEAL, "family": f.KnownVarianceNormal(0.01), "target_ess": target}
    with pytest.warns(dp.ConvergenceWarning) as caught:
        quick(max_iterations=500, **options, **FREE)
    advice = re.findall(r"(max_iterations|num_chains)=([\d_]+)", str(caught[0].message))
    assert quick(**{name: int(value) for name, value in advice}, **options, **FREE).converged
