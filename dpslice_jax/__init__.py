"""Exact Bayesian inference in Dirichlet process models, in JAX."""

from dpslice_jax import bounds, datasets, families, results
from dpslice_jax._backend import PerformanceWarning
from dpslice_jax._core.parameters import BetaPrior, GammaPrior
from dpslice_jax.api.posterior import Posterior, load
from dpslice_jax.api.sample import sample
from dpslice_jax.data.observed import Censored, Ordinal, WithError
from dpslice_jax.data.tables import DataWarning
from dpslice_jax.hierarchical.process import HierarchicalDP
from dpslice_jax.inference.algorithm import slice_sampler
from dpslice_jax.inference.diagnostics import ConvergenceWarning
from dpslice_jax.inference.empirical_bayes import empirical_bayes
from dpslice_jax.inference.prior import prior_sampler, sample_prior
from dpslice_jax.processes import DirichletProcess, FiniteMixture, PitmanYor
from dpslice_jax.processes.dirichlet import alpha_prior
from dpslice_jax.samplers.process import TruncationWarning
from dpslice_jax.samplers.state import grow

__version__ = "0.1.0"

__all__ = [
    "BetaPrior",
    "Censored",
    "ConvergenceWarning",
    "DataWarning",
    "DirichletProcess",
    "FiniteMixture",
    "GammaPrior",
    "HierarchicalDP",
    "Ordinal",
    "PerformanceWarning",
    "PitmanYor",
    "Posterior",
    "TruncationWarning",
    "WithError",
    "alpha_prior",
    "bounds",
    "datasets",
    "empirical_bayes",
    "families",
    "grow",
    "load",
    "prior_sampler",
    "results",
    "sample",
    "sample_prior",
    "slice_sampler",
]
