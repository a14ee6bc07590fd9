"""The mean of a bounded or ordinal column under each component, from its law on the family's
scale."""

import numpy as np
from scipy.special import softmax

from dpslice_jax._core.caller import warn
from dpslice_jax.data.ordinal import Levels
from dpslice_jax.data.support import Support
from dpslice_jax.data.tables import Table
from dpslice_jax.data.units import Units
from dpslice_jax.families.laws import Law

# The trapezoid rule over a Normal, which is good to 1e-3 of the range up to a logit's sd of 10.
NODES = np.linspace(-6, 6, 49)
# Any other law is cut into cells, which are 2% of the data's spread wide near its median.
EDGES = np.sinh(np.linspace(-6, 6, 601))
# Its mean is out of reach if so rare a tail holds half of it.
TAIL = 1e-4


def component_means(law: Law, support: Support, fitted: Table, column: int) -> np.ndarray:
    """(components, rows), in the data's units. `fitted` is the data on the family's scale."""
    low, high = support.low[column], support.high[column]
    with np.errstate(over="ignore", invalid="ignore"):
        if not law.is_normal:
            return _by_cells(law, support, fitted, column)
        mean, sd = law.parameters
        if high - low == np.inf:
            return support.inverse(mean + (1 if high == np.inf else -1) * sd**2 / 2, column)
        pairs = zip(softmax(-(NODES**2) / 2), NODES, strict=True)
        terms = (w * support.inverse(np.nan_to_num(mean + z * sd), column) for w, z in pairs)
        return sum(terms, np.zeros(()))


def level_means(law: Law, levels: Levels, name: str) -> np.ndarray:
    if not levels.are_numbers:
        raise TypeError(
            f"The levels of {name!r} are not numbers, so it has no mean. Ask for quantile(0.5), "
            "its median, or for cdf or density at its levels."
        )
    pairs = zip(np.diff(np.array(levels.labels, float)), levels.cutpoints, strict=True)
    below = (step * law.cdf(np.full((1, 1), cut), *law.parameters) for step, cut in pairs)
    return levels.labels[-1] - sum(below, np.zeros(()))


def _by_cells(law: Law, support: Support, fitted: Table, column: int) -> np.ndarray:
    (centre,), (spread,) = Units.of(fitted.select([column]))
    low, high = support.low[column], support.high[column]
    # From the bound outwards, so that the open end comes last.
    outwards = -1 if low == -np.inf else 1
    edges, start = centre + outwards * spread * EDGES, high if outwards < 0 else low
    total, tail, reached = np.zeros((3, 1, 1))
    for edge, middle in zip(edges[1:], (edges[1:] + edges[:-1]) / 2, strict=True):
        share = law.cdf(np.full((1, 1), edge), *law.parameters)
        share = np.maximum(share if outwards > 0 else 1 - share, reached)
        share = np.ones_like(share) if edge == edges[-1] else share
        part = (share - reached) * np.abs(support.inverse(middle, column) - start)
        total, tail, reached = total + part, tail + part * (reached > 1 - TAIL), share
    if high - low == np.inf and np.mean(2 * tail >= total) > 0.5:
        warn(
            f"Column {fitted.names[column]!r} has no mean under this likelihood: the tails of its "
            "logs are too heavy, as a Student's t's are. Ask for quantile(0.5), its median.",
            RuntimeWarning,
        )
        return np.full_like(total, np.nan)
    return start + outwards * total
