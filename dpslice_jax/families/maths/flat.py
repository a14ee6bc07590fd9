"""A likelihood that says nothing. Under it, a posterior sampler draws from the prior."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from dpslice_jax._core.types import Atom, Data, float_type
from dpslice_jax.families.maths.base import Count, Likelihood
from dpslice_jax.streams import Stream


@dataclasses.dataclass(frozen=True)
class Flat(Likelihood):
    """Its atom is a zero, and its statistics only count."""

    def log_density(self, atom: Atom, data: Data) -> Array:
        return jnp.zeros(jax.tree.leaves(data)[0].shape[-1], float_type())

    def draw_atom(self, stream: Stream, statistics: Count) -> Array:
        return jnp.zeros((), float_type())
