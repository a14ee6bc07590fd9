"""Distances between partitions, through contingency tables. Nothing here is n by n.

Both losses have the form  sum f(sizes of A) + sum f(sizes of B) - 2 sum f(overlaps),
with f(x) = x log x for the variation of information and f(x) = x^2 for Binder's loss.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse


def size_cost(loss: str, n: int) -> np.ndarray:
    """f(0), ..., f(n + 1), scaled so that VI is in bits and Binder's loss is a share of pairs."""
    sizes = np.arange(n + 2, dtype=float)
    if loss == "vi":
        return sizes * np.log2(np.maximum(sizes, 1)) / n
    if loss == "binder":
        return (sizes / n) ** 2
    raise ValueError(f"loss must be 'vi' or 'binder', but is {loss!r}.")


def incidence(rows: Sequence[np.ndarray]) -> tuple[scipy.sparse.csr_array, np.ndarray]:
    """Which clusters of the draws hold each point, (n, clusters), and each draw's first cluster."""
    starts = np.concatenate([[0], np.cumsum([int(row.max()) + 1 for row in rows])])
    n = len(rows[0])
    index: Any = np.int32 if n * len(rows) < 2**31 else np.int64
    clusters = np.stack(rows).T.astype(index, order="C")
    clusters += starts[:-1].astype(index)
    pointers = np.arange(n + 1, dtype=index) * len(rows)
    matrix = (np.ones(clusters.size, np.float32), clusters.ravel(), pointers)
    return scipy.sparse.csr_array(matrix, shape=(n, starts[-1])), starts[:-1]


def overlaps(rows: Sequence[np.ndarray], partition: np.ndarray, sizes: Any = None) -> np.ndarray:
    """How many points each cluster of each draw shares with each of a partition's.

    `sizes` gives each draw's number of clusters, where the rows may lack some of them.
    """
    width = int(partition.max()) + 1
    sizes = [int(row.max()) + 1 for row in rows] if sizes is None else sizes
    sizes, step, tables = np.asarray(sizes, np.intp), max(1, 2**16 // len(partition)), []
    for first in range(0, len(rows), step):  # several short rows at once
        ends = np.cumsum(own := sizes[first : first + step])
        cells = (np.array(rows[first : first + step]) + (ends - own)[:, None]) * width + partition
        tables.append(np.bincount(cells.ravel(), minlength=ends[-1] * width))
    return np.concatenate(tables, dtype=np.int32).reshape(-1, width)


def by_size(labels: np.ndarray) -> np.ndarray:
    """Number the clusters from the largest down, and equal ones by their first point."""
    _, first, inverse, sizes = np.unique(
        labels, return_index=True, return_inverse=True, return_counts=True
    )
    return np.argsort(np.lexsort((first, -sizes)))[inverse]
