"""The protocol between families and samplers.

A family's methods describe one cluster, and the samplers map them over clusters. `data`
is any pytree of arrays whose last axis runs over points, so a regression can carry its
covariates beside its response. Atoms and statistics are pytrees of the family's choosing.

The protocol has three levels, and a sampler asks for the lowest that it needs:

- `Likelihood` gives the density and a move for an atom. The move is handed the old atom,
  so it need not be a conjugate draw.
- `Family` adds what the host needs: units, defaults, and answers from the posterior.
- `ConjugateFamily` can also integrate the atom out, as split-merge moves and the collapsed
  and restaurant samplers need.

Only the allocation step relies on `log_density` factoring over points. A likelihood that
does not factor needs its own allocation, and keeps the weights, slices and sticks.
"""

import abc
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dpslice_jax.families.units import Units
from dpslice_jax.parameters import GammaPrior, Parameters
from dpslice_jax.streams import Stream, float_type
from dpslice_jax.tables import Table

Data = Any  # arrays of shape (..., n)
Atom = Any  # the parameters of one cluster
Statistics = Any  # a summary of one cluster's points, with an int32 field `count`


class Likelihood(Parameters, abc.ABC):
    """What the kernels need. It is a pytree, so its parameters may be traced."""

    @abc.abstractmethod
    def log_density(self, atom: Atom, data: Data) -> Array:
        """The log-likelihood of each point, (n,). A term that is the same for all points
        but varies with the atom goes in `log_penalty`."""

    @abc.abstractmethod
    def statistics(self, data: Data, member: Array) -> Statistics:
        """Summarise the points where `member` is true. All zeros stands for no points."""

    @abc.abstractmethod
    def combine(self, first: Statistics, second: Statistics) -> Statistics:
        """The statistics of the union of two disjoint sets of points."""

    @abc.abstractmethod
    def draw_atom(self, stream: Stream, statistics: Statistics, previous: Atom) -> Atom:
        """Move an atom, keeping its full conditional. With no points, draw from the base."""

    @abc.abstractmethod
    def log_likelihood(self, atom: Atom, statistics: Statistics) -> Array:
        """The sum of `log_density` and `log_penalty` over a cluster's points."""

    def log_penalty(self, atom: Atom) -> Array:
        """What each member adds to the log-likelihood beyond its normalised density."""
        return jnp.zeros((), float_type())

    def hyperpriors(self) -> dict[str, GammaPrior]:
        """The parameters that the chain learns."""
        return {name: v for name, v in self.fields().items() if isinstance(v, GammaPrior)}

    def hyper_evidence(self, atom: Atom) -> dict[str, tuple[Array, Array]]:
        """What one occupied atom adds to the shape and rate of each learnable parameter."""
        return {}

    def empty_statistics(self, data: Data) -> Statistics:
        member = jax.ShapeDtypeStruct(jax.tree.leaves(data)[0].shape[-1:], bool)
        shapes = jax.eval_shape(self.statistics, data, member)
        return jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), shapes)


class Family(Likelihood):
    """A likelihood with its base measure, as the user gives it."""

    atom_type: ClassVar[type]  # a NamedTuple, whose fields are part of the file format

    @abc.abstractmethod
    def prepare(self, table: Table) -> tuple[Self, Units]:
        """Check the data and fill in defaults.

        Returns the family in working units, in which every other method is called, and
        the conversion from the data's units.
        """

    @abc.abstractmethod
    def draw_point(self, stream: Stream, atom: Atom) -> Array:
        """Draw one point from a cluster, (d,)."""

    @abc.abstractmethod
    def describe(self, atoms: Atom, units: Units) -> dict[str, np.ndarray]:
        """A batch of atoms as named parameters in the data's units, on the host."""

    @abc.abstractmethod
    def marginal(self, columns: np.ndarray) -> Self:
        """The family of some of the columns."""

    @abc.abstractmethod
    def marginal_atom(self, atom: Atom, columns: np.ndarray) -> Atom:
        """The atom of some of the columns."""

    def hyper_units(self, units: Units) -> dict[str, np.ndarray]:
        """The factor that takes each learnable parameter with units back to the data's."""
        return {}


class ConjugateFamily(Family):
    """A family whose atoms can be integrated out. Its `draw_atom` ignores the old atom."""

    @abc.abstractmethod
    def log_marginal(self, statistics: Statistics) -> Array:
        """The log marginal likelihood of a cluster's points."""

    @abc.abstractmethod
    def log_predictive(self, statistics: Statistics, data: Data) -> Array:
        """The log density of each point as one more member of the cluster, (n,)."""

    @abc.abstractmethod
    def remove(self, whole: Statistics, part: Statistics) -> Statistics:
        """The statistics of a set of points without some of them."""

    def log_join(self, statistics: Statistics, data: Data) -> Array:
        """What each point would add to `log_marginal`: its predictive density and its penalty."""
        return self.log_predictive(statistics, data)
