"""Which iterations are kept, and keeping them on the host."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from dpslice_jax.inference.chunk import Chunk
from dpslice_jax.inference.draws import Draws, evenly
from dpslice_jax.samplers.state import Info, Trace, label_type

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
    deadline: int | None = None  # the iterations within which the clusters are to settle, once set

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
        self.schedule, self.num_chains, self.n = schedule, num_chains, n
        self.sampled = schedule.sampled
        # Each chunk's traces, and how many clusters had been kept by its end.
        self._parts: list[tuple[Trace, int]] = []
        # Their counts, atoms and tables, with room for more. Joining parts would hold them twice.
        self._clusters: Any = None
        self._plan(schedule.kept)

    def _plan(self, kept_samples: np.ndarray) -> None:
        self.kept_samples, self.kept = kept_samples, self.sampled[kept_samples]
        self._labels = np.empty((self.num_chains, len(kept_samples), self.n), np.int8)

    def restore(self, draws: Draws | None, plan: np.ndarray | None) -> None:
        """Go on from these draws, keeping the labels of the samples in `plan`.

        With no plan the schedule has changed, and some samples that it would keep have lost
        their labels. The next ones that have them stand in.
        """
        plan = self.schedule.kept if plan is None else plan
        if draws is None:
            return self._plan(plan)
        past = plan < draws.alpha.shape[1]
        chosen = np.searchsorted(draws.kept, plan[past])
        chosen = (
            np.unique(np.minimum(chosen, len(draws.kept) - 1)) if len(draws.kept) else chosen[:0]
        )
        draws = draws.at(chosen)
        future, drawn = plan[~past], draws.alpha.shape[1]
        if len(chosen) < past.sum():  # later draws make up the number
            future = drawn + evenly(self.schedule.num_samples - drawn, len(plan) - len(chosen))
        self._plan(np.concatenate([draws.kept, future]))
        self._labels = self._labels.astype(draws.labels.dtype, copy=False)
        self._labels[:, : len(chosen)] = draws.labels
        fine: Any = np.zeros(draws.alpha.shape, bool)
        info = Info(fine, draws.num_clusters, draws.num_components, draws.log_likelihood)  # type: ignore[arg-type]
        rest: Any = draws.alpha, draws.hyperparameters, draws.process_parameters, draws.tallies
        traces = Trace(info, *rest)
        self._clusters = draws.counts, draws.atoms, draws.tables
        self._parts = [(jax.tree.map(lambda a: a.swapaxes(0, 1), traces), len(draws.counts))]

    def lengthened(self, schedule: Schedule) -> "Recorder":
        """A recorder for a longer schedule, with the nearest of these draws to each of its own.

        The choice does not look at the draws, so it biases nothing.
        """
        longer, old = Recorder(schedule, self.num_chains, self.n), self.schedule
        past = longer.sampled[longer.sampled < old.total]
        chosen = (past - self.sampled[0] + old.thin // 2) // old.thin
        longer.restore(self.draws().samples(chosen), None)
        return longer

    def add(self, first: int, chunk: Chunk) -> None:
        _, sampled = within(self.sampled, first, int(chunk.done))
        if not len(sampled):
            return
        place, kept = within(self.kept, first, int(chunk.done))
        draws = jax.tree.map(lambda a: np.asarray(a)[: len(kept)], chunk.draws)
        needed = label_type(int(chunk.traces.info.num_clusters[kept].max(initial=1)))
        self._labels = self._labels.astype(np.promote_types(self._labels.dtype, needed), copy=False)
        self._labels[:, place] = draws.labels.swapaxes(0, 1)[:, :, : self._labels.shape[2]]
        occupied = np.flatnonzero(draws.counts > 0)
        used = self._parts[-1][1] if self._parts else 0
        end = used + len(occupied)
        # Memory that is never written costs nothing, so there is room for twice the likely need.
        room = 2 * end * len(self.kept) // max(place.stop, 1)

        def appended(new: np.ndarray, old: np.ndarray | None = None) -> np.ndarray:
            new = new.reshape(draws.counts.size, *new.shape[3:]).take(occupied, axis=0)
            found = old
            if found is None or len(found) < end:
                most = max(2 * end, 4 * LABEL_BYTES * len(new) // max(new.nbytes, 1))
                found = np.empty((min(room, most), *new.shape[1:]), new.dtype)
                found[:used] = new[:0] if old is None else old[:used]
            if len(new):
                found[used:end] = new
            return found

        self._clusters = jax.tree.map(appended, draws[1:], *[self._clusters] * bool(self._parts))
        self._parts.append((jax.tree.map(lambda a: np.take(a, sampled, axis=0), chunk.traces), end))

    @property
    def num_samples(self) -> int:
        return sum(len(trace.alpha) for trace, _ in self._parts)

    @property
    def mean_clusters(self) -> float:
        return float(np.concatenate([trace.info.num_clusters for trace, _ in self._parts]).mean())

    def draws(self, log_jacobian: float = 0.0) -> Draws:
        """All that was recorded. `log_jacobian` takes the log-likelihood to the data's units."""
        # Draws from a checkpoint may lack the tally of a move, or have that of another.
        last, used = self._parts[-1]
        parts = [_with_tallies(trace, last.tallies) for trace, _ in self._parts]
        traces = jax.tree.map(lambda *parts: np.concatenate(parts), *parts)
        counts, atoms, tables = jax.tree.map(lambda a: a[:used], self._clusters)
        traces = jax.tree.map(lambda a: np.ascontiguousarray(a.swapaxes(0, 1)), traces)
        kept = self.kept_samples[self.kept_samples < self.num_samples]
        return Draws(
            num_clusters=traces.info.num_clusters,
            num_components=traces.info.num_components,
            alpha=traces.alpha,
            log_likelihood=traces.info.log_likelihood.astype(float) + log_jacobian,
            hyperparameters=traces.hyperparameters,
            kept=kept,
            labels=self._labels[:, : len(kept)],
            counts=counts,
            atoms=atoms,
            process_parameters=traces.process_parameters,
            tallies=traces.tallies,
            tables=tables,
        )


def _with_tallies(trace: Trace, moves: Iterable[str]) -> Trace:
    untried: Any = np.zeros((*trace.alpha.shape, 2), np.float32)
    return trace._replace(tallies={name: trace.tallies.get(name, untried) for name in moves})
