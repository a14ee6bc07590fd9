"""The data of the experiments in Franzolini and Gaffi's paper."""

from typing import Any

import numpy as np

from dpslice_jax.arguments import count, seed_of
from dpslice_jax.datasets.dataset import Dataset

CREDIT = "Simulated as in Franzolini and Gaffi, arXiv:2602.00878."


def three_clusters(key: Any, n: int) -> Dataset:
    """Three clusters of equal size, with means -3, 0 and 3 and variance 1."""
    labels = np.arange(count("n", n)) * 3 // n
    noise = np.random.default_rng(seed_of(key)).normal(size=n)
    return Dataset(3.0 * (labels - 1) + noise, ("y",), labels, CREDIT)
