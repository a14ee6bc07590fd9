"""What a cluster is: a likelihood with its base measure."""

from dpslice_jax.families.known_variance import KnownVarianceNormal
from dpslice_jax.families.multivariate_normal import MultivariateNormal
from dpslice_jax.families.normal import DiagonalNormal, Normal

__all__ = ["DiagonalNormal", "KnownVarianceNormal", "MultivariateNormal", "Normal"]
