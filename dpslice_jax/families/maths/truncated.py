"""A Normal restricted to an interval, with its digits kept in far tails and in narrow intervals.

A value's *place* is the logit of its cdf within the interval. A drawn value's place is standard
logistic whatever the Normal, so it can be held while the Normal changes.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from dpslice_jax import streams
from dpslice_jax.families.maths.gaussian import LOG_TWO_PI

# A value at an end of its interval has this place, whose exponential float32 still holds.
FARTHEST = 60.0


def draw_places(stream: streams.Stream, shape: tuple[int, ...]) -> Array:
    # Uniforms are fine only near 0, so each tail has its own.
    first, second = streams.uniform(stream, (2, *shape))
    return jnp.where(second < 0.5, 1, -1) * jnp.log(2 / first - 1)


def log_mass(mean: Array, sd: Array, low: Array, high: Array) -> Array:
    """The log of the Normal's chance of lying between the ends, which may be infinite."""
    return _Interval.of(mean, sd, low, high).log_mass


def place_of(mean: Array, sd: Array, low: Array, high: Array, value: Array) -> Array:
    below, above = log_mass(mean, sd, low, value), log_mass(mean, sd, value, high)
    return jnp.where(below == above, 0, jnp.clip(below - above, -FARTHEST, FARTHEST))


def value_at(mean: Array, sd: Array, low: Array, high: Array, place: Array) -> tuple[Array, Array]:
    """The inverse of `place_of`, and `log_mass` beside it."""
    own = _Interval.of(mean, sd, low, high)
    odds = jnp.exp(own.sign * place)
    before, after = odds / (1 + odds), 1 / (1 + odds)
    # The smaller of the value's two tails has the digits.
    upper = own.log_beyond + jnp.log(after + before * jnp.exp(own.log_ratio))
    lower = jnp.log(own.short + before * (1 - own.short) * own.share)
    is_upper = upper < math.log(0.5)
    z = jnp.where(is_upper, 1, -1) * _tail_point(jnp.where(is_upper, upper, lower))
    tilted = before * (1 - own.middle * own.width * after / 2)
    narrow = jnp.where(own.sign > 0, low + tilted * (high - low), high - tilted * (high - low))
    found = jnp.where(own.is_narrow, narrow, mean + own.sign * sd * z)
    return jnp.minimum(jnp.maximum(found, low), high), own.log_mass


class _Interval(NamedTuple):
    """In standard deviations, and reflected if need be so that its upper end is the farther."""

    sign: Array
    middle: Array
    width: Array
    short: Array  # the chance of falling short of it, if that is under a half
    log_beyond: Array  # the log chance of passing its near end
    log_ratio: Array  # and of then passing its far end too

    @classmethod
    def of(cls, mean: Array, sd: Array, low: Array, high: Array) -> "_Interval":
        a, b, width = (low - mean) / sd, (high - mean) / sd, (high - low) / sd
        near, far = jnp.maximum(a, -b), jnp.maximum(b, -a)
        of_near, of_far = _log_mills(jnp.abs(near)), _log_mills(far)
        log_tail = of_near - (near * near + LOG_TWO_PI) / 2
        short, middle = jnp.exp(log_tail), (near + far) / 2
        log_beyond = jnp.where(near > 0, log_tail, jnp.log1p(-short))
        across = of_far - (far * far + LOG_TWO_PI) / 2 - log_beyond
        log_ratio = jnp.where(near > 0, of_far - of_near - width * middle, across)
        sign = jnp.where(b >= -a, 1, -1).astype(near.dtype)
        return cls(sign, middle, width, short, log_beyond, log_ratio)

    @property
    def share(self) -> Array:
        return -jnp.expm1(self.log_ratio)

    @property
    def is_narrow(self) -> Array:
        """Whether the density is so nearly flat that a difference of cdfs would be the worse."""
        limit = 0.02 if self.width.dtype == jnp.float32 else 1e-5
        return self.width * (1 + self.middle) < limit

    @property
    def log_mass(self) -> Array:
        lead = jnp.where(self.is_narrow, -(self.middle**2 + LOG_TWO_PI) / 2, self.log_beyond)
        return lead + jnp.log(jnp.where(self.is_narrow, self.width, self.share))


def _log_mills(z: Array) -> Array:
    """Of the upper tail over the density. Far out it is an asymptotic series."""
    switch = 8.0 if z.dtype == jnp.float32 else 35.0
    near, inverse = jnp.minimum(z, switch), 1 / jnp.maximum(z, switch)
    series = jnp.ones_like(z)
    for odd in (11, 9, 7, 5, 3, 1):
        series = 1 - odd * inverse * inverse * series
    found = jnp.log(jnp.where(z < switch, lax.erfc(near * math.sqrt(0.5)) / 2, series * inverse))
    return found + jnp.where(z < switch, (near * near + LOG_TWO_PI) / 2, 0)


def _tail_point(log_tail: Array) -> Array:
    """The z with this upper tail, by Newton's method from Abramowitz and Stegun's 26.2.23."""
    t = jnp.sqrt(-2 * log_tail)
    z = t - (2.515517 + t * (0.802853 + t * 0.010328)) / (
        1 + t * (1.432788 + t * (0.189269 + t * 0.001308))
    )
    for _ in range(1 if z.dtype == jnp.float32 else 2):
        log_mills = _log_mills(z)
        z += (log_mills - (z * z + LOG_TWO_PI) / 2 - log_tail) * jnp.exp(log_mills)
    return z
