"""Which iterations are kept, and keeping them on the host."""

import dataclasses
from typing import Any

import jax
import numpy as np

from dpslice_jax.inference.chunk import Chunk, Trace, label_type
from dpslice_jax.posterior.draws import Draws, evenly

# By default, label draws and their atoms take about this much, over all chains.
LABEL_BYTES = 256 * 2**20
# How many clusters' atoms that budget allows for in each draw.
TYPICAL_CLUSTERS = 16


@dataclasses.dataclass(frozen=True)
class Schedule:
    num_warmup: int
    num_samples: int
    thin: int
    num_kept: int  # how many of the samples keep their labels

    @property
    def total(self) -> int:
        return self.num_warmup + self.num_samples * self.thin

    @property
    def sampled(self) -> np.ndarray:
        """The iteration of each sample."""
        return self.num_warmup + self.thin * np.arange(1, self.num_samples + 1) - 1

    @property
    def kept(self) -> np.ndarray:
        """The samples that keep their labels: evenly spaced, and ending with the last."""
        return evenly(self.num_samples, self.num_kept)


def draws_in_budget(num_chains: int, n: int, bytes_per_slot: int) -> int:
    return max(1, LABEL_BYTES // (num_chains * n + TYPICAL_CLUSTERS * bytes_per_slot))


def within(iterations: np.ndarray, first: int, length: int) -> tuple[slice, np.ndarray]:
    """Which of some sorted iterations fall in a chunk, and where in it."""
    part = slice(*np.searchsorted(iterations, [first, first + length]))
    return part, iterations[part] - first


class Recorder:
    """Collects chunks. A chunk counts once it is whole, so an interrupt cannot tear one."""

    def __init__(self, schedule: Schedule, num_chains: int, n: int) -> None:
        self.sampled = schedule.sampled
        self.kept_samples = schedule.kept
        self.kept = self.sampled[self.kept_samples]
        self._labels = np.empty((num_chains, schedule.num_kept, n), np.int8)
        self._parts: list[tuple[Trace, Any]] = []

    def add(self, first: int, chunk: Chunk) -> None:
        _, sampled = within(self.sampled, first, int(chunk.done))
        if not len(sampled):
            return
        place, kept = within(self.kept, first, int(chunk.done))
        labels, counts, atoms = jax.tree.map(lambda a: np.asarray(a)[: len(kept)], chunk.draws)
        needed = label_type(int(labels.max(initial=0)) + 1)
        self._labels = self._labels.astype(np.promote_types(self._labels.dtype, needed), copy=False)
        self._labels[:, place] = labels.swapaxes(0, 1)[:, :, : self._labels.shape[2]]
        self._parts.append(
            (
                jax.tree.map(lambda a: np.asarray(a)[sampled], chunk.traces),
                jax.tree.map(lambda a: a[counts > 0], (counts, atoms)),
            )
        )

    @property
    def num_samples(self) -> int:
        return sum(len(trace.alpha) for trace, _ in self._parts)

    def draws(self, log_jacobian: float) -> Draws:
        """All that was recorded. `log_jacobian` takes a point's density to the data's units."""
        traces, (counts, atoms) = jax.tree.map(lambda *parts: np.concatenate(parts), *self._parts)
        traces = jax.tree.map(lambda a: np.ascontiguousarray(a.swapaxes(0, 1)), traces)
        kept = self.kept_samples[self.kept_samples < self.num_samples]
        return Draws(
            num_clusters=traces.info.num_clusters,
            num_components=traces.info.num_components,
            alpha=traces.alpha,
            log_likelihood=traces.info.log_likelihood.astype(float)
            + self._labels.shape[2] * log_jacobian,
            hyperparameters=traces.hyperparameters,
            kept=kept,
            labels=self._labels[:, : len(kept)],
            counts=counts,
            atoms=atoms,
        )
