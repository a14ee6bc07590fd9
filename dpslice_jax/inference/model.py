"""From the user's data, family and process to the model that the kernels take."""

from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from dpslice_jax import families
from dpslice_jax._core.parameters import is_traced
from dpslice_jax._core.types import Data
from dpslice_jax.data.rows import Rows
from dpslice_jax.data.tables import Table, read_table
from dpslice_jax.data.units import Units
from dpslice_jax.families.base import Family
from dpslice_jax.processes import DirichletProcess
from dpslice_jax.processes.base import Process
from dpslice_jax.samplers.state import Model
from dpslice_jax.streams import float_type

T = TypeVar("T")

# A full covariance is the default up to this many columns, given this many rows for each.
MOST_FULL_COLUMNS = 50
ROWS_PER_FULL_COLUMN = 5


class _Default(float):
    """A default that can be told from the same number given."""


ONE = _Default(1.0)


def default_family(n: int, d: int) -> Family:
    if d == 1:
        return families.Normal()
    if d <= MOST_FULL_COLUMNS and n >= ROWS_PER_FULL_COLUMN * d:
        return families.MultivariateNormal()
    return families.DiagonalNormal()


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
    working, units = (family or default_family(*whole.values.shape)).prepare(whole)
    encoded = working.encode(table, units)
    model = Model(Rows.of(encoded), cast(working), cast(process))
    return Prepared(model, units, table, encoded)


def read_data(data: Any, family: Any) -> Table:
    return read_table(data) if family is None else checked_family(family).read(data)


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
