"""The user's own likelihood and base measure, over unconstrained positions."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dpslice_jax import streams
from dpslice_jax._core.types import Data
from dpslice_jax.data.rows import Cells, values_of
from dpslice_jax.families.maths.base import Count, Differentiable, Position
from dpslice_jax.families.maths.side import GIVEN, whole_row

LEAPFROG_STEPS = 5


class UserDensity(Differentiable):
    base: Any
    likelihood: Any
    log_pdf: Any
    log_base: Any
    support: Any
    kernel: Any
    given: tuple[int, ...] | None
    given_as: Any  # "number", "vector", or the names of a dict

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


def is_distribution(value: Any) -> bool:
    from numpyro.distributions import Distribution  # here, since it is slow to import

    return isinstance(value, Distribution)
