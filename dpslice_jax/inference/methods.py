"""Choosing the kernel that the user named."""

from typing import Any

import numpy as np

from dpslice_jax.families.base import ConjugateFamily, Family
from dpslice_jax.samplers.slice import SliceKernel
from dpslice_jax.samplers.state import Kernel


def choose_kernel(method: str, split_merge: Any, family: Family) -> Kernel:
    if method != "slice":
        raise ValueError(f"method must be 'slice', but is {method!r}.")
    conjugate = isinstance(family, ConjugateFamily)
    if split_merge is None:
        split_merge = conjugate
    if not isinstance(split_merge, bool | np.bool_):
        raise TypeError(f"split_merge must be True, False or None, but is {split_merge!r}.")
    if split_merge and not conjugate:
        raise ValueError(
            f"Split-merge moves need a marginal likelihood, which {type(family).__name__} does "
            "not have. Pass split_merge=False."
        )
    return SliceKernel(bool(split_merge))
