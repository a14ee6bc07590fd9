"""Evaluating many mixtures at many points in bounded memory.

Everything is padded to blocks of a fixed size, so one compiled function serves any query.
"""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dpslice_jax._backend import ARRAYS, Backend, devices, programs
from dpslice_jax.streams import float_type

POINT_BLOCK = 256


def in_float_type(tree: Any) -> Any:
    """Saved draws may come from a process with the other float type."""
    return jax.tree.map(
        lambda a: a.astype(float_type(), copy=False) if a.dtype.kind == "f" else a, tree
    )


def map_rows(function: Callable[..., Any], shared: Any, rows: Any, block: int = 512) -> Any:
    """`function(shared, row)` for each row of a pytree of arrays."""
    total = len(jax.tree.leaves(rows)[0])
    shared, rows = in_float_type((shared, rows))
    mapped = programs.program(
        ARRAYS, _mapped, shared, _at(rows, np.arange(block)), function=function
    )
    parts = [
        jax.device_get(mapped(shared, _at(rows, np.arange(start, start + block))))
        for start in range(0, total, block)
    ]
    return jax.tree.map(lambda *blocks: np.concatenate(blocks)[:total], *parts)


def _mapped(_: Backend, shared: Any, rows: Any, function: Callable[..., Any]) -> Any:
    return jax.vmap(function, (None, 0))(shared, rows)


def _at(tree: Any, index: np.ndarray) -> Any:
    return jax.tree.map(lambda a: a.take(index, axis=0, mode="clip"), tree)


class Sums:
    """Weighted sums of densities, one for each group of terms.

    Term t is `weights[t] * exp(log_density(shared, terms[t], data))`, in group `groups[t]`.
    """

    def __init__(
        self,
        log_density: Callable[[Any, Any, Array], Array],
        shared: Any,
        terms: Any,
        weights: np.ndarray,
        groups: np.ndarray,
        num_groups: int,
    ) -> None:
        self.log_density, self.num_groups = log_density, num_groups
        self.shared, terms = in_float_type((shared, terms))
        self.shared = devices.put(self.shared)
        self.cells: programs.Program | None = None
        used = np.flatnonzero(weights) if weights.any() else np.arange(len(weights))
        weights, groups = weights[used], groups[used]
        # The device adds up cells of terms from one group, and the host adds up the cells.
        self.cell = 32 if len(groups) > 64 * num_groups else 4
        block = 1024 if sum(a[0].size for a in jax.tree.leaves(terms)) <= 128 else 64
        sizes = np.bincount(groups, minlength=num_groups)
        cells = -(-sizes // self.cell)
        order = np.argsort(groups, kind="stable")
        shift = (np.cumsum(cells) - cells) * self.cell - (np.cumsum(sizes) - sizes)
        place = np.arange(len(groups)) + shift[groups[order]]
        padded = -(-cells.sum() * self.cell // block) * block
        index, log_weights = np.zeros(padded, int), np.full(padded, -np.inf, float_type())
        index[place] = used[order]
        with np.errstate(divide="ignore"):
            log_weights[place] = np.log(weights[order])
        cell_groups = np.repeat(np.arange(num_groups), cells)
        self.blocks = [
            (
                devices.put((_at(terms, index[i : i + block]), log_weights[i : i + block])),
                index[i : i + block],
                cell_groups[i // self.cell : (i + block) // self.cell],
            )
            for i in range(0, padded, block)
        ]

    def log_at(self, data: Any, log_factors: np.ndarray | None = None) -> np.ndarray:
        """The log of each group's sum at one block of points, (group, POINT_BLOCK).

        `log_factors`, (terms, POINT_BLOCK), scale the weights. Give them in all calls or in none.
        """
        total = np.full((self.num_groups, POINT_BLOCK), -np.inf)
        for (terms, log_weights), index, groups in self.blocks:
            own = None if log_factors is None else log_factors[index].astype(float_type())
            given = self.shared, terms, log_weights, own, data
            self.cells = self.cells or programs.program(
                ARRAYS, _cells, *given, log_density=self.log_density, cell=self.cell
            )
            cells = self.cells(*given)
            present, starts = np.unique(groups, return_index=True)
            found = np.logaddexp.reduceat(np.asarray(cells, float)[: len(groups)], starts)
            total[present] = np.logaddexp(total[present], found)
        return total


def _cells(
    _: Backend,
    shared: Any,
    terms: Any,
    log_weights: Array,
    log_factors: Array | None,
    data: Array,
    log_density: Callable[..., Array],
    cell: int,
) -> Array:
    logs = jax.vmap(log_density, (None, 0, None))(shared, terms, data) + log_weights[:, None]
    logs = logs if log_factors is None else logs + log_factors
    # A very vague base can draw an infinitely wide atom. Its density is 0, computed as NaN.
    logs = jnp.where(jnp.isnan(logs), -jnp.inf, logs)
    return jax.nn.logsumexp(logs.reshape(-1, cell, logs.shape[1]), axis=1)


def points_at(data: Any, index: Any) -> Any:
    return jax.tree.map(lambda a: a.take(index, axis=-1, mode="clip"), data)


def point_blocks(data: Any) -> Iterator[tuple[Any, int]]:
    """Blocks of a family's data, each with how many of its points are not padding."""
    m = jax.tree.leaves(data)[0].shape[-1]
    for start in range(0, m, POINT_BLOCK):
        index = np.arange(start, start + POINT_BLOCK)
        yield points_at(data, index), min(POINT_BLOCK, m - start)
