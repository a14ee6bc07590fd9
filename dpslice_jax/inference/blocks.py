"""Evaluating many mixtures at many points in bounded memory.

Everything is padded to blocks of a fixed size, so one compiled function serves any query.
"""

import concurrent.futures
import contextvars
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Annotated, Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from dpslice_jax._backend import ARRAYS, Backend, choose, devices, programs
from dpslice_jax._core import tiles
from dpslice_jax._core.caller import warning_afterwards
from dpslice_jax.streams import float_type

T = TypeVar("T")

POINT_BLOCK, ROW_BLOCK = 256, 512
# A sum keeps a copy of its terms on the device, unless they have more values than this.
MOST_HELD = 2**25


def in_float_type(tree: Any) -> Any:
    """Saved draws may come from a process with the other float type."""
    return jax.tree.map(
        lambda a: a.astype(float_type(), copy=False) if a.dtype.kind == "f" else a, tree
    )


def map_rows(function: Callable[..., Any], shared: Any, rows: Any, block: int = ROW_BLOCK) -> Any:
    """`function(shared, row)` for each row of a pytree of arrays."""
    total = len(jax.tree.leaves(rows)[0])
    shared, rows = in_float_type((shared, rows))

    def from_row(start: int) -> Any:
        if start + block <= total:
            return jax.tree.map(lambda a: a[start : start + block], rows)
        return _at(rows, np.arange(start, start + block))

    mapped = programs.program(ARRAYS, _mapped, shared, from_row(0), function=function)
    parts = [jax.device_get(mapped(shared, from_row(i))) for i in range(0, total, block)]
    return jax.tree.map(lambda *blocks: np.concatenate(blocks)[:total], *parts)


def _mapped(_: Backend, shared: Any, rows: Any, function: Callable[..., Any]) -> Any:
    return jax.vmap(function, (None, 0))(shared, rows)


def _at(tree: Any, index: np.ndarray) -> Any:
    return jax.tree.map(lambda a: a.take(index, axis=0, mode="clip"), tree)


class _Block(NamedTuple):
    """Cells of terms, each from one group. The device adds up a cell, and the host the cells."""

    on_device: Any  # the terms and their log weights, (cells, cell, ...), and each cell's count
    members: Annotated[np.ndarray, "cells, cell"]  # which terms those are


class Sums:
    """Weighted sums of densities, one for each group of terms.

    Term t is `weights[t] * exp(log_density(family, terms[t], data))`, in group `groups[t]`. If
    `picked` is given, `terms[picked[t]]` takes the place of `terms[t]`.
    """

    def __init__(
        self,
        log_density: Callable[[Any, Any, Array], Array],
        family: Any,
        terms: Any,
        weights: np.ndarray,
        groups: np.ndarray,
        num_groups: int,
        picked: np.ndarray | None = None,
    ) -> None:
        self.log_density, self.num_groups = log_density, num_groups
        family, terms = in_float_type((family, terms))
        self.family, self.dtype = devices.put(family), float_type()
        self.cells: programs.Program | None = None
        used = np.flatnonzero(weights) if weights.any() else np.arange(len(weights))
        used = used[np.argsort(groups[used], kind="stable")]
        size = sum(a[0].size for a in jax.tree.leaves(terms))
        block, cell = _block_shape(len(used), num_groups, size)
        sizes = np.bincount(groups[used], minlength=num_groups)
        cells = -(-sizes // cell)
        shift = (np.cumsum(cells) - cells) * cell - (np.cumsum(sizes) - sizes)
        place = np.arange(len(used)) + shift[groups[used]]
        index = np.zeros((-(-cells.sum() // block) * block, cell), int)
        index.flat[place] = used
        counts = np.bincount(place // cell, minlength=len(index)).astype(np.int32)
        with np.errstate(divide="ignore"):
            log_weights = np.log(weights)[index].astype(self.dtype)
        self.present = np.flatnonzero(cells)  # the groups that have terms
        self.owners = np.repeat(np.arange(len(self.present)), cells[self.present])  # of the cells
        source = index if picked is None else picked[index]

        def blocks() -> Iterator[_Block]:
            for part in (slice(i, i + block) for i in range(0, len(index), block)):
                own = _at(terms, source[part]), log_weights[part], counts[part]
                yield _Block(devices.put(own), index[part])

        self.blocks = [*blocks()].__iter__ if index.size * size <= MOST_HELD else blocks

    def log_at(self, data: Any, log_factors: np.ndarray | None = None) -> np.ndarray:
        """The log of each group's sum at one block of points, (group, POINT_BLOCK).

        `log_factors`, (terms, POINT_BLOCK), scale the weights. Give them in all calls or in none.
        """
        found, total = [], np.full((self.num_groups, POINT_BLOCK), -np.inf)
        data = devices.put(data)
        factors = None if log_factors is None else log_factors.astype(self.dtype, copy=False)
        for on_device, members in self.blocks():
            given = self.family, *on_device, _at(factors, members), data
            self.cells = self.cells or programs.program(
                choose().quietly(), _cells, *given, log_density=self.log_density
            )
            found.append(np.asarray(self.cells(*given)))
        cells = np.concatenate(found, dtype=float)[: len(self.owners)]
        total[self.present] = log_sums(cells, self.owners)
        return total


def _block_shape(terms: int, groups: int, size: int) -> tuple[int, int]:
    """The cells in a block and the terms in a cell, for terms of so many values each."""
    is_sparse = terms <= 8 * groups
    if size > 128:
        return (16, 4) if is_sparse else (1, 64)
    if terms > 2**14 and terms > 512 * groups:  # or the host's sums would take half the time
        return 16, 1024
    return (256, 4) if is_sparse else (64, 64)


def _cells(
    backend: Backend,
    family: Any,
    terms: Any,
    log_weights: Array,
    counts: Array,
    log_factors: Array | None,
    data: Array,
    log_density: Callable[..., Array],
) -> Array:
    def of_cells(backend: Backend) -> Array:
        def logs(term: tuple[Any, Array, Array | None]) -> Array:
            found = log_density(family.using(backend.algebra), term[0], data) + term[1]
            return found if term[2] is None else found + term[2]

        cells = terms, log_weights, log_factors
        return backend.map_chains(functools.partial(backend.log_sum, logs), cells, counts)

    return backend.compile(of_cells)


def log_sums(logs: np.ndarray, owners: np.ndarray) -> np.ndarray:
    """The log of the sum over each owner's adjacent terms, (owners, ...)."""
    starts = np.flatnonzero(np.diff(owners, prepend=-1))
    if len(starts) == len(logs):
        return logs
    top = np.nan_to_num(np.maximum.reduceat(logs, starts))
    with np.errstate(divide="ignore"):
        return top + np.log(np.add.reduceat(np.exp(logs - top[owners]), starts))


@warning_afterwards()
def on_all_cores(function: Callable[..., T], blocks: Iterable[Any]) -> list[T]:
    """`function(*block)` for each. The first is done alone, since it may compile."""
    blocks, x64, device = iter(blocks), jax.enable_x64.value, jax.default_device.value
    found = [function(*block) for block in itertools.islice(blocks, 1)]

    def run(context: contextvars.Context, block: Any) -> T:
        with jax.enable_x64(x64), jax.default_device(device):  # which belong to a thread
            return context.run(function, *block)

    with concurrent.futures.ThreadPoolExecutor(cores := devices.cores()) as pool:
        while some := list(itertools.islice(blocks, 8 * cores)):
            found += pool.map(run, [contextvars.copy_context() for _ in some], some)
    return found


def points_at(data: Any, index: Any) -> Any:
    return tiles.map_points(lambda a: a.take(index, axis=-1, mode="clip"), data)


def point_blocks(data: Any) -> Iterator[tuple[Any, int]]:
    """Blocks of a family's data, each with how many of its points are not padding."""
    m = jax.tree.leaves(data)[0].shape[-1]
    for start in range(0, m, POINT_BLOCK):
        index = np.arange(start, start + POINT_BLOCK)
        yield points_at(data, index), min(POINT_BLOCK, m - start)
