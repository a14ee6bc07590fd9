"""The mathematics that the kernels ask of a family.

The methods describe one cluster, and the kernels map them over clusters. `data` is any pytree
of arrays whose last axis runs over points. Atoms and statistics are pytrees of the family's
choosing.

Every family is a `Likelihood`. To learn what else it can do, ask `has_marginal`,
`needs_gradients` or `is_pairwise`.
"""

import abc
import copy
from collections.abc import Callable
from typing import Annotated, Any, ClassVar, NamedTuple, Self, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dpslice_jax._backend.algebra import LIBRARY, Algebra
from dpslice_jax._core import tiles
from dpslice_jax._core.parameters import Parameters
from dpslice_jax._core.types import Atom, Data, Statistics
from dpslice_jax.data.rows import Rows
from dpslice_jax.families.maths.charts import Chart
from dpslice_jax.streams import Stream, float_type

# A family may define or call each of these by its earlier name.
RENAMED = (
    ("takes_missing", "takes_gaps"),
    ("draw_missing", "draw_gaps"),
    ("has_latent_missing", "has_latent_gaps"),
    ("log_penalty_waived", "log_refund"),
)


class Count(NamedTuple):
    count: Annotated[Array, "()"]  # type: ignore[assignment]  # int32


class Likelihood(Parameters, abc.ABC):
    """What the kernels need. It is a pytree, so its parameters may be traced."""

    # Its matrix routines. A kernel gives it those of its backend.
    algebra: Algebra = LIBRARY
    # Its degrees of freedom that may be learned, which `samplers/degrees.py` moves.
    learnable_degrees: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        for name, earlier in RENAMED:
            if earlier in vars(cls):
                setattr(cls, name, vars(cls)[earlier])
            elif hasattr(cls, name):
                setattr(cls, earlier, getattr(cls, name))

    def using(self, algebra: Algebra) -> Self:
        copied = copy.copy(self)
        vars(copied)["algebra"] = algebra
        return copied

    def replace(self, **changes: Any) -> Self:
        changed = super().replace(**changes)
        return changed if self.algebra is LIBRARY else changed.using(self.algebra)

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

    def log_penalty_waived(self, atom: Atom, data: Data) -> Array | float:
        """What each point is spared of `log_penalty` by its missing values, (n,)."""
        return 0.0

    def has_latent_missing(self, data: Data) -> bool:
        """Whether a chain must draw latent values, since the statistics cannot sum them out."""
        return False

    def completed(self, stream: Stream, atom: Atom, data: Data) -> Data:
        """The data of members of this cluster, with its latent values drawn."""
        return data

    def with_held_places(self, atom: Atom, data: Data, completed: Data) -> Data:
        """The same data, with the places that give the completed values under this atom."""
        return data

    def independent_parts(self, *trees: Any) -> list[tuple[Any, ...]]:
        """Each independent part: the prefix of its names, its family, and its share of each of
        these atoms or data."""
        return [("", self, *trees)]

    @property
    def has_weighted_statistics(self) -> bool:
        """Whether the statistics depend on the parameters, and not on the data alone."""
        return False

    def hyper_evidence(self, atom: Atom) -> dict[str, tuple[Array, Array]]:
        """What one occupied atom adds to the shape and rate of each learnable parameter."""
        return {}

    def empty_statistics(self, data: Data) -> Statistics:
        member = jax.ShapeDtypeStruct(jax.tree.leaves(data)[0].shape[-1:], bool)
        shapes = jax.eval_shape(self.statistics, data, member)
        return jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), shapes)

    def draw_point(self, stream: Stream, atom: Atom, given: Data) -> Array:
        """Draw one point from a cluster, (d,). `given` is one point's data, without the last
        axis. It supplies whatever the family does not model, such as covariates."""
        raise TypeError(f"{type(self).__name__} cannot draw points. Give it a draw_point method.")

    def draw_missing(self, stream: Stream, atom: Atom, point: Data) -> Array:
        """As `draw_point`, but given the point's observed values. Only the missing values are
        used."""
        return self.draw_point(stream, atom, point)

    def marginal(self, columns: np.ndarray) -> Self:
        """The family of some of the columns."""
        raise ValueError(
            f"{type(self).__name__} has no marginal over some of its columns. Use them all, in "
            "their order."
        )

    def marginal_atom(self, atom: Atom, columns: np.ndarray) -> Atom:
        """The atom of some of the columns."""
        return jax.tree.map(lambda a: a[columns], atom)


class Conjugate(Likelihood):
    """Its atoms can be integrated out, as moves and the collapsed samplers need."""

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

    def log_guess(self, statistics: Statistics, data: Data) -> Array:
        """Roughly `log_predictive`, up to a term of each point. Proposals use it."""
        return self.log_predictive(statistics, data)

    def guess_within(self, whole: Callable[[], Statistics]) -> Callable[[Statistics, Data], Array]:
        """`log_guess`, for the sides into which a cluster with these statistics is divided."""
        return self.log_guess

    def chart(self, rows: Rows) -> Chart | None:
        """Coordinates in which gradients can move its atoms, if it has them."""
        return None

    def predictor(self, statistics: Statistics) -> Any:
        """All that `log_fit` needs of a cluster. A sweep keeps it until the cluster changes."""
        return statistics

    def log_fit(self, predictor: Any, data: Data, member: Array) -> Array:
        """Each point's `log_join` to the cluster's other points, where some are its members."""

        def fit(point: Data, member: Array) -> Array:
            point = tiles.alone(point)
            others = self.remove(predictor, self.statistics(point, member[None]))
            return self.log_join(others, point)[0]

        return jax.vmap(fit, (-1, 0))(data, member)


class Position(NamedTuple):
    position: Annotated[Array, "parameters"]  # unconstrained


class Differentiable(Likelihood):
    """It has no closed forms, so gradients move its atoms, each a `Position`.

    Its `draw_atom` draws from the base measure.
    """

    @abc.abstractmethod
    def log_prior(self, atom: Position) -> Array:
        """The log density of the base measure, over the unconstrained position."""

    @abc.abstractmethod
    def transition(
        self, log_target: Callable[[Array], Array], step_size: Array, inverse_mass: Array
    ) -> Any:
        """The BlackJAX algorithm that moves one position."""


class Pairwise(Likelihood):
    """It models the edges between points, with one parameter for each pair of clusters.

    Its data is an adjacency matrix of int8, and those parameters are integrated out.
    """

    @abc.abstractmethod
    def log_pair_marginal(self, edges: Array, absent: Array) -> Array:
        """The log marginal likelihood of so many edges and absent edges between two clusters."""

    @abc.abstractmethod
    def log_pair_gain(
        self, edges: Array, absent: Array, new_edges: Array, new_absent: Array
    ) -> Array:
        """What more of each adds to `log_pair_marginal`."""

    @abc.abstractmethod
    def draw_within(self, stream: Stream, edges: Array, absent: Array) -> Atom:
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


def log_member(family: Likelihood, atom: Atom, data: Data) -> Array:
    """What each point adds to the log-likelihood as a member of the cluster, (n,)."""
    return (
        family.log_density(atom, data)
        + family.log_penalty_waived(atom, data)
        + family.log_penalty(atom)
    )


def has_marginal(family: Likelihood) -> TypeGuard[Conjugate]:
    """Whether a cluster's atom can be integrated out, given its own points alone."""
    return hasattr(family, "log_marginal")


def needs_gradients(family: Likelihood) -> TypeGuard[Differentiable]:
    """Whether its atoms are moved, where others' are drawn."""
    return hasattr(family, "transition")


def is_pairwise(family: Likelihood) -> TypeGuard[Pairwise]:
    """Whether its likelihood factors over pairs of points, and not over points."""
    return hasattr(family, "log_pair_marginal")
