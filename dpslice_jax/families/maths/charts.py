"""Coordinates in which gradients can move the atoms of a conjugate family.

In each, a point's log-likelihood is linear in some features of the point. So scoring every point
under every atom is one matrix product, and so is the gradient.
"""

import abc
import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dpslice_jax._backend.base import Tails
from dpslice_jax._core.types import Atom, Data

Coordinates: TypeAlias = Any  # of one atom: a pytree of arrays


class Chart(abc.ABC):
    """Velocities, forces and scales have the shapes of the coordinates."""

    @abc.abstractmethod
    def coordinates(self, atom: Atom) -> Coordinates: ...

    @abc.abstractmethod
    def atom(self, at: Coordinates, like: Atom) -> Atom:
        """`like` is the atom that the coordinates came from."""

    @abc.abstractmethod
    def features(self, data: Data) -> list[Array]:
        """In blocks, each (features, n). A CPU would join them one value at a time."""

    @abc.abstractmethod
    def coefficients(self, at: Coordinates) -> Array:
        """A point's log-likelihood is the first, plus the others times its features, plus a term
        that no atom changes."""

    @abc.abstractmethod
    def log_prior(self, at: Coordinates) -> Array:
        """The base measure's log density, up to a constant, in the volume that `drift` keeps."""

    @abc.abstractmethod
    def scales(self, mass: Array) -> Coordinates:
        """Roughly the posterior standard deviations given so many points, and 0 for what stays."""

    @property
    def tails(self) -> Tails | None:
        """For Student's t, whose log-likelihood is a function of such a linear one."""
        return None

    def reaches(self, at: Coordinates, low: Data, high: Data) -> Array | bool:
        """Whether the atom may draw points in each of some boxes, which have these corners."""
        return True

    def drift(self, at: Coordinates, shift: Coordinates) -> Coordinates:
        """The opposite shift must undo it."""
        return at + shift

    def force(self, at: Coordinates, sums: Array) -> Coordinates:
        """The log posterior's gradient in the shift, given the sums of 1 and of the features."""

        def log_target(shift: Coordinates) -> Array:
            moved = self.drift(at, shift)
            return jnp.sum(self.coefficients(moved) * sums) + self.log_prior(moved)

        return jax.grad(log_target)(jnp.zeros_like(at))


@dataclasses.dataclass
class Joined(Chart):
    """Of independent groups of columns."""

    parts: tuple[Chart, ...]

    def coordinates(self, atom: Atom) -> Coordinates:
        return self._each("coordinates", atom)

    def atom(self, at: Coordinates, like: Atom) -> Atom:
        return self._each("atom", at, like)

    def features(self, data: Data) -> list[Array]:
        return [block for blocks in self._each("features", data) for block in blocks]

    def coefficients(self, at: Coordinates) -> Array:
        each = self._each("coefficients", at)
        return jnp.concatenate([sum(own[:1] for own in each), *(own[1:] for own in each)])

    def log_prior(self, at: Coordinates) -> Array:
        return jnp.sum(jnp.stack(self._each("log_prior", at)))

    def scales(self, mass: Array) -> Coordinates:
        return tuple(part.scales(mass) for part in self.parts)

    def reaches(self, at: Coordinates, low: Data, high: Data) -> Array | bool:
        return functools.reduce(operator.and_, self._each("reaches", at, low, high))

    def drift(self, at: Coordinates, shift: Coordinates) -> Coordinates:
        return self._each("drift", at, shift)

    def force(self, at: Coordinates, sums: Array) -> Coordinates:
        sizes = [len(own) - 1 for own in jax.eval_shape(lambda: self._each("coefficients", at))]
        pieces = jnp.split(sums[1:], np.cumsum(sizes)[:-1])
        return self._each("force", at, [jnp.concatenate([sums[:1], own]) for own in pieces])

    def _each(self, method: str, *arguments: Any) -> tuple[Any, ...]:
        rows = zip(self.parts, *arguments, strict=True)
        return tuple(getattr(part, method)(*own) for part, *own in rows)


class Fixed(Chart):
    """For a part whose atom says nothing about the points."""

    def coordinates(self, atom: Atom) -> Coordinates:
        return jnp.zeros(1)

    def atom(self, at: Coordinates, like: Atom) -> Atom:
        return like

    def features(self, data: Data) -> list[Array]:
        return []

    def coefficients(self, at: Coordinates) -> Array:
        return jnp.zeros(1)

    def log_prior(self, at: Coordinates) -> Array:
        return jnp.zeros(())

    def scales(self, mass: Array) -> Coordinates:
        return jnp.zeros(1)


# The mean over the points of some function of their data, which has the points on its last axis.
Average: TypeAlias = Callable[[Callable[[Data], Array]], Array]
