"""Edges between blocks, with a Beta base on each pair's probability."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dpslice_jax import streams
from dpslice_jax.families.maths.base import Pairwise
from dpslice_jax.special import log_beta, log_rising


class Within(NamedTuple):
    within_probability: Array  # () of an edge between two of the block's nodes


class BetaBlocks(Pairwise):
    a: Array
    b: Array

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
