"""A family as the user gives it: its mathematics, and how it reads and names things.

The kernels see only the mathematics, whose protocol is in `maths/base.py`. `Family` adds what
the host needs: reading columns, units and defaults on the way in, and names on the way out.
"""

from collections.abc import Callable, Iterable
from typing import Any, ClassVar, Self

import jax
import numpy as np

from dpslice_jax._core.types import Atom, Data
from dpslice_jax.data.reading import read_table
from dpslice_jax.data.tables import Table
from dpslice_jax.data.units import Units
from dpslice_jax.families.laws import Law
from dpslice_jax.families.maths.base import Conjugate, Likelihood

Average = Callable[[np.ndarray], np.ndarray]


class Family(Likelihood):
    """A likelihood with its base measure, as the user gives it."""

    atom_type: ClassVar[type]  # a NamedTuple, whose fields are part of the file format
    is_code: ClassVar[bool] = False  # whether it holds functions, which no file can
    holds_model: ClassVar[bool] = False  # whether that code is a NumPyro model's
    advice: ClassVar[str] = ""  # what else helps when the chains do not converge
    takes_missing: ClassVar[bool] = False  # whether `encode` handles NaN
    takes_sparse: ClassVar[bool] = False  # and sparse counts. Each subclass must say so itself
    side_field: ClassVar[str] = ""  # the field that may name columns which are given
    kind_of_columns: ClassVar[str] = "real"  # or "discrete"
    role: ClassVar[str] = ""  # what the summary calls its columns

    @property
    def side_columns(self) -> tuple[Any, ...]:
        """Those that `side_field` names. Once prepared, their positions."""
        return (self.side_field and getattr(self, self.side_field)) or ()

    def read(self, data: Any, name: str = "data") -> Table:
        """The user's data as a table."""
        return read_table(data, name, missing=self.takes_missing)

    def stand_in(self) -> Table:
        """Two rows that set the columns and the defaults where there is no data."""
        self._refuse_side()
        leaves = jax.tree.leaves(self)
        d = max((np.shape(leaf)[-1] for leaf in leaves if np.ndim(leaf)), default=1)
        return Table(np.outer([-1.0, 1.0], np.ones(d)), None)

    def prepare(self, table: Table) -> tuple[Self, Units]:
        """Fill in defaults, and check the parameters against the data's shape.

        Returns the family in working units, in which `encode` and the methods after it are
        called, and the conversion from the data's units.
        """
        return self, Units.plain(table.values.shape[1])

    def narrowed(self, kept: list[int], d: int) -> Self | None:
        """The family of some of its d columns, if it would be upset by the others being empty."""
        return None

    @property
    def checks_prior(self) -> bool:
        """Whether it has `prior_conflicts`. If not, its fitted atoms are set beside its base's."""
        return type(self).prior_conflicts is not Family.prior_conflicts

    def prior_conflicts(self, table: Table, units: Units) -> Iterable[str]:
        """Once prepared, a message with its mend for each column that the prior all but forbids."""
        return ()

    def lower_bound(self, name: str, table: Table) -> float:
        """What a parameter must exceed."""
        return -np.inf if name == "prior_mean" else 0.0

    def encode(self, table: Table, units: Units) -> Data:
        """Check rows, whether fitted or new, and turn them into the kernels' data."""
        return units.encode(table.values)

    def decode(self, points: Any, units: Units) -> Any:
        """Turn points from `draw_point`, (..., d), into rows like the user's."""
        return units.decode(points)

    def features(self, data: Data) -> np.ndarray:
        """Coordinates for the k-means start, (n, any)."""
        return np.asarray(jax.tree.leaves(data)[0]).T

    def log_jacobian(self, units: Units) -> float:
        """Add this to a log density in working units to get it in the data's."""
        return -float(np.log(units.spread).sum())

    def column_kind(self, column: int) -> str:
        """Whether a column is "real", "discrete", or "given", which means not modelled."""
        return "given" if column in self.side_columns else self.kind_of_columns

    def column_role(self, column: int) -> str:
        """How a column was read, in a word for the user."""
        if (kind := self.column_kind(column)) == "given":
            return self.side_field.replace("_", " ") or "covariates"
        return self.role or ("numbers" if kind == "real" else "counts")

    def takes_latent(self, column: int) -> bool:
        """Whether `encode` heeds this column's bounds and errors."""
        return False

    def drawable(self, table: Table) -> np.ndarray:
        """(n, d); the cells that could be drawn, since their rows have what is given."""
        given = np.array([self.column_kind(j) == "given" for j in table.positions(None)])
        return ~table.missing[:, given].any(axis=1)[:, None] & ~given

    def describe(self, atoms: Atom, units: Units) -> dict[str, Any]:
        """A batch of atoms as named parameters in the data's units."""
        return atoms._asdict()

    def pool(self, pieces: dict[str, Any], average: Average, rows: Table) -> dict[str, Any]:
        """The parameters of a whole cluster, from those that `describe` gave for its pieces.

        `average` gives each piece the mean over its draw's pieces. `rows` are the cluster's.
        """
        return {name: average(values) for name, values in pieces.items()}

    def entry_names(self, parameter: str, columns: tuple[str, ...]) -> tuple[str, ...]:
        """The names along each axis of a parameter from `describe`."""
        return tuple(name for j, name in enumerate(columns) if j not in self.side_columns)

    def short_name(self, parameter: str) -> str:
        """What a table calls it."""
        return parameter

    def response_of(self, parameter: str) -> int | None:
        """The column that these coefficients predict, if that is what they are."""
        return None

    def column_law(self, atoms: Atom, units: Units, rows: Table, column: int) -> Law:
        """In the data's units, under a batch of atoms, given each row's other values."""
        raise TypeError(
            f"{type(self).__name__} has no closed form for the law of one column. "
            "posterior.expectation(lambda rows: ...) gives any mean or probability from draws."
        )

    def hyper_units(self, units: Units) -> dict[str, np.ndarray]:
        """The factor that takes each learnable parameter with units back to the data's."""
        return {}

    def _refuse_side(self) -> None:
        if self.side_columns:
            raise ValueError(
                f"Without data, {type(self).__name__} has no {self.side_field} to go by. Pass rows "
                "like the data as given=."
            )

    def _per_column(self, kept: list[int], d: int) -> Self:
        """With only these columns' entries of the parameters that have one for each."""

        def entries(a: Any) -> Any:
            return a[np.ix_(*[kept] * a.ndim)] if np.shape(a)[-1:] == (d,) else a

        return jax.tree.map(entries, self)


class ConjugateFamily(Family, Conjugate):
    """A family whose atoms can be integrated out. Subclass it to write your own."""


def log_jacobians(family: Family, units: Units, table: Table) -> np.ndarray:
    """Each row's `log_jacobian`, to which missing values and those within bounds add nothing."""
    found = np.full(len(table.values), family.log_jacobian(units))
    table = table.without_bounded()
    missing = table.missing
    for j in np.flatnonzero(table.count_missing(0)):
        if family.column_kind(int(j)) == "real":
            found += missing[:, j] * np.log(units.spread[j])
    return found
