"""Counter-based random numbers for the kernels.

The bits come from Threefry-2x32 with 20 rounds, JAX's default generator. It is written
out here because the kernels need three things that `jax.random` does not give:

- a draw addressed by point or slot, so that it cannot depend on padding or batching;
- uniforms that are never 0 and stay fine near 0 in float32;
- no hash to derive a substream, and no loop inside the hash. On a CPU those two are most
  of the compile time, and most of the run time at small n.
"""

import math
import zlib
from collections.abc import Callable
from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from dpslice_jax._backend.fusion import once
from dpslice_jax._core.tiles import across_chains, num_slots
from dpslice_jax._core.types import AnyArray, float_type

_MULTIPLIERS = np.array([0x9E3779B1, 0x85EBCA6B], np.uint32)
# A Gamma attempt fails under 1 time in 20, so all of these fail less often than 1 draw in 2**64.
_EAGER_ATTEMPTS = 15
# For more values than the weights of 256 slots, so many attempts cost more than a loop's tests.
_MOST_EAGER = num_slots(256)
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))


class Stream(NamedTuple):
    """A source of random numbers. Like a JAX key, it is drawn from once, or split into others."""

    words: Annotated[AnyArray, "..., 2"]  # uint32

    def fold(self, index: ArrayLike) -> "Stream":
        """The substream with this index.

        Each word is a polynomial hash of the path of indices. Threefry asks only that
        keys differ, and two paths collide with a chance of about 2**-63.
        """
        step = jnp.asarray(index).astype(jnp.uint32) + np.uint32(1)
        mixed = jnp.add(*jnp.broadcast_arrays(self.words * _MULTIPLIERS, step[..., None]))
        return self._replace(words=mixed)

    def named(self, name: str) -> "Stream":
        """The substream of a kernel's step. Adding a step then changes no other's draws."""
        return self.fold(np.uint32(zlib.crc32(name.encode())))

    def split(self, count: int) -> list["Stream"]:
        """A list of `count` independent streams."""
        return [self.fold(index) for index in range(count)]

    def at(self, ids: Array, turn: Array | int = 0) -> Array:
        return uniform_at(self, ids, turn)

    def pairs(self, ids: Array) -> tuple[Array, Array]:
        if float_type() != jnp.float32:
            return self.at(ids, 0), self.at(ids, 1)
        first, second = threefry(self, ids)
        return open_unit(first, first), open_unit(second, second)


class EagerStream(Stream):
    """The same draws, with a rejection method's attempts made all at once.

    Each test of a loop makes an accelerator wait, where spare arithmetic costs it nothing.
    """


def from_key(key: Array) -> Stream:
    """The stream of a JAX key of any kind."""
    return Stream(jax.random.bits(key, (2,), jnp.uint32))


def as_key(stream: Stream) -> Array:
    """A JAX key, for samplers that only `jax.random` or a user's code has."""
    return jax.random.wrap_key_data(jnp.stack(threefry(stream, 0)), impl="threefry2x32")


def threefry(stream: Stream, first: ArrayLike, second: ArrayLike = 0) -> tuple[Array, Array]:
    """Two random words for each pair of counters."""
    low, high = stream.words
    keys = (low, high, low ^ high ^ np.uint32(0x1BD11BDA))
    x, y = jnp.broadcast_arrays(
        jnp.asarray(first).astype(jnp.uint32) + keys[0],
        jnp.asarray(second).astype(jnp.uint32) + keys[1],
    )
    return _rounds(x, y, keys)


@jax.jit  # traced once for each shape, not at each use
def _rounds(x: Array, y: Array, keys: tuple[Array, ...]) -> tuple[Array, Array]:
    # Operators would take longer to trace.
    for group in range(1, 6):
        for bits in np.array(_ROTATIONS[(group - 1) % 2], np.uint32):
            x = lax.add(x, y)
            rotated = lax.shift_left(y, bits), lax.shift_right_logical(y, np.uint32(32 - bits))
            y = lax.bitwise_xor(lax.bitwise_or(*rotated), x)
        x = lax.add(x, keys[group % 3])
        y = lax.add(y, lax.add(keys[(group + 1) % 3], np.uint32(group)))
    return once(x), once(y)


def _counters(shape: tuple[int, ...]) -> Array:
    return jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)


def open_unit(word: Array, extra: Array) -> Array:
    """Map random words into (0, 1). Only float64 uses the second word."""
    dtype = float_type()
    fraction = 0.5 if dtype == jnp.float32 else (extra.astype(dtype) + 0.5) * 2.0**-32
    below_one = 1 - float(jnp.finfo(dtype).epsneg)
    return jnp.minimum((word.astype(dtype) + fraction) * 2.0**-32, below_one)


def _gaussian(word: Array, extra: Array) -> Array:
    dtype = float_type()
    # Midpoints of a grid on (-1, 1) that the type holds exactly, so the ends are never hit.
    signed = lax.bitcast_convert_type(word, jnp.int32)
    if dtype == jnp.float32:
        point = ((signed >> 8).astype(dtype) + 0.5) * 2.0**-23
    else:
        point = (signed.astype(dtype) + ((extra >> 12).astype(dtype) + 0.5) * 2.0**-20) * 2.0**-31
    return math.sqrt(2) * lax.erf_inv(point)


def words(stream: Stream, shape: tuple[int, ...]) -> Array:
    """Uniform uint32 words."""
    return threefry(stream, _counters(shape))[0]


def long_words(stream: Stream, shape: tuple[int, ...]) -> Array:
    """Uniform 64-bit numbers for `below`, each as its high and its low word: (..., 2)."""
    return jnp.stack(threefry(stream, _counters(shape)), axis=-1)


def index(stream: Stream, limit: Array | int, shape: tuple[int, ...] = ()) -> Array:
    """Uniform int32 indices from 0 to `limit - 1`."""
    return below(long_words(stream, shape), limit)


@jax.jit  # traced once for each shape
def below(long: Array, limit: Array | int) -> Array:
    """The floor of `limit * long / 2**64`, in int32. A limit under 1 gives 0.

    Each index then has its chance to 1 part in 2**33. One word modulo a limit of 10**9 would
    give some indices a quarter more than others.
    """
    factor = jnp.broadcast_to(jnp.maximum(limit, 1).astype(jnp.uint32)[..., None], long.shape)
    half, mask = np.uint32(16), np.uint32(0xFFFF)
    (a, b), (c, d) = ((x >> half, x & mask) for x in (long, factor))
    middle = a * d + (b * d >> half)
    high = a * c + (middle >> half) + ((b * c + (middle & mask)) >> half)  # of each word's product
    carries = long[..., 0] * factor[..., 0] > ~high[..., 1]
    return (high[..., 0] + carries.astype(jnp.uint32)).astype(jnp.int32)


def uniform_at(stream: Stream, ids: ArrayLike, turn: ArrayLike = 0) -> Array:
    """One uniform on (0, 1) for each id, and another on each turn."""
    return open_unit(*threefry(stream, ids, turn))


def uniform(stream: Stream, shape: tuple[int, ...] = ()) -> Array:
    """Uniform draws on the open interval from 0 to 1, in this shape."""
    return uniform_at(stream, _counters(shape))


def normal(stream: Stream, shape: tuple[int, ...] = ()) -> Array:
    """Standard Normal draws, in this shape."""
    return _gaussian(*threefry(stream, _counters(shape)))


def log_gamma(stream: Stream, shape: Array) -> Array:
    """Logs of Gamma(shape, 1) draws, which stay right where the draws would underflow.

    Marsaglia and Tsang's rejection method gives Gamma(shape + 1); a power of a uniform
    takes that down to Gamma(shape). The test's own uniform serves: once it has passed, its share
    of the chance of passing is uniform again, whatever was proposed.
    """
    ids = _counters(shape.shape)
    d = shape + 2 / 3

    def propose(number: Array) -> Array:
        """Infinity marks a rejection. A NaN shape gives NaN, which ends the loop."""
        first, second = threefry(stream, ids, 2 * number)
        if float_type() == jnp.float32:
            x, u = _gaussian(first, first), open_unit(second, second)
        else:
            x, u = _gaussian(first, second), open_unit(*threefry(stream, ids, 2 * number + 1))
        t = x * lax.rsqrt(9 * d)
        log_step = jnp.log1p(t)
        # The usual test, rearranged so that it does not cancel when the shape is large.
        log_chance = jnp.minimum(3 * d * (log_step - t * (1 - t * (0.5 - t / 3))), 0)
        log_share = jnp.log(u) - log_chance
        return jnp.where((t <= -1) | (log_share >= 0), jnp.inf, 3 * log_step + log_share / shape)

    at_once = isinstance(stream, EagerStream) and d.size <= _MOST_EAGER
    return jnp.log(d) + (_at_once if at_once else _in_turn)(propose, d)


def _in_turn(propose: Callable[[Array], Array], like: Array) -> Array:
    """The first of `propose(1)`, `propose(2)` and so on that is not infinity, in each place."""

    def again(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        number, drawn = carry
        return number + 1, jnp.where(drawn == jnp.inf, propose(number), drawn)

    start = jnp.uint32(1), jnp.full_like(like, jnp.inf)
    return lax.while_loop(lambda c: across_chains(jnp.any(c[1] == jnp.inf)), again, start)[1]


def _at_once(propose: Callable[[Array], Array], like: Array) -> Array:
    """The same by one reduction. Should every attempt fail, it is NaN and not some wrong draw."""

    def earlier(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
        first = (b[1] == jnp.inf) | ((a[1] != jnp.inf) & (a[0] < b[0]))
        return lax.select(first, a[0], b[0]), lax.select(first, a[1], b[1])

    proposed = jax.vmap(propose)(1 + _counters((_EAGER_ATTEMPTS,)))
    numbers, none = lax.broadcasted_iota(jnp.int32, proposed.shape, 0), like.dtype.type(np.inf)
    _, drawn = lax.reduce((numbers, proposed), (np.int32(0), none), earlier, (0,))
    return jnp.where(drawn == jnp.inf, jnp.nan, drawn)
