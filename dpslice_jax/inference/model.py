"""From the user's data, family and process to the model that the kernels take."""

from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from dpslice_jax._backend.identity import has_users_code
from dpslice_jax._core.caller import warn
from dpslice_jax._core.parameters import is_traced
from dpslice_jax._core.types import Data
from dpslice_jax.data import mistakes, observed, odd_numbers, sites
from dpslice_jax.data.reading import read_table
from dpslice_jax.data.rows import Rows
from dpslice_jax.data.tables import DataWarning, Table
from dpslice_jax.data.units import Units
from dpslice_jax.families.base import Family
from dpslice_jax.families.choice import choose_family
from dpslice_jax.families.maths.base import is_pairwise
from dpslice_jax.processes import DirichletProcess
from dpslice_jax.samplers.process import Process
from dpslice_jax.samplers.state import Model
from dpslice_jax.streams import float_type

T = TypeVar("T")


class _Default(float):
    """A default that can be told from the same number given."""


ONE = _Default(1.0)


class Prepared(NamedTuple):
    model: Model  # in working units, and held in NumPy arrays unless it is traced
    units: Units
    table: Table
    data: Data  # the model's, without its padding

    @property
    def family(self) -> Family:
        """The model's, with the methods that only the host uses."""
        assert isinstance(self.model.family, Family)
        return self.model.family


def build_model(data: Any, family: Any, process: Process, whole: Table | None = None) -> Prepared:
    """Defaults come from `whole`, rows that stand for all the data, if this is only a part."""
    table = read_data(data, family)
    whole = whole or table
    working, units = choose_family(family, whole).prepare(whole)
    refuse_latent(table, working)
    encoded = working.encode(table, units)
    rows = Rows.of(encoded).at_sites(table.sites.codes) if table.sites else Rows.of(encoded)
    model = Model(rows, cast(working), cast(without_sites(process)))
    return Prepared(model, units, table, encoded)


def refuse_latent(table: Table, family: Family) -> None:
    """Where a prepared family would take bounds or noisy values as exact."""
    for name, way in table.observed_as.ways.items() if table.observed_as else ():
        j = table.names.index(name)
        if not family.takes_latent(j) or has_users_code(family):
            raise ValueError(
                f"{type(family).__name__} cannot take {name!r} as {type(way).__name__}. That is "
                "for a column that Normal, DiagonalNormal, MultivariateNormal or "
                "KnownVarianceNormal models, alone or within Mixed, or for the response of "
                "LinearRegression. Use one of those, or leave family out."
            )


def without_sites(process: Process) -> Process:
    """Once the data is read, its sites go with the rows."""
    return process.replace(by=None) if process.has_sites else process


def read_data(data: Any, family: Any, process: Any = None, observed_as: Any = None) -> Table:
    """With no family, text that cannot be meant as categories is refused. With one, it warns."""
    is_new, by = not isinstance(data, Table), None
    if process and process.has_sites:
        data, by = sites.take_sites(data, process.by)
    whole = None
    if observed_as is not None and observed_as != {}:
        source = observed.read_source(data)
        whole = observed.observe(sites.with_sites(source, by) if by else source, observed_as)
        data = observed.for_a_family(whole, whole.observed_as)
    if family is None:
        table = read_table(data, categories=True, missing=True)
    else:
        table = checked_family(family).read(data)
    if is_new:
        text = filter(table.is_text, table.positions(None))
        found = [m for j in text for m in mistakes.in_text(table, j, family is not None)]
        if family is None and (grave := [m.message for m in found if m.is_grave]):
            raise ValueError(mistakes.listed(grave))
        _warn(found)
    return whole or (sites.with_sites(table, by) if by else table)


def read_observations(
    data: Any, family: Any, process: Process | None = None, observed_as: Any = None
) -> Table:
    """Data to be fitted."""
    table = read_data(data, family, process, observed_as)
    if table.empty_columns.all():
        raise ValueError("Every value of data is missing. Check how it was read.")
    return table


def review(table: Table, family: Family) -> None:
    """Warn of what is probably a mistake among the numbers that a prepared family models."""
    if not (table.is_abstract or table.is_sparse or is_pairwise(family)):
        roles = enumerate(map(family.column_role, table.positions(None)))
        modelled = [j for j, role in roles if role == "empty" or family.column_kind(j) != "given"]
        _warn(list(odd_numbers.in_numbers(_uncensored(table), modelled)))


def _uncensored(table: Table) -> Table:
    """A limit is repeated with reason. A column that is all bounds is judged by those."""
    if not table.bounds:
        return table
    exact = table.without_bounded()
    return table._replace(values=np.where(exact.empty_columns, table.values, exact.values))


def _warn(found: list[mistakes.Mistake]) -> None:
    if found:
        warn(mistakes.listed([m.message for m in found]), DataWarning)


def checked_family(family: Any) -> Family:
    if isinstance(family, type) and issubclass(family, Family):
        raise TypeError(f"family is a class. Call it: family=families.{family.__name__}(...).")
    if not isinstance(family, Family):
        raise TypeError(f"family must come from dpslice_jax.families, but is {family!r}.")
    return family


def checked_process(alpha: Any, process: Any) -> Process:
    if process is None:
        return DirichletProcess(alpha)
    if alpha is not None and alpha is not ONE:
        raise TypeError("Give alpha or process, not both: process=dp.DirichletProcess(alpha).")
    if not isinstance(process, Process):
        raise TypeError(f"process must be like dp.DirichletProcess(1.0), but is {process!r}.")
    return process


def refuse_sites(process: Process, where: str, reason: str) -> None:
    if process.has_sites:
        raise ValueError(
            f"{where} cannot take {type(process).__name__}: {reason}. Give it to dp.sample alone, "
            "which learns both concentrations and predicts for each site."
        )


def check_start(process: Process, clusters: int, name: str) -> None:
    if clusters > (process.most_clusters or clusters):
        raise ValueError(
            f"{name} has {clusters} clusters, but size_prior allows at most "
            f"{process.most_clusters}. Start from fewer."
        )


def cast(tree: T) -> T:
    """Parameters in the float type, which must be able to hold them."""
    limits = np.finfo(float_type())

    def convert(path: Any, leaf: Any) -> Any:
        if is_traced(leaf):
            return jnp.asarray(leaf, float_type())
        # A NumPyro distribution may have an infinite bound.
        size = np.abs(np.where(np.isinf(leaf), 0, leaf)).max(initial=0)
        if size > limits.max**0.9 or 0 < size < limits.tiny**0.9:
            raise ValueError(
                f"{jax.tree_util.keystr(path).lstrip('.')} is {size:.0e} on the scale "
                f"of the data, out of the range of {limits.dtype}. Check that the parameters are "
                "in the data's units, or leave them out."
            )
        return np.asarray(leaf, float_type())

    return jax.tree_util.tree_map_with_path(convert, tree)
