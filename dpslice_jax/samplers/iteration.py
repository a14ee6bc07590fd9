"""An iteration of one chain, part of the way through.

Each phase is a class, with all that the steps so far have made:

    Start -> Iteration -> Weighted -> Floored -> Sliced -> Allocated

The middle three are in `sticks.py`. A sampler that needs no weights skips them.
"""

import dataclasses
from typing import Annotated, Self

import chex
import jax.numpy as jnp
from jax import Array

from dpslice_jax._backend import Backend
from dpslice_jax._core.records import STATIC, Record
from dpslice_jax._core.types import Atom, float_type
from dpslice_jax.data.rows import Rows
from dpslice_jax.families.maths import latent
from dpslice_jax.families.maths.base import Conjugate, Likelihood, has_marginal
from dpslice_jax.samplers.pace import Pace
from dpslice_jax.samplers.partition_prior import PartitionPrior
from dpslice_jax.samplers.process import Process
from dpslice_jax.samplers.state import Clusters, Model, State, Tuning


class Start(Record):
    """Before the clusters have been counted."""

    backend: Backend = dataclasses.field(metadata=STATIC)
    model: Model  # its rows have the latent values' present places
    state: State  # as the iteration found it
    rows: Rows  # the model's, with any latent values drawn
    learned: dict[str, Array]  # the family's parameters that have priors
    of_process: dict[str, Array]  # and all that the process's update moves
    prior: PartitionPrior
    # In the clusters' order; stale once a move has changed those.
    atoms: Annotated[Atom, "slots, ..."]
    tuning: Tuning | None
    pace: Pace | None
    overflow: Annotated[Array, "()"]  # bool; whether some step ran out of slots

    @classmethod
    def of(cls, backend: Backend, state: State, model: Model) -> Self:
        chex.assert_rank(state.labels, 1)
        every = state.process_parameters | {"alpha": state.alpha}
        of_process = {name: every[name] for name in model.process.starting_values()}
        process = model.process.replace(**of_process)
        if state.places is not None:
            data = latent.with_places(model.rows.data, model.rows.pad(state.places, 0))
            model = model._replace(rows=model.rows.replace(data=data))
        return cls(
            backend,
            model,
            state,
            model.rows,
            state.hyperparameters,
            of_process,
            state.prior.for_moves(process, jnp.asarray(model.rows.total)),
            state.atoms,
            state.tuning,
            state.pace,
            overflow=jnp.array(False),
        )

    @property
    def family(self) -> Likelihood:
        """With its learned parameters in place."""
        return self.model.family.replace(**self.learned).using(self.backend.algebra)

    @property
    def conjugate(self) -> Conjugate:
        """The family, for a step that integrates the atoms out."""
        family = self.family
        assert has_marginal(family)
        return family

    @property
    def process(self) -> Process:
        """With its learned parameters in place."""
        return self.model.process.replace(**self.of_process)

    @property
    def capacity(self) -> int:
        return self.state.capacity

    def with_clusters(self, clusters: Clusters) -> "Iteration":
        return self.into(Iteration, clusters=clusters, log_likelihood=jnp.zeros((), float_type()))


class Iteration(Start):
    """An iteration with its clusters counted and the weights integrated out, which a move takes.

    Attributes:
        clusters: Their `labels`, `number`, `counts` and sufficient `statistics`, all padded.
        rows: The number of points, `n`, and their `data` in working units, with the points on the
            last axis.
        conjugate: The family, with its learned parameters in place.
        process: The process, likewise.
    """

    clusters: Clusters
    # Given the clusters and atoms, which a step sets as it draws those.
    log_likelihood: Annotated[Array, "()"]

    @property
    def components(self) -> Array:
        """K, which is H until a step adds empty components."""
        return self.clusters.number

    @property
    def extent(self) -> Array:
        """No component lies at or past this slot."""
        return jnp.minimum(self.components, self.capacity)

    @property
    def following(self) -> tuple[Array, Atom]:
        """The labels and the atoms that the next iteration starts from."""
        return self.clusters.labels, self.atoms

    def allocated(self, labels: Array, atoms: Atom = None) -> "Allocated":
        """Give the atoms if the labels number them in another order."""
        atoms = self.atoms if atoms is None else atoms
        return self.into(Allocated, labels=labels, next_atoms=atoms, num_components=self.components)


class Allocated(Iteration):
    """The points have new labels. Its clusters and atoms are still those of the draw it reports."""

    labels: Annotated[Array, "padded"]
    next_atoms: Annotated[Atom, "slots, ..."]  # in the order of those labels
    num_components: Annotated[Array, "()"]  # K, or a guess after an overflow

    @property
    def components(self) -> Array:
        return self.num_components

    @property
    def following(self) -> tuple[Array, Atom]:
        return self.labels, self.next_atoms
