"""The protocol between processes and everything that needs the prior on partitions.

A process is an urn. The next point joins a cluster in proportion to `join_weight` of its size,
or opens one in proportion to `open_weight` of their number. Given a partition, the same numbers
are the Dirichlet parameters of the clusters' weights and of the unoccupied rest.
"""

import abc
from typing import Any, ClassVar, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from dpslice_jax import streams
from dpslice_jax._core.parameters import Parameters
from dpslice_jax._core.types import AnyArray, Parameter, float_type
from dpslice_jax.streams import Stream

A = TypeVar("A", bound=AnyArray)


class Process(Parameters, abc.ABC):
    """A frozen dataclass of scalar parameters, each a number or a prior.

    Only `update` sees the priors. The other methods are called with numbers in their place.
    """

    title: ClassVar[str] = "nonparametric"  # as in "a Dirichlet process mixture"
    alpha: Parameter  # the concentration, which every run records

    @abc.abstractmethod
    def join_weight(self, sizes: A) -> A:
        """For clusters of these sizes, in floats. Plain arithmetic, since the host calls it too."""

    @abc.abstractmethod
    def open_weight(self, number: A) -> A:
        """Beside so many clusters, in floats. Plain arithmetic too."""

    @abc.abstractmethod
    def log_split_ratio(self, first: Array, second: Array, number: Array) -> Array:
        """The log prior of `number` clusters, two of these sizes, over that with the two merged."""

    @abc.abstractmethod
    def log_prior(self, counts: Array, number: Array, n: Array) -> Array:
        """The terms of a partition's log prior that depend on the parameters.

        `counts` has the clusters' sizes first, and then zeros.
        """

    def update(
        self, stream: Stream, current: dict[str, Array], counts: Array, number: Array, n: Array
    ) -> dict[str, Array]:
        """Move the parameters that have priors, given a partition with its weights summed out."""
        raise TypeError(f"{type(self).__name__} cannot learn its parameters. Give them as numbers.")

    def stick_shapes(self, number: A) -> tuple[A, A]:
        """The Beta law of the share of the rest that one more component takes, after `number`."""
        return self.join_weight(0 * number + 1), self.open_weight(number + 1)  # type: ignore[arg-type, return-value]

    def draw_log_kept(self, stream: Stream, number: Array) -> Array:
        """The log of the share of the rest that the stick after `number` components leaves."""
        shapes = jnp.stack(self.stick_shapes(number.astype(float_type())))
        taken, kept = streams.log_gamma(stream.fold(number), shapes)
        return -jax.nn.softplus(taken - kept)

    def expected_sticks(self, log_ratio: Array, number: Array) -> Array:
        """Roughly how many more sticks shrink the rest by this log ratio. It guides growth."""
        return jnp.zeros_like(log_ratio)

    def draw_labels(self, uniforms: Any) -> Any:
        """Partitions from the prior, numbered in order of appearance, from uniforms (..., n).

        The parameters have shape (..., 1). The arrays are NumPy's on the host, and else JAX's.
        """
        raise TypeError(f"{type(self).__name__} cannot be simulated. Give it draw_labels.")

    def truncated(self, components: int) -> "Process":
        """The finite model that blocked Gibbs samples in its place."""
        raise ValueError(f"{type(self).__name__} has no finite version. Use method='slice'.")
