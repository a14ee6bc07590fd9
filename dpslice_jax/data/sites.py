"""Each row's site, for a hierarchical process: taking it out of the data, and putting it back."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dpslice_jax.data.origin import Origin
from dpslice_jax.data.reading import read_table
from dpslice_jax.data.tables import Sites, Table, some

NEW = -1  # the code of a site that the data does not have


def take_sites(data: Any, by: Any) -> tuple[Any, Sites]:
    """The data without its column of sites, and those."""
    if not isinstance(by, str):
        return data, _sites(_read_labels(by, "by"), 0)
    table = read_table(data, categories=True, finite=False)
    if table.is_abstract or by not in table.names:
        raise ValueError(
            f"by is {by!r}, but the data's columns are {some(table.names, 10)}. Give one of those, "
            "or a label for each row."
        )
    if len(table.names) == 1:
        raise ValueError(f"The data has only the sites, {by!r}. Add the columns to be modelled.")
    column = table.names.index(by)
    return table.without([column]), _sites(table, column)._replace(
        name=by, position=column, origin=table.origin
    )


def with_sites(table: Table, sites: Sites) -> Table:
    if len(sites.codes) != len(table.values):
        raise ValueError(
            f"by has {len(sites.codes):,} labels for {len(table.values):,} rows. Give one for each."
        )
    return table._replace(sites=sites)


def codes_of(known: Sites, labels: Any) -> np.ndarray:
    """Among the data's sites. A missing value, or a label that the data lacks, is a new site."""
    table = labels if isinstance(labels, Table) else _read_labels(labels, "site")
    return table.places_among(0, known.labels, unknown=NEW, missing=NEW).astype(np.int32)


def take_from_query(known: Sites | None, x: Any) -> tuple[Any, Sites | None]:
    """New rows without the data's column of sites, and their sites if they had it."""
    if isinstance(x, Table):
        return x, x.sites
    if known is None or known.name is None:
        return x, None
    is_row = isinstance(x, Mapping) or (getattr(x, "ndim", 0) == 1 and hasattr(x, "items"))
    if is_row and known.name in (row := dict(x.items())):
        return row, known._replace(codes=codes_of(known, [row.pop(known.name)]))
    if known.name not in map(str, getattr(x, "columns", ())):
        return x, None
    table = read_table(x, "x", categories=True, finite=False)
    column = table.names.index(known.name)
    return table.without([column]), known._replace(codes=codes_of(known, table.select([column])))


def new_sites_of(known: Sites, x: Any, n: int) -> tuple[tuple[Any, ...], np.ndarray]:
    """The labels among some new rows, in the order of their first rows, and each row's."""
    if known.name is None or known.name not in map(str, getattr(x, "columns", ())):
        return ("new",), np.zeros(n, int)
    found = take_sites(x, known.name)[1]
    order = np.argsort(np.unique(found.codes, return_index=True)[1])
    return tuple(found.labels[k] for k in order), np.argsort(order)[found.codes]


def rebuilt(table: Table, columns: list[np.ndarray]) -> Any:
    """Data like the user's from the table's columns, with that of the sites back in its place."""
    sites, levels = table.sites, list(table.levels or [None] * len(columns))
    if sites is None or sites.position is None:
        return (table.origin or Origin(flat=len(columns) == 1)).build(columns, table.levels)
    levels.insert(sites.position, sites.labels)
    own = np.array(sites.labels, object)[sites.codes]
    return (sites.origin or Origin()).build(
        [*columns[: sites.position], own, *columns[sites.position :]], levels
    )


def _read_labels(labels: Any, name: str) -> Table:
    return read_table(labels, name, categories=True, missing=True)


def _sites(table: Table, column: int) -> Sites:
    labels, codes = table.distinct(column)
    if len(missing := np.flatnonzero(codes < 0)):
        raise ValueError(
            f"The rows {some(missing)} (counted from 0) have no site. Drop them, or give them a "
            "label of their own."
        )
    used, codes = np.unique(codes, return_inverse=True)  # a categorical may list sites with no rows
    return Sites(codes.astype(np.int32), tuple(labels[j] for j in used))
