"""What a kernel takes and returns, and how its padding grows."""

import dataclasses
import functools
from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dpslice_jax._backend import devices
from dpslice_jax._backend.identity import has_users_code
from dpslice_jax._backend.portable import shapes_of
from dpslice_jax._core import tiles
from dpslice_jax._core.records import STATIC, Record
from dpslice_jax._core.types import AnyArray, Atom, Data, Statistics, float_type
from dpslice_jax.data.rows import Rows
from dpslice_jax.families.maths import latent
from dpslice_jax.families.maths.base import Likelihood, is_pairwise, needs_gradients
from dpslice_jax.samplers.pace import Pace
from dpslice_jax.samplers.partition_prior import PartitionPrior
from dpslice_jax.samplers.process import Process
from dpslice_jax.streams import Stream


class Model(NamedTuple):
    """Everything that stays fixed along a chain, in working units."""

    rows: Rows
    family: Likelihood
    process: Process


class Clusters(NamedTuple):
    """A partition whose clusters fill the first slots. The other slots' statistics are zero."""

    labels: Annotated[Array, "padded"]  # with -1 on the padding
    statistics: Annotated[Statistics, "slots, ..."]
    number: Annotated[Array, "()"]  # H

    @property
    def counts(self) -> Array:
        return self.statistics.count


class Tuning(NamedTuple):
    """What the gradient moves learn during the warm-up."""

    left: Annotated[AnyArray, "()"]  # int32 iterations of warm-up to come
    done: Annotated[AnyArray, "()"]  # those so far
    log_step: Annotated[AnyArray, "()"]
    # (2, parameters): the mean squared gradient of the base's log density, and of one point's
    log_information: AnyArray

    @classmethod
    def first(cls, parameters: int, num_warmup: int) -> "Tuning":
        zero = np.zeros((), float_type())
        return cls(
            np.array(num_warmup, np.int32), zero, zero, np.zeros((2, parameters), float_type())
        )


class State(Record):
    """The state of one chain. Under `vmap`, each array gains a leading axis.

    Its fields other than these are internal.

    Attributes:
        labels: Each row's cluster, (n,). They may skip numbers.
        alpha: The concentration.
        capacity: The most components that it has room for.
    """

    labels: Annotated[Array, "n"]  # int32; each point's slot. It may run on into the padding, as -1
    alpha: Annotated[Array, "()"]
    hyperparameters: dict[str, Array]  # the family's learned parameters, in working units
    atoms: Annotated[Atom, "slots, ..."]  # in working units
    has_atoms: Annotated[AnyArray, "()"]  # bool; false until the first step has drawn them
    tuning: Tuning | None  # of the gradient moves, if the family needs them
    capacity: int = dataclasses.field(metadata=STATIC)  # the most components it holds
    # All that the process's update moves, other than alpha.
    process_parameters: dict[str, Array] = dataclasses.field(default_factory=dict)
    prior: PartitionPrior = PartitionPrior()  # with whatever the process keeps for each cluster
    pace: Pace | None = None  # if the label-free move serves the model
    # (places, as many as the labels): where latent values lie within their bounds, if it must know
    places: AnyArray | None = None

    @property
    def draw_bytes(self) -> int:
        """Of one chain's draw, for a batch of states."""
        return self.labels.shape[1] + sum(a.nbytes // len(a) for a in jax.tree.leaves(self.atoms))


class Info(NamedTuple):
    """What one step did.

    As in the paper, H is counted before the points are reallocated, so H, K and the
    log-likelihood describe the same draw.

    Attributes:
        overflow: If true, the state is unchanged. Call `grow`, and repeat the step with the same
            key.
        num_clusters: H, the number of occupied clusters.
        num_components: K, the components that the step needed. After an overflow it is an estimate.
        log_likelihood: That of the data in its own units, given the labels and atoms.
    """

    overflow: Annotated[Array, "()"]
    num_clusters: Annotated[Array, "()"]
    num_components: Annotated[Array, "()"]
    log_likelihood: Annotated[Array, "()"]


class Draw(NamedTuple):
    """The posterior draw that a step's `Info` describes. Its clusters fill slots 0 to H - 1."""

    labels: Annotated[Array, "n"]
    counts: Annotated[Array, "slots"]
    atoms: Annotated[Atom, "slots, ..."]
    # What each cluster counts for in the urn, if not its size.
    tables: Annotated[Array | None, "slots"] = None


def initial_state(labels: Array, model: Model, capacity: int, num_warmup: int = 0) -> State:
    """A state with these labels, and whatever is learned at its prior mean.

    Only plain arithmetic touches the model, so a model on the host compiles nothing.
    """
    hyperparameters = {name: p.mean for name, p in model.family.hyperpriors().items()}
    of_process = model.process.starting_values()
    atom, slots = atom_shapes(model), tiles.num_slots(capacity)
    check_capacity(model, atom, capacity)
    held = latent.num_places(model.rows.data)
    return State(
        labels=labels,
        alpha=model.process.replace(**of_process).alpha,
        hyperparameters=hyperparameters,
        atoms=jax.tree.map(lambda a: np.zeros((slots, *a.shape), a.dtype), atom),
        has_atoms=np.array(False),
        tuning=Tuning.first(atom.position.size, num_warmup)
        if needs_gradients(model.family)
        else None,
        capacity=capacity,
        process_parameters={name: v for name, v in of_process.items() if name != "alpha"},
        prior=model.process.first_prior(slots),
        pace=None if model.rows.order is None else Pace.first(num_warmup),
        places=np.zeros((held, len(labels)), float_type()) if held else None,
    )


def atom_shapes(model: Model) -> Atom:
    means = {name: prior.mean for name, prior in model.family.hyperpriors().items()}
    # JAX remembers the shapes of a function that it has met, but the user's code may have changed.
    one_atom = functools.partial(_one_atom) if has_users_code(model.family) else _one_atom
    return shapes_of(one_atom, model.family.replace(**means), model.rows.data)


def _one_atom(family: Likelihood, data: Data) -> Atom:
    return family.draw_atom(Stream(jnp.zeros(2, jnp.uint32)), family.empty_statistics(data))


def check_capacity(model: Model, atom: Atom, capacity: int, chains: int = 1) -> None:
    """Refuse slots that could not be held. An iteration has several arrays like its atoms."""
    slots = tiles.num_slots(capacity)
    size = sum(a.size * a.dtype.itemsize for a in jax.tree.leaves(atom))
    size += 4 * model.rows.num_sites
    devices.check_memory(
        (2 * chains + 6) * slots * size + 12 * slots**2 * is_pairwise(model.family),
        f"capacity or truncation is {capacity:,}, with num_chains={chains:,} and {size:,} bytes "
        "for each component",
        "Make one of them smaller, drop columns, or use DiagonalNormal for full covariances.",
    )


def with_capacity(state: State, capacity: int) -> State:
    """The same state, or batch of states, with more padding."""
    axis = state.labels.ndim - 1
    extra = tiles.num_slots(capacity) - tiles.num_slots(state.capacity)

    def widen(array: AnyArray) -> AnyArray:
        pad = np.pad if isinstance(array, np.ndarray) else jnp.pad
        return pad(array, [(0, extra if i == axis else 0) for i in range(array.ndim)])

    atoms, weights = jax.tree.map(widen, (state.atoms, state.prior.weights))
    return state.replace(atoms=atoms, prior=state.prior.replace(weights=weights), capacity=capacity)


def grow(state: State) -> State:
    """Make room for more components after an overflow. Call it outside `jit`.

    Then repeat the step *with the same key*. A fresh key would throw away the draws that need many
    components, and bias the chain.

    Args:
        state: That of `slice_sampler` or `prior_sampler`, or a vmapped batch of them.

    Returns:
        The same state or batch, with twice the capacity.

    Example:
        >>> import dpslice_jax as dp
        >>> state = dp.slice_sampler(dp.datasets.galaxies(), capacity=32).init([0] * 82)
        >>> dp.grow(state).capacity
        64
    """
    return with_capacity(state, 2 * state.capacity)


class Trace(NamedTuple):
    """What is recorded at every iteration."""

    info: Info
    alpha: Array
    hyperparameters: dict[str, Array]
    process_parameters: dict[str, Array]
    tallies: dict[str, Array]


def label_type(num_labels: int) -> type:
    """The smallest signed integer type that holds labels 0 to `num_labels - 1`."""
    return next(t for t in (np.int8, np.int16, np.int32) if num_labels - 1 <= np.iinfo(t).max)
