"""The protocol between families and samplers.

A family's methods describe one cluster, and the samplers map them over clusters. `data`
is any pytree of arrays whose last axis runs over points. Atoms and statistics are pytrees
of the family's choosing.

A sampler asks for the lowest level of the protocol that it needs:

- `Likelihood` gives the density and a draw of an atom.
- `Family` adds what the host needs: reading data, units, defaults, and answers from the
  posterior. Each family is of one of the three kinds below.
- `ConjugateFamily` can integrate the atom out, as split-merge moves and the collapsed and
  restaurant samplers need.
- `GradientFamily` has no closed forms, so a gradient kernel moves its atoms.
- `NetworkFamily` has a likelihood that does not factor over points.
"""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dpslice_jax._core.parameters import GammaPrior, Parameters
from dpslice_jax.data.tables import Table, read_table
from dpslice_jax.data.units import Units
from dpslice_jax.streams import Stream, float_type

Data = Any  # arrays of shape (..., n)
Atom = Any  # the parameters of one cluster
Statistics = Any  # a summary of one cluster's points, with an int32 field `count`


class Count(NamedTuple):
    count: Array  # type: ignore[assignment]  # () int32


class Likelihood(Parameters, abc.ABC):
    """What the kernels need. It is a pytree, so its parameters may be traced."""

    @abc.abstractmethod
    def log_density(self, atom: Atom, data: Data) -> Array:
        """The log-likelihood of each point, (n,). A term that is the same for all points
        but varies with the atom goes in `log_penalty`."""

    @abc.abstractmethod
    def draw_atom(self, stream: Stream, statistics: Statistics) -> Atom:
        """Draw an atom given the statistics. With no points, that is from the base measure."""

    def statistics(self, data: Data, member: Array) -> Statistics:
        """Summarise the points where `member` is true. All zeros stands for no points."""
        return Count(jnp.sum(member, dtype=jnp.int32))

    def combine(self, first: Statistics, second: Statistics) -> Statistics:
        """The statistics of the union of two disjoint sets of points."""
        return jax.tree.map(jnp.add, first, second)

    def remove(self, whole: Statistics, part: Statistics) -> Statistics:
        """The statistics of a set of points without some of them."""
        return jax.tree.map(jnp.subtract, whole, part)

    def log_likelihood(self, atom: Atom, statistics: Statistics) -> Array:
        """The sum of `log_density` and `log_penalty` over a cluster's points, where the
        statistics settle it."""
        return jnp.zeros((), float_type())

    def log_penalty(self, atom: Atom) -> Array:
        """What each member adds to the log-likelihood beyond its normalised density."""
        return jnp.zeros((), float_type())

    def hyperpriors(self) -> dict[str, GammaPrior]:
        """The parameters that the chain learns."""
        return {name: v for name, v in self.named().items() if isinstance(v, GammaPrior)}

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

    def read(self, data: Any, name: str = "data") -> Table:
        """The user's data as a table."""
        return read_table(data, name)

    def stand_in(self) -> Table:
        """Two rows that set the columns and the defaults where there is no data."""
        leaves = jax.tree.leaves(self)
        d = max((np.shape(leaf)[-1] for leaf in leaves if np.ndim(leaf)), default=1)
        return Table(np.outer([-1.0, 1.0], np.ones(d)), None)

    def prepare(self, table: Table) -> tuple[Self, Units]:
        """Fill in defaults, and check the parameters against the data's shape.

        Returns the family in working units, in which `encode` and the methods after it are
        called, and the conversion from the data's units.
        """
        return self, Units.plain(table.values.shape[1])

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
        return "real"

    def draw_point(self, stream: Stream, atom: Atom, given: Data) -> Array:
        """Draw one point from a cluster, (d,). `given` is one point's data, without the last
        axis. It supplies whatever the family does not model, such as covariates."""
        raise TypeError(f"{type(self).__name__} cannot draw points. Give it a draw_point method.")

    def describe(self, atoms: Atom, units: Units) -> dict[str, Any]:
        """A batch of atoms as named parameters in the data's units."""
        return atoms._asdict()

    def entry_names(self, parameter: str, columns: tuple[str, ...]) -> tuple[str, ...]:
        """The names along each axis of a parameter from `describe`."""
        return columns

    def marginal(self, columns: np.ndarray) -> Self:
        """The family of some of the columns."""
        raise ValueError(
            f"{type(self).__name__} has no marginal over some of its columns. Use them all, in "
            "their order."
        )

    def marginal_atom(self, atom: Atom, columns: np.ndarray) -> Atom:
        """The atom of some of the columns."""
        return jax.tree.map(lambda a: a[columns], atom)

    def hyper_units(self, units: Units) -> dict[str, np.ndarray]:
        """The factor that takes each learnable parameter with units back to the data's."""
        return {}


class ConjugateFamily(Family):
    """A family whose atoms can be integrated out."""

    @abc.abstractmethod
    def log_likelihood(self, atom: Atom, statistics: Statistics) -> Array:
        """The sum of `log_density` and `log_penalty` over a cluster's points."""

    @abc.abstractmethod
    def log_marginal(self, statistics: Statistics) -> Array:
        """The log marginal likelihood of a cluster's points."""

    @abc.abstractmethod
    def log_predictive(self, statistics: Statistics, data: Data) -> Array:
        """The log density of each point as one more member of the cluster, (n,)."""

    def log_join(self, statistics: Statistics, data: Data) -> Array:
        """What each point would add to `log_marginal`: its predictive density and its penalty."""
        return self.log_predictive(statistics, data)


class Position(NamedTuple):
    position: Array  # (parameters,) unconstrained


class GradientFamily(Family):
    """A family whose atom is a `Position`. Its `draw_atom` draws from the base measure."""

    atom_type = Position

    @abc.abstractmethod
    def log_prior(self, atom: Position) -> Array:
        """The log density of the base measure, over the unconstrained position."""

    @abc.abstractmethod
    def transition(
        self, log_target: Callable[[Array], Array], step_size: Array, inverse_mass: Array
    ) -> Any:
        """The BlackJAX algorithm that moves one position."""


class NetworkFamily(Family):
    """A family of the edges between points, with one parameter for each pair of clusters.

    Its data is an adjacency matrix of int8, and those parameters are integrated out.
    """

    @abc.abstractmethod
    def log_pair_marginal(self, edges: Array, gaps: Array) -> Array:
        """The log marginal likelihood of so many edges and absent edges between two clusters."""

    @abc.abstractmethod
    def log_pair_gain(self, edges: Array, gaps: Array, new_edges: Array, new_gaps: Array) -> Array:
        """What more of each adds to `log_pair_marginal`."""

    @abc.abstractmethod
    def draw_within(self, stream: Stream, edges: Array, gaps: Array) -> Atom:
        """A cluster's atom, given the pairs inside it."""

    @abc.abstractmethod
    def draw_network(self, rng: np.random.Generator, labels: np.ndarray) -> tuple[np.ndarray, Atom]:
        """An adjacency matrix from the prior given the labels, and the clusters' atoms."""

    @abc.abstractmethod
    def edge_probabilities(self, adjacency: np.ndarray, labels: np.ndarray) -> np.ndarray:
        """The posterior mean for each pair of clusters given the labels, on the host."""

    def draw_atom(self, stream: Stream, statistics: Statistics) -> Atom:
        nothing = jnp.zeros((), float_type())
        return self.draw_within(stream, nothing, nothing)

    def log_density(self, atom: Atom, data: Data) -> Array:
        raise TypeError(f"Under {type(self).__name__}, a single node has no density.")
