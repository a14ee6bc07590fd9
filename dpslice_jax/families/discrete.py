"""What the families whose atoms are probabilities share."""

from typing import Any

from dpslice_jax.data.units import Units
from dpslice_jax.families.base import ConjugateFamily
from dpslice_jax.families.maths.dirichlet import Probabilities


class DiscreteColumns(ConjugateFamily):
    atom_type = Probabilities
    takes_gaps = True
    advice = (
        "Classes that overlap much trade their members slowly. A small fixed alpha, or columns "
        "that separate them better, mix faster."
    )

    def column_kind(self, column: int) -> str:
        return "given" if column in self.side_columns else "discrete"

    def decode(self, points: Any, units: Units) -> Any:
        return points.astype(int)
