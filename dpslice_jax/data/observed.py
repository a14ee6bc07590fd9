"""How columns were observed: `observed_as`, and what it makes of a table."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from dpslice_jax._core.arguments import is_integer
from dpslice_jax.data.ordinal import Levels
from dpslice_jax.data.origin import as_label
from dpslice_jax.data.reading import read_table
from dpslice_jax.data.tables import Table


@dataclasses.dataclass(frozen=True, kw_only=True)
class Censored:
    """A column whose values are in some rows only bounds. Give it in `observed_as`.

    Each argument is the name or position of another column, which is then not modelled. Censoring
    must say nothing of a value beyond its bounds, as for a Kaplan-Meier curve.

    Args:
        right: Where this column is true or 1, the true value is at least the recorded one.
        left: Where this one is, the true value is at most the recorded one.
        upper: The true value lies between the recorded one and this column's. If they are equal it
            is exact, and an end that is missing or infinite is open.

    Example:
        >>> import dpslice_jax as dp
        >>> {"time": dp.Censored(right="alive")}
        {'time': Censored(right='alive', left=None, upper=None)}
    """

    right: str | int | None = None
    left: str | int | None = None
    upper: str | int | None = None

    def __post_init__(self) -> None:
        if (self.upper is None) == (self.right is None and self.left is None):
            raise TypeError(
                "Censored takes right=, left= or both, which name columns of True and False, or "
                "else upper=, which names a column of upper bounds."
            )
        _check_names(self)


@dataclasses.dataclass(frozen=True)
class Ordinal:
    """A column of ordered levels, each an interval of a latent Normal. Give it in `observed_as`.

    Args:
        levels: From the lowest up. Default: those of an ordered categorical, or the integers.
        cutpoints: The latent values between the levels. Default: those at which a standard Normal
            gives each level its share of the data.

    Example:
        >>> import dpslice_jax as dp
        >>> {"pain": dp.Ordinal(["none", "mild", "severe"])}
        {'pain': Ordinal(levels=('none', 'mild', 'severe'), cutpoints=None)}
    """

    levels: Any = None
    cutpoints: Any = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if (levels := self.levels) is not None:
            is_list = np.iterable(levels) and not isinstance(levels, str | set | Mapping)
            levels = tuple(map(as_label, levels)) if is_list else ()
            if len(set(levels)) < max(len(levels), 2) or any(a is None or a != a for a in levels):
                raise ValueError(
                    "Ordinal's levels must list two or more distinct labels from the lowest up, "
                    f"but is {self.levels!r}."
                )
        if (cuts := self.cutpoints) is not None:
            cuts = np.asarray(cuts, float).ravel()
            if not (len(cuts) and np.isfinite(cuts).all() and (np.diff(cuts) > 0).all()):
                raise ValueError(f"Ordinal's cutpoints must be finite and rise, but are {cuts}.")
            cuts = tuple(cuts.tolist())
        vars(self).update(levels=levels, cutpoints=cuts)


@dataclasses.dataclass(frozen=True)
class WithError:
    """A column whose values are the true ones plus Normal noise. Give it in `observed_as`.

    Args:
        standard_error: The name or position of the column with each value's standard error, which
            is then not modelled. An error of 0 marks an exact value.

    Example:
        >>> import dpslice_jax as dp
        >>> {"flux": dp.WithError("flux_se")}
        {'flux': WithError(standard_error='flux_se')}
    """

    standard_error: str | int

    def __post_init__(self) -> None:
        if self.standard_error is None:
            raise TypeError("WithError needs the name of the column of standard errors.")
        _check_names(self)


Way = Censored | Ordinal | WithError
WAYS = {kind.__name__: kind for kind in (Censored, Ordinal, WithError)}


class Observation(NamedTuple):
    ways: dict[str, Way]  # with columns by name, and all the defaults filled in
    source: Table  # the data, with the columns that the ways name

    @property
    def given(self) -> set[str]:
        return {name for way in self.ways.values() for name in _named(way).values()}

    def levels(self, name: str) -> Levels | None:
        way = self.ways.get(name)
        return Levels(way.levels, way.cutpoints) if isinstance(way, Ordinal) else None

    def to_json(self) -> dict[str, Any]:
        return {name: [type(way).__name__, vars(way)] for name, way in self.ways.items()}


def ways_from_json(saved: dict[str, Any]) -> dict[str, Way]:
    return {name: WAYS[kind](**fields) for name, (kind, fields) in saved.items()}


def read_source(data: Any, name: str = "data") -> Table:
    """With whatever flags, levels and open ends there may be. `for_a_family` checks the rest."""
    return read_table(data, name, categories=True, finite=False)


def observe(source: Table, observed_as: Any, by_data: bool = True) -> Table:
    """The modelled columns, with their bounds and errors. `by_data` is as in `Levels.of`."""
    if not isinstance(observed_as, Mapping) or not all(
        isinstance(way, Way) for way in observed_as.values()
    ):
        raise TypeError(
            "observed_as must be a dict from columns to dp.Censored(...), dp.Ordinal() or "
            f"dp.WithError(...), but is {observed_as!r}."
        )
    if source.is_abstract:
        raise TypeError(
            "observed_as must look at the data, so that cannot be traced or computed from a "
            "model's sites. Pass it as it was recorded. For covariates, use LinearRegression."
        )
    names, ways = source.names, dict[str, Way]()
    for key, way in observed_as.items():
        for j in _positions(source, key):
            if names[j] in ways or names.count(names[j]) > 1:
                raise ValueError(f"observed_as or the data has {names[j]!r} twice. Give it once.")
            if isinstance(way, Ordinal):
                levels = Levels.of(source, j, way.levels, way.cutpoints, by_data)
                ways[names[j]] = Ordinal(levels.labels, cutpoints=levels.cutpoints)
            else:
                own = {k: names[_positions(source, v)[0]] for k, v in _named(way).items()}
                ways[names[j]] = dataclasses.replace(way, **own)
    found = Observation(ways, source)
    if both := sorted(found.given & ways.keys()):
        raise ValueError(
            f"observed_as has {both[0]!r} both as a column to be modelled and as one that "
            "describes another. It can be only one of those, so add a copy of it."
        )
    return _marked(source, found)._replace(observed_as=found)


def of_query(rows: Table, known: Observation) -> Table:
    """New rows. Those that come without their flags or errors are exact."""
    if rows.columns is None and len(rows.names) == len(known.source.names):
        rows = rows._replace(columns=known.source.names)
    return _marked(rows, known) if known.given & set(rows.columns or ()) else rows


def for_a_family(table: Table, known: Observation) -> Table:
    """As a family may check it, with numbers in the ordinal columns."""
    return table.as_numbers([j for j, name in enumerate(table.names) if known.levels(name)])


def _marked(source: Table, known: Observation) -> Table:
    given = [j for j, name in enumerate(source.names) if name in known.given]
    table = source.without(given)._replace(sites=source.sites)
    table = table if given else table._replace(columns=source.columns)
    values, nothing = table.values, [None] * len(table.names)
    bounds, errors = list[Any](nothing), list[Any](nothing)
    for j, name in enumerate(table.names):
        way = known.ways.get(name)
        present = {k: v for k, v in _named(way).items() if v in source.names}
        if not present:
            continue
        own = _numbers(source, name)
        if isinstance(way, WithError):
            errors[j] = _errors(own, _numbers(source, present["standard_error"]))
            continue
        low, high = _between(own, source, **present).T
        values[:, j] = np.where(low > -np.inf, low, np.where(high < np.inf, high, np.nan))
        bounds[j] = np.where(np.isnan(values[:, j, None]), np.nan, np.column_stack([low, high]))
    return table._replace(bounds=tuple(bounds), errors=tuple(errors))


def _between(
    own: Table, source: Table, right: Any = None, left: Any = None, upper: Any = None
) -> np.ndarray:
    """Each row's bounds, (n, 2)."""
    if upper is not None:
        low, high = own.values, _numbers(source, upper).values
        low, high = np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)
        own.refuse(
            (low > high) | (low == np.inf) | (high == -np.inf),
            f"The upper bound {upper!r} lies below the value",
            "The censored column holds the lower bounds. Swap the two, or mend those rows.",
        )
        return np.hstack([low, high])
    own.refuse(np.isinf(own.values), "There are infinite values", "Record the bound instead.")
    above, below = (False if a is None else _flags(own, source, a) for a in (right, left))
    own.refuse(
        np.broadcast_to(above & below & ~own.missing, own.values.shape),
        f"Both {right!r} and {left!r} are true",
        "A value is censored on one side. If nothing is known of it, make it NaN.",
    )
    return np.hstack([np.where(below, -np.inf, own.values), np.where(above, np.inf, own.values)])


def _flags(own: Table, source: Table, name: str) -> np.ndarray:
    labels, index = source.distinct(source.names.index(name))
    flags = np.array([*({0: 0, 1: 1}.get(label, -1) for label in labels), -1])[index]
    if len(rows := np.flatnonzero((flags < 0) & ~own.missing[:, 0])):
        found = repr(labels[index[rows[0]]]) if index[rows[0]] >= 0 else "a missing value"
        raise ValueError(
            f"Column {name!r} must be True or 1 where {own.names[0]!r} is censored, and False or 0 "
            f"elsewhere, but has {found} in row {rows[0]}. Make such a column, as with "
            f"data[{name!r}] == the code for a censored value."
        )
    return flags[:, None] == 1


def _errors(own: Table, errors: Table) -> np.ndarray:
    seen, values = ~own.missing, errors.values
    errors.refuse(seen & (values < 0), "There are negative standard errors", "Mend them.")
    errors.refuse(
        seen & ~np.isfinite(values),
        "There are missing or infinite standard errors",
        f"Give 0 for an exact value, or make {own.names[0]!r} NaN in those rows.",
    )
    return np.where(seen, values, 0)[:, 0]


def _numbers(source: Table, name: str) -> Table:
    return read_table(source.select([source.names.index(name)]), finite=False)


def _positions(source: Table, columns: Any) -> tuple[int, ...]:
    try:
        return source.positions(columns)
    except ValueError as error:
        raise ValueError(f"observed_as names {columns!r}. {error}") from None


def _named(way: Way | None) -> dict[str, Any]:
    """The other columns that it names."""
    if way is None or isinstance(way, Ordinal):
        return {}
    return {key: value for key, value in vars(way).items() if value is not None}


def _check_names(way: Way) -> None:
    for key, value in _named(way).items():
        if not isinstance(value, str) and not is_integer(value):
            raise TypeError(
                f"{type(way).__name__}'s {key} must be the name or position of a column, but is a "
                f"{type(value).__name__}. Add the values to the data as a column, and name that."
            )
