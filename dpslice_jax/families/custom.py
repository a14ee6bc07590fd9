"""The user's own likelihood and base measure."""

import dataclasses
import math
from typing import Any, Self

import jax
import numpy as np
from jax import Array

from dpslice_jax import streams
from dpslice_jax._core.parameters import is_traced, static
from dpslice_jax.data.tables import Table
from dpslice_jax.data.units import Units, namespace
from dpslice_jax.families.base import Family
from dpslice_jax.families.maths.base import (
    Position,
)
from dpslice_jax.families.maths.custom import UserDensity, is_distribution


@dataclasses.dataclass(frozen=True)
class Custom(UserDensity, Family):
    """Any likelihood, over any pytree of continuous parameters.

        Custom(
            {"loc": dist.Normal(0, 10), "scale": dist.LogNormal(0, 1)},
            lambda p: dist.StudentT(4, p["loc"], p["scale"]),
        )

    The data is used as it is, with no change of units. A row is a scalar if the data has one
    column, and otherwise a vector.

    Args:
        base: A NumPyro distribution, or a pytree of independent ones. Or a function
            `base(key)` that draws the parameters, with `log_base` beside it.
        likelihood: A function from the parameters to the NumPyro distribution of a row.
        log_pdf: In place of `likelihood`, a function `log_pdf(parameters, row)`. With it, the
            posterior cannot draw new rows.
        log_base: The log density `log_base(parameters)`, when `base` is a function.
        support: When `base` is a function, a pytree of NumPyro constraints like the
            parameters. Default: all real.
        kernel: A function `kernel(log_density, step_size, inverse_mass_matrix)` that gives the
            BlackJAX algorithm for the atoms, such as `blackjax.nuts`. Default: HMC with 5 steps.
    """

    atom_type = Position
    is_code = True
    advice = "Keep the base measure on the scale of the data, or use a conjugate family."

    base: Any
    likelihood: Any = static(None)
    log_pdf: Any = static(None, kw_only=True)
    log_base: Any = static(None, kw_only=True)
    support: Any = dataclasses.field(default=None, kw_only=True)
    kernel: Any = static(None, kw_only=True)

    def __post_init__(self) -> None:
        given = [f for f in (self.likelihood, self.log_pdf) if f is not None]
        if len(given) != 1 or not callable(given[0]) or is_distribution(given[0]):
            raise TypeError(
                "Custom needs one function: likelihood(parameters), which gives a NumPyro "
                "distribution, or log_pdf(parameters, row)."
            )
        self._check_base()

    def _check_base(self) -> None:
        if callable(self.base) and not is_distribution(self.base):
            if not callable(self.log_base):
                raise TypeError("base is a function that draws. Give its density too, as log_base.")
            vars(self)["base"] = jax.tree_util.Partial(self.base)  # a pytree with no leaves
            return
        leaves = jax.tree.leaves(self.base, is_leaf=is_distribution)
        if not leaves or not all(map(is_distribution, leaves)):
            raise TypeError(
                "base must be a NumPyro distribution, a dict of them, or a function of a key, but "
                f"is {self.base!r}."
            )
        if self.log_base is not None or self.support is not None:
            raise TypeError("base has its own density and support. Leave log_base and support out.")
        if any(leaf.is_discrete for leaf in leaves):
            raise ValueError(
                "The atoms move by gradients, so the base must be continuous. Sum a discrete "
                "parameter out in the likelihood."
            )

    def stand_in(self) -> Table:
        shape = jax.eval_shape(self._draw_row, jax.random.key(0), self._shapes()).shape
        with jax.ensure_compile_time_eval():
            row = self._fixed_support().feasible_like(np.zeros(shape))
        return Table(np.tile(np.asarray(row, float).ravel(), (2, 1)), None)

    def prepare(self, table: Table) -> tuple[Self, Units]:
        d = table.values.shape[1]
        row = jax.ShapeDtypeStruct((d,), streams.float_type())
        try:
            shape = jax.eval_shape(self._log_terms, self._shapes(), row).shape
        except (TypeError, ValueError, KeyError, IndexError) as error:
            raise ValueError(
                f"The likelihood fails on one row of the data, which has {d} columns: {error!r}. "
                "It gets one draw of the base, and a row is a scalar if there is one column."
            ) from error
        if math.prod(shape) not in (1, d):
            raise ValueError(
                f"The likelihood gives shape {shape} for one row of {d} columns. It must give one "
                "log density, or one for each column."
            )
        self._check_support(table)
        return self, Units.plain(d)

    def encode(self, table: Table, units: Units) -> Array:
        return table.values.T.astype(streams.float_type())

    def _check_support(self, table: Table) -> None:
        """Refuse rows that no atom allows, where the support does not vary with the atom."""
        if self.likelihood is None or table.is_abstract:
            return
        support = self._fixed_support()
        with jax.ensure_compile_time_eval():
            inside = np.asarray(support(table.values)).reshape(len(table.values), -1)
        table.refuse(
            np.broadcast_to(~inside, table.values.shape),
            f"The likelihood's support is {support}, but there are other values",
            "Drop those rows, or move them inside it.",
        )

    def _fixed_support(self) -> Any:
        """The likelihood's support, or the real line if that varies with the atom."""
        from numpyro.distributions import constraints

        found = []
        jax.eval_shape(lambda p: found.append(self.likelihood(p).support), self._shapes())
        return constraints.real if is_traced(found) else found[0]

    def decode(self, points: Any, units: Units) -> Any:
        return points

    def features(self, data: Array) -> np.ndarray:
        rows = np.asarray(data, float).T
        return (rows - rows.mean(axis=0)) / np.where(rows.std(axis=0) > 0, rows.std(axis=0), 1)

    def column_kind(self, column: int) -> str:
        if self.likelihood is None:
            return "real"
        found = []
        jax.eval_shape(lambda p: found.append(self.likelihood(p).is_discrete), self._shapes())
        return "discrete" if found[0] else "real"

    def describe(self, atoms: Position, units: Units) -> dict[str, Any]:
        leaves = jax.tree_util.tree_leaves_with_path(jax.vmap(self.parameters)(atoms))
        names = (jax.tree_util.keystr(path, simple=True, separator="_") for path, _ in leaves)
        return {
            name or "value": namespace(atoms).asarray(a)
            for name, (_, a) in zip(names, leaves, strict=True)
        }

    def entry_names(self, parameter: str, columns: tuple[str, ...]) -> tuple[str, ...]:
        return ()
