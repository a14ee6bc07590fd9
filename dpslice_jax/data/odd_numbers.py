"""What among a table's numbers and whole rows is probably a mistake."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from dpslice_jax.data.mistakes import DATES, FEW, MOST_JUDGED, Mistake, cell_name, is_float
from dpslice_jax.data.tables import Table, some

_ID = re.compile(
    r"(?i:^(index|level_0|row_?names?|__index_level_\d+__)$|(^|\W|_)id($|_))|[a-z]I[Dd]$"
)
_UNNAMED = re.compile(r"Unnamed: \d+|")
# The first is a summary's label in any row, and the second in a row at an end of the table.
_TOTAL = re.compile(r"\s*(grand |sub[- ]?)?totals?\W*", re.IGNORECASE)
_SUMMARY = re.compile(
    r"\s*((grand |sub[- ]?)?totals?\b.*|sum\b.*|(all|overall|mean|average)\W*)", re.IGNORECASE
)
# So many rows at each end may be headings, summaries or notes.
ENDS = 4


def _codes() -> np.ndarray:
    """What surveys, instruments and file formats write for a missing value."""
    nines = [10**digits - less for digits in range(2, 10) for less in (1, 2, 3)]
    repeated = [int(digit * length) for digit in "678" for length in range(2, 7)]
    others = [99.9, 99.99, 999.9, 999.99, 9999.9, 999.25, 32767, 2**31 - 1, 1e20, 1e30, 1e36]
    both = np.array([*nines, *repeated, *others, 9.96921e36, np.finfo(np.float32).max])
    return np.unique(np.r_[both, -both, -1, -7, -8, -9, -32768, 65535].astype(np.float32))


_CODES = _codes()


def in_numbers(table: Table, modelled: list[int]) -> Iterator[Mistake]:
    """In the columns that hold numbers, and in whole rows. Those not `modelled` are given."""
    own = set(modelled)
    for j in table.positions(None):
        yield from () if table.is_text(j) else _in_column(table, j, j in own)
    yield from _totals(table, modelled)
    yield from _notes(table)
    yield from _header_in_the_index(table)
    names = table.columns or ()
    if names and all(re.fullmatch(r"-?\d+(\.\d+)?", name) for name in names):
        centres = [np.nanmedian(c) if np.isfinite(c).any() else 0 for c in table.values.T]
        spans = np.nan_to_num(np.fmax.reduce(table.values) - np.fmin.reduce(table.values))
        if "." in "".join(names) and (np.abs(np.array(names, float) - centres) <= spans).all():
            yield Mistake(
                f"The column names {some(names)} look like a row of the data. If the file has no "
                "header, read it with header=None in pandas or has_header=False in polars."
            )


def _in_column(table: Table, column: int, is_modelled: bool) -> Iterator[Mistake]:
    name, rows = table.names[column], np.flatnonzero(~np.isnan(table.values[:, column]))
    values = table.values[rows, column]
    if not len(rows) and is_modelled:
        yield Mistake(
            f"Column {name!r} is empty from row 0 on. It changes nothing for the others, and what "
            "is said of it comes from the prior alone. Drop it."
        )
    if not len(rows):
        return
    for code, why in _likely_codes(values):
        shown = int(code) if code.is_integer() and abs(code) < 1e15 else code
        yield Mistake(
            f"Column {name!r} has {cell_name(shown, rows[np.argmax(values == code)])}, {why}. If "
            "that marks a missing value, replace it with NaN."
            + " If it is a limit of measurement, use dp.Censored."
            * ("far more often" in why)
        )
    low, high = values.min(), values.max()
    if not is_modelled or (values[:MOST_JUDGED] % 1).any() or (values % 1).any() or low == high:
        return
    cell = cell_name(int(values[-1]), rows[-1])
    month, day = values // 100 % 100, values % 100
    if 19e6 < low < high < 21e6 and ((month - 1) % 100 < 12).all() and ((day - 1) % 100 < 31).all():
        yield Mistake(f"Column {name!r} seems to hold dates, such as {cell}. {DATES}")
    elif len(table.names) > 1 and _is_id(name, values):
        yield Mistake(
            f"Column {name!r} looks like an id or a saved index, with {cell}, but is modelled as a "
            "measurement. Drop it, or make it the index."
        )


def _likely_codes(values: np.ndarray) -> Iterator[tuple[float, str]]:
    """Each is a usual code that stands out from the column's other values, and how it does."""
    with np.errstate(over="ignore"):
        rounded = values.astype(np.float32)  # as the file may have held them
    is_code = _CODES.take(np.searchsorted(_CODES, rounded), mode="clip") == rounded
    if not is_code.any() or np.count_nonzero(~is_code) < FEW:
        return
    others, counts = np.unique(values[~is_code], return_counts=True)
    step = np.quantile(np.diff(others), 0.9, method="higher") if len(others) > 1 else 1
    codes, repeats = np.unique(values[is_code], return_counts=True)
    for code, times in zip(codes.tolist(), repeats, strict=True):
        beyond = max(others[0] - code, code - others[-1])
        # Two digits are often a value by chance, so they must lie farther out.
        far = np.ptp(others) * (0.5 if abs(code) > 100 or abs(code) == 99 else 3)
        place = np.searchsorted(others, code)
        nearby = counts[max(place - FEW, 0) : place + FEW]
        if beyond > max(far, 3 * step):
            yield code, "far from its other values"
        elif code < 0 <= others[0] and (code <= -99 or beyond > 3 * step):
            yield code, "though none of its other values is negative"
        elif (abs(code) >= 99 or beyond > step) and times >= 4 * nearby.max() + (beyond <= 0) * 2:
            yield code, f"and in {times - 1:,} other rows, far more often than the values near it"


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
    numeric = [j for j in modelled if not table.is_text(j)]
    if len(table.values) < 5:
        return
    found = dict(_summing_rows(table, numeric)) | dict(_summary_labels(table, numeric))
    if found:
        (row, (where, value)), *others = sorted(found.items())
        more = f" So do rows {some([other for other, _ in others])}." if others else ""
        yield Mistake(
            f"{where} has {cell_name(value, row)}, which looks like a row of totals but is "
            f"modelled as a point.{more} Drop {'those rows' if others else 'that row'}."
        )


def _summing_rows(table: Table, numeric: list[int]) -> Iterator[tuple[int, tuple[str, Any]]]:
    """Rows that in most columns are the sum of all those above them, below them, or both."""
    rows, known = [], np.zeros(len(table.values), int)
    for j in numeric:
        known += ~np.isnan(table.values[:, j])
        values = np.nan_to_num(table.values[:, j])
        row = int(np.argmax(np.abs(values)))
        own, sides = values[row], (values[:row], values[row + 1 :], np.delete(values, row))
        # In a column that one value dominates, or that sums to nothing, a match shows little.
        if abs(own) > 1.5 * np.abs(sides[2]).max() and any(
            np.count_nonzero(side) >= ENDS and abs(side.sum() - own) <= 1e-3 * abs(own)
            for side in sides
        ):
            rows.append((row, j))
    votes = np.bincount([row for row, _ in rows], minlength=len(known))
    for row, j in reversed(rows):
        if 2 * votes[row] >= known[row]:
            yield row, (f"Column {table.names[j]!r}", float(table.values[row, j]))


def _summary_labels(table: Table, numeric: list[int]) -> Iterator[tuple[int, tuple[str, Any]]]:
    """Rows that are called a total, in a column of text or in pandas' index."""
    n = len(table.values)
    filled = np.flatnonzero(~table.missing[:, numeric].all(axis=1)) if numeric else np.arange(n)
    ends = {*filled[:1].tolist(), *filled[-2:].tolist()}
    for j in filter(table.is_text, table.positions(None)):
        levels, index = table.distinct(j)
        counts = np.bincount(index + 1, minlength=len(levels) + 1)[1:]
        for code, level in enumerate(levels):
            if counts[code] and _SUMMARY.fullmatch(str(level)):
                for row in np.flatnonzero(index == code).tolist():
                    if _TOTAL.fullmatch(str(level)) or (counts[code] == 1 and row in ends):
                        yield row, (f"Column {table.names[j]!r}", level)
    labels: Any = table.origin and table.origin.pandas_index()
    for row in sorted(ends) if labels is not None and len(labels) == n else ():
        label = labels[row][0] if isinstance(labels[row], tuple) else labels[row]
        if isinstance(label, str) and _SUMMARY.fullmatch(label):
            yield row, ("The index", label)


def _notes(table: Table) -> Iterator[Mistake]:
    """A row at an end with nothing but one text, which no other row has."""
    n, d = table.values.shape
    if not table.levels or d < 2 or n < FEW:
        return
    for row in [*range(n - ENDS, n), *range(ENDS)]:
        seen = np.flatnonzero(~np.isnan(table.values[row])).tolist()
        if len(seen) == 1 and table.is_kind(j := seen[0], "text"):
            levels, index = table.distinct(j)
            if np.count_nonzero(index == index[row]) == 1:
                yield Mistake(
                    f"Column {table.names[j]!r} has {cell_name(levels[index[row]], row)}, and "
                    "nothing beside it. That looks like a note, but is modelled as a category. "
                    "Drop that row."
                )
                return


def _header_in_the_index(table: Table) -> Iterator[Mistake]:
    """Under a first line with too few fields, pandas makes an index of the first columns."""
    index = table.origin.index if table.origin else None
    if len(table.values) < FEW or getattr(index, "names", [True])[0] is not None:
        return
    for level in range(index.nlevels):  # type: ignore[union-attr]
        first, *rest = index[:FEW].get_level_values(level)  # type: ignore[index]
        numerals = [isinstance(cell, str) and is_float(cell) for cell in rest]
        if isinstance(first, str) and not is_float(first) and all(numerals):
            yield Mistake(
                f"The index holds numbers as text under {first!r}, which looks like a header. "
                "If the file has a line above its header, read it with skiprows=1."
            )
            return
