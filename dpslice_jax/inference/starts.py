"""Where the chains start."""

from typing import Any

import numpy as np
from scipy.cluster.vq import vq

from dpslice_jax.arguments import is_integer

# Clusters in each chain's default start, in turn. Chains that begin with too many and too
# few can only agree if they have mixed.
SPREAD = (8, 1, 16, 3)
KMEANS_ROUNDS = 10
KMEANS_POINTS = 20_000


def starting_labels(
    seed: np.random.SeedSequence,
    init: Any,
    points: np.ndarray,
    num_chains: int,
    truncation: int | None,
) -> np.ndarray:
    """Labels without gaps for each chain, (chain, n), for `points` of shape (n, d)."""
    n = len(points)
    if init is None:
        sizes = [
            min(SPREAD[chain % len(SPREAD)], n, truncation or n) for chain in range(num_chains)
        ]
    elif is_integer(init):
        if not 1 <= init <= n:
            raise ValueError(
                f"init asks for {init} clusters. Give from 1 to {n}, the number of points."
            )
        sizes = [int(init)] * num_chains
    else:
        labels = checked_labels("init", init, [(n,), (num_chains, n)])
        return np.stack([without_gaps(row) for row in np.broadcast_to(labels, (num_chains, n))])
    generators = map(np.random.default_rng, seed.spawn(num_chains))
    return np.stack([kmeans(rng, points, k) for rng, k in zip(generators, sizes, strict=True)])


def checked_labels(name: str, given: Any, shapes: list[tuple[int, ...]]) -> np.ndarray:
    labels = np.asarray(given)
    if labels.shape not in shapes:
        found = f"has shape {labels.shape}" if labels.ndim else f"is {given!r}"
        raise ValueError(
            f"{name} {found}. Give one integer label for each point, with shape "
            f"{' or '.join(map(str, shapes))}."
        )
    whole = labels.dtype.kind in "iub" or (
        labels.dtype.kind == "f" and np.isfinite(labels).all() and (labels == labels.round()).all()
    )
    if not whole or labels.min() < 0:
        raise ValueError(
            f"{name} must hold integer labels from 0 up. np.unique(labels, "
            "return_inverse=True)[1] makes them from any others."
        )
    return labels


def without_gaps(labels: np.ndarray) -> np.ndarray:
    return np.unique(labels, return_inverse=True)[1].astype(np.int32)


def kmeans(rng: np.random.Generator, points: np.ndarray, k: int) -> np.ndarray:
    """A few rounds from a k-means++ start. With fewer than k distinct points, fewer clusters."""
    points = np.asarray(points, np.float64, order="C")
    fitted = points
    if len(points) > max(KMEANS_POINTS, k):
        fitted = rng.choice(points, max(KMEANS_POINTS, k), replace=False)
    chosen = [fitted[rng.integers(len(fitted))]]
    distance = np.full(len(fitted), np.inf)
    while len(chosen) < k:
        distance = np.minimum(distance, ((fitted - chosen[-1]) ** 2).sum(axis=1))
        if not distance.any():
            break
        chosen.append(fitted[rng.choice(len(fitted), p=distance / distance.sum())])
    centres = np.array(chosen)
    for _ in range(KMEANS_ROUNDS):
        labels = without_gaps(_nearest(fitted, centres))
        sums = np.stack([np.bincount(labels, column) for column in fitted.T], axis=1)
        centres = sums / np.bincount(labels)[:, None]
    return without_gaps(_nearest(points, centres))


def _nearest(points: np.ndarray, centres: np.ndarray) -> np.ndarray:
    block = max(1, 2**22 // len(centres))  # vq holds every distance at once
    return np.concatenate(
        [vq(points[i : i + block], centres)[0] for i in range(0, len(points), block)]
    )
