"""The user's own likelihood and base measure."""

import dataclasses
import math
from functools import cached_property, partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from dpslice_jax import streams
from dpslice_jax._core.parameters import is_traced, static
from dpslice_jax._core.types import Data
from dpslice_jax.data.rows import Cells, values_of
from dpslice_jax.data.tables import Table
from dpslice_jax.data.units import Units, namespace
from dpslice_jax.families import gaps, laws, side
from dpslice_jax.families.base import Family
from dpslice_jax.families.maths.base import Position
from dpslice_jax.families.maths.custom import UserDensity, is_distribution
from dpslice_jax.families.maths.side import GIVEN, modelled

ENDS = ("lower", -1), ("upper", 1)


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
        given: Columns that are not modelled, such as a dose. The row's values of them are one more
            argument of `likelihood` or `log_pdf`: a number for one name or position, and for a
            list an array, or a dict if the function asks for them by name.
    """

    atom_type = Position
    is_code = True
    takes_gaps = True
    side_field = "given"
    advice = "Keep the base measure on the scale of the data, or use a conjugate family."

    base: Any
    likelihood: Any = static(None)
    log_pdf: Any = static(None, kw_only=True)
    log_base: Any = static(None, kw_only=True)
    support: Any = dataclasses.field(default=None, kw_only=True)
    kernel: Any = static(None, kw_only=True)
    given: Any = static(None, kw_only=True)
    given_as: Any = dataclasses.field(
        default=None, init=False, repr=False, metadata={"static": True}
    )

    def __post_init__(self) -> None:
        given = [f for f in (self.likelihood, self.log_pdf) if f is not None]
        if len(given) != 1 or not callable(given[0]) or is_distribution(given[0]):
            raise TypeError(
                "Custom needs one function: likelihood(parameters), which gives a NumPyro "
                "distribution, or log_pdf(parameters, row)."
            )
        self._check_base()
        vars(self)["given_as"] = "vector" if isinstance(self.given, list | tuple) else "number"
        side.check_names(self)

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
        self._refuse_side()
        shape = jax.eval_shape(self._draw_row, jax.random.key(0), self._shapes()).shape
        with jax.ensure_compile_time_eval():
            row = self._fixed_support().feasible_like(np.zeros(shape))
        return Table(np.tile(np.asarray(row, float).ravel(), (2, 1)), None)

    def prepare(self, table: Table) -> tuple[Self, Units]:
        working, d = side.located(self, table, paired=False)
        forms = [working]
        if self.given_as == "vector":
            forms.append(working.replace(given_as=tuple(table.names[j] for j in working.given)))
        errors = []
        for working in forms:
            try:
                shape = working._terms_shape(d)
                break
            except (TypeError, ValueError, KeyError, IndexError) as error:
                errors.append(error)
        else:
            raise ValueError(
                f"The likelihood fails on one row of the data, which has {d} columns: "
                f"{errors[0]!r}. It gets one draw of the base, and a row is a scalar if there is "
                f"one column.{' Its last argument is what is given.' * bool(self.given)}"
            ) from errors[0]
        if math.prod(shape) not in (1, d):
            raise ValueError(
                f"The likelihood gives shape {shape} for one row of {d} columns. It must give one "
                "log density, or one for each column."
            )
        working._check_support(table.select(modelled(table.values.shape[1], working.given)))
        return working, Units.plain(table.values.shape[1])

    def encode(self, table: Table, units: Units) -> Data:
        own, given = side.split(table, self.side_columns, "given columns", paired=False)
        values, observed = own.values, None
        if own.has_gaps:
            observed, d = ~own.gaps.T, len(own.names)
            if self.likelihood is None or math.prod(self._terms_shape(d)) != d:
                observed = observed.any(axis=0, keepdims=True)
                own.refuse(
                    own.gaps & observed.T,
                    "The likelihood ties a row's columns together, but there are gaps",
                    "Drop those rows, or give a likelihood whose batch shape is the columns.",
                )
            # A gap holds a value that the likelihood can take, or its gradient would be NaN.
            values = np.where(own.gaps, np.nan_to_num(np.fmax.reduce(values), nan=0.5), values)
        values = values.T.astype(streams.float_type())
        beside = {GIVEN: given.values.T.astype(values.dtype)} if self.given else {}
        return values if observed is None and not beside else Cells(values, observed, beside)

    def _terms_shape(self, d: int) -> tuple[int, ...]:
        row = jax.ShapeDtypeStruct((d,), streams.float_type())
        return jax.eval_shape(self._log_terms, self._shapes(), row, self._side_shape()).shape

    def _side_shape(self) -> Any:
        return self.given and jax.ShapeDtypeStruct((len(self.given),), streams.float_type())

    def _of_law(self, name: str) -> Any:
        found = []

        def look(parameters: Any, given: Any) -> None:
            found.append(getattr(self._law(parameters, given), name))

        jax.eval_shape(look, self._shapes(), self._side_shape())
        return found[0]

    @cached_property  # since each column in turn asks
    def _is_discrete(self) -> bool:
        return self._of_law("is_discrete")

    def _check_support(self, table: Table) -> None:
        """Refuse rows that no atom allows, where the support does not vary with the atom."""
        if self.likelihood is None or table.is_abstract:
            return
        support = self._fixed_support()
        with jax.ensure_compile_time_eval():
            inside = np.asarray(support(table.values)).reshape(len(table.values), -1)
        known = ~table.gaps if inside.shape == table.values.shape else ~table.gaps.any(1)[:, None]
        table.refuse(
            np.broadcast_to(~inside & known, table.values.shape),
            f"The likelihood's support is {support}, but there are other values",
            "Drop those rows, or move them inside it.",
        )

    def _fixed_support(self) -> Any:
        """The likelihood's support, or the real line if that varies with the atom or the row."""
        from numpyro.distributions import constraints

        return constraints.real if is_traced(support := self._of_law("support")) else support

    def decode(self, points: Any, units: Units) -> Any:
        return points

    def features(self, data: Data) -> np.ndarray:
        rows = np.asarray(values_of(data), float).T
        if getattr(data, "observed", None) is not None:
            rows = gaps.filled(rows.T, data.observed)
        return (rows - rows.mean(axis=0)) / np.where(rows.std(axis=0) > 0, rows.std(axis=0), 1)

    def column_kind(self, column: int) -> str:
        if self.likelihood is None or column in self.side_columns:
            return super().column_kind(column)
        return "discrete" if self._is_discrete else "real"

    def column_law(self, atoms: Position, units: Units, rows: Table, column: int) -> laws.Law:
        own = modelled(len(rows.names), self.given)
        given = rows.values[None][..., list(self.side_columns)]

        def of_law(what: Any, y: Any, position: Any, side: Any) -> Any:
            law = self._law(self.parameters(Position(position)), side if self.given else None)
            return jnp.broadcast_to(jnp.ravel(what(law, y)), len(own))[own.index(column)]

        def cdf(law: Any, y: Any) -> Any:
            # Outside its support, a NumPyro distribution's cdf is not defined.
            low, high = (getattr(law.support, f"{end}_bound", a * np.inf) for end, a in ENDS)
            inside = law.cdf(jnp.floor(y) if law.is_discrete else y)
            return jnp.where(y < low, 0, jnp.where(y >= high, 1, jnp.nan_to_num(inside)))

        def on_host(what: Any) -> Any:
            each = jax.jit(jnp.vectorize(partial(of_law, what), signature="(),(p),(k)->()"))
            return lambda *a: np.asarray(
                each(*(np.asarray(x, streams.float_type()) for x in a)), float
            )

        parameters, distribution = (atoms.position[:, None], given), on_host(cdf)
        try:
            if self.likelihood is None or self._of_law("event_shape"):
                raise NotImplementedError
            distribution(0.0, *(a[:1, :1] for a in parameters))
            mean = on_host(lambda law, _: law.mean)(0.0, *parameters)
        except (NotImplementedError, ImportError):
            return super().column_law(atoms, units, rows, column)
        snap = np.round if self._is_discrete else np.asarray
        return laws.Law(distribution, parameters, mean, snap)  # type: ignore[arg-type]

    def describe(self, atoms: Position, units: Units) -> dict[str, Any]:
        leaves = jax.tree_util.tree_leaves_with_path(jax.vmap(self.parameters)(atoms))
        names = (jax.tree_util.keystr(path, simple=True, separator="_") for path, _ in leaves)
        return {
            name or "value": namespace(atoms).asarray(a)
            for name, (_, a) in zip(names, leaves, strict=True)
        }

    def entry_names(self, parameter: str, columns: tuple[str, ...]) -> tuple[str, ...]:
        return ()
