"""The protocol between processes and everything that needs the prior on partitions.

A process is an urn. The next point joins a cluster in proportion to `join_weight` of its size,
or opens one in proportion to `open_weight` of their number. Given a partition, the same numbers
are the Dirichlet parameters of the clusters' weights and of the unoccupied rest.
"""

import abc
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dpslice_jax import streams
from dpslice_jax._core.parameters import Parameters, Prior, checked
from dpslice_jax._core.types import AnyArray, Parameter, float_type
from dpslice_jax.samplers.grid import grid_step
from dpslice_jax.samplers.partition_prior import PartitionPrior
from dpslice_jax.streams import Stream

if TYPE_CHECKING:
    from dpslice_jax.samplers.kernel import Step

A = TypeVar("A", bound=AnyArray)


class ProcessSteps(NamedTuple):
    """The places in the slice sampler where a process may put steps of its own.

    Attributes:
        first: Steps to make once the clusters have been counted.
        update: The update of the process's parameters, after the moves.
        slices: The draw of the slice variables.
        sticks: The step that adds the empty components which the slices can reach.
        allocate: The draw of the labels.
    """

    first: "tuple[Step, ...]"
    update: "Step"
    slices: "Step"
    sticks: "Step"
    allocate: "Step"


class Process(Parameters, abc.ABC):
    """A frozen dataclass of parameters, each a number or a prior.

    Only `starting_values`, `update` and the simulations on the host see the priors. The other
    methods are called with numbers in their place.
    """

    title: ClassVar[str] = "nonparametric mixture"
    has_sites: ClassVar[bool] = False  # whether each row belongs to a site with its own weights
    has_heavy_tails: ClassVar[bool] = False  # whether its sticks shrink too slowly to break all
    # A subclass of the posterior's `Predictive`, if a new row does not simply follow the urn.
    predictive_type: ClassVar[Any] = None
    alpha: Parameter  # the concentration, which every run records

    @property
    def most_clusters(self) -> int | None:
        return None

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

    @property
    def birth_rate(self) -> Any:
        """The c of a process whose unnormalised masses J are Poisson, of rate c exp(-J) / J."""
        return None

    def log_open_weight(self, number: Array) -> Array:
        """Override it if the weight can be too small for a float."""
        return jnp.log(self.open_weight(number))

    def log_chance_of_new(self, number: np.ndarray, occupied: np.ndarray) -> np.ndarray:
        """That the next point opens a cluster, beside so many whose join weights have this sum.

        The host calls it, with an entry of each parameter for each draw.
        """
        rest = self.open_weight(number)
        with np.errstate(divide="ignore"):
            return np.log(rest) - np.log(rest + occupied)

    def starting_values(self) -> dict[str, Any]:
        """Of all that `update` moves."""
        return {name: prior.mean for name, prior in self.hyperpriors().items()}

    def update(
        self, stream: Stream, current: dict[str, Array], counts: Array, number: Array, n: Array
    ) -> dict[str, Array]:
        """Move the parameters that have priors, given a partition with its weights summed out."""
        moved = dict(current)
        for name, prior in self.hyperpriors().items():

            def log_likelihood(value: Array, name: str = name) -> Array:
                return self.replace(**moved | {name: value}).log_prior(counts, number, n)

            moved[name] = grid_step(stream.named(name), log_likelihood, prior, moved[name], number)
        return moved

    def first_prior(self, slots: int) -> PartitionPrior:
        """A chain's first. A subclass of it can keep a state from one iteration to the next."""
        return PartitionPrior()

    def steps(self, usual: ProcessSteps) -> ProcessSteps:
        return usual

    def review(self, traces: dict[str, np.ndarray], n: int) -> None:
        """Warn of whatever a run on n points has shown to be wrong with this prior."""

    def for_moves(self, n: Array) -> "Process | None":
        """Another urn for n points, with something summed out that `update` then draws again."""
        return None

    def stick_shapes(self, number: A) -> tuple[A, A]:
        """The Beta law of the share of the rest that one more component takes, after `number`."""
        one: Any = 0 * number + 1
        return self.join_weight(one), self.open_weight(number + one)

    def draw_log_kept(self, stream: Stream, number: Array) -> Array:
        """The log of the share of the rest that the stick after `number` components leaves."""
        shapes = jnp.stack(self.stick_shapes(number.astype(float_type())))
        taken, kept = streams.log_gamma(stream.fold(number), shapes)
        return -jax.nn.softplus(taken - kept)

    def expected_sticks(self, log_ratio: Array, number: Array) -> Array:
        """Roughly how many more sticks shrink the rest by this log ratio. It guides growth."""
        return jnp.zeros_like(log_ratio)

    def draw_parameters(self, rng: np.random.Generator, draws: int) -> dict[str, np.ndarray]:
        return {name: prior.draw(rng, draws) for name, prior in self.hyperpriors().items()}

    def draw_partitions(
        self, rng: np.random.Generator, draws: int, n: int, sites: Any = None
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Labels from the prior, (draw, n), and the draws of all that `update` moves."""
        drawn = self.draw_parameters(rng, draws)
        now = self.replace(**{name: values[:, None] for name, values in drawn.items()})
        return now.draw_labels(rng.random((draws, n))), drawn

    def draw_labels(self, uniforms: Any) -> Any:
        """Partitions from the prior, numbered in order of appearance, from uniforms (..., n).

        The parameters have shape (..., 1). The arrays are NumPy's on the host, and else JAX's.
        """
        raise TypeError(f"{type(self).__name__} cannot be simulated. Give it draw_labels.")

    def truncated(self, components: int) -> "Process":
        """The finite model that blocked Gibbs samples in its place."""
        raise ValueError(
            f"'blocked_gibbs' truncates a Dirichlet process, and not {type(self).__name__}. Use "
            "method='slice', with no truncation."
        )

    def _scalar(self, name: str, default: Any, kind: type[Prior], **rules: Any) -> Any:
        """Check a field that is one number or has a prior of this kind, and fill in its default."""
        value = default if getattr(self, name) is None else getattr(self, name)
        if not isinstance(value, kind):
            value = checked(f"{name}, unless it is a {kind.__name__},", value, **rules)
        elif any(map(np.ndim, value.fields().values())):
            raise ValueError(f"{name} is one number. Give its {kind.__name__} two plain numbers.")
        vars(self)[name] = value
        return value


class TruncationWarning(UserWarning):
    """Blocked Gibbs, or the default prior of a finite mixture, ran out of components."""
