"""Edges between blocks, with a Beta base on each pair's probability."""

import dataclasses
from collections.abc import Iterator
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from jax import Array

from dpslice_jax import streams
from dpslice_jax._core.parameters import is_traced
from dpslice_jax._core.types import Parameter
from dpslice_jax.data.reading import read_table
from dpslice_jax.data.tables import Table
from dpslice_jax.data.units import Units
from dpslice_jax.families import conflicts
from dpslice_jax.families.base import Family
from dpslice_jax.families.maths.base import Pairwise
from dpslice_jax.special import log_beta, log_rising

# The k-means start works on this many leading eigenvectors.
EIGENVECTORS = 8


class Within(NamedTuple):
    within_probability: Annotated[Array, "()"]  # of an edge between two of the block's nodes


@dataclasses.dataclass(frozen=True)
class StochasticBlock(Pairwise, Family):
    """Each pair of blocks of a network has an edge probability p ~ Beta(a, b).

    The data is a symmetric matrix of 0 and 1, dense or sparse, whose diagonal is ignored.

    Args:
        a: A positive number.
        b: The same.

    Example:
        >>> import dpslice_jax as dp
        >>> cliques = [[i // 5 == j // 5 for j in range(10)] for i in range(10)]
        >>> labels = dp.sample(0, cliques, dp.families.StochasticBlock()).partition()
        >>> sorted(labels.tolist())
        [0, 0, 0, 0, 0, 1, 1, 1, 1, 1]
    """

    atom_type = Within
    advice = "Starting from more blocks than you expect, with init, often helps."

    a: Parameter = 1.0
    b: Parameter = 1.0

    def __post_init__(self) -> None:
        self._check("a", positive=True)
        self._check("b", positive=True)

    # The formulas of one cluster, in working units.

    def log_pair_marginal(self, edges: Array, absent: Array) -> Array:
        return log_beta(self.a + edges, self.b + absent) - log_beta(self.a, self.b)

    def log_pair_gain(
        self, edges: Array, absent: Array, new_edges: Array, new_absent: Array
    ) -> Array:
        a, b = self.a + edges, self.b + absent
        return (
            log_rising(a, new_edges)
            + log_rising(b, new_absent)
            - log_rising(a + b, new_edges + new_absent)
        )

    def draw_within(self, stream: streams.Stream, edges: Array, absent: Array) -> Within:
        yes, no = streams.log_gamma(stream, jnp.stack([self.a + edges, self.b + absent]))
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

    # From the table to working units, and back.

    def read(self, data: Any, name: str = "data") -> Table:
        if hasattr(data, "adjacency"):
            raise TypeError(f"{name} is a graph. Pass nx.to_numpy_array({name}, weight=None).")
        table = read_table(data, name, finite=False)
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
            mend = "Make them 0 if they mean no edge, or drop those nodes."
            table.refuse(
                table.missing, "StochasticBlock takes no missing values, but there are some", mend
            )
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

    def prior_conflicts(self, table: Table, units: Units) -> Iterator[str]:
        n = len(table.values)
        edges, pairs = table.values.sum() / 2, n * (n - 1) / 2
        if conflicts.of_totals(np.array([edges]), pairs, conflicts.beta_tail(self.a, self.b)):
            yield (
                f"The network has {edges / pairs:.2g} of its possible edges, far outside what the "
                "prior of StochasticBlock allows, so the prior will distort the answers. Give a=1 "
                "and b=1."
            )

    def features(self, data: Any) -> np.ndarray:
        matrix = np.asarray(data, float)
        if len(matrix) <= 500 or not matrix.any():
            values, vectors = np.linalg.eigh(matrix)
        else:
            start = np.random.default_rng(0).random(len(matrix))
            values, vectors = scipy.sparse.linalg.eigsh(matrix, EIGENVECTORS, v0=start, tol=1e-3)
        return (vectors * values)[:, np.argsort(-np.abs(values))[:EIGENVECTORS]]
