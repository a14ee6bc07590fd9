"""The user's own likelihood and base measure, over unconstrained positions."""

import dataclasses
import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dpslice_jax import streams
from dpslice_jax._core.parameters import is_traced, static
from dpslice_jax._core.types import Data
from dpslice_jax.data.rows import GIVEN, Cells, values_of
from dpslice_jax.data.tables import Table
from dpslice_jax.data.units import Units, namespace
from dpslice_jax.families import laws, missing, side
from dpslice_jax.families.base import Family
from dpslice_jax.families.maths.base import Count, Differentiable, Position
from dpslice_jax.families.side import modelled, whole_row

ENDS = ("lower", -1), ("upper", 1)
LEAPFROG_STEPS = 5


@dataclasses.dataclass(frozen=True)
class Custom(Differentiable, Family):
    """Any likelihood, over any pytree of continuous parameters.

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

    Example:
        >>> import numpyro.distributions as dist
        >>> import dpslice_jax as dp
        >>> family = dp.families.Custom(
        ...     {"loc": dist.Normal(0, 10), "scale": dist.LogNormal(0, 1)},
        ...     lambda p: dist.Laplace(p["loc"], p["scale"]),
        ... )
        >>> sorted(dp.sample_prior(0, 20, family, num_samples=10).atoms)
        ['loc', 'scale']
    """

    atom_type = Position
    is_code = True
    takes_missing = True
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

    # The formulas of one cluster, in working units.

    def log_density(self, atom: Position, data: Data) -> Array:
        parameters, cells = self.parameters(atom), data if isinstance(data, Cells) else Cells(data)

        def one(point: Cells) -> Array:
            terms = self._log_terms(parameters, point.values, point.side.get(GIVEN))
            return jnp.sum(point.kept(terms.ravel()))

        with jax.default_matmul_precision("highest"):  # which is not a GPU's default
            return jax.vmap(one, -1)(cells)

    def draw_atom(self, stream: streams.Stream, statistics: Count) -> Position:
        drawn = jax.tree.leaves(self._draw(streams.as_key(stream)))
        free = [t.inv(a).ravel() for t, a in zip(self._transforms(), drawn, strict=True)]
        return Position(jnp.concatenate(free).astype(streams.float_type()))

    def log_prior(self, atom: Position) -> Array:
        parameters = self.parameters(atom)
        if self.log_base is None:
            each = jax.tree.map(
                lambda d, a: d.log_prob(a), self.base, parameters, is_leaf=is_distribution
            )
        else:
            each = self.log_base(parameters)
        triples = zip(
            self._transforms(), self._free(atom), jax.tree.leaves(parameters), strict=True
        )
        terms = jax.tree.leaves(each) + [t.log_abs_det_jacobian(u, a) for t, u, a in triples]
        return sum(map(jnp.sum, terms), jnp.zeros((), streams.float_type()))

    def transition(
        self, log_target: Callable[[Array], Array], step_size: Array, inverse_mass: Array
    ) -> Any:
        import blackjax  # here, since it is slow to import

        if self.kernel is None:
            return blackjax.hmc(log_target, step_size, inverse_mass, LEAPFROG_STEPS)
        return self.kernel(log_target, step_size, inverse_mass)

    def draw_point(self, stream: streams.Stream, atom: Position, given: Data) -> Array:
        values, side = values_of(given), given.side[GIVEN] if self.given else None
        row = self._draw_row(streams.as_key(stream), self.parameters(atom), len(values), side)
        return whole_row(row.ravel().astype(values.dtype), given, self.given)

    def parameters(self, atom: Position) -> Any:
        """The atom as the user's pytree."""
        leaves = [t(u) for t, u in zip(self._transforms(), self._free(atom), strict=True)]
        return jax.tree.unflatten(jax.tree.structure(self._shapes()), leaves)

    def _free(self, atom: Position) -> list[Array]:
        pairs = zip(self._transforms(), jax.tree.leaves(self._shapes()), strict=True)
        shapes = [transform.inverse_shape(leaf.shape) for transform, leaf in pairs]
        ends = np.cumsum([0, *map(math.prod, shapes)])
        return [atom.position[ends[i] : ends[i + 1]].reshape(s) for i, s in enumerate(shapes)]

    def _draw(self, key: Array) -> Any:
        if self.log_base is not None:
            return self.base(key)
        leaves, tree = jax.tree.flatten(self.base, is_leaf=is_distribution)
        return jax.tree.unflatten(
            tree, [d.sample(jax.random.fold_in(key, i)) for i, d in enumerate(leaves)]
        )

    def _shapes(self) -> Any:
        if self.log_base is not None:
            return jax.eval_shape(lambda: self.base(jax.random.key(0)))
        return jax.tree.map(
            lambda d: jax.ShapeDtypeStruct(d.shape(), streams.float_type()),
            self.base,
            is_leaf=is_distribution,
        )

    def _transforms(self) -> list[Any]:
        from numpyro.distributions import biject_to, constraints

        if self.log_base is None:
            supports = [d.support for d in jax.tree.leaves(self.base, is_leaf=is_distribution)]
        elif self.support is None:
            supports = [constraints.real for _ in jax.tree.leaves(self._shapes())]
        else:
            supports = jax.tree.leaves(
                self.support, lambda c: isinstance(c, constraints.Constraint)
            )
        return [biject_to(support) for support in supports]

    def _arguments(self, side: Array | None) -> tuple[Any, ...]:
        """A row's side columns, as the user's function takes them."""
        if side is None:
            return ()
        if isinstance(self.given_as, tuple):
            return (dict(zip(self.given_as, side, strict=True)),)
        return (side[0] if self.given_as == "number" else side,)

    def _law(self, parameters: Any, side: Array | None) -> Any:
        from numpyro.distributions import Independent

        law = self.likelihood(parameters, *self._arguments(side))
        # Then each column has its own term.
        return law.base_dist if isinstance(law, Independent) and len(law.shape()) == 1 else law

    def _log_terms(self, parameters: Any, row: Array, side: Array | None = None) -> Array:
        row = row[0] if len(row) == 1 else row
        if self.likelihood is None:
            return jnp.asarray(self.log_pdf(parameters, row, *self._arguments(side)))
        law = self._law(parameters, side)
        return jnp.where(law.support(row), law.log_prob(row), -jnp.inf)

    def _draw_row(
        self, key: Array, parameters: Any, d: int = 1, side: Array | None = None
    ) -> Array:
        if self.likelihood is None:
            raise TypeError(
                "A log_pdf cannot draw rows. Give Custom a likelihood that returns a NumPyro "
                "distribution."
            )
        law = self._law(parameters, side)
        return law.sample(key, (d,) if math.prod(law.shape()) == 1 and d > 1 else ())

    # From the table to working units, and back.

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
        if own.has_missing:
            observed, d = ~own.missing.T, len(own.names)
            if self.likelihood is None or math.prod(self._terms_shape(d)) != d:
                observed = observed.any(axis=0, keepdims=True)
                own.refuse(
                    own.missing & observed.T,
                    "The likelihood ties a row's columns together, but there are missing values",
                    "Drop those rows, or give a likelihood whose batch shape is the columns.",
                )
            # A missing cell holds a value that the likelihood can take, or the gradient is NaN.
            values = np.where(own.missing, np.nan_to_num(np.fmax.reduce(values), nan=0.5), values)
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
        known = (
            ~table.missing if inside.shape == table.values.shape else ~table.missing.any(1)[:, None]
        )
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
            rows = missing.filled(rows.T, data.observed)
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


def is_distribution(value: Any) -> bool:
    from numpyro.distributions import Distribution  # here, since it is slow to import

    return isinstance(value, Distribution)
