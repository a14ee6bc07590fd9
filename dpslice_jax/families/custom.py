"""The user's own likelihood and base measure."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dpslice_jax import streams
from dpslice_jax._core.parameters import is_traced, static
from dpslice_jax.data.tables import Table
from dpslice_jax.data.units import Units, namespace
from dpslice_jax.families.base import Count, GradientFamily, Position

LEAPFROG_STEPS = 5


@dataclasses.dataclass(frozen=True)
class Custom(GradientFamily):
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

    base: Any
    likelihood: Any = static(None)
    log_pdf: Any = static(None, kw_only=True)
    log_base: Any = static(None, kw_only=True)
    support: Any = dataclasses.field(default=None, kw_only=True)
    kernel: Any = static(None, kw_only=True)

    def __post_init__(self) -> None:
        given = [f for f in (self.likelihood, self.log_pdf) if f is not None]
        if len(given) != 1 or not callable(given[0]) or _is_distribution(given[0]):
            raise TypeError(
                "Custom needs one function: likelihood(parameters), which gives a NumPyro "
                "distribution, or log_pdf(parameters, row)."
            )
        self._check_base()

    def _check_base(self) -> None:
        if callable(self.base) and not _is_distribution(self.base):
            if not callable(self.log_base):
                raise TypeError("base is a function that draws. Give its density too, as log_base.")
            vars(self)["base"] = jax.tree_util.Partial(self.base)  # a pytree with no leaves
            return
        leaves = jax.tree.leaves(self.base, is_leaf=_is_distribution)
        if not leaves or not all(map(_is_distribution, leaves)):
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

    def log_density(self, atom: Position, data: Array) -> Array:
        parameters = self.parameters(atom)
        with jax.default_matmul_precision("highest"):  # which is not a GPU's default
            return jax.vmap(lambda row: jnp.sum(self._log_terms(parameters, row)), 1)(data)

    def draw_atom(self, stream: streams.Stream, statistics: Count) -> Position:
        drawn = jax.tree.leaves(self._draw(streams.as_key(stream)))
        free = [t.inv(a).ravel() for t, a in zip(self._transforms(), drawn, strict=True)]
        return Position(jnp.concatenate(free).astype(streams.float_type()))

    def log_prior(self, atom: Position) -> Array:
        parameters = self.parameters(atom)
        if self.log_base is None:
            each = jax.tree.map(
                lambda d, a: d.log_prob(a), self.base, parameters, is_leaf=_is_distribution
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

    def draw_point(self, stream: streams.Stream, atom: Position, given: Array) -> Array:
        row = self._draw_row(streams.as_key(stream), self.parameters(atom), len(given))
        return row.ravel().astype(given.dtype)

    def describe(self, atoms: Position, units: Units) -> dict[str, Any]:
        leaves = jax.tree_util.tree_leaves_with_path(jax.vmap(self.parameters)(atoms))
        names = (jax.tree_util.keystr(path, simple=True, separator="_") for path, _ in leaves)
        return {
            name or "value": namespace(atoms).asarray(a)
            for name, (_, a) in zip(names, leaves, strict=True)
        }

    def entry_names(self, parameter: str, columns: tuple[str, ...]) -> tuple[str, ...]:
        return ()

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
        leaves, tree = jax.tree.flatten(self.base, is_leaf=_is_distribution)
        return jax.tree.unflatten(
            tree, [d.sample(jax.random.fold_in(key, i)) for i, d in enumerate(leaves)]
        )

    def _shapes(self) -> Any:
        if self.log_base is not None:
            return jax.eval_shape(lambda: self.base(jax.random.key(0)))
        return jax.tree.map(
            lambda d: jax.ShapeDtypeStruct(d.shape(), streams.float_type()),
            self.base,
            is_leaf=_is_distribution,
        )

    def _transforms(self) -> list[Any]:
        from numpyro.distributions import biject_to, constraints

        if self.log_base is None:
            supports = [d.support for d in jax.tree.leaves(self.base, is_leaf=_is_distribution)]
        elif self.support is None:
            supports = [constraints.real for _ in jax.tree.leaves(self._shapes())]
        else:
            supports = jax.tree.leaves(
                self.support, lambda c: isinstance(c, constraints.Constraint)
            )
        return [biject_to(support) for support in supports]

    def _log_terms(self, parameters: Any, row: Array) -> Array:
        row = row[0] if len(row) == 1 else row
        if self.likelihood is None:
            return self.log_pdf(parameters, row)
        law = self.likelihood(parameters)
        return jnp.where(law.support(row), law.log_prob(row), -jnp.inf)

    def _draw_row(self, key: Array, parameters: Any, d: int = 1) -> Array:
        if self.likelihood is None:
            raise TypeError(
                "A log_pdf cannot draw rows. Give Custom a likelihood that returns a NumPyro "
                "distribution."
            )
        law = self.likelihood(parameters)
        return law.sample(key, (d,) if law.shape() == () and d > 1 else ())


def _is_distribution(value: Any) -> bool:
    from numpyro.distributions import Distribution  # here, since it is slow to import

    return isinstance(value, Distribution)
