"""What comes back has the types that went in, and its observed cells unchanged."""

import decimal
import enum

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse

import dpslice_jax as dp
from dpslice_jax import families
from tests.cases import quick

Colour = enum.Enum("Colour", "red blue")
NUMBERS, WHICH = [3, 1, None, 8, 9, 2], [0, 1, None, 1, 0, 1]
DAYS = pd.to_datetime(["2020-01-01", "2021-06-01"])


def labelled(*levels):
    return [None if k is None else levels[k] for k in WHICH]


def decimals():
    return [
        None if v is None else decimal.Decimal(v) / 4 + decimal.Decimal("0.00") for v in NUMBERS
    ]


MEASURED = {
    "Int8": pd.Series(NUMBERS, dtype="Int8"),
    "float32": pd.Series(NUMBERS, dtype="float32"),
    "arrow integers": pd.Series(NUMBERS, dtype="int16[pyarrow]"),
    "objects": pd.Series(NUMBERS, dtype=object),
    "decimals": pd.Series(decimals()),
    "bare array": pd.array(NUMBERS, "Int64"),
    "polars integers": pl.Series("y", NUMBERS, pl.Int16),
    "polars decimals": pl.Series("y", decimals(), pl.Decimal(10, 2)),
    "arrow table": pa.table({"y": pa.array(NUMBERS, pa.int32())}),
}
LABELLED = {
    "bins": pd.Series(pd.cut([5, 50, np.nan, 60, 7, 70], [0, 30, 90])),
    "bare categorical": pd.Categorical(labelled(10115, 80331)),
    "ordered": pd.Series(pd.Categorical(labelled("low", "high"), ["low", "high"], True)),
    "days as categories": pd.Series(pd.Categorical(labelled(*DAYS))),
    "bytes": pd.Series(labelled(b"a", b"b")),
    "flags": pd.Series(labelled(False, True), dtype="boolean"),
    "string": pd.Series(labelled("a", "b"), dtype="string"),
    "polars flags": pl.Series("y", labelled(False, True)),
    "polars enum": pl.Series("y", labelled("low", "high"), pl.Enum(["low", "high"])),
}


def cells(data):
    column = data["y"] if isinstance(data, pa.Table) else data
    return column.to_pylist() if isinstance(data, pa.Table) else list(column)


def types(data):
    if isinstance(data, pa.Table):
        return data.schema.types
    return list(data.dtypes) if data.__class__.__name__ == "DataFrame" else [data.dtype]


@pytest.mark.parametrize("name", MEASURED | LABELLED)
def test_filled_and_new_rows_have_the_datas_types_and_after_saving_too(name, tmp_path):
    data = (MEASURED | LABELLED)[name]
    posterior = quick(data) if name in MEASURED else quick(data, family=None)
    posterior.save(tmp_path / "run")
    for fit in (posterior, dp.load(tmp_path / "run")):
        filled, new = fit.impute(), fit.sample_predictive(0, 20, as_frame=True)
        assert type(filled) is type(data)
        before, after = cells(data), cells(filled)
        assert before[:2] + before[3:] == after[:2] + after[3:]
        assert type(after[2]) is type(before[0])
        if fit is posterior or name != "polars decimals":  # whose precision a file leaves out
            assert types(filled) == types(new) == types(data)


def test_the_members_of_an_enum_come_back_themselves():
    posterior = quick(pd.Series(labelled(*Colour)), family=None)
    assert set(posterior.impute()) == set(posterior.sample_predictive(0, 50)) == set(Colour)


def test_new_integers_stay_inside_the_support():
    posterior = quick(pd.Series([1, 1, 2, 1, 3, 9], name="nights"), support="positive")
    new = posterior.sample_predictive(0, 500, as_frame=True)["nights"]
    assert new.dtype == np.int64 and new.min() == 1


def test_a_type_too_narrow_for_a_new_value_is_widened_and_nothing_wraps_round():
    posterior = quick(pd.Series([0, 1, 0, 3, 0, 2], dtype="uint8"))
    new = posterior.sample_predictive(0, 500, as_frame=True).iloc[:, 0]
    assert new.tolist() == posterior.sample_predictive(0, 500).round().tolist() and new.min() < 0


@pytest.mark.parametrize("kind", [scipy.sparse.coo_matrix, scipy.sparse.csc_array])
def test_a_sparse_matrix_keeps_its_class(kind):
    data = kind(np.float32([[0], [1], [np.nan], [0], [2], [0]]))
    filled = quick(data).impute()
    assert type(filled) is kind and filled.dtype == np.float32


def test_large_integers_in_arrow_stay_apart():
    codes = [2**53, 2**53 + 1]
    data = pd.Series(codes * 3, dtype="int64[pyarrow]")
    assert set(quick(data, family=families.Categorical()).sample_predictive(0, 50)) == set(codes)
