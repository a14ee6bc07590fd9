"""Priors on partitions and their weights: one file for each process.

A saved posterior names its process, which is looked up here.
"""

from dpslice_jax.processes.dirichlet import DirichletProcess
from dpslice_jax.processes.finite_mixture import FiniteMixture
from dpslice_jax.processes.hierarchical import HierarchicalDP
from dpslice_jax.processes.pitman_yor import PitmanYor

__all__ = ["DirichletProcess", "FiniteMixture", "HierarchicalDP", "PitmanYor"]
