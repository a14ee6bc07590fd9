"""What the families of counts share: checking them, and their factorials."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy import special

from dpslice_jax._core.parameters import is_traced
from dpslice_jax.data.rows import Cells
from dpslice_jax.data.tables import Table
from dpslice_jax.special import gamma_excess
from dpslice_jax.streams import float_type


def cells(counts: Any, log_constant: Any) -> Cells:
    """Counts, (n, d), with the part of each row's log density that no atom changes."""
    side = {"log_constant": log_constant.astype(float_type())}
    return Cells(counts.T.astype(float_type()), side=side)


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
