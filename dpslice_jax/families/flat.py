"""A likelihood that says nothing. Under it, a posterior sampler draws from the prior."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from dpslice_jax.families.base import Atom, Data, Likelihood
from dpslice_jax.streams import Stream, float_type


class Count(NamedTuple):
    count: Array  # type: ignore[assignment]  # () int32


@dataclasses.dataclass(frozen=True)
class Flat(Likelihood):
    """Its atom is a zero, and its statistics only count."""

    def log_density(self, atom: Atom, data: Data) -> Array:
        return jnp.zeros(data.shape[-1], float_type())

    def statistics(self, data: Data, member: Array) -> Count:
        return Count(jnp.sum(member, dtype=jnp.int32))

    def combine(self, first: Count, second: Count) -> Count:
        return Count(first.count + second.count)

    def remove(self, whole: Count, part: Count) -> Count:
        return Count(whole.count - part.count)

    def draw_atom(self, stream: Stream, statistics: Count, previous: Atom) -> Array:
        return jnp.zeros((), float_type())

    def log_likelihood(self, atom: Atom, statistics: Count) -> Array:
        return jnp.zeros((), float_type())
