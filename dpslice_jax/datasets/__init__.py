"""A few small public data sets, and the generators of the paper's experiments."""

from dpslice_jax.datasets.public import (
    Dataset,
    faithful,
    galaxies,
    motorcycle,
    penguins,
    rat_tumours,
)
from dpslice_jax.datasets.synthetic import three_clusters, zipf

__all__ = [
    "Dataset",
    "faithful",
    "galaxies",
    "motorcycle",
    "penguins",
    "rat_tumours",
    "three_clusters",
    "zipf",
]
