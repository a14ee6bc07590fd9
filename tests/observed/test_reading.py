"""What `observed_as` makes of a table, and what it refuses."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import dpslice_jax as dp
from dpslice_jax import families
from dpslice_jax.inference.layout import Layout
from dpslice_jax.inference.model import read_observations
from dpslice_jax.inference.preparation import prepare

INF, NAN = np.inf, np.nan
FRAME = pd.DataFrame(
    {
        "y": [1.5, 2.0, 4.0, 0.5],
        "flag": [True, False, True, False],
        "status": [1, 2, 1, 2],
        "high": [1.0, 3.0, 4.0, NAN],
        "se": [0.1, -0.2, 0.1, 0.1],
        "word": ["low", "high", "low", "mid"],
    }
)


def prepared(frame, ways, family=None, support=None):
    table = read_observations(frame, family, None, ways)
    return prepare(table, family, dp.DirichletProcess(), Layout(), support)


def test_open_ends_may_be_missing_infinite_or_on_the_supports_bound():
    frame = pd.DataFrame({"y": [NAN, 0, 1, 2, 3, NAN, 0], "up": [2, 1, INF, NAN, 3, NAN, INF]})
    problem = prepared(frame, {"y": dp.Censored(upper="up")}, support="positive")
    expected = [[0, 2], [0, 1], [1, INF], [2, INF], [3, 3], [NAN, NAN], [NAN, NAN]]
    np.testing.assert_allclose(np.exp(problem.prepared.table.bounds[0]), expected)
    # Only the exact value has a density, so only it has units.
    assert problem.log_jacobian == pytest.approx(-np.log(3 * problem.prepared.units.spread[0]))


def test_an_array_names_its_columns_by_position_and_flags_may_be_numbers():
    data = np.array([[1, 0.5], [0, 2.0], [NAN, NAN]])
    table = prepared(data, {1: dp.Censored(left=0)}).table
    np.testing.assert_equal(table.bounds[0], [[-INF, 0.5], [2, 2], [NAN, NAN]])


@pytest.mark.parametrize(
    ("column", "given", "expected"),
    [
        (pd.Series([5, 1, 2, 4]), None, (1, 2, 3, 4, 5)),
        (pd.Series([10, 40, NAN, 20]), None, (10, 20, 30, 40)),
        (pd.Series([0, 1, 5, 100]), None, (0, 1, 5, 100)),
        (pd.Series([True, False, True]), None, (0, 1)),
        (pd.Series(pd.Categorical(["b", "c"], ["c", "a", "b"], True)), None, ("c", "a", "b")),
        (pl.Series(["b", "c"], dtype=pl.Enum(["c", "a", "b"])), None, ("c", "a", "b")),
        (FRAME.word, ["low", "mid", "high"], ("low", "mid", "high")),
        (np.array([0.5, 1.5]), np.array([1.5, 0.5]), (1.5, 0.5)),
    ],
)
def test_order_comes_from_a_categorical_from_integers_or_from_a_list(column, given, expected):
    problem = prepared(column, {0: dp.Ordinal(given)})
    (levels,), fitted = problem.support.ordinals, problem.prepared.table
    assert levels.labels == expected and problem.log_jacobian == 0
    seen = ~fitted.missing[:, 0]
    assert levels.at(fitted.values[seen, 0]).tolist() == np.array(column, object)[seen].tolist()


class Mine(families.Normal):
    pass


RIGHT = {"y": dp.Censored(right="flag")}
REFUSED = {
    "lies below the value in rows 0": ("y high", {"y": dp.Censored(upper="high")}),
    "negative standard errors in rows 1": ("y se", {"y": dp.WithError("se")}),
    "missing or infinite standard errors in rows 3": ("y high", {"y": dp.WithError("high")}),
    "must be True or 1 .* but has 2 in row 1": ("y status", {"y": dp.Censored(right="status")}),
    "but has 'low' in row 0": ("y word", {"y": dp.Censored(left="word")}),
    "Both 'flag' and 'flag' are true": ("y flag", {"y": dp.Censored(left="flag", right="flag")}),
    "observed_as names 'flag'. The data has no column": ("y", RIGHT),
    "neither integers nor an ordered categorical": ("word", {"word": dp.Ordinal()}),
    "'mid' in row 3, which is not among": ("word", {"word": dp.Ordinal(["low", "high"])}),
    "2 levels, but 2 cutpoints": ("status", {"status": dp.Ordinal(cutpoints=[0, 1])}),
    "both as a column to be modelled": ("y flag", RIGHT | {"flag": dp.Ordinal()}),
    "has 'status' twice": ("status", {"status": dp.Ordinal(), 0: dp.Ordinal()}),
    "must be a dict": ("status", {"status": dp.Ordinal}),
    "hold text": ("word flag", {"word": dp.Censored(right="flag")}),
    "StudentT cannot take 'y' as Censored": ("y flag", RIGHT, families.StudentT()),
    "Mine cannot take": ("y flag", RIGHT, Mine()),
    "Poisson cannot take": ("status flag", {"status": RIGHT["y"]}, families.Poisson()),
    "LinearRegression cannot take 'y'": ("y flag status", RIGHT, families.LinearRegression()),
    "with no standard error": ("y status", {"y": dp.WithError("status")}, None, "positive"),
    "outside the support in rows 2": ("y flag", RIGHT, None, (0, 4)),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_cannot_work_is_refused_by_name(message):
    columns, *rest = REFUSED[message]
    with pytest.raises((ValueError, TypeError), match=message):
        prepared(FRAME[columns.split()], *rest)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (dp.Censored, "takes right="),
        (lambda: dp.Censored(right="a", upper="b"), "takes right="),
        (lambda: dp.Censored(right=FRAME.flag), "Add the values to the data"),
        (lambda: dp.WithError(0.5), "name or position"),
        (lambda: dp.Ordinal([1, 1, 2]), "distinct labels"),
        (lambda: dp.Ordinal("abc"), "distinct labels"),
        (lambda: dp.Ordinal(cutpoints=[1, 0]), "finite and rise"),
        (lambda: families.StudentT(0), "positive"),
        (lambda: families.StudentT(dp.GammaPrior([1, 2], 1)), "two plain numbers"),
    ],
)
def test_so_are_bad_arguments(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


def test_limits_as_text_and_values_on_a_bound_point_to_censoring():
    with pytest.raises(ValueError, match=r"dp\.Censored\(left="):
        prepared(pd.Series(["<0.5", *(f"{1 + k / 7:.2f}" for k in range(20))]), None)
    with pytest.warns(dp.DataWarning, match=r"dp\.Censored"):
        prepared(np.array([0, 0, 0.5, 1.2, 3.0]), None, support="positive")


@pytest.mark.filterwarnings("error")
def test_a_pile_of_censored_values_is_no_tie_and_no_missing_code():
    y = np.random.default_rng(0).normal(990, 20, 300)
    frame = pd.DataFrame({"y": y.clip(None, 999), "full": y > 999})
    assert prepared(frame, {"y": dp.Censored(right="full")}).prepared.family.rounding_variance == 0


@pytest.mark.parametrize("intercept", [True, False])
def test_text_covariates_get_treatment_contrasts(intercept):
    frame = FRAME[["word", "y", "flag"]].assign(kind=pd.Categorical(list("baab"), list("cba")))
    family = families.LinearRegression(response="y", intercept=intercept)
    family, table = prepared(frame, None, family).prepared.family, read_observations(frame, None)
    first = "intercept" if intercept else "word=high"
    names = first, "word=low", "word=mid", "flag", "kind=a"
    assert family.entry_names("coefficient", table.names) == names
    expected = [[intercept, 1, 0, 1, 0], [1, 0, 0, 0, 1]]
    np.testing.assert_equal(family.design(table.without([1]))[:2], np.array(expected, float))


@pytest.mark.filterwarnings("ignore::dpslice_jax.DataWarning")
def test_numbers_with_a_stray_word_are_no_covariate_and_text_is_no_response():
    frame = pd.DataFrame({"x": ["n/a", *map(str, np.arange(30) / 4)], "y": np.arange(31) / 3})
    with pytest.raises(TypeError, match="holds numbers as text"):
        prepared(frame, None, families.LinearRegression())
    with pytest.raises(TypeError, match="The response has columns that hold text"):
        prepared(FRAME[["y", "word"]], None, families.LinearRegression())
