"""What a cluster is: a likelihood with its base measure."""

from dpslice_jax.families.bernoulli import Bernoulli
from dpslice_jax.families.binomial import Binomial
from dpslice_jax.families.categorical import Categorical
from dpslice_jax.families.custom import Custom
from dpslice_jax.families.known_variance import KnownVarianceNormal
from dpslice_jax.families.mixed import Mixed
from dpslice_jax.families.multinomial import Multinomial
from dpslice_jax.families.multivariate_normal import MultivariateNormal
from dpslice_jax.families.normal import DiagonalNormal, Normal
from dpslice_jax.families.poisson import Poisson
from dpslice_jax.families.regression import LinearRegression
from dpslice_jax.families.stochastic_block import StochasticBlock
from dpslice_jax.families.student import StudentT

__all__ = [
    "Bernoulli",
    "Binomial",
    "Categorical",
    "Custom",
    "DiagonalNormal",
    "KnownVarianceNormal",
    "LinearRegression",
    "Mixed",
    "Multinomial",
    "MultivariateNormal",
    "Normal",
    "Poisson",
    "StochasticBlock",
    "StudentT",
]
