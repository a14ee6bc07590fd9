"""What the families whose atoms are probabilities share."""

from typing import Any

from dpslice_jax.data.units import Units
from dpslice_jax.families.base import ConjugateFamily
from dpslice_jax.families.maths.dirichlet import Probabilities


class DiscreteColumns(ConjugateFamily):
    atom_type = Probabilities

    def column_kind(self, column: int) -> str:
        return "discrete"

    def decode(self, points: Any, units: Units) -> Any:
        return points.astype(int)
