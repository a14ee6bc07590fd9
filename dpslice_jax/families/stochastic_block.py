"""Blocks of nodes in an undirected network."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from jax import Array

from dpslice_jax import streams
from dpslice_jax._core.parameters import is_traced
from dpslice_jax.data.tables import Table, read_table
from dpslice_jax.data.units import Units
from dpslice_jax.families.base import NetworkFamily
from dpslice_jax.special import log_beta, log_rising

# The k-means start works on this many leading eigenvectors.
EIGENVECTORS = 8


class Within(NamedTuple):
    within_probability: Array  # () of an edge between two of the block's nodes


@dataclasses.dataclass(frozen=True)
class StochasticBlock(NetworkFamily):
    """Each pair of blocks has an edge probability p ~ Beta(a, b).

    The data is a symmetric matrix of 0 and 1, dense or sparse, whose diagonal is ignored.
    """

    atom_type = Within

    a: Any = 1.0
    b: Any = 1.0

    def __post_init__(self) -> None:
        self._check("a", positive=True)
        self._check("b", positive=True)

    def read(self, data: Any, name: str = "data") -> Table:
        if hasattr(data, "adjacency"):
            raise TypeError(f"{name} is a graph. Pass nx.to_numpy_array({name}, weight=None).")
        table = read_table(
            data.toarray() if scipy.sparse.issparse(data) else data, name, finite=False
        )
        n, d = table.values.shape
        if n != d:
            raise ValueError(
                f"StochasticBlock needs a square adjacency matrix, but {name} is {n} by {d}. Give "
                "a row and a column for each node, not a list of edges."
            )
        where = jnp.where if is_traced(table.values) else np.where
        return table._replace(values=where(np.eye(n, dtype=bool), 0.0, table.values))

    def stand_in(self) -> Table:
        return Table(np.zeros((2, 2)), None)

    def encode(self, table: Table, units: Units) -> Any:
        if not table.is_abstract:
            matrix = table.values
            table.refuse(
                (matrix != 0) & (matrix != 1),
                "An adjacency matrix holds 0 and 1, but there are other values",
                "For a weighted network, pass matrix > 0.",
            )
            table.refuse(
                matrix != matrix.T,
                "StochasticBlock is for undirected networks, but the matrix is not symmetric",
                "Pass np.maximum(matrix, matrix.T).",
            )
        return table.values.astype(np.int8)

    def features(self, data: Any) -> np.ndarray:
        matrix = np.asarray(data, float)
        if len(matrix) <= 500 or not matrix.any():
            values, vectors = np.linalg.eigh(matrix)
        else:
            start = np.random.default_rng(0).random(len(matrix))
            values, vectors = scipy.sparse.linalg.eigsh(matrix, EIGENVECTORS, v0=start, tol=1e-3)
        return (vectors * values)[:, np.argsort(-np.abs(values))[:EIGENVECTORS]]

    def log_pair_marginal(self, edges: Array, gaps: Array) -> Array:
        return log_beta(self.a + edges, self.b + gaps) - log_beta(self.a, self.b)

    def log_pair_gain(self, edges: Array, gaps: Array, new_edges: Array, new_gaps: Array) -> Array:
        a, b = self.a + edges, self.b + gaps
        return (
            log_rising(a, new_edges)
            + log_rising(b, new_gaps)
            - log_rising(a + b, new_edges + new_gaps)
        )

    def draw_within(self, stream: streams.Stream, edges: Array, gaps: Array) -> Within:
        yes, no = streams.log_gamma(stream, jnp.stack([self.a + edges, self.b + gaps]))
        return Within(jax.nn.sigmoid(yes - no))

    def draw_network(
        self, rng: np.random.Generator, labels: np.ndarray
    ) -> tuple[np.ndarray, Within]:
        chances = np.triu(rng.beta(self.a, self.b, (labels.max() + 1,) * 2))
        chances += np.triu(chances, 1).T
        upper = np.triu(rng.random((len(labels),) * 2) < chances[np.ix_(labels, labels)], 1)
        return (upper | upper.T).astype(np.int8), Within(np.diag(chances))  # type: ignore[arg-type]

    def edge_probabilities(self, adjacency: np.ndarray, labels: np.ndarray) -> np.ndarray:
        member = np.eye(int(labels.max()) + 1)[labels]
        sizes, twice = member.sum(axis=0), 1 + np.eye(member.shape[1])
        edges = member.T @ adjacency @ member / twice
        pairs = (np.outer(sizes, sizes) - np.diag(sizes)) / twice
        return (self.a + edges) / (self.a + self.b + pairs)
