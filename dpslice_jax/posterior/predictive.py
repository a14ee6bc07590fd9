"""The law of a new point: its mean density, draws of that density, and draws of the point.

Given a draw, the random measure has weights Dirichlet(n_1, ..., n_H, alpha) on the H atoms
and on a fresh Dirichlet process, which is the unoccupied mass. In the finite model of
blocked Gibbs, each of the L components has alpha / L of that concentration.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from dpslice_jax.families.base import Atom, Family
from dpslice_jax.families.units import Units
from dpslice_jax.posterior.blocks import Sums, map_rows, point_blocks
from dpslice_jax.posterior.draws import Draws
from dpslice_jax.posterior.simulation import draw_base_atoms, draw_points

# Sticks are broken off the unoccupied mass until this share of it is left. That share then
# gets its mean, the prior predictive density, so no mass is lost.
UNBROKEN = 1e-4


def concentrations(draws: Draws) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The Dirichlet parameters of each cluster, of each draw's unoccupied mass, and of one
    of its empty components."""
    alpha = draws.per_kept(draws.alpha).astype(float)
    each = alpha / (draws.truncation or np.inf)
    rest = alpha * (1 - np.diff(draws.offsets) / (draws.truncation or np.inf))
    return draws.counts + each[draws.draw_of_cluster], rest, each


def dirichlet_weights(rng: np.random.Generator, draws: Draws) -> tuple[np.ndarray, np.ndarray]:
    """The weight of each cluster, and the unoccupied mass of each kept draw."""
    occupied, rest = map(rng.gamma, concentrations(draws)[:2])
    total = np.add.reduceat(occupied, draws.offsets[:-1]) + rest
    return occupied / total[draws.draw_of_cluster], rest / total


@dataclasses.dataclass(frozen=True)
class _Marginal:
    """Equal instances share their compiled code, which closures would not."""

    columns: tuple[int, ...]

    def __call__(self, family: Any, atom: Atom) -> Atom:
        return family.marginal_atom(atom, np.array(self.columns))


@dataclasses.dataclass(frozen=True)
class _PriorPredictive:
    columns: tuple[int, ...]

    def __call__(self, family: Any, learned: tuple[dict[str, Array], Array], data: Array) -> Array:
        family = family.replace(**learned[0]).marginal(np.array(self.columns))
        return family.log_predictive(family.empty_statistics(data), data)


def _atom_density(family: Family, atom: Atom, data: Array) -> Array:
    return family.log_density(atom, data)


class Predictive:
    """The predictive law of some columns, from some kept draws. Values are in the data's units."""

    def __init__(
        self, draws: Draws, family: Family, units: Units, columns: tuple[int, ...]
    ) -> None:
        self.draws, self.family, self.columns = draws, family, columns
        self.d = len(units.centre)
        self.units = Units(*(a[list(columns)] for a in units))
        self.learned = jax.tree.map(draws.per_kept, draws.hyperparameters)
        # The chance of each cluster and of a new one, over all the draws together.
        occupied, rest, _ = concentrations(draws)
        total = (draws.labels.shape[2] + draws.per_kept(draws.alpha).astype(float)) * len(rest)
        self.occupied, self.new = occupied / total[draws.draw_of_cluster], rest / total

    def log_joint(self, values: np.ndarray, groups: np.ndarray, num_groups: int) -> np.ndarray:
        """The log density of each row together with each group of clusters, or with a new
        cluster last: (m, num_groups + 1)."""
        old = self._atoms(self.draws.atoms, self.occupied, groups, num_groups)
        new = self._base(self.new if self.learned else self.new.sum(keepdims=True), pooled=True)
        parts = [
            np.concatenate([old.log_at(data), new.log_at(data)])[:, :size].T
            for data, size in point_blocks(self.units.encode(values))
        ]
        return np.concatenate(parts) + self.units.log_jacobian

    def log_density(self, values: np.ndarray) -> np.ndarray:
        return np.logaddexp(*self.log_joint(values, np.zeros(len(self.occupied), int), 1).T)

    def log_density_draws(
        self, rng: np.random.Generator, values: np.ndarray
    ) -> Iterator[np.ndarray]:
        """The log density under a random measure from each draw: blocks of (draw, point)."""
        weights, rest = dirichlet_weights(rng, self.draws)
        all_weights, owners = [weights], [self.draws.draw_of_cluster]
        left, (_, remaining, each) = np.ones_like(rest), concentrations(self.draws)
        while len(live := np.flatnonzero(left > UNBROKEN)):
            remaining = remaining - each
            kept = 1 - rng.beta(1 + each[live], np.maximum(remaining[live], 1e-300))
            all_weights.append(rest[live] * left[live] * (1 - kept))
            owners.append(live)
            left[live] *= kept
        fresh = self._base_atoms(rng, np.concatenate(owners[1:]))
        atoms = jax.tree.map(lambda *both: np.concatenate(both), self.draws.atoms, fresh)
        broken = self._atoms(atoms, np.concatenate(all_weights), np.concatenate(owners), len(rest))
        unbroken = self._base(rest * left, pooled=False)
        for data, size in point_blocks(self.units.encode(values)):
            logs = np.logaddexp(broken.log_at(data), unbroken.log_at(data))
            yield logs[:, :size] + self.units.log_jacobian

    def sample(
        self, rng: np.random.Generator, count: int, new: bool = True
    ) -> tuple[np.ndarray, np.ndarray]:
        """New rows, and the cluster of the draws that each came from, or -1 for a new one."""
        chances = np.concatenate([self.occupied, self.new * new])
        source = rng.choice(len(chances), count, p=chances / chances.sum())
        fresh = source >= len(self.occupied)
        rows = np.empty((count, self.d))
        if not fresh.all():
            rows[~fresh] = draw_points(rng, self.family, self.draws.atoms, source[~fresh])
        if fresh.any():
            atoms = self._base_atoms(rng, source[fresh] - len(self.occupied))
            rows[fresh] = draw_points(rng, self.family, atoms, np.arange(fresh.sum()))
        return self.units.decode(rows[:, self.columns]), np.where(fresh, -1, source)

    def _base_atoms(self, rng: np.random.Generator, owners: np.ndarray) -> Atom:
        learned = {name: values[owners] for name, values in self.learned.items()}
        return draw_base_atoms(rng, self.family, self.d, learned, len(owners))

    def _atoms(self, atoms: Atom, weights: np.ndarray, groups: np.ndarray, num_groups: int) -> Sums:
        if self.columns != tuple(range(self.d)):
            atoms = map_rows(_Marginal(self.columns), self.family, atoms)
        return Sums(_atom_density, self.family, atoms, weights, groups, num_groups)

    def _base(self, weights: np.ndarray, *, pooled: bool) -> Sums:
        groups = np.zeros(len(weights), int) if pooled else np.arange(len(weights))
        terms = (self.learned, weights)  # the weights give it a length when nothing is learned
        return Sums(
            _PriorPredictive(self.columns), self.family, terms, weights, groups, groups[-1] + 1
        )
