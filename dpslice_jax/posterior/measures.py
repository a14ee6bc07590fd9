"""Draws of the random measure itself, and of rows from it."""

import dataclasses
from typing import Annotated, Any, NamedTuple

import jax
import numpy as np

from dpslice_jax._backend import programs
from dpslice_jax._core.types import Atom
from dpslice_jax.data.tables import Table
from dpslice_jax.inference.simulation import draw_points
from dpslice_jax.posterior.predictive import Components, Predictive


@dataclasses.dataclass(frozen=True)
class RandomMeasure:
    """Draws of G, the sum of weights times point masses at atoms.

    The occupied clusters come first. The unoccupied mass follows as sticks with atoms from the base
    measure, of which the last takes the 1e-4 of it or less that is left. Then weights are 0.
    Under Pitman-Yor, what 32 sticks leave is shared by equal atoms that give it its variance.

    Attributes:
        weights: The weights, (draw, component). Each row sums to 1.
        atoms: The components' parameters by name, each (draw, component, ...).
        num_clusters: How many of the components are occupied, (draw,).
        rest: The weight of the others, (draw,).
    """

    weights: Annotated[np.ndarray, "draw, component"] = dataclasses.field(repr=False)
    atoms: dict[str, np.ndarray] = dataclasses.field(repr=False)
    num_clusters: Annotated[np.ndarray, "draw"] = dataclasses.field(repr=False)
    rest: Annotated[np.ndarray, "draw"] = dataclasses.field(repr=False)


class Measures(NamedTuple):
    """The components of all the draws, end to end."""

    parts: Components
    atoms: Atom

    @classmethod
    def draw(cls, rng: np.random.Generator, law: Predictive) -> "Measures":
        parts, order = law.components(rng)
        atoms = law.with_fresh(rng, parts.owners[np.argsort(order)][len(law.occupied) :])
        return cls(parts, jax.tree.map(lambda a: a[order], atoms))

    @property
    def owners(self) -> np.ndarray:
        return self.parts.owners

    @property
    def starts(self) -> np.ndarray:
        return np.flatnonzero(np.diff(self.owners, prepend=-1))

    def padded(self, law: Predictive) -> RandomMeasure:
        places = np.arange(len(self.owners)) - self.starts[self.owners]

        def spread(values: np.ndarray, fill: float) -> np.ndarray:
            found = np.full((len(self.starts), places.max() + 1, *values.shape[1:]), fill)
            found[self.owners, places] = values
            return found

        weights, number = spread(self.parts.weights, 0.0), np.diff(law.draws.offsets)
        atoms = {
            k: spread(a, np.nan) for k, a in law.family.describe(self.atoms, law.units).items()
        }
        rest = np.sum(weights, axis=1, where=np.arange(weights.shape[1]) >= number[:, None])
        return RandomMeasure(weights, atoms, number, rest)

    def choose(self, rng: np.random.Generator, law: Predictive, draw: int, rows: Table) -> Any:
        """A component of one measure for each row."""
        own = np.arange(*np.searchsorted(self.owners, [draw, draw + 1]))
        running = np.cumsum(np.exp(law.log_weights_at(rng, self.parts.at(own), rows)), axis=0)
        marks = rng.random(len(rows.values)) * running[-1]
        if running.shape[1] == 1:
            return own[np.searchsorted(running[:, 0], marks)]
        return own[np.sum(running < marks, axis=0)]

    def rows(
        self, rng: np.random.Generator, law: Predictive, chosen: Any, given: Any, picked: np.ndarray
    ) -> np.ndarray:
        """A row from each chosen component, with what is given of its picked point."""
        return law.decoded(draw_points(rng, law.family, self.atoms, chosen, given, picked))


@programs.traced_once()
def replicates(rng: np.random.Generator, law: Predictive, rows: np.ndarray) -> list[np.ndarray]:
    """From each draw, data like these rows of the table."""
    measures, table = Measures.draw(rng, law), law.table.rows(rows)
    given, every = law.family.encode(table, law.units), np.arange(len(rows))
    choices = (measures.choose(rng, law, draw, table) for draw in range(len(law.new)))
    return [measures.rows(rng, law, chosen, given, every) for chosen in choices]
