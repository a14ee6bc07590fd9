"""What in a column of text is probably a mistake. Each finding names a cell and the mend."""

import re
import unicodedata
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from dpslice_jax.data.tables import Table

DATES = "Drop it, or turn it into numbers, such as the days since a start."
# Text is judged by this many of its commonest values.
MOST_JUDGED = 1000
# So few distinct values may well be meant as categories, however they look.
FEW = 10

_NUMBER = re.compile(
    r"[(<>~+\-\u2212$€£¥\s]*([.,]?\d[\d.,'\u2019_\s]*)([eE][+-]?\d+)?[)%‰$€£¥\s-]*"
)
_CURRENCY = "(USD|EUR|GBP|JPY|CNY|CHF|CAD|AUD|NZD|SEK|NOK|DKK|PLN|CZK|INR|BRL|MXN|ZAR|KRW|RUB) ?"
_WITH_UNIT = re.compile(
    rf"({_CURRENCY})?{_NUMBER.pattern}(?!st$|nd$|rd$|th$)(?P<unit>[^\W\d]{{0,5}}(/[^\W\d]{{1,3}})?)\s*"
)
# More different units than this are rather the letters of labels, as in 7A, 7B and 8C.
MOST_UNITS = 2
_LIMIT = re.compile(
    r"\s*([<>≤≥]|(n\.?d\.?|bdl|bql|bloq|l?lo[dq]|not? ?-?detect\w*|trace)\s*$)", re.I
)
_MONTH = (
    "(jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sep(t|tember)?"
    r"|oct(ober)?|nov(ember)?|dec(ember)?)\.?"
)
_DATE = re.compile(
    rf"\s*(\d{{1,4}}([-/.])\d\d?\2(\d\d|\d{{4}})\b|\d{{4}}([-/.])\d\d?\3\d\b|\d{{4}}-\d\d-\d\dT"
    rf"|\d{{4}}-(0\d|1[012])$|([01]?\d|2[0-3]):[0-5]\d\b|(\d\d?[ .-]*)?{_MONTH}[ ,-]+\d)",
    re.IGNORECASE,
)
_AS_CATEGORIES = "If they are meant as categories, give the column a categorical type."
_MISSING = {"", "-", "--", "\u2013", "\u2014", "?", "na", "n/a", "#n/a", "n.a", "nan", "null"}


class Mistake(NamedTuple):
    message: str
    is_grave: bool = False  # whether no sensible model of the column follows from it as it is


def in_text(table: Table, column: int, chosen: bool = False) -> Iterator[Mistake]:
    """`chosen` says that the user has picked a family for categories."""
    if table.is_kind(column, "category"):  # which the user has declared
        yield from _spellings(table, column, table.distinct(column)[0])
        return
    (levels, index), name = table.distinct(column), table.names[column]
    counts = np.bincount(index[index >= 0], minlength=len(levels))
    judged = [k for k in np.argsort(-counts, kind="stable")[:MOST_JUDGED] if counts[k]]
    missing = [k for k in judged if _folded(levels[k]) in _MISSING]
    filled, many = [k for k in judged if k not in missing], len(judged) > FEW

    def matching(test: Any, share: float) -> list[int]:
        """If they have that share of the rows, or of the levels where one word fills most rows."""
        found = [k for k in filled if test(str(levels[k]))]
        by_level = len(found) >= max(3, share * len(filled))
        return found if by_level or counts[found].sum() >= share * counts[filled].sum() else []

    def cell(level: int) -> str:
        return cell_name(levels[level], np.argmax(index == level))

    numerals = matching(_WITH_UNIT.fullmatch, 0.5) if many else []
    units = {_WITH_UNIT.fullmatch(str(levels[k]))["unit"].lower() for k in numerals}  # type: ignore[index]
    if not numerals or len(units - {""}) > MOST_UNITS:
        numerals = matching(_NUMBER.fullmatch, 0.5)
    if dates := matching(_DATE.match, 0.8):
        # A few with no year may be shifts, dilutions or versions.
        yield Mistake(
            f"Column {name!r} holds dates or times, such as {cell(dates[0])}. {DATES} "
            + _AS_CATEGORIES,
            many or bool(re.search(r"\d{4}", str(levels[dates[0]]))),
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
        many or missing or not chosen or any(not str(levels[k]).isdigit() for k in numerals)
    ):
        odd = [k for k in range(len(levels)) if counts[k] and not is_float(levels[k])]
        odd.sort(key=lambda k: k not in missing)
        yield Mistake(
            f"Column {name!r} holds numbers as text, such as {cell((odd or numerals)[0])}. "
            + f"{_mend_of_numerals([str(levels[k]) for k in odd])} {_AS_CATEGORIES}",
            many or bool(odd and (odd[0] in missing or odd[0] in numerals)),
        )
    elif len(judged) >= FEW and np.count_nonzero(counts) > 0.7 * counts.sum():
        yield Mistake(
            f"Column {name!r} differs in nearly every row, as with {cell(judged[0])}, so it looks "
            "like an id or a name. Drop it, or make it the index.",
            True,
        )
    else:
        if missing:
            yield Mistake(
                f"Column {name!r} has {cell(missing[0])}, which is modelled as a category. If it "
                "marks a missing value, replace it with None."
            )
        yield from _spellings(table, column, levels)


def _spellings(table: Table, column: int, levels: tuple[Any, ...]) -> Iterator[Mistake]:
    first: dict[str, int] = {}
    for k, level in enumerate(levels):
        if (other := first.setdefault(_folded(level), k)) != k:
            row = np.argmax(table.values[:, column] == k)
            yield Mistake(
                f"Column {table.names[column]!r} has {levels[other]!r} and {cell_name(level, row)},"
                " which differ only by case, spaces or marks, as two categories. If they are one, "
                f"spell them alike, as with column.replace({{{level!r}: {levels[other]!r}}})."
            )
            return


def _separators(table: Table, name: str) -> list[str]:
    """Those that would have cut this column's name, if the file was read with another."""
    alone = len(table.names) == 1
    named = [mark for mark in ";\t|" + ", " * alone if mark in name]
    named = [mark for mark in named if mark != " " or "  " in name or name.count(" ") > 2]
    return named or [*";\t|"] * alone


def _mend_of_numerals(odd: list[str]) -> str:
    """`odd` has the cells that are not plain numbers, with the likeliest missing values first."""
    words = [cell for cell in odd if not _WITH_UNIT.fullmatch(cell)]
    limits = [cell for cell in odd if _LIMIT.match(cell)]
    if limits:
        return (
            f"If {limits[0]!r} marks a value beyond what could be measured, it is not missing at "
            "random, but censored. Put the limit in its place as a number, add a True/False column "
            "that marks those rows, and sample with observed_as={column: dp.Censored(left=that)}, "
            "or right= for an upper limit."
        )
    mends = []
    if words:
        mends.append(
            f"If that is a missing value, read the file with na_values={words[:FEW]} in pandas or "
            f"null_values={words[:FEW]} in polars. If it is a title or a header, skip its row."
        )
    if len(words) < len(odd):
        mends.append(
            "Take out the marks and convert it to numbers, or read the file with its decimal and "
            "thousands marks."
        )
    return " ".join(mends) or "Convert it to numbers."


def listed(messages: list[str], most: int = 5) -> str:
    more = [f"And {len(messages) - most} more like these."] * (len(messages) > most)
    return "\n".join(messages[:most] + more)


def cell_name(value: Any, row: Any) -> str:
    shown = f"{value[:57]}..." if isinstance(value, str) and len(value) > 60 else value
    return f"{shown!r} in row {row}"


def _folded(level: Any) -> str:
    """Without its case, spaces, accents, control characters or a last full stop."""
    text = "".join(unicodedata.normalize("NFKD", str(level)).casefold().split())
    text = "".join(c for c in text if c.isprintable() and not "\u0300" <= c <= "\u036f")
    return text.removesuffix(".")


def is_float(level: Any) -> bool:
    try:
        return bool(np.isfinite(float(level)))
    except ValueError:
        return False
