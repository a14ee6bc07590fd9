"""Ratios of gamma functions that keep their precision at large counts."""

import math

import jax.numpy as jnp
from jax import Array


def gamma_excess(a: Array) -> Array:
    """log Gamma(a) - (a log a - a), which grows only as log a.

    In float32, log Gamma(1e6) is itself off by about 1. Callers cancel the large part by
    algebra and add this.
    """
    # Stirling's series, after stepping a small argument up by the recurrence. XLA's own
    # log Gamma takes several times as long to compile.
    steps = _steps(a)
    small = jnp.minimum(a, steps)
    large = jnp.where(a < steps, a + steps, a)
    shares = math.prod((small + k) / large for k in range(steps))
    stepped = jnp.where(a < steps, small * jnp.log(large / small) - steps, 0)
    divisor = jnp.where(a < steps, shares, 1) * jnp.sqrt(large / (2 * math.pi))
    return _series(large) + stepped - jnp.log(divisor)


def lgamma(a: Array) -> Array:
    """log Gamma(a)."""
    return gamma_excess(a) + a * (jnp.log(a) - 1)


def log_rising(a: Array, step: Array | float) -> Array:
    """log Gamma(a + step) - log Gamma(a)."""
    steps = _steps(a)
    large = a + steps
    # The first ratio gets its own log, since with a tiny it could make the product overflow.
    ratios = math.prod(1 + step / (a + k) for k in range(1, steps))
    stirling = (large - 0.5) * jnp.log1p(step / large) + step * (jnp.log(large + step) - 1)
    return stirling + _series(large + step) - _series(large) - jnp.log(ratios) - jnp.log1p(step / a)


def log_beta(a: Array, b: Array) -> Array:
    """log Gamma(a) + log Gamma(b) - log Gamma(a + b)."""
    excess = gamma_excess(jnp.stack([a, b, a + b]))
    return excess[0] + excess[1] - excess[2] - a * jnp.log1p(b / a) - b * jnp.log1p(a / b)


def log_urn(mass: Array, count: Array) -> Array:
    """log Gamma(mass + 1) + log Gamma(count) - log Gamma(mass + count), for a count of 1 or more.

    It holds its digits whether either is far the larger. A difference of log Gammas does not, and
    NUTS would find false modes in its rounding errors.
    """
    mass, count = jnp.broadcast_arrays(mass, count.astype(mass.dtype))
    return log_beta(mass + 1, count) + jnp.log(mass + count)


def _steps(a: Array) -> int:
    """From here up, the series is as precise as the type."""
    return 4 if a.dtype == jnp.float32 else 12


def _series(a: Array) -> Array:
    inverse = 1 / a
    r = inverse * inverse
    return (1 / 12 - r * (1 / 360 - r * (1 / 1260 - r * (1 / 1680 - r * (1 / 1188))))) * inverse
