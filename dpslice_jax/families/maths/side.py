"""Columns that a row brings with it, which are given and not modelled."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from dpslice_jax._core.types import Data

# Their key in `Cells.side`.
GIVEN = "given"


def modelled(width: int, side: tuple[int, ...] | None) -> list[int]:
    given = set(side or ())
    return [j for j in range(width) if j not in given]


def whole_row(drawn: Array, point: Data, side: tuple[int, ...] | None) -> Array:
    """Drawn values with the point's side columns among them, at those positions."""
    if not side:
        return drawn
    order = np.argsort([*modelled(len(drawn) + len(side), side), *side])
    return jnp.concatenate([drawn, point.side[GIVEN].astype(drawn.dtype)])[order]
