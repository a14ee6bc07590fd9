"""The priors of partitions under the other processes, written again without the package.

A parameter with a prior is integrated out by quadrature. Each function gives a `Law`.
"""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from tests import exact


class Law(NamedTuple):
    joint: np.ndarray  # (partition, node): of each of `exact.partitions(n)` with the parameters
    parameters: dict  # each (node,)

    def given(self, data, log_marginal):
        logs = exact.log_joint(data, log_marginal, lambda sizes: 0)
        joint = self.joint * np.exp(logs - logs.max())[:, None]
        return self._replace(joint=joint / joint.sum())

    def evidence(self, data, log_marginal):
        return self.partitions @ np.exp(exact.log_joint(data, log_marginal, lambda sizes: 0))

    @property
    def partitions(self):
        return self.joint.sum(axis=1)

    def mean(self, name):
        return self.joint.sum(axis=0) @ self.parameters[name]


def _nodes(value):
    if np.isscalar(value):
        return np.array([value], float), np.ones(1)
    if isinstance(value, list):
        return np.arange(1, len(value) + 1), np.array(value) / sum(value)
    if hasattr(value, "rate"):
        logs = np.linspace(-12, 7, 96)
        weights = stats.gamma.pdf(np.exp(logs), value.shape, scale=1 / value.rate) * np.exp(logs)
        return np.exp(logs), weights / weights.sum()
    nodes, weights = special.roots_sh_jacobi(24, value.a + value.b - 1, value.a)
    return nodes, weights / weights.sum()


def _law(n, chance, **parameters):
    nodes, weights = zip(*map(_nodes, parameters.values()), strict=True)
    nodes, weights = ([a.ravel() for a in np.meshgrid(*own)] for own in (nodes, weights))
    joint = np.array([chance(p, *nodes) for p in exact.partitions(n)]) * math.prod(weights)
    assert abs(joint.sum() - 1) < 1e-8
    return Law(joint, dict(zip(parameters, nodes, strict=True)))


def pitman_yor(n, alpha, discount):
    def chance(labels, alpha, d):
        """Point by point."""
        found = np.ones_like(alpha)
        for i, k in enumerate(labels[1:], start=1):
            size = np.sum(labels[:i] == k)
            found = found * (size - d if size else alpha + d * k) / (i + alpha)
        return found

    return _law(n, chance, alpha=alpha, discount=discount)


def finite_mixture(n, size_prior, concentration):
    def chance(labels, size, each):
        sizes = np.bincount(labels)
        clusters = math.prod(special.poch(each, own) for own in sizes)
        return special.perm(size, len(sizes)) * clusters / special.poch(each * size, n)

    return _law(n, chance, mixture_size=size_prior, concentration=concentration)


@functools.cache
def _stirling(n, k):
    """The ways to seat n at k round tables."""
    return (
        int(n == k) if not n or not k else _stirling(n - 1, k - 1) + (n - 1) * _stirling(n - 1, k)
    )


def hierarchical(sites, alpha, gamma):
    sites = np.unique(sites, return_inverse=True)[1]

    def chance(labels, alpha, gamma):
        """Summed over the number of tables of each cluster at each site."""
        cells, sizes = np.unique(np.column_stack([labels, sites]), axis=0, return_counts=True)
        found = 0
        for tables in itertools.product(*(range(1, size + 1) for size in sizes)):
            ways = math.prod(map(_stirling, sizes, tables))
            top = np.bincount(cells[:, 0], tables)
            above = gamma ** len(top) * special.gamma(top).prod() / special.poch(gamma, top.sum())
            found = found + ways * alpha ** top.sum() * above
        return found / math.prod(special.poch(alpha, size) for size in np.bincount(sites))

    return _law(len(sites), chance, alpha=alpha, gamma=gamma)
