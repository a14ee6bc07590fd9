"""Choosing the kernel that the user named."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dpslice_jax._core.arguments import count
from dpslice_jax._core.caller import warn
from dpslice_jax.families.maths.base import Likelihood, has_marginal, is_pairwise
from dpslice_jax.processes import FiniteMixture
from dpslice_jax.processes.base import Process
from dpslice_jax.samplers import kernels
from dpslice_jax.samplers.kernel import Kernel, Step
from dpslice_jax.samplers.pace import has_paths
from dpslice_jax.samplers.state import Model

KERNELS: dict[str, Callable[[Likelihood, tuple[Step, ...]], Kernel]] = {
    "slice": kernels.slice_kernel,
    "collapsed_slice": kernels.collapsed_slice,
    "blocked_gibbs": kernels.blocked_gibbs,
    "crp": kernels.crp,
    "collapsed_crp": kernels.collapsed_crp,
}
# The truncation binds if this share of the draws fill every component.
BINDING_SHARE = 0.01
NEAR_THE_END = 0.95


class TruncationWarning(UserWarning):
    """Blocked Gibbs, or the default prior of a finite mixture, ran out of components."""


def choose_kernel(
    method: str, split_merge: Any, model: Model, sweeps: bool = True, paths: bool = True
) -> Kernel:
    """`sweeps` allows the collapsed sweep, and `paths` the label-free move."""
    family = model.family
    if not isinstance(split_merge, bool | np.bool_ | None):
        raise TypeError(f"split_merge must be True, False or None, but is {split_merge!r}.")
    conjugate, moves = has_marginal(family), kernels.moves_for(family)
    allowed = ("slice", "collapsed_slice" if is_pairwise(family) else "blocked_gibbs")
    if not conjugate and method not in allowed:
        raise ValueError(
            f"{method!r} needs a conjugate family whose likelihood factors over points, which "
            f"{type(family).__name__} is not. Use method='slice'."
        )
    if model.process.has_sites and (method != "slice" or is_pairwise(family)):
        raise ValueError(
            "A network's nodes have no sites here. Use another process."
            if is_pairwise(family)
            else f"{method!r} gives every row the same odds, so it cannot sample sites. Use "
            "method='slice'."
        )
    if conjugate and not (method == "slice" and sweeps):
        moves = (kernels.split_merge,)
    moves = moves if split_merge is None or split_merge else ()
    kernel = KERNELS[method](family, moves)
    kernel = kernels.with_gaps(kernel) if family.has_latent_gaps(model.rows.data) else kernel
    kernel = kernels.for_process(kernel, model.process)
    if method == "slice" and moves and paths and has_paths(*model):
        return kernels.with_paths(kernel)
    return kernel


def checked_truncation(method: str, truncation: Any) -> int | None:
    """Check the method, and that it has a truncation just if it needs one."""
    if not isinstance(method, str) or method not in KERNELS:
        raise ValueError(
            f"method must be one of {', '.join(map(repr, KERNELS))}, but is {method!r}."
        )
    if method != "blocked_gibbs":
        if truncation is not None:
            raise ValueError(f"{method!r} is exact and has no truncation. Leave truncation out.")
        return None
    if truncation is None:
        raise ValueError("'blocked_gibbs' needs its number of components. Give truncation=L.")
    return count("truncation", truncation)


def warn_if_binding(num_clusters: np.ndarray, truncation: int, n: int) -> None:
    share = np.mean(num_clusters >= truncation)
    if share >= BINDING_SHARE and truncation < n:
        warn(
            f"The truncation binds: {share:.0%} of the draws fill all {truncation} components. "
            "Raise truncation, or use method='slice', which has none.",
            TruncationWarning,
        )


def warn_if_too_few(process: Process, sizes: np.ndarray | None) -> None:
    """`sizes` has a finite mixture's draws of M. A list of the user's own ends where they meant."""
    given, default = getattr(process, "size_prior", ()), FiniteMixture().size_prior
    if sizes is None or np.shape(given) != default.shape or not np.allclose(given, default, atol=0):
        return
    # M's posterior is wide, so it is cut short well before a large share sits on the very end.
    if (share := np.mean(sizes > NEAR_THE_END * len(default))) >= BINDING_SHARE:
        warn(
            f"{share:.0%} of the draws of the mixture's size are at or near {len(default)}, where "
            "the default size_prior ends. Carry it on, with size_prior=[1 / math.prod(range(m + 2, "
            "m + 7)) for m in range(1, 1001)], or use a process with no end, such as "
            "dp.PitmanYor().",
            TruncationWarning,
        )
