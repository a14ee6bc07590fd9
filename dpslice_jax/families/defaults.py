"""The default base measure of the Normal families, in working units.

There each column has median 0 and spread 1, which is why the defaults suit data in any
units. `docs/model.md` gives the reasons for each choice.
"""

from typing import Any

import numpy as np

from dpslice_jax._core.parameters import GammaPrior
from dpslice_jax.data.units import Units

KAPPA = GammaPrior(1.0, 2.0)
# The prior mean of a cluster's variance, as a share of its column's.
CLUSTER_VARIANCE = 0.5


def scale_prior(d: int, degrees: Any) -> GammaPrior:
    """The prior on the scale, where a cluster's precision has mean `degrees / scale`."""
    return KAPPA.replace(shape=np.ones(d), rate=np.ones(d) / (CLUSTER_VARIANCE * degrees))


def kappa(given: Any) -> Any:
    if isinstance(given, GammaPrior) and (np.ndim(given.shape) or np.ndim(given.rate)):
        raise ValueError("All columns share one kappa. Give its GammaPrior two plain numbers.")
    return KAPPA if given is None else given


def prior_mean(given: Any, units: Units) -> Any:
    return np.zeros_like(units.centre) if given is None else units.location("prior_mean", given)
