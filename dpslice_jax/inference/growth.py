"""How far the padding grows after an overflow, and when it may not."""

import jax
import numpy as np

from dpslice_jax._core import tiles
from dpslice_jax.samplers.state import State

# By default the padding may grow until the chains' atoms take this much, or to this many.
ATOM_BYTES = 256 * 2**20
MOST_COMPONENTS = 2**16


def bytes_per_slot(states: State) -> int:
    """What one slot's atoms take, over all chains."""
    return sum(a.nbytes for a in jax.tree.leaves(states.atoms)) // tiles.num_slots(states.capacity)


def default_limit(states: State) -> int:
    return min(MOST_COMPONENTS, ATOM_BYTES // bytes_per_slot(states))


def next_capacity(capacity: int, needed: int, limit: int, alpha: float) -> int:
    """Double the capacity until it holds the estimated need, or refuse."""
    # The estimate is a Poisson mean. Far past the limit, growing to it would only waste time.
    if capacity >= limit or needed - 10 * np.sqrt(needed) > limit:
        raise ValueError(
            f"An iteration needs about {needed:,} components, past max_capacity={limit:,}. "
            f"Their number grows with alpha, which is {alpha:.3g}, and with the number of "
            "clusters. Use a smaller alpha, or raise max_capacity if you have the memory."
        )
    capacity *= 2
    while capacity < needed:
        capacity *= 2
    return min(capacity, limit)
