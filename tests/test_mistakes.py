"""What is probably a mistake in a table is never modelled in silence."""

import io
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.datasets import load_digits, load_wine

import dpslice_jax as dp
from dpslice_jax import families

RNG = np.random.default_rng(0)
CLEAN = pd.DataFrame(
    {
        "income": RNG.normal(3000, 500, 60).round(1),
        "visits": RNG.poisson(20, 60),
        "city": RNG.choice(["Lyon", "Oslo"], 60),
    }
)


def look(data, family=None):
    """Every check of the data, with no sampling."""
    dp.slice_sampler(data, family)


def with_cell(column, value, row=3):
    frame = CLEAN.astype({column: object})
    frame.loc[row, column] = value
    return pd.read_csv(io.StringIO(frame.to_csv(index=False)), keep_default_na=False)


def with_lines(*lines):
    """At the end of the file, with the columns' sums in any braces."""
    footer = "\n".join(lines).format(*CLEAN.iloc[:, :2].sum())
    return pd.read_csv(io.StringIO(CLEAN.to_csv(index=False) + footer))


def written(pattern):
    return CLEAN.assign(extra=[pattern.format(i, 100 + i) for i in range(1, 29)] * 2 + [None] * 4)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (with_cell("income", "-"), r"'income'.*'-' in row 3.*na_values=\['-'\]"),
        (with_cell("income", "n/a"), "'income'.*'n/a' in row 3"),
        (pl.DataFrame({"a": ["1", "NA", "2"]}), "'a'.*'NA' in row 1.*null_values"),
        *(
            (written(p), "'extra' holds numbers as text.*row")
            for p in ("{},5", "{} {}", "{}%", "${}", "{} kg")
        ),
        *(
            (written(p), "'extra' holds dates.*row")
            for p in ("2020-03-{:02}", "{}.3.2020", "3/{}/20", "{} Mar 2020")
        ),
        (CLEAN.assign(lead=["ND"] * 45 + [f"0.{i}" for i in range(15)]), "'lead'.*'ND' marks a"),
        (CLEAN.assign(lead=["<0.5"] * 56 + ["0.7", "0.9", "1.2", "3"]), "'lead'.*'<0.5' marks a"),
        (CLEAN.assign(who=[f"p{i}" for i in range(60)]), "'who'.*'p0' in row 0.*an id"),
        (pd.read_csv(io.StringIO(CLEAN.to_csv(sep=";", index=False))), "whole lines.*';'"),
        (pl.read_csv(io.StringIO(CLEAN.to_csv(sep="\t", index=False))), r"whole lines.*'\\t'"),
    ],
)
def test_text_that_is_no_category_is_refused_or_under_mixed_warned_of(data, message):
    with pytest.raises(ValueError, match=message):
        look(data)
    with pytest.warns(dp.DataWarning, match=message):
        look(data, families.Mixed())
    with pytest.raises(TypeError, match=message):
        look(data, families.DiagonalNormal())


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (pd.read_csv(io.StringIO(CLEAN.to_csv())), "'Unnamed: 0'.*saved index.*row 59.*Drop"),
        (pd.read_csv(io.StringIO(CLEAN[::5].to_csv())), "'Unnamed: 0'"),
        (CLEAN.assign(number=RNG.permutation(60) + 1000), "'number' looks like an id"),
        (CLEAN.assign(patientID=np.arange(60) // 3), "'patientID' looks like an id"),
        (CLEAN.assign(day=20200301 + np.arange(60) % 20), "'day' seems to hold dates"),
        (with_cell("city", "lyon "), "'Lyon' and 'lyon ' in row 3.*case, spaces"),
        (with_cell("city", "Lyón."), "'Lyon' and 'Lyón.' in row 3"),
        (with_cell("city", "n/a"), "'n/a' in row 3.*replace it with None"),
        (with_cell("visits", -999), "'visits' has -999 in row 3"),
        (with_cell("income", -999), "'income' has -999 in row 3"),
        (with_cell("income", -99), "'income' has -99 in row 3"),
        (with_cell("income", 99999), "'income' has 99999 in row 3"),
        (with_cell("income", 2**31 - 1), "'income' has 2147483647 in row 3"),
        (np.r_[RNG.normal(1000, 800, 200), [999] * 12], "999 in row 200.*far more often"),
        (with_lines("{},{},Total", ",,"), "row 60.*totals"),
        (with_lines("{},{},", ",,", ",,Source: the census"), "(?s)row 60.*totals.*row 62.*a note"),
        (np.vstack([CLEAN.iloc[:, :2].sum(), CLEAN.iloc[:, :2]]), "row 0.*totals"),
        (CLEAN.rename(index={59: "Mean"}), "index has 'Mean' in row 59"),
        (with_cell("city", "Total", 59), "'Total' in row 59.*totals"),
        (np.vstack([CLEAN.iloc[:, :2], CLEAN.iloc[:, :2].sum()]), "row 60.*totals"),
        (
            pd.read_csv(io.StringIO(CLEAN.iloc[:, :2].to_csv(header=False, index=False))),
            "no header",
        ),
        (CLEAN.assign(unused=None), "'unused' is empty"),
    ],
)
def test_other_likely_mistakes_are_warned_of(data, message):
    with pytest.warns(dp.DataWarning, match=message):
        look(data)


@pytest.mark.parametrize(
    ("data", "family"),
    [
        (CLEAN, None),
        (CLEAN.sort_values("visits"), None),
        (CLEAN.assign(age=["18-24", "25-34", "65+"] * 20, rank=["1st", "2nd"] * 30), None),
        (CLEAN.assign(zip=pd.Categorical([f"{i % 20:05}" for i in range(60)])), None),
        *(
            (CLEAN.assign(kind=[f"{word} {1 + i % 12}" for i in range(60)]), None)
            for word in ("Decile", "Market", "Junior", "Novice", "Separator", "Octane")
        ),
        (CLEAN.assign(form=[f"{7 + i % 4}{'ABC'[i % 3]}" for i in range(60)]), None),
        (
            CLEAN.assign(change=np.arange(60) % 7 - 1, score=40 + np.arange(60) * 7 % 61 // 2 * 2),
            None,
        ),
        (["1", "2", "3"], families.Categorical()),
        (np.c_[np.arange(60), CLEAN.income], families.LinearRegression()),
        (dp.datasets.penguins(), None),
        (dp.datasets.faithful(), None),
        (load_wine().data, None),
        (load_digits().data, None),
    ],
)
def test_sound_tables_pass_in_silence(data, family):
    with warnings.catch_warnings():
        warnings.simplefilter("error", dp.DataWarning)
        look(data, family)
