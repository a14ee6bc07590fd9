"""Exponentials and logarithms for the inner loops, in fewer instructions than XLA's own."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# Of 2**f on [-1/2, 1/2], from the highest power down: a minimax fit, to a relative 1e-7.
_COEFFICIENTS = (0.00132647272, 0.00967151281, 0.0555073374, 0.240222421, 0.693146978, 1.0)
_BIAS, _FRACTION_BITS = 127, 23


def exp_below(x: Array) -> Array:
    """`exp(x)` for x up to 0, to within the rounding of x. It is 0 at minus infinity, and NaN at
    NaN."""
    if x.dtype != jnp.float32:
        return jnp.exp(x)
    power = x * math.log2(math.e)
    power = jnp.where(power < -_BIAS, -_BIAS, power)
    whole = lax.round(power, lax.RoundingMethod.TO_NEAREST_EVEN)
    rest, fraction = power - whole, jnp.full_like(x, _COEFFICIENTS[0])
    for coefficient in _COEFFICIENTS[1:]:
        fraction = fraction * rest + coefficient
    # The sum has the biased exponent in its last bits, and the shift makes that a power of two.
    bits = lax.bitcast_convert_type(whole + (2.0**_FRACTION_BITS + _BIAS), jnp.uint32)
    return fraction * lax.bitcast_convert_type(bits << np.uint32(_FRACTION_BITS), jnp.float32)


def log1p_above(x: Array) -> Array:
    """`log1p(x)` for x from 0 up, to a relative 3e-6. XLA's own is a call that LLVM may leave
    scalar."""
    if x.dtype != jnp.float32:
        return jnp.log1p(x)
    return jnp.where(x < 0.03, x * (1 - x * (1 / 2 - x * (1 / 3 - x / 4))), jnp.log(1 + x))


def rough_log(x: Array) -> Array:
    """`log(x)` for finite x from 1 up, to 1e-4. It is continuous, and 0 at 1."""
    bits = lax.bitcast_convert_type(x.astype(jnp.float32), jnp.int32) - (_BIAS << _FRACTION_BITS)
    # Read as an integer, a float is its logarithm, with straight lines between the powers of two.
    lines, f = (
        a.astype(x.dtype) * 2.0**-_FRACTION_BITS for a in (bits, bits & (2**_FRACTION_BITS - 1))
    )
    return lines * math.log(2) + f * (1 - f) * (0.3041015 + f * (-0.1657025 + f * 0.0569286))
