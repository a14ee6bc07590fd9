"""The data of the experiments in Franzolini and Gaffi's paper."""

from typing import Any

import numpy as np

from dpslice_jax._core.arguments import count, generator
from dpslice_jax.data.dataset import Dataset

CREDIT = "Simulated as in Franzolini and Gaffi, arXiv:2602.00878."


def three_clusters(key: Any, n: int) -> Dataset:
    """Three clusters of equal size, with means -3, 0 and 3 and variance 1.

    Args:
        key: A JAX key or an int.
        n: The number of points.

    Returns:
        A `Dataset` whose data and labels are (n,).

    Example:
        >>> import dpslice_jax as dp
        >>> dp.datasets.three_clusters(0, 6).labels.tolist()
        [0, 0, 1, 1, 2, 2]
    """
    labels = np.arange(count("n", n)) * 3 // n
    noise = generator(key).normal(size=n)
    return Dataset(3.0 * (labels - 1) + noise, ("y",), labels, CREDIT)


def zipf(key: Any, n: int) -> Dataset:
    """The perturbed Zipf data: cluster c of 1 to 50 has a chance in proportion to c^-0.5.

    The paper only calls the means proportional to c. As in the authors' code, they lie 3
    apart, with variance 1 about them, and the data is then centred.

    Args:
        key: A JAX key or an int.
        n: The number of points.

    Returns:
        A `Dataset` whose data and labels are (n,).

    Example:
        >>> import dpslice_jax as dp
        >>> dp.datasets.zipf(0, 300).data.shape
        (300,)
    """
    rng = generator(key)
    chances = np.arange(1, 51) ** -0.5
    labels = rng.choice(50, count("n", n), p=chances / chances.sum())
    y = 3.0 * labels + rng.normal(size=n)
    return Dataset(y - y.mean(), ("y",), labels, CREDIT)
