"""Priors on partitions and their weights: one file for each process.

A saved posterior names its process, which is looked up here.
"""

from dpslice_jax.processes.dirichlet import DirichletProcess

__all__ = ["DirichletProcess"]
