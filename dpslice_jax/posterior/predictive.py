"""The law of a new point: its mean density, draws of that density, and draws of the point.

Given a draw, the random measure has Dirichlet weights on the H atoms and on the unoccupied rest.
The process gives their parameters, and the sticks into which the rest breaks.
"""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from scipy.special import softmax

from dpslice_jax._core import limits
from dpslice_jax._core.types import Atom, Data, float_type
from dpslice_jax.data.support import Support
from dpslice_jax.data.tables import Table
from dpslice_jax.data.units import Units
from dpslice_jax.families.base import Family, log_jacobians
from dpslice_jax.families.maths.base import has_marginal
from dpslice_jax.families.maths.latent import averaged
from dpslice_jax.inference.blocks import POINT_BLOCK, Sums, map_rows, on_all_cores, point_blocks
from dpslice_jax.inference.draws import Draws, evenly
from dpslice_jax.inference.simulation import draw_base_atoms, draw_points
from dpslice_jax.posterior.matching import Matches

# Sticks are broken off the unoccupied mass until this share of it is left. That share then
# gets its mean, the prior predictive density, so no mass is lost.
UNBROKEN = 1e-4
# Under heavy tails that would take millions of sticks. So after this many, the rest is shared by
# as many equal atoms as give it the right variance, or by so many more than 4 H.
MOST_STICKS, MOST_EQUAL = 32, 256
# Where that density has no closed form, it is the mean over this many atoms from the base.
BASE_DRAWS = 4096

# For some rows, each taken out of its cluster: the log weights of the clusters, (clusters, rows),
# and their total and the weight of a new one, each (draw, rows).
Odds = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray, np.ndarray]]


class Components(NamedTuple):
    """Those of some random measures, end to end."""

    weights: np.ndarray
    owners: np.ndarray  # their draws, in order
    clusters: np.ndarray  # which of the draws' clusters each is, or -1

    def at(self, index: Any) -> "Components":
        return Components(*(a[index] for a in self))


def concentrations(draws: Draws) -> tuple[np.ndarray, np.ndarray]:
    """The Dirichlet parameters of each cluster, and of each draw's unoccupied mass."""
    sizes = draws.counts if draws.tables is None else draws.tables
    occupied = draws.process_at(draws.draw_of_cluster).join_weight(sizes.astype(float))
    return occupied, draws.process_at().open_weight(np.diff(draws.offsets).astype(float))


def normalised(logs: np.ndarray) -> np.ndarray:
    """Each row as probabilities. Infinite entries share it; if all are 0, the last takes it."""
    top = logs.max(axis=1, keepdims=True)
    logs = np.where(top == np.inf, np.where(logs == np.inf, 0, -np.inf), logs)
    logs[top[:, 0] == -np.inf, -1] = 0
    return softmax(logs, axis=1)


def dirichlet_weights(rng: np.random.Generator, draws: Draws) -> tuple[np.ndarray, np.ndarray]:
    """The weight of each cluster, and the unoccupied mass of each kept draw."""
    occupied, rest = map(rng.gamma, concentrations(draws))
    total = np.add.reduceat(occupied, draws.offsets[:-1]) + rest
    return occupied / total[draws.draw_of_cluster], rest / total


@dataclasses.dataclass(frozen=True)
class _Marginal:
    """Equal instances share their compiled code, which closures would not."""

    columns: tuple[int, ...]

    def __call__(self, family: Any, atom: Atom) -> Atom:
        return family.marginal_atom(atom, np.array(self.columns))


@dataclasses.dataclass(frozen=True)
class _MarginalLearned:
    columns: tuple[int, ...]

    def __call__(self, family: Any, learned: dict[str, Array]) -> dict[str, Array]:
        part = family.replace(**learned).marginal(np.array(self.columns)).named()
        return {name: part[name] for name in learned if name in part}


def _prior_predictive(family: Any, learned: tuple[dict[str, Array], Array], data: Data) -> Array:
    family = family.replace(**learned[0])
    return family.log_predictive(family.empty_statistics(data), data)


def _atom_density(family: Family, atom: Atom, data: Data) -> Array:
    return family.log_density(atom, data)


def _atom_at(shared: tuple[Family, Data], atom: Atom) -> Array:
    return shared[0].log_density(atom, shared[1])


def log_densities(family: Family, atoms: Atom, data: Data) -> np.ndarray:
    """Of one block of points under each atom, (atoms, points), in working units."""
    logs = map_rows(_atom_at, (family, data), atoms).astype(float)
    return np.where(np.isnan(logs), -np.inf, logs)  # as under an infinitely wide atom


class Predictive:
    """The predictive law of some columns, from some kept draws. Values are in the data's units."""

    def __init__(
        self,
        draws: Draws,
        family: Family,
        units: Units,
        table: Table,
        columns: tuple[int, ...],
        support: Support | None = None,
        site: int | None = None,
    ) -> None:
        """`table` is the data on the family's scale."""
        self.draws, self.family, self.units, self.table = draws, family, units, table
        self.columns, self.support, self.site = columns, support, site
        # `part` is the family of the columns. One with side columns takes the others as missing.
        self.whole = columns == table.positions(None) or bool(family.side_columns)
        self.part = family if self.whole else family.marginal(np.array(columns))
        self.learned = jax.tree.map(draws.per_kept, draws.hyperparameters)
        # The chance of each cluster and of a new one, over all the draws together.
        occupied, numbers = concentrations(draws)[0], np.diff(draws.offsets).astype(float)
        total = np.add.reduceat(occupied, draws.offsets[:-1])
        log_new = draws.process_at().log_chance_of_new(numbers, total)
        self.occupied = occupied * (-np.expm1(log_new) / total / len(total))[draws.draw_of_cluster]
        self.log_new = log_new - np.log(len(total))

    @property
    def new(self) -> np.ndarray:
        return np.exp(self.log_new)

    def log_joint(self, rows: Table, matches: Matches, most: int | None = None) -> np.ndarray:
        """The log density of each row together with each estimated cluster, or with a new
        cluster last: (m, clusters + 1). It uses about `most` of the draws, or all."""
        used = self._used(most)
        old = self._matched(matches, self.occupied * used[self.draws.draw_of_cluster])
        top = np.nan_to_num(self.log_new.max(), neginf=0)
        new = self.base(
            np.random.default_rng(0), np.exp(self.log_new - top) * used, rows, pooled=True
        )

        def at(data: Data, shift: np.ndarray) -> np.ndarray:
            logs = np.concatenate([old.log_at(data), new.log_at(data) + top])
            return logs[:, : len(shift)] + shift

        return np.concatenate(on_all_cores(at, self.blocks(rows)), axis=1).T

    def log_density(self, rows: Table) -> np.ndarray:
        every, counts = np.arange(len(self.occupied)), self.draws.counts
        as_one = Matches(every, np.zeros_like(every), counts, np.ones(len(every)))
        return np.logaddexp(*self.log_joint(rows, as_one).T)

    def log_density_draws(self, rng: np.random.Generator, rows: Table) -> Iterator[np.ndarray]:
        """The log density under a random measure from each draw: blocks of (draw, point)."""
        weights, owners, left = self.break_sticks(rng)
        atoms = self.with_fresh(rng, owners[len(self.occupied) :])
        broken = self._atoms(atoms, weights, owners, len(left))
        unbroken = self.base(rng, left, rows, pooled=False)
        for data, shift in self.blocks(rows):
            logs = np.logaddexp(broken.log_at(data), unbroken.log_at(data))
            yield logs[:, : len(shift)] + shift

    def break_sticks(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The weights of the clusters and then of new sticks, their draws, and each draw's rest."""
        weights, rest = dirichlet_weights(rng, self.draws)
        all_weights, owners = [weights], [self.draws.draw_of_cluster]
        left, number = np.ones_like(rest), np.diff(self.draws.offsets).astype(float)
        while len(live := np.flatnonzero(left > UNBROKEN)):
            taken, remaining = self.draws.process_at(live).stick_shapes(number[live])
            if self.draws.process.has_heavy_tails and len(owners) > MOST_STICKS:
                parts = np.minimum(1 + remaining / taken, 4 * number[live] + MOST_EQUAL).astype(int)
                all_weights.append(np.repeat(rest[live] * left[live] / parts, parts))
                owners.append(np.repeat(live, parts))
                left[live] = 0
                break
            kept = 1 - rng.beta(taken, np.maximum(remaining, 1e-300))
            number += 1
            all_weights.append(rest[live] * left[live] * (1 - kept))
            owners.append(live)
            left[live] *= kept
        return np.concatenate(all_weights), np.concatenate(owners), rest * left

    def components(self, rng: np.random.Generator) -> tuple[Components, np.ndarray]:
        """The clusters, the new sticks and each draw's rest, with the order that sorted those."""
        return self.sorted(*self.break_sticks(rng))

    def sorted(self, weights: Any, owners: Any, left: Any) -> tuple[Components, np.ndarray]:
        weights, owners = np.append(weights, left), np.append(owners, np.arange(len(left)))
        order = np.argsort(owners, kind="stable")
        clusters = np.where(order < len(self.occupied), order, -1)
        return Components(weights[order], owners[order], clusters), order

    def log_weights_at(
        self, rng: np.random.Generator, parts: Components, rows: Table
    ) -> np.ndarray:
        """For each row, (components, rows), or (components, 1) if they are the same for all."""
        with np.errstate(divide="ignore"):
            return np.log(parts.weights)[:, None]

    def odds_without_own_row(self) -> Odds:
        draws = self.draws
        owners, (whole, rest) = draws.draw_of_cluster, concentrations(draws)
        process, number = draws.process_at(owners), np.diff(draws.offsets)[owners]
        alone = draws.counts == 1
        without = np.where(alone, 0, process.join_weight(draws.counts - 1.0))
        opening = np.where(alone, process.open_weight(number - 1.0), rest[owners])
        opening = np.where(draws.n > 1, opening, 1)
        total = np.add.reduceat(whole, draws.offsets[:-1])[owners] - whole + without
        with np.errstate(divide="ignore"):
            log_whole, log_without = np.log([whole, without]).astype(float_type())

        def odds(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            own, logs = draws.clusters_of(rows), log_whole[:, None].repeat(len(rows), axis=1)
            logs[own, np.arange(len(rows))] = log_without[own]
            return logs, total[own], opening[own]

        return odds

    def usable_rows(self) -> np.ndarray:
        """Those of the data that have all that the family is given."""
        modelled = [self.family.column_kind(j) != "given" for j in self.table.positions(None)]
        usable = np.flatnonzero(self.family.drawable(self.table).all(axis=1, where=modelled))
        if not len(usable):
            raise ValueError("New rows copy what is given from a row that has it all. Add one.")
        return usable

    def decoded(self, points: np.ndarray) -> np.ndarray:
        """Drawn points as rows like the user's."""
        rows = self.family.decode(points, self.units)
        return self.support.restored(rows) if self.support else rows

    def sample(
        self, rng: np.random.Generator, count: int, new: bool = True
    ) -> tuple[np.ndarray, np.ndarray]:
        """New rows, and the cluster of the draws that each came from, or -1 for a new one.

        What the family does not model comes from rows of the data, picked at random.
        """
        family, d = self.family, len(self.table.names)
        cause = f"num_samples asks for {count:,} rows of {d:,} columns"
        limits.check_memory(count * (64 + 48 * d), cause, "Draw fewer at a time.")
        usable = self.usable_rows()
        atoms, owners, source = self.sample_atoms(rng, count, new)
        picked = usable[rng.integers(len(usable), size=count)]
        given = family.encode(self.table.rows(picked), self.units)
        points = draw_points(rng, family, atoms, owners, given, np.arange(count))
        return self.decoded(points), source

    def sample_atoms(
        self, rng: np.random.Generator, count: int, new: bool = True
    ) -> tuple[Atom, np.ndarray, np.ndarray]:
        """For each of some new points: its index among the atoms returned, and its cluster."""
        chances = np.concatenate([self.occupied, self.new * new])
        source = rng.choice(len(chances), count, p=chances / chances.sum())
        fresh = source >= len(self.occupied)
        owners = np.where(fresh, len(self.occupied) + np.cumsum(fresh) - 1, source)
        atoms = self.with_fresh(rng, source[fresh] - len(self.occupied))
        return atoms, owners, np.where(fresh, -1, source)

    def blocks(self, rows: Table) -> Iterator[tuple[Data, np.ndarray]]:
        """Each with what takes its points' log densities to the data's units."""
        units, shift = self.units, np.zeros(len(rows.values))
        if self.support:
            rows, shift = self.support.select(self.columns).forward(rows)
        if not self.whole:
            units = units.select(self.columns)
        elif self.columns != self.table.positions(None):
            rows = rows.among(self.columns, self.table.names)
        shift = shift + log_jacobians(self.part, units, rows)
        for i, (data, size) in enumerate(point_blocks(averaged(self.part.encode(rows, units)))):
            yield data, shift[i * POINT_BLOCK :][:size]

    def with_fresh(self, rng: np.random.Generator, owners: np.ndarray) -> Atom:
        """The draws' atoms, and after them one from the base measure of each owning draw."""
        if not len(owners):
            return self.draws.atoms
        fresh = self._base_atoms(rng, owners)
        return jax.tree.map(lambda *both: np.concatenate(both), self.draws.atoms, fresh)

    def by_draw(self) -> Sums:
        """The densities of each draw's clusters, to be weighted at each point."""
        draws = self.draws
        return self._atoms(
            draws.atoms, np.ones(len(draws.counts)), draws.draw_of_cluster, len(self.new)
        )

    def _used(self, most: int | None) -> np.ndarray:
        """A weight for each draw, which is 0 for all but about `most`."""
        chains, kept = self.draws.labels.shape[:2]
        chosen = evenly(kept, kept if most is None else -(-most // chains))
        return np.isin(np.arange(kept), chosen).repeat(chains) * (kept / len(chosen))

    def _matched(self, matches: Matches, weights: np.ndarray) -> Sums:
        drawn, estimated, _, share = matches
        terms = self.draws.atoms, weights[drawn] * share
        return self._atoms(*terms, estimated, estimated.max() + 1, drawn)

    def _base_atoms(self, rng: np.random.Generator, owners: np.ndarray) -> Atom:
        learned = {name: values[owners] for name, values in self.learned.items()}
        example = self.family.encode(self.table.rows(slice(1)), self.units)
        return draw_base_atoms(rng, self.family, example, learned, len(owners))

    def _atoms(
        self,
        atoms: Atom,
        weights: np.ndarray,
        groups: np.ndarray,
        num_groups: int,
        picked: Any = None,
    ) -> Sums:
        if not self.whole:
            atoms = map_rows(_Marginal(self.columns), self.family, atoms)
        return Sums(_atom_density, self.part, atoms, weights, groups, num_groups, picked)

    def has_predictive(self, rows: Table) -> bool:
        """Whether that has a closed form at such rows."""
        is_ordinal = self.support and any(map(self.support.levels, self.columns))
        return has_marginal(self.family) and not (rows.is_indirect or is_ordinal)

    def base(
        self, rng: np.random.Generator, weights: np.ndarray, rows: Table, *, pooled: bool
    ) -> Sums:
        """The prior predictive density at such rows, with a weight for each draw."""
        conjugate = self.has_predictive(rows)
        if pooled and not self.learned:
            terms = 1 if conjugate else BASE_DRAWS
            weights = np.full(terms, weights.sum() / terms)
        groups = np.zeros(len(weights), int) if pooled else np.arange(len(weights))
        if not conjugate:
            return self._atoms(self._base_atoms(rng, groups), weights, groups, groups[-1] + 1)
        learned = self.learned
        if not self.whole and learned:
            learned = map_rows(_MarginalLearned(self.columns), self.family, learned)
        # The weights give the terms a length when nothing is learned.
        return Sums(
            _prior_predictive, self.part, (learned, weights), weights, groups, groups[-1] + 1
        )
