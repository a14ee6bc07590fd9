"""The arrays that a run leaves behind."""

from typing import Any, NamedTuple

import jax
import numpy as np

from dpslice_jax._core import trees
from dpslice_jax._core.types import Atom
from dpslice_jax.processes import DirichletProcess
from dpslice_jax.processes.base import Process

Traces = dict[str, np.ndarray]
_TRACES = ("num_clusters", "num_components", "alpha", "log_likelihood")
_PLAIN = (*_TRACES, "kept", "labels", "counts")
_GROUPS = ("hyperparameters", "process_parameters", "tallies")


class Draws(NamedTuple):
    """Traces of every draw, and the labels and clusters of the kept ones.

    The clusters of all kept draws lie end to end, with no padding: by kept draw, then by
    chain, then by label.
    """

    num_clusters: np.ndarray  # (chain, draw)
    num_components: np.ndarray  # (chain, draw)
    alpha: np.ndarray  # (chain, draw)
    log_likelihood: np.ndarray  # (chain, draw) in the data's units
    hyperparameters: Traces  # (chain, draw, ...) in working units
    kept: np.ndarray  # (kept draw,) which draws kept their labels
    labels: np.ndarray  # (chain, kept draw, n)
    counts: np.ndarray  # (cluster,)
    atoms: Atom  # (cluster, ...) in working units
    process_parameters: Traces = {}  # noqa: RUF012  # those that move, other than alpha
    tallies: Traces = {}  # noqa: RUF012  # each move's tries and acceptances, (chain, draw, 2)
    process: Process = DirichletProcess()  # as it was given
    method: str = "slice"
    truncation: int | None = None  # L, if the draws are from the finite model
    num_iterations: int | None = None  # of each chain, if known
    target_ess: float = 400.0
    tables: np.ndarray | None = None  # (cluster,) over all sites, if the rows have sites
    thinned_from: int | None = None  # each chain's draws, if only those with labels are left
    sets_own_length: bool = False  # and then an answer that it has not settled warns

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

    def process_at(self, index: np.ndarray | slice = slice(None)) -> Process:
        """The process that was sampled, with each parameter an array over some kept draws."""
        process = self.process.truncated(self.truncation) if self.truncation else self.process
        traces = self.process_parameters | {"alpha": self.alpha}
        return process.replace(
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

    def padded(self, chosen: np.ndarray, slots: int) -> tuple[np.ndarray, np.ndarray]:
        """The clusters of some draws of `label_rows`, and their sizes, each (draw, slots).

        The padding has size 0.
        """
        offsets = self.offsets
        live = np.arange(slots) < np.diff(offsets)[chosen, None]
        index = np.where(live, offsets[chosen, None] + np.arange(slots), 0)
        return index, np.where(live, self.counts[index], 0)

    def label_rows(self) -> list[np.ndarray]:
        """Each kept draw's labels, in the order of the clusters, without a copy."""
        return [row for chains in self.labels.swapaxes(0, 1) for row in chains]

    def thinned(self, most: int) -> "Draws":
        """About `most` of the kept draws over all chains, evenly spaced."""
        chains, kept = self.labels.shape[:2]
        chosen = evenly(kept, -(-most // chains))
        return self if len(chosen) == kept else self.at(chosen)

    def at(self, chosen: np.ndarray) -> "Draws":
        """Only some of each chain's kept draws, given in order."""
        clusters = np.isin(self.draw_of_cluster // len(self.labels), chosen)
        own = {name: getattr(self, name) for name in ("counts", "atoms", "tables")}
        own = jax.tree.map(lambda a: a[clusters], own)
        return self._replace(kept=self.kept[chosen], labels=self.labels[:, chosen], **own)

    def samples(self, chosen: np.ndarray) -> "Draws":
        """Only some of each chain's draws, given in order, with the labels of those kept."""
        draws = self.at(np.flatnonzero(np.isin(self.kept, chosen)))
        traces = {name: getattr(self, name) for name in _TRACES + _GROUPS}
        return draws._replace(
            **jax.tree.map(lambda a: a[:, chosen], traces), kept=np.searchsorted(chosen, draws.kept)
        )


def evenly(total: int, most: int) -> np.ndarray:
    """Up to `most` evenly spaced indices below `total`, ending with the last."""
    number = min(total, most)
    return np.arange(1, number + 1) * total // max(number, 1) - 1
