"""The backend of a CPU, and the choice of a backend."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax

from dpslice_jax._backend import devices, one_function
from dpslice_jax._backend.arrays import ARRAYS, Arrays
from dpslice_jax._backend.base import Backend
from dpslice_jax._backend.dense import Dense
from dpslice_jax._backend.loops import LOOPS

T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class Cpu(Arrays):
    """It compiles each step into one function of plain loops. Between steps it works on arrays.

    It cannot run under `vmap`. It needs its own `jit`, unless it is `in_users_jit`.
    """

    warns: bool = True
    in_users_jit: bool = False

    def quietly(self) -> Backend:
        return dataclasses.replace(self, warns=False)

    def jit(self, function: Callable[..., Any], **options: Any) -> Any:
        return jax.jit(function, compiler_options=one_function.OPTIONS, **options)

    def compile(self, step: Callable[..., T], *arguments: Any) -> T:
        name = getattr(step, "__name__", "step")
        try:
            return one_function.call(
                functools.partial(step, LOOPS), arguments, name, self.in_users_jit
            )
        except one_function.PrefersLibrary:
            pass
        except one_function.Unsupported as found:
            if self.warns and not found.has_collectives:
                one_function.warn_once(
                    "primitives",
                    f"The model uses {', '.join(found.primitives)}, which the fast CPU kernels "
                    "cannot hold. The draws are still exact, but the steps that evaluate it take "
                    "longer. If that matters, write the likelihood without it.",
                )
        return step(self, *arguments)

    def map_chains(self, function: Callable[..., T], *chains: Any) -> T:
        return LOOPS.map_chains(function, *chains)


CPU, IN_USERS_JIT = Cpu(), Cpu(warns=False, in_users_jit=True)


def choose(device: Any = None) -> Backend:
    """The backend for a loop that this library compiles itself. Default: the current device's."""
    if devices.is_accelerator(device):
        return Dense.on(device)
    return CPU if one_function.is_available() else ARRAYS
