"""Drawing atoms and points from a family, in working units, for code on the host."""

import jax
import numpy as np
from jax import Array

from dpslice_jax.families.base import Atom, Family
from dpslice_jax.posterior.blocks import map_rows
from dpslice_jax.streams import Stream

# Each point takes a copy of its atom, so points are drawn this many at a time.
_POINTS = 8192


def draw_base_atoms(
    rng: np.random.Generator, family: Family, d: int, learned: dict[str, np.ndarray], count: int
) -> Atom:
    """Atoms from the base measure, each under its own row of the learned parameters."""
    return map_rows(_base_atom, (family, np.zeros((d, 1))), (_streams(rng, count), learned))


def draw_points(
    rng: np.random.Generator, family: Family, atoms: Atom, owners: np.ndarray
) -> np.ndarray:
    """A point from the atom of each owner, (m, d)."""

    def draw(part: np.ndarray) -> np.ndarray:
        rows = _streams(rng, len(part)), jax.tree.map(lambda a: a[part], atoms)
        return map_rows(_point, family, rows)

    return np.concatenate([draw(owners[i : i + _POINTS]) for i in range(0, len(owners), _POINTS)])


def _base_atom(shared: tuple[Family, Array], row: tuple[Stream, dict[str, Array]]) -> Atom:
    (family, example), (stream, learned) = shared, row
    return family.replace(**learned).draw_atom(stream, family.empty_statistics(example), None)


def _point(family: Family, row: tuple[Stream, Atom]) -> Array:
    return family.draw_point(*row)


def _streams(rng: np.random.Generator, count: int) -> Stream:
    return Stream(rng.integers(2**32, size=(count, 2), dtype=np.uint32))  # type: ignore[arg-type]
