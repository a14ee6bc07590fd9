"""JAX's settings as our code needs them, whatever the user's program has chosen.

Each holds only while our code is traced or run, and only in that thread.
"""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

import jax


@contextlib.contextmanager
def standard() -> Iterator[None]:
    """For code that the user may trace. It mixes counts with floats, and inspects its traces."""
    with (
        jax.numpy_dtype_promotion("standard"),
        jax.check_tracer_leaks(False),
        jax.debug_key_reuse(False),
    ):
        yield


@contextlib.contextmanager
def on_the_host() -> Iterator[None]:
    """For code that compiles and runs its own programs, on the devices that it chooses."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(standard())
        stack.enter_context(jax.transfer_guard("allow"))
        stack.enter_context(jax.disable_jit(False))
        # Under a mesh XLA partitions even a program for one device, and undoes `one_function`.
        if not jax.sharding.get_abstract_mesh().empty:
            with contextlib.suppress(ValueError):  # under the user's jit the mesh must stay
                stack.enter_context(jax.set_mesh(None))
        yield


@contextlib.contextmanager
def unchecked() -> Iterator[None]:
    """For running a program whose results are padded with infinities or NaN."""
    with jax.debug_nans(False), jax.debug_infs(False):
        yield


def blank() -> float:
    """What fills the empty slots of arrays that the user's own programs return."""
    return 0.0 if jax.debug_nans.value else float("nan")


def current() -> tuple[Any, ...]:
    """Those that can change what is traced. JAX's own cache and its logs cannot."""
    values = jax.config.values
    return tuple((name, repr(values[name])) for name in _telling(tuple(values)))


@functools.cache
def _telling(names: tuple[str, ...]) -> list[str]:
    return sorted(k for k in names if not any(word in k for word in ("cache", "log", "dump")))
