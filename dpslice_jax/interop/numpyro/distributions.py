"""The three sample sites of a Dirichlet process: its labels, its atoms and its rows.

They make the model an ordinary generative one, for `Predictive` and ArviZ. `DPSlice` reads its
parameters off them.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from numpyro.distributions import Distribution, constraints

from dpslice_jax import streams
from dpslice_jax._backend import settings
from dpslice_jax._backend.portable import refusal
from dpslice_jax._core import tiles
from dpslice_jax._core.parameters import is_traced
from dpslice_jax._core.types import Atom, Data
from dpslice_jax.data.tables import Table
from dpslice_jax.data.units import Units
from dpslice_jax.families.base import Family
from dpslice_jax.families.maths.base import Likelihood, log_member
from dpslice_jax.families.maths.latent import averaged
from dpslice_jax.samplers.process import Process


class _Site(Distribution):
    def _draw(self, key: Array) -> Array:
        raise NotImplementedError

    @settings.standard()
    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        if not sample_shape:
            return self._draw(key)
        drawn = jax.vmap(self._draw)(jax.random.split(key, math.prod(sample_shape)))
        return drawn.reshape(*sample_shape, *drawn.shape[1:])

    def log_prob(self, value: Array, intermediates: Any = None) -> Array:
        """It can be traced, for the model's graph, but not computed."""
        message = "This model has a Dirichlet process. Sample it with MCMC(DPSlice(model))."
        return refusal(message, value, *jax.tree.leaves(self))


class Labels(_Site):
    """A partition from the process's urn."""

    pytree_data_fields = ("process",)
    support = constraints.independent(constraints.nonnegative_integer, 1)

    def __init__(self, process: Process, n: int | None) -> None:
        self.process = process
        super().__init__(event_shape=(n or 0,), validate_args=False)

    def _draw(self, key: Array) -> Array:
        (n,) = self.event_shape
        if not n:
            raise ValueError("With no obs, dp_mixture needs the number of rows. Give size=n.")
        return self.process.draw_labels(streams.uniform(streams.from_key(key), (n,)))


class NewLabels(_Site):
    """Those of further points, from the urn as some fitted labels left it."""

    pytree_data_fields = ("process", "labels")
    support = Labels.support

    def __init__(self, process: Process, labels: Array, n: int) -> None:
        self.process, self.labels = process, labels
        super().__init__(event_shape=(n,), validate_args=False)

    def _draw(self, key: Array) -> Array:
        for_process, for_seats = streams.from_key(key).split(2)
        (n,), fitted = self.event_shape, len(self.labels)
        counts, number = jnp.bincount(self.labels, length=fitted + n), jnp.max(self.labels) + 1
        process = given_partition(for_process, self.process, counts, number)

        def place(carry: tuple[Array, Array], uniform: Array) -> tuple[tuple[Array, Array], Array]:
            sizes, number = (a.astype(uniform.dtype) for a in carry)
            running = jnp.cumsum(jnp.where(sizes > 0, process.join_weight(sizes), 0))
            mark = uniform * (running[-1] + process.open_weight(number))
            label = jnp.minimum(jnp.sum(running < mark), carry[1]).astype(self.labels.dtype)
            return (carry[0].at[label].add(1), jnp.maximum(carry[1], label + 1)), label

        return lax.scan(place, (counts, number), streams.uniform(for_seats, (n,)))[1]


class Atoms(_Site):
    """A flattened atom for each cluster. The prior draws n, so that it needs no truncation."""

    pytree_data_fields = ("family", "example")
    support = constraints.real_matrix

    def __init__(self, family: Family, example: Data, n: int) -> None:
        self.family, self.example = family, example
        super().__init__(event_shape=(n, self._layout()[0]), validate_args=False)

    def unflatten(self, values: Array) -> Atom:
        return jax.vmap(self._layout()[1])(values)

    def _one(self, stream: streams.Stream) -> Atom:
        return self.family.draw_atom(stream, self.family.empty_statistics(self.example))

    def _layout(self) -> tuple[int, Callable[[Array], Atom]]:
        shapes = jax.eval_shape(self._one, streams.Stream(jax.ShapeDtypeStruct((2,), jnp.uint32)))  # type: ignore[arg-type]
        flat, unravel = ravel_pytree(jax.tree.map(jnp.zeros_like, shapes))
        return flat.size, unravel

    def _draw(self, key: Array) -> Array:
        return self.draw_from(streams.from_key(key))

    def draw_from(self, stream: streams.Stream) -> Array:
        return flatten(jax.vmap(self._one)(stream.fold(tiles.slots_from(0, self.event_shape[0]))))


class MixtureRows(_Site):
    """Each row under its own atom."""

    pytree_data_fields = ("family", "atoms", "data")
    support = constraints.real
    # The value that `data` was made from, and the same with its columns' names.
    observed: Any = None
    table: Any = None
    prior: Any = None  # the family before its priors became sites, its units, and its table
    scale: Any = None  # the `Support` that has the levels of any ordinal columns
    slot_parameters: tuple[str, ...] = ()  # the atoms', each of which a site records

    def __init__(self, family: Family, atoms: Atom, data: Data, shape: tuple[int, ...]) -> None:
        """`data` is the observed rows, or else supplies what the family does not model."""
        self.family, self.atoms, self.data = family, atoms, data
        super().__init__(shape[:1], shape[1:], validate_args=False)

    @settings.standard()
    def log_prob(self, value: Array, intermediates: Any = None) -> Array:
        data = self.data  # whose missing values are known
        if value is not self.observed:
            if self.scale:
                raise ValueError("Ordinal rows are scored only as obs. Pass them to the model.")
            rows = jnp.reshape(value, (self.batch_shape[0], -1)).astype(streams.float_type())
            data = self.family.encode(Table(rows, None), Units.plain(rows.shape[1]))
        # The atoms carry the family's parameters, such as a known variance. The barrier shows
        # the model's graph that the rows depend on them.
        parameters = [leaf for leaf in jax.tree.leaves(self.family) if is_traced(leaf)]
        return lax.optimization_barrier((pointwise(self.family, self.atoms, data), parameters))[0]

    def own_terms(self) -> Array:
        """`log_prob` of the rows that it was made with."""
        return pointwise(self.family, self.atoms, self.data)

    def _draw(self, key: Array) -> Array:
        substreams = streams.from_key(key).fold(tiles.slots_from(0, self.batch_shape[0]))
        points = jax.vmap(self.family.draw_point, (0, 0, -1))(substreams, self.atoms, self.data)
        rows = self.family.decode(points, Units.plain(points.shape[1]))
        for j, levels in enumerate(self.scale.ordinals if self.scale else ()):
            if levels:
                codes = jnp.searchsorted(jnp.array(levels.cutpoints), rows[:, j])
                rows = rows.at[:, j].set(jnp.array(levels.labels, rows.dtype)[codes])
        return rows.reshape(self.shape())


def given_partition(
    stream: streams.Stream, process: Process, counts: Array, number: Array
) -> Process:
    """With what NUTS has summed out drawn again, such as a finite mixture's size."""
    if not (moving := process.starting_values()):
        return process
    return process.replace(**process.update(stream, moving, counts, number, jnp.sum(counts)))


def flatten(atoms: Atom) -> Array:
    return jax.vmap(lambda atom: ravel_pytree(atom)[0])(atoms)


@settings.standard()
def pointwise(family: Likelihood, atoms: Atom, data: Data) -> Array:
    """The log-likelihood of each point under its own atom."""

    def one(atom: Atom, point: Data) -> Array:
        point = tiles.alone(point)
        return log_member(family, atom, point)[0]

    return jax.vmap(one, (0, -1))(atoms, averaged(data))
