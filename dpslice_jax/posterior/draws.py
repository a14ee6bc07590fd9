"""The arrays that a run leaves behind."""

from typing import NamedTuple

import numpy as np

from dpslice_jax.families.base import Atom


class Draws(NamedTuple):
    """Traces of every draw, and the labels and clusters of the kept ones.

    The clusters of all kept draws lie end to end, with no padding: by kept draw, then by
    chain, then by label.
    """

    num_clusters: np.ndarray  # (chain, draw)
    num_components: np.ndarray  # (chain, draw)
    alpha: np.ndarray  # (chain, draw)
    log_likelihood: np.ndarray  # (chain, draw) in the data's units
    hyperparameters: dict[str, np.ndarray]  # (chain, draw, ...) in working units
    kept: np.ndarray  # (kept draw,) which draws kept their labels
    labels: np.ndarray  # (chain, kept draw, n)
    counts: np.ndarray  # (cluster,)
    atoms: Atom  # (cluster, ...) in working units
