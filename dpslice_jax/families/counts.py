"""What the families of counts share: checking them, and their factorials."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from dpslice_jax._core.parameters import is_traced
from dpslice_jax.data.tables import Table
from dpslice_jax.special import gamma_excess
from dpslice_jax.streams import float_type


class Counts(NamedTuple):
    values: Array  # (d, n)
    log_constant: Array  # (n,) the part of each point's log density that no atom changes

    @classmethod
    def of(cls, rows: Any, log_constant: Any) -> "Counts":
        return cls(rows.T.astype(float_type()), log_constant.astype(float_type()))


def check(table: Table, family: str) -> None:
    if table.is_abstract:
        return
    y = table.values
    table.refuse(y < 0, f"{family} is for counts, but there are negative values", "Mend them.")
    table.refuse(
        y != np.round(y),
        f"{family} is for counts, but there are fractions",
        "Round them, or use a Normal family.",
    )
    table.refuse(
        y > 2.0 ** (np.finfo(float_type()).nmant + 1),
        f"{float_type()} cannot hold the counts",
        "Use a Normal family on their logs, or switch x64 on.",
    )


def log_factorial_excess(y: Any) -> Any:
    """log y! - (y log y - y), which grows only as log y."""
    if is_traced(y):
        return jnp.where(y > 0, gamma_excess(jnp.maximum(y, 1)) + jnp.log(jnp.maximum(y, 1)), 0)
    return special.gammaln(y + 1) - special.xlogy(y, y) + y
