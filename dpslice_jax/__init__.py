"""Exact Bayesian inference in Dirichlet process models, in JAX."""

from dpslice_jax import datasets, families
from dpslice_jax.inference.algorithm import slice_sampler
from dpslice_jax.inference.sample import sample
from dpslice_jax.parameters import GammaPrior
from dpslice_jax.posterior.diagnostics import ConvergenceWarning
from dpslice_jax.posterior.result import Posterior, load
from dpslice_jax.samplers.state import grow

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "GammaPrior",
    "Posterior",
    "datasets",
    "families",
    "grow",
    "load",
    "sample",
    "slice_sampler",
]
