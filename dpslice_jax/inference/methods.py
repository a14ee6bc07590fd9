"""Choosing the kernel that the user named."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from dpslice_jax._core.arguments import count
from dpslice_jax._core.parameters import is_traced
from dpslice_jax.data.neighbours import neighbours_together
from dpslice_jax.families.base import Family
from dpslice_jax.families.maths.base import has_marginal, is_pairwise
from dpslice_jax.inference.layout import Layout
from dpslice_jax.samplers import kernels
from dpslice_jax.samplers.kernel import Kernel, Step
from dpslice_jax.samplers.kernels import Steps
from dpslice_jax.samplers.label_free.path import BOX
from dpslice_jax.samplers.pace import has_paths
from dpslice_jax.samplers.process import Process
from dpslice_jax.samplers.state import Model

KERNELS: dict[str, Callable[[Model, Steps], Kernel]] = {
    "slice": kernels.slice_kernel,
    "collapsed_slice": kernels.collapsed_slice,
    "blocked_gibbs": kernels.blocked_gibbs,
    "crp": kernels.crp,
    "collapsed_crp": kernels.collapsed_crp,
}


def for_paths(model: Model) -> Model:
    """The model, made ready for the label-free move if that serves it."""
    if not has_paths(*model):
        return model
    rows, order = model.rows, np.arange(model.rows.padded, dtype=np.int32)
    if isinstance(model.family, Family) and not is_traced(rows):
        order[: rows.n] = neighbours_together(model.family.features(rows.data)[: rows.n], BOX)
    return model._replace(rows=rows.replace(order=order))


def choose_kernel(
    method: str, split_merge: Any, model: Model, sweeps: bool = True, added: Any = None
) -> Kernel:
    """`sweeps` allows the collapsed sweep. A model `for_paths` gets the label-free move.

    The moves that the user has `added` come before ours.
    """
    family = model.family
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
    moves = (*checked_moves(added, model), *(moves if has_moves(split_merge) else ()))
    if is_pairwise(family):
        return kernels.network_kernel(model, moves)
    if model.rows.order is not None:
        return kernels.label_free_kernel(model, moves)
    return KERNELS[method](model, moves)


def has_moves(split_merge: Any) -> bool:
    if not isinstance(split_merge, bool | np.bool_ | None):
        raise TypeError(f"split_merge must be True, False or None, but is {split_merge!r}.")
    return split_merge is None or bool(split_merge)


def checked_moves(given: Any, model: Model) -> Steps:
    moves = () if given is None else tuple(given) if isinstance(given, list | tuple) else (given,)
    if not all(isinstance(move, Step) and move.is_move for move in moves):
        raise TypeError(
            f"moves must list functions that dpslice_jax.extend.move has wrapped, but is {given!r}."
        )
    if moves and (not has_marginal(model.family) or model.process.has_sites):
        raise ValueError(
            "A move of your own needs a conjugate family, and a process that gives every row the "
            f"same odds. With {type(model.family).__name__} and {type(model.process).__name__}, "
            "leave moves out."
        )
    return moves


class Method(NamedTuple):
    """The sampler that the user named."""

    name: str
    truncation: int | None
    split_merge: bool | None
    moves: Sequence[Step] | None

    def checked(self) -> "Method":
        """It has a truncation just if it needs one."""
        name, truncation = self.name, self.truncation
        if not isinstance(name, str) or name not in KERNELS:
            raise ValueError(
                f"method must be one of {', '.join(map(repr, KERNELS))}, but is {name!r}."
            )
        if name != "blocked_gibbs":
            if truncation is not None:
                raise ValueError(f"{name!r} is exact and has no truncation. Leave truncation out.")
            return self
        if truncation is None:
            raise ValueError("'blocked_gibbs' needs its number of components. Give truncation=L.")
        return self._replace(truncation=count("truncation", truncation))

    def sampled(self, process: Process) -> Process:
        return process.truncated(self.truncation) if self.truncation else process

    def kernel(self, model: Model, layout: Layout) -> tuple[Kernel, Model]:
        """With the model as that kernel takes it."""
        if self.name == "slice" and layout.shards == 1 and has_moves(self.split_merge):
            model = for_paths(model)
        kernel = choose_kernel(self.name, self.split_merge, model, added=self.moves)
        return layout.fitted(kernel, self.name, model.family), model
