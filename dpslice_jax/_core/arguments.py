"""Checks of plain arguments: counts and keys."""

import numbers
from typing import Any

import jax
import numpy as np

from dpslice_jax._core.limits import LARGEST


def is_integer(value: Any) -> bool:
    if isinstance(value, np.ndarray | jax.Array):
        return value.ndim == 0 and value.dtype.kind in "iu"
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def count(name: str, value: Any, least: int = 1) -> int:
    if not is_integer(value):
        raise TypeError(f"{name} must be an integer, but is {value!r}.")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, but is {value}.")
    if value > LARGEST.get(name, value):
        raise ValueError(f"{name} can be at most {LARGEST[name]:,}, but is {int(value):,}.")
    return int(value)


def probability(name: str, value: Any) -> float:
    if not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise ValueError(f"{name} must lie between 0 and 1, such as 0.95, but is {value!r}.")
    return float(value)


def seed_of(key: Any) -> np.random.SeedSequence:
    """The host's seed for a JAX key, typed or raw. An int stands for `jax.random.key` of it."""
    if isinstance(key, jax.core.Tracer):
        raise TypeError("This runs on the host. Under jit or vmap, use dp.slice_sampler.")
    if isinstance(key, jax.Array) and jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key):
        if key.ndim:
            raise ValueError(
                f"key has shape {key.shape}. Give one key; each chain derives its own."
            )
        words = np.asarray(jax.random.key_data(key))
    elif is_integer(key):
        words = np.array(divmod(int(key) % 2**64, 2**32))
    elif getattr(key, "dtype", None) == np.uint32 and key.shape in ((2,), (4,)):
        words = np.asarray(key)  # Threefry's two, or rbg's four
    else:
        raise TypeError(
            f"key must be a JAX key or an int, but is a {type(key).__name__}. It comes first, as "
            "in dp.sample(0, data)."
        )
    return np.random.SeedSequence(words.ravel().tolist())


def generator(key: Any) -> np.random.Generator:
    """For what the host draws."""
    return np.random.default_rng(seed_of(key))
