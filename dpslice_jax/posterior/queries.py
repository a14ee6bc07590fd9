"""Matching new rows to the data that was fitted."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from dpslice_jax.data import observed
from dpslice_jax.data.sites import take_from_query
from dpslice_jax.data.tables import Table, some
from dpslice_jax.families.base import Family
from dpslice_jax.families.choice import kept_sparse


def read_rows(family: Family, fitted: Table, x: Any, columns: tuple[int, ...]) -> Table:
    """New rows over these columns. They are matched by label wherever both have labels."""
    names = tuple(fitted.names[j] for j in columns)
    x, sites = take_from_query(fitted.sites, x)
    if np.isscalar(x) or x is None or getattr(x, "shape", None) == ():
        x = [x]
    known = fitted.observed_as
    read = observed.read_source if known else family.read
    if isinstance(x, Mapping) or (len(columns) > 1 and _is_row(x, _labels(fitted))):
        labels, cells = zip(*x.items(), strict=True) if len(x) else ((), ())
        table = read([list(cells)], "x")._replace(columns=tuple(map(str, labels)))
    else:
        table = read(kept_sparse(x, family), "x")
        if len(columns) > 1 and table.values.shape == (len(columns), 1) and np.ndim(x) == 1:
            table = read([list(x)], "x")  # a single row
    if known and (table.columns or len(table.names) > len(columns)):
        table = observed.of_query(table, known)
    have, wanted = _labels(table), _labels(fitted)
    wanted = wanted and tuple(wanted[j] for j in columns)
    # The numbers that pandas gives to unnamed columns are labels only if they are the same ones.
    if have and wanted and ((table.columns and fitted.columns) or set(have) == set(wanted)):
        _check_same(have, wanted)
        places = {name: j for j, name in enumerate(have)}
        table = table.select(map(places.get, wanted))._replace(origin=table.origin)
    elif table.values.shape[1] != len(columns):
        raise ValueError(
            f"x has {table.values.shape[1]} columns, but needs {len(columns)}. Give it shape "
            f"(m, {len(columns)})."
        )
    table = table._replace(columns=names, sites=sites)
    if known:
        family.read(observed.for_a_family(table, known), "x")
    return table


def _is_row(x: Any, wanted: tuple[str, ...] | None) -> bool:
    """Whether it is a pandas series whose index says which column each value is of."""
    if getattr(x, "ndim", 0) != 1 or not hasattr(x, "items"):
        return False
    return list(x.index) != [*range(len(x))] or set(map(str, x.index)) == set(wanted or ())


def _labels(table: Table) -> tuple[str, ...] | None:
    numbered = table.origin and table.origin.container == "pandas" and not table.origin.flat
    return table.columns or (tuple(map(str, table.positions(None))) if numbered else None)


def _check_same(have: tuple[str, ...], wanted: tuple[str, ...]) -> None:
    counts, known = Counter(have), set(wanted)
    faults = [
        f"{fault} {some(found)}"
        for fault, found in (
            ("lacks", [name for name in wanted if name not in counts]),
            ("has the unexpected", [name for name in have if name not in known]),
            ("repeats", [name for name, times in counts.items() if times > 1]),
        )
        if found
    ]
    if faults:
        raise ValueError(f"x {' and '.join(faults)}. Give exactly the columns {some(wanted, 10)}.")
