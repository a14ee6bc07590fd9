"""Joining the clusters of each draw that form one group. `docs/clustering.md` gives the reasons.

It asks a family only for densities, so it serves counts, categories and regressions too, and does
not depend on the data's units.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from dpslice_jax._backend import ARRAYS, Backend, devices, programs
from dpslice_jax._backend.choice import log_likelihoods
from dpslice_jax._core import tiles
from dpslice_jax._core.types import Atom, Data, float_type
from dpslice_jax.data.rows import Rows
from dpslice_jax.families.maths.base import Likelihood
from dpslice_jax.inference.blocks import in_float_type
from dpslice_jax.inference.draws import Draws

# Two groups are joined if they confuse this share of the smaller of their largest clusters, times
# the fourth root of their ratio of sizes. Two equal Normals do so at 2.6 standard deviations.
CONFUSED = 0.14
# A draw's overlaps are measured on at most this many points, shared out among its clusters.
POINTS = 1024
# The values in one block of draws.
BLOCK_VALUES = 2**21


@programs.traced_once()
def find_groups(
    draws: Draws, family: Likelihood, data: Data, columns: int, missing: np.ndarray
) -> np.ndarray:
    """The group of each cluster of the draws, numbered within its draw from the largest down.

    `missing` counts each row's. Rows that say little would confuse any two clusters, so overlaps
    are measured on the fullest quarter.
    """
    full = missing <= np.quantile(missing, 0.25)
    sizes, rows = np.diff(draws.offsets), draws.label_rows()
    n, slots = len(rows[0]), max(devices.bucket(int(sizes.max())), 16)
    points = min(max(POINTS, 8 * slots), max(1 << (n - 1).bit_length(), 128))
    block = int(np.clip(BLOCK_VALUES // (slots * max(points, slots)), 1, 256))
    order, found = np.random.default_rng(0).permutation(n), []
    family, atoms, data = in_float_type((family, draws.atoms, Rows.of(data).data))
    data = devices.put(data)  # padded, so that data of about this size shares the program
    fewest = smallest_group(draws.n, columns)
    for chosen, own, counts in draws._replace(atoms=atoms).padded_blocks(block, slots):
        live, counts = counts > 0, counts.astype(float_type())
        picked = jax.tree.map(
            lambda *a: np.stack(a), *[_pick(rows[i], order, full, points, slots) for i in chosen]
        )
        given = family, own, data, counts, *picked
        overlap, affinity = jax.device_get(programs.program(ARRAYS, _measure, *given)(*given))
        groups = _without_strays(_join(overlap.copy(), counts), counts, affinity, fewest)
        found.append(_by_size(groups, counts)[live])
    return np.concatenate(found)[: sizes.sum()].astype(np.int32)


def smallest_group(n: int, columns: int) -> float:
    """A Dirichlet process keeps about log n tiny clusters, and fewer points than columns cannot
    show a group's shape."""
    return max(np.log(n), min(columns + 1, np.sqrt(n)))


def relabelled(draws: Draws, groups: np.ndarray) -> Draws:
    """The draws' partitions into groups, with no atoms. Every draw must have kept its labels."""
    labels, offsets = np.empty_like(draws.labels), draws.offsets
    for i, row in enumerate(draws.label_rows()):
        labels[i % len(labels), i // len(labels)] = groups[offsets[i] : offsets[i + 1]][row]
    numbers = np.maximum.reduceat(groups, offsets[:-1]) + 1
    joined = draws._replace(
        num_clusters=numbers.reshape(-1, len(labels)).T, labels=labels, atoms=(), tables=None
    )
    counts = np.bincount(joined.offsets[draws.draw_of_cluster] + groups, draws.counts)
    return joined._replace(counts=counts.astype(draws.counts.dtype))


def _pick(
    labels: np.ndarray, order: np.ndarray, full: np.ndarray, points: int, slots: int
) -> tuple[np.ndarray, ...]:
    """Some members of each cluster, their labels, and the share of each cluster that they are."""
    chosen, shares = order, np.ones(slots, float_type())
    if len(labels) > points or not full.all():
        sizes = usable = np.bincount(labels, minlength=slots)
        if not full.all():  # a cluster with no full row makes do with its others
            order = order[(full | (np.bincount(labels, full, slots) == 0)[labels])[order]]
            usable = np.bincount(labels[order], minlength=slots)
        taken = np.minimum(
            usable, points // np.count_nonzero(sizes) if len(order) > points else points
        )
        skipped = np.cumsum(usable - taken) - (usable - taken)
        places = np.repeat(skipped, taken) + np.arange(taken.sum())
        chosen = order[np.argsort(labels[order], kind="stable")[places]]
        shares[:] = taken / np.maximum(sizes, 1)
    index, own = np.zeros(points, np.int32), np.full(points, -1, np.int32)
    index[: len(chosen)], own[: len(chosen)] = chosen, labels[chosen]
    return index, own, shares


def _measure(
    _: Backend, family: Likelihood, atoms: Atom, data: Data, *each_draw: Array
) -> tuple[Array, Array]:
    """For each two clusters of each draw: how many points they confuse, and how well the second
    fits the first's points."""

    def one(draw: tuple[Array, ...]) -> tuple[Array, Array]:
        own, counts, points, labels, shares = draw
        rows = tiles.map_points(lambda a: a[..., points], data)
        logs = log_likelihoods(family, own, rows) + jnp.log(counts)[:, None]
        logs = jnp.nan_to_num(logs, nan=-1e30, neginf=-1e30, posinf=1e30)
        chances = jax.nn.softmax(logs, axis=0)
        # A point stands for all those like it that were not picked.
        weights = jnp.where(labels >= 0, 1 / jnp.maximum(shares @ chances, 1e-9), 0)
        member = (labels[None] == jnp.arange(len(counts))[:, None]).astype(logs.dtype)
        return (chances * weights[None]) @ chances.T, member @ logs.T

    with jax.default_matmul_precision("highest"):
        return lax.map(one, (atoms, *each_draw))


def _join(overlap: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """From the largest overlap down, in all draws at once. A group is named by one of its slots."""
    slots, peaks, sizes = np.arange(counts.shape[1]), counts.copy(), counts.copy()
    groups, busy = np.tile(slots, (len(counts), 1)), np.arange(len(counts))
    while len(busy):
        overlap[:, slots, slots] = 0
        shares = np.sqrt(np.sqrt(np.maximum(sizes[busy], 1)))
        ratios = shares[:, :, None] / shares[:, None]
        needed = np.minimum(peaks[busy, :, None], peaks[busy, None])
        needed *= CONFUSED * np.minimum(ratios, 1 / ratios)
        ready = np.where((overlap[busy] > needed) & (needed > 0), overlap[busy], 0).reshape(
            len(busy), -1
        )
        going = ready.any(axis=1)
        busy, (a, b) = busy[going], np.divmod(ready[going].argmax(axis=1), len(slots))
        overlap[busy, a] += overlap[busy, b]
        overlap[busy, :, a] += overlap[busy, :, b]
        peaks[busy, a], peaks[busy, b] = np.maximum(peaks[busy, a], peaks[busy, b]), 0
        sizes[busy, a] += sizes[busy, b]
        groups[busy] = np.where(groups[busy] == b[:, None], a[:, None], groups[busy])
    return groups


def _sizes(groups: np.ndarray, counts: np.ndarray) -> np.ndarray:
    sizes = np.zeros_like(counts)
    np.add.at(sizes, (np.arange(len(groups))[:, None], groups), counts)
    return sizes


def _without_strays(
    groups: np.ndarray, counts: np.ndarray, affinity: np.ndarray, fewest: float
) -> np.ndarray:
    """The clusters of a group that is too small each go to the group that fits them best."""
    sizes = np.take_along_axis(_sizes(groups, counts), groups, axis=1)
    real = sizes >= np.minimum(fewest, sizes.max(axis=1, keepdims=True))
    nearest = np.where(real[:, None], affinity, -np.inf).argmax(axis=2)
    return np.where(real, groups, np.take_along_axis(groups, nearest, axis=1))


def _by_size(groups: np.ndarray, counts: np.ndarray) -> np.ndarray:
    ranks = np.argsort(np.argsort(-_sizes(groups, counts), axis=1, kind="stable"), axis=1)
    return np.take_along_axis(ranks, groups, axis=1)
