"""The arrays that a run leaves behind."""

from collections.abc import Iterator
from typing import Annotated, Any, NamedTuple

import jax
import numpy as np

from dpslice_jax._core import trees
from dpslice_jax._core.types import Atom
from dpslice_jax.processes import DirichletProcess
from dpslice_jax.samplers.process import Process

Traces = dict[str, np.ndarray]
TRACES = ("num_clusters", "num_components", "alpha", "log_likelihood")
_PLAIN = (*TRACES, "kept", "labels", "counts")
_GROUPS = ("hyperparameters", "process_parameters", "tallies")
LARGE_ATOMS = 2**28  # in bytes


class Draws(NamedTuple):
    """Traces of every draw, and the labels and clusters of the kept ones.

    The clusters of all kept draws lie end to end, with no padding: by kept draw, then by
    chain, then by label.
    """

    num_clusters: Annotated[np.ndarray, "chain, draw"]
    num_components: Annotated[np.ndarray, "chain, draw"]
    alpha: Annotated[np.ndarray, "chain, draw"]
    log_likelihood: Annotated[np.ndarray, "chain, draw"]  # in the data's units
    hyperparameters: Annotated[Traces, "chain, draw, ..."]  # in working units
    kept: Annotated[np.ndarray, "kept draw"]  # which draws kept their labels
    labels: Annotated[np.ndarray, "chain, kept draw, n"]
    counts: Annotated[np.ndarray, "cluster"]
    atoms: Annotated[Atom, "cluster, ..."]  # in working units
    process_parameters: Traces = {}  # noqa: RUF012  # those that move, other than alpha
    tallies: Traces = {}  # noqa: RUF012  # each move's tries and acceptances, (chain, draw, 2)
    process: Process = DirichletProcess()  # as it was given
    method: str = "slice"
    truncation: int | None = None  # L, if the draws are from the finite model
    num_iterations: int | None = None  # of each chain, if known
    target_ess: float = 400.0
    tables: Annotated[np.ndarray | None, "cluster"] = None  # over all sites, if the rows have sites
    thinned_from: int | None = None  # each chain's draws, if only those with labels are left
    sets_own_length: bool = False  # and then an answer that it has not settled warns

    @classmethod
    def of_one_cluster(cls, atoms: Atom, n: int) -> "Draws":
        """One draw, from the first slot of some chains' atoms."""
        one, labels = np.ones((1, 1), np.int32), np.zeros((1, 1, n), np.int8)
        atom = jax.tree.map(lambda a: np.asarray(a[0, :1]), atoms)
        return cls(one, one, one, one, {}, np.zeros(1, int), labels, n * one[0], atom)

    def to_arrays(self, prefix: str) -> trees.Arrays:
        """All but the atoms, whose names depend on the family."""
        return trees.named(
            {name: getattr(self, name) for name in (*_PLAIN, *_GROUPS, "tables")}, prefix
        )

    @classmethod
    def from_arrays(cls, arrays: trees.Arrays, **rest: Any) -> "Draws":
        groups: dict[str, Any] = {name: trees.under(f"{name}/", arrays) for name in _GROUPS}
        groups |= {name: arrays[name] for name in _PLAIN}
        return cls(**groups | rest, tables=arrays.get("tables"))

    @property
    def sampled_process(self) -> Process:
        return self.process.truncated(self.truncation) if self.truncation else self.process

    def process_at(self, index: np.ndarray | slice = slice(None)) -> Process:
        """That, with each parameter an array over some kept draws."""
        traces = self.process_parameters | {"alpha": self.alpha}
        return self.sampled_process.replace(
            **{k: self.per_kept(v).astype(float)[index] for k, v in traces.items()}
        )

    @property
    def watched(self) -> Traces:
        """The traces that convergence is judged on. A finite mixture's alpha has its own name."""
        process = {"alpha": self.alpha} if "alpha" in self.process.named() else {}
        process |= self.process_parameters
        return {"num_clusters": self.num_clusters, **process, "log_likelihood": self.log_likelihood}

    @property
    def n(self) -> int:
        """The number of points, over all processes. It needs a kept draw."""
        return int(self.counts[: self.offsets[1]].sum())

    @property
    def offsets(self) -> np.ndarray:
        """Where each kept draw's clusters begin, and where the last ends: (kept * chain + 1,)."""
        return np.concatenate([[0], np.cumsum(self.per_kept(self.num_clusters))])

    @property
    def draw_of_cluster(self) -> np.ndarray:
        sizes = self.per_kept(self.num_clusters)
        return np.repeat(np.arange(len(sizes)), sizes)

    def per_kept(self, trace: np.ndarray) -> np.ndarray:
        """A trace's values at the kept draws, in the order of the clusters."""
        return trace[:, self.kept].swapaxes(0, 1).reshape(-1, *trace.shape[2:])

    def clusters_of(self, rows: np.ndarray | slice) -> np.ndarray:
        """Of these rows in each draw, (draw, rows), as indices among all the draws' clusters."""
        labels = self.labels[:, :, rows].swapaxes(0, 1)
        return self.offsets[:-1, None] + labels.reshape(-1, labels.shape[2])

    def padded_blocks(self, size: int, slots: int) -> Iterator[tuple[np.ndarray, Atom, np.ndarray]]:
        """So many draws of `label_rows` at a time, with their clusters' atoms and sizes, each
        (size, slots, ...). The padding has size 0, and the last draw fills up the last block."""
        firsts, numbers = self.offsets[:-1], np.diff(self.offsets)
        for first in range(0, len(numbers), size):
            chosen = np.minimum(np.arange(first, first + size), len(numbers) - 1)
            live = np.arange(slots) < numbers[chosen, None]
            index = np.where(live, firsts[chosen, None] + np.arange(slots), 0)
            atoms = jax.tree.map(lambda a, index=index: a[index], self.atoms)
            yield chosen, atoms, np.where(live, self.counts[index], 0)

    def label_rows(self) -> list[np.ndarray]:
        """Each kept draw's labels, in the order of the clusters, without a copy."""
        return [row for chains in self.labels.swapaxes(0, 1) for row in chains]

    def thinned(self, most: int) -> "Draws":
        """About `most` of the kept draws over all chains, evenly spaced."""
        chains, kept = self.labels.shape[:2]
        chosen = evenly(kept, -(-most // chains))
        # A copy of most of many large atoms would cost more memory than it saves time.
        is_large = sum(a.nbytes for a in jax.tree.leaves(self.atoms)) > LARGE_ATOMS
        return self if len(chosen) >= (0.75 if is_large else 1) * kept else self.at(chosen)

    def at(self, chosen: np.ndarray) -> "Draws":
        """Only some of each chain's kept draws, given in order."""
        clusters = np.isin(self.draw_of_cluster // len(self.labels), chosen)
        own = {name: getattr(self, name) for name in ("counts", "atoms", "tables")}
        own = own if clusters.all() else jax.tree.map(lambda a: a[clusters], own)
        return self._replace(kept=self.kept[chosen], labels=self.labels[:, chosen], **own)

    def samples(self, chosen: np.ndarray) -> "Draws":
        """Only some of each chain's draws, given in order, with the labels of those kept."""
        draws = self.at(np.flatnonzero(np.isin(self.kept, chosen)))
        traces = {name: getattr(self, name) for name in TRACES + _GROUPS}
        return draws._replace(
            **jax.tree.map(lambda a: a[:, chosen], traces), kept=np.searchsorted(chosen, draws.kept)
        )


def evenly(total: int, most: int) -> np.ndarray:
    """Up to `most` evenly spaced indices below `total`, ending with the last."""
    number = min(total, most)
    return np.arange(1, number + 1) * total // max(number, 1) - 1
