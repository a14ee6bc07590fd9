"""What in a table is probably a mistake. Each finding names a column, a cell and the mend."""

import re
import unicodedata
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from dpslice_jax.data.tables import Table, some

DATES = "Drop it, or turn it into numbers, such as the days since a start."
# Text is judged by this many of its commonest values.
MOST_JUDGED = 1000
# So few distinct values may well be meant as categories, however they look.
FEW = 10

_NUMBER = re.compile(
    r"[(<>~+\-\u2212$€£¥\s]*([.,]?\d[\d.,'\u2019_\s]*)([eE][+-]?\d+)?[)%‰$€£¥\s-]*"
)
_WITH_UNIT = re.compile(rf"([A-Z]{{3}} )?{_NUMBER.pattern}[^\W\d]{{0,5}}(/[^\W\d]{{1,3}})?\s*")
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    rf"\s*(\d{{1,4}}([-/.])\d\d?\2(\d\d?|\d{{4}})\b|\d{{4}}-\d\d-\d\dT|\d{{4}}-(0\d|1[012])$"
    rf"|\d\d?:\d\d|(\d\d?[ .-]*)?{_MONTH}[ ,-]+\d)",
    re.IGNORECASE,
)
_ID = re.compile(
    r"(?i:^(index|level_0|row_?names?|__index_level_\d+__)$|(^|\W|_)id($|_))|[a-z]I[Dd]$"
)
_UNNAMED = re.compile(r"Unnamed: \d+|")
_TOTAL = re.compile(r"\s*((grand |sub)?totals?|sum)\b", re.IGNORECASE)
_GAPS = {"", "-", "--", "\u2013", "\u2014", "?", "na", "n/a", "#n/a", "n.a", "nan", "null"}
_CODES_FOR_GAPS = (-99999, -9999, -999, -99, 999, 9999, 99999)


class Mistake(NamedTuple):
    message: str
    is_grave: bool = False  # whether no sensible model of the column follows from it as it is


def in_numbers(table: Table, modelled: list[int]) -> Iterator[Mistake]:
    """In those of the modelled columns that hold numbers, and in whole rows."""
    for j in modelled:
        yield from () if table.is_text(j) else _in_column(table, j)
    yield from _totals(table, modelled)
    names = table.columns or ()
    if names and all(re.fullmatch(r"-?\d+(\.\d+)?", name) for name in names):
        centres = [np.nanmedian(c) if np.isfinite(c).any() else 0 for c in table.values.T]
        spans = np.nan_to_num(np.fmax.reduce(table.values) - np.fmin.reduce(table.values))
        if "." in "".join(names) and (np.abs(np.array(names, float) - centres) <= spans).all():
            yield Mistake(
                f"The column names {some(names)} look like a row of the data. If the file has no "
                "header, read it with header=None in pandas or has_header=False in polars."
            )


def in_text(table: Table, column: int, chosen: bool = False) -> Iterator[Mistake]:
    """`chosen` says that the user has picked a family for categories."""
    if table.is_kind(column, "category"):  # which the user has declared
        yield from _spellings(table, column, table.distinct(column)[0])
        return
    (levels, index), name = table.distinct(column), table.names[column]
    counts = np.bincount(index[index >= 0], minlength=len(levels))
    judged = [k for k in np.argsort(-counts, kind="stable")[:MOST_JUDGED] if counts[k]]
    gaps = [k for k in judged if _folded(levels[k]) in _GAPS]
    filled, many = [k for k in judged if k not in gaps], len(judged) > FEW

    def matching(test: Any, share: float) -> list[int]:
        found = [k for k in filled if test(str(levels[k]))]
        return found if counts[found].sum() >= share * counts[filled].sum() else []

    def cell(level: int) -> str:
        return _cell(levels[level], np.argmax(index == level))

    numerals = matching((_WITH_UNIT if many else _NUMBER).fullmatch, 0.5)
    if dates := matching(_DATE.match, 0.8):
        yield Mistake(
            f"Column {name!r} holds dates or times, such as {cell(dates[0])}. {DATES}", True
        )
    elif joined := [
        mark
        for mark in _separators(table, name)
        if matching(re.compile(re.escape(mark)).search, 0.8)
    ]:
        yield Mistake(
            f"Column {name!r} seems to hold whole lines of a file, such as {cell(filled[0])}. Read "
            f"the file again with the separator {joined[0]!r}.",
            True,
        )
    elif numerals and (
        many or gaps or not chosen or any(not str(levels[k]).isdigit() for k in numerals)
    ):
        odd = [k for k in range(len(levels)) if counts[k] and not _is_float(levels[k])]
        odd.sort(key=lambda k: k not in gaps)
        yield Mistake(
            f"Column {name!r} holds numbers as text, such as {cell((odd or numerals)[0])}. "
            + _mend_of_numerals(str(levels[odd[0]]) if odd else None)
            + " If they are meant as categories, give the column a categorical type.",
            many or bool(odd and (odd[0] in gaps or odd[0] in numerals)),
        )
    elif len(judged) >= FEW and np.count_nonzero(counts) > 0.7 * counts.sum():
        yield Mistake(
            f"Column {name!r} differs in nearly every row, as with {cell(judged[0])}, so it looks "
            "like an id or a name. Drop it, or make it the index.",
            True,
        )
    else:
        if gaps:
            yield Mistake(
                f"Column {name!r} has {cell(gaps[0])}, which is modelled as a category. If it "
                "marks a gap, replace it with None."
            )
        yield from _spellings(table, column, levels)


def _spellings(table: Table, column: int, levels: tuple[Any, ...]) -> Iterator[Mistake]:
    first: dict[str, int] = {}
    for k, level in enumerate(levels):
        if (other := first.setdefault(_folded(level), k)) != k:
            row = np.argmax(table.values[:, column] == k)
            yield Mistake(
                f"Column {table.names[column]!r} has {levels[other]!r} and {_cell(level, row)}, "
                "which differ only by case, spaces or marks, as two categories. If they are one, "
                "spell them alike, as with column.str.strip().str.lower()."
            )
            return


def _separators(table: Table, name: str) -> list[str]:
    """Those that would have cut this column's name, if the file was read with another."""
    alone = len(table.names) == 1
    named = [mark for mark in ";\t|" + ", " * alone if mark in name]
    named = [mark for mark in named if mark != " " or "  " in name or name.count(" ") > 2]
    return named or [*";\t|"] * alone


def _mend_of_numerals(odd: str | None) -> str:
    if odd is None:
        return "Convert it to numbers."
    if _WITH_UNIT.fullmatch(odd):
        return (
            "Take out the marks and convert it to numbers, or read the file with its decimal and "
            "thousands marks."
        )
    return (
        f"If that is a gap, read the file with na_values=[{odd!r}] in pandas or "
        f"null_values=[{odd!r}] in polars. If it is a title or a header, skip its row."
    )


def _in_column(table: Table, column: int) -> Iterator[Mistake]:
    name, rows = table.names[column], np.flatnonzero(~np.isnan(table.values[:, column]))
    values = table.values[rows, column]
    if not len(rows):
        yield Mistake(
            f"Column {name!r} is empty from row 0 on. It changes nothing for the others, and what "
            "is said of it comes from the prior alone. Drop it."
        )
        return
    low, high = values.min(), values.max()
    for code in {low, high} & {*_CODES_FOR_GAPS}:
        others = values[values != code]
        if len(others) >= FEW and np.abs(others - code).min() > 3 * np.ptp(others) > 0:
            yield Mistake(
                f"Column {name!r} has {_cell(int(code), rows[np.argmax(values == code)])}, far "
                "from its other values. If that marks a gap, replace it with NaN."
            )
    if (values[:MOST_JUDGED] % 1).any() or (values % 1).any() or low == high:
        return
    cell = _cell(int(values[-1]), rows[-1])
    month, day = values // 100 % 100, values % 100
    if 19e6 < low < high < 21e6 and ((month - 1) % 100 < 12).all() and ((day - 1) % 100 < 31).all():
        yield Mistake(f"Column {name!r} seems to hold dates, such as {cell}. {DATES}")
    elif len(table.names) > 1 and _is_id(name, values):
        yield Mistake(
            f"Column {name!r} looks like an id or a saved index, with {cell}, but is modelled as a "
            "measurement. Drop it, or make it the index."
        )


def _is_id(name: str, values: np.ndarray) -> bool:
    n, span = len(values), np.ptp(values)
    if _ID.search(name):
        return True
    steps = np.diff(values)
    if n >= FEW and ((steps == 1).all() or (span < 3 * n and n >= 3 * FEW and (steps > 0).all())):
        return True
    suspect = _UNNAMED.fullmatch(name) or (span < 1.5 * n and n >= 3 * FEW)
    return bool(suspect) and len(np.unique(values)) == n


def _totals(table: Table, modelled: list[int]) -> Iterator[Mistake]:
    numeric, n = [j for j in modelled if not table.is_text(j)], len(table.values)
    if n < 5:
        return
    sums = np.nansum(table.values, axis=0)[numeric]
    for row in (n - 1, 0):
        own = table.values[row, numeric]
        # In a column that one value dominates, or that sums to nothing, a match shows little.
        telling = np.abs(own) > 1.5 * np.fmax.reduce(
            np.abs(table.values[1:-1][:MOST_JUDGED, numeric])
        )
        summed = telling & (np.abs(sums - 2 * own) <= 1e-3 * np.abs(own))
        found = [(numeric[k], float(own[k])) for k in np.flatnonzero(summed)]
        found *= int(2 * summed.sum() >= np.isfinite(own).sum())
        for j in range(len(table.names)):
            if table.levels and (levels := table.levels[j]) and (code := table.values[row, j]) >= 0:
                label = str(levels[int(code)])
                if _TOTAL.match(label) and np.sum(table.values[:, j] == code) == 1:
                    found.append((j, label))  # type: ignore[arg-type]
        if found:
            yield Mistake(
                f"Column {table.names[found[0][0]]!r} has {_cell(found[0][1], row)}, which looks "
                "like a row of totals but is modelled as a point. Drop that row."
            )


def _cell(value: Any, row: Any) -> str:
    shown = f"{value[:57]}..." if isinstance(value, str) and len(value) > 60 else value
    return f"{shown!r} in row {row}"


def _folded(level: Any) -> str:
    """Without its case, spaces, accents, control characters or a last full stop."""
    text = "".join(unicodedata.normalize("NFKD", str(level)).casefold().split())
    text = "".join(c for c in text if c.isprintable() and not "\u0300" <= c <= "\u036f")
    return text.removesuffix(".")


def _is_float(level: Any) -> bool:
    try:
        return bool(np.isfinite(float(level)))
    except ValueError:
        return False
