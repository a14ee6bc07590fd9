"""Drawing atoms and points from a family, in working units, for code on the host."""

import jax
import numpy as np
from jax import Array

from dpslice_jax._backend import programs
from dpslice_jax._backend.algebra import UNROLLED
from dpslice_jax._core import tiles
from dpslice_jax._core.types import Atom, Data
from dpslice_jax.families.base import Family
from dpslice_jax.inference.blocks import ROW_BLOCK, map_rows, points_at
from dpslice_jax.streams import Stream

# Each point takes a copy of its atom, so points are drawn this many at a time.
_POINTS = 8192


def draw_base_atoms(
    rng: np.random.Generator,
    family: Family,
    example: Data,
    learned: dict[str, np.ndarray],
    count: int,
) -> Atom:
    """Atoms from the base measure, each under its own row of the learned parameters."""
    return map_rows(_base_atom, (family, points_at(example, [0])), (_streams(rng, count), learned))


@programs.traced_once()
def draw_points(
    rng: np.random.Generator,
    family: Family,
    atoms: Atom,
    owners: np.ndarray,
    given: Data,
    picked: np.ndarray,
    *,
    missing: bool = False,
) -> np.ndarray:
    """A point from the atom of each owner, (m, d), each with its picked point of `given`.

    If `missing`, only those of that point are of use, and are drawn given its other values.
    """
    block = _POINTS if len(owners) > _POINTS else ROW_BLOCK

    def draw(part: slice) -> np.ndarray:
        own = points_at(given, picked[part])
        own = tiles.map_points(lambda a: np.moveaxis(a, -1, 0), own, lambda _: None)
        rows = (
            _streams(rng, len(owners[part])),
            jax.tree.map(lambda a: a.take(owners[part], 0), atoms),
            own,
        )
        return map_rows(_missing if missing else _point, family, rows, block)

    return np.concatenate([draw(slice(i, i + _POINTS)) for i in range(0, len(owners), _POINTS)])


def _base_atom(shared: tuple[Family, Data], row: tuple[Stream, dict[str, Array]]) -> Atom:
    (family, example), (stream, learned) = shared, row
    return family.replace(**learned).draw_atom(stream, family.empty_statistics(example))


def _point(family: Family, row: tuple[Stream, Atom, Data]) -> Array:
    return family.using(UNROLLED).draw_point(*row)  # or LAPACK would be called for each point


def _missing(family: Family, row: tuple[Stream, Atom, Data]) -> Array:
    return family.draw_missing(*row)


def _streams(rng: np.random.Generator, count: int) -> Stream:
    return Stream(rng.integers(2**32, size=(count, 2), dtype=np.uint32))
