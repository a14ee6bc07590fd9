"""The law of a new point: its mean density, draws of that density, and draws of the point.

Given a draw, the random measure has weights Dirichlet(n_1, ..., n_H, alpha) on the H atoms
and on a fresh Dirichlet process, which is the unoccupied mass.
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
from dpslice_jax.streams import Stream

# Sticks are broken off the unoccupied mass until this share of it is left. That share then
# gets its mean, the prior predictive density, so no mass is lost.
UNBROKEN = 1e-4


def dirichlet_weights(rng: np.random.Generator, draws: Draws) -> tuple[np.ndarray, np.ndarray]:
    """The weight of each cluster, and the unoccupied mass of each kept draw."""
    occupied, rest = rng.gamma(draws.counts), rng.gamma(draws.per_kept(draws.alpha))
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


def _base_atom(shared: tuple[Family, Array], row: tuple[Stream, dict[str, Array]]) -> Atom:
    (family, example), (stream, learned) = shared, row
    return family.replace(**learned).draw_atom(stream, family.empty_statistics(example), None)


def _point(family: Family, row: tuple[Stream, Atom]) -> Array:
    return family.draw_point(*row)


def _streams(rng: np.random.Generator, count: int) -> Stream:
    return Stream(rng.integers(2**32, size=(count, 2), dtype=np.uint32))  # type: ignore[arg-type]


def _pick(tree: Any, index: np.ndarray) -> Any:
    return jax.tree.map(lambda a: a[index], tree)


class Predictive:
    """The predictive law of some columns, from some kept draws. Values are in the data's units."""

    def __init__(
        self, draws: Draws, family: Family, units: Units, columns: tuple[int, ...]
    ) -> None:
        self.draws, self.family, self.columns = draws, family, columns
        self.d = len(units.centre)
        self.units = Units(*(a[list(columns)] for a in units))
        self.alpha = draws.per_kept(draws.alpha).astype(float)
        self.learned = jax.tree.map(draws.per_kept, draws.hyperparameters)
        # The chance of each cluster and of a new one, over all the draws together.
        total = (draws.labels.shape[2] + self.alpha) * len(self.alpha)
        self.occupied, self.new = draws.counts / total[draws.draw_of_cluster], self.alpha / total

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
        left = np.ones_like(rest)
        while len(live := np.flatnonzero(left > UNBROKEN)):
            kept = 1 - rng.beta(1, np.maximum(self.alpha[live], 1e-300))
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
        rows = np.empty((count, self.d))
        for start in range(0, count, 4096):  # each row takes a copy of its atom
            part = np.arange(start, min(start + 4096, count))
            old, fresh = (
                part[source[part] < len(self.occupied)],
                part[source[part] >= len(self.occupied)],
            )
            if len(old):
                rows[old] = self._points(rng, _pick(self.draws.atoms, source[old]))
            if len(fresh):
                rows[fresh] = self._points(
                    rng, self._base_atoms(rng, source[fresh] - len(self.occupied))
                )
        return self.units.decode(rows[:, self.columns]), np.where(
            source < len(self.occupied), source, -1
        )

    def _points(self, rng: np.random.Generator, atoms: Atom) -> np.ndarray:
        return map_rows(_point, self.family, (_streams(rng, len(jax.tree.leaves(atoms)[0])), atoms))

    def _base_atoms(self, rng: np.random.Generator, owners: np.ndarray) -> Atom:
        shared = (self.family, np.zeros((self.d, 1)))
        return map_rows(
            _base_atom, shared, (_streams(rng, len(owners)), _pick(self.learned, owners))
        )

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
