import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse

import dpslice_jax as dp
from dpslice_jax.data.tables import read_table

COLUMNS = {"count": [1, 2, 3], "flag": [True, False, True], "size": [0.5, 1.5, 2.5]}
VALUES = np.array([[1, 1, 0.5], [2, 0, 1.5], [3, 1, 2.5]])


@pytest.mark.parametrize(
    "frame",
    [
        pd.DataFrame(COLUMNS),
        pd.DataFrame(COLUMNS).convert_dtypes(),
        pd.DataFrame(COLUMNS).astype(object),
        pl.DataFrame(COLUMNS),
    ],
    ids=["pandas", "nullable", "object", "polars"],
)
def test_frames_and_series_keep_their_names(frame):
    table = read_table(frame)
    np.testing.assert_array_equal(table.values, VALUES)
    assert table.columns == tuple(COLUMNS)
    series = read_table(frame["flag"])
    np.testing.assert_array_equal(series.values, VALUES[:, 1:2])
    assert series.columns == ("flag",)


@pytest.mark.parametrize(
    "data",
    [
        [1, 2],
        (1.0, 2.0),
        range(1, 3),
        np.uint8([[1], [2]]),
        pd.Series([1, 2]),
        pl.Series([1, 2]),
        pd.DataFrame([1, 2]),
    ],
)
def test_unnamed_data(data):
    table = read_table(data)
    np.testing.assert_array_equal(table.values, [[1.0], [2.0]])
    assert table.columns is None


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ([1.0, np.nan, 3.0], r"missing \(NaN\) values in rows 1 "),
        ([1.0, None], "missing"),
        ([[1, 2], [3, np.inf]], "infinite values in rows 1 .* columns 1"),
        (np.ma.masked_equal([1, 2, 3], 3), "rows 2 "),
        (pd.DataFrame({"a": [1, 2], "b": pd.array([1, None], "Int64")}), "rows 1 .* columns 'b'"),
        (pd.DataFrame({"b": pd.array([None, True], "boolean")}), "rows 0 .* columns 'b'"),
        (pl.DataFrame({"a": [1, 2], "b": [None, True]}), "rows 0 .* columns 'b'"),
        (np.full(100, np.nan), "and 95 more"),
        (pd.DataFrame({"a": [1], "species": ["x"]}), "text.*'species'"),
        (pd.DataFrame({"kind": pd.Categorical([1, 2])}), "categories.*'kind'"),
        (pl.DataFrame({"species": ["1"]}), "text.*'species'"),
        (pl.DataFrame(COLUMNS).lazy(), "collect"),
        (scipy.sparse.eye(3), "toarray"),
        (["a", "b"], "text"),
        (pd.DataFrame({"day": pd.to_datetime(["2020-01-01"])}), "'day'.*dates"),
        ([1j], "real numbers"),
        ({"a": [1]}, "array, list or data frame"),
        ([], "empty"),
        (np.empty((3, 0)), "empty"),
        (pd.DataFrame(), "empty"),
        (pd.DataFrame({"a": [1.0]})[:0], "empty"),
        (3.0, r"shape \(n,\) or \(n, d\)"),
        (np.ones((2, 2, 2)), r"shape \(n,\) or \(n, d\)"),
        ([[1, 2], [3]], "differ in length"),
    ],
)
def test_bad_data_gets_a_clear_error(data, message):
    with pytest.raises((TypeError, ValueError), match=message):
        dp.sample(0, data)
