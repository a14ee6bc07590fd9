"""A kernel under the user's own `jit`, `scan` and `vmap`, in the form for the device.

Which device that is, and how many chains there are, is known only when the program is lowered. So
the kernel is one primitive until then, and is traced once, in the one form that is needed.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.extend.core
from jax.interpreters import mlir

from dpslice_jax._backend import devices, one_function, shield
from dpslice_jax._backend.arrays import ARRAYS
from dpslice_jax._backend.base import Backend
from dpslice_jax._backend.cpu import GUEST
from dpslice_jax._backend.dense import DENSE

T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class _Work:
    function: Callable[..., list[Any]]  # of a backend and some arrays
    shapes: tuple[Any, ...]  # of its results
    is_short: bool
    x64: bool

    def __call__(self, backend: Backend, *arrays: Any) -> list[Any]:
        with jax.enable_x64(self.x64):  # which may have changed since the call was traced
            if self.is_short:
                return backend.compile(self.function, *arrays)
            return self.function(backend, *arrays)

    def mapped(self, size: int, batched: list[bool]) -> "_Work":
        def every_chain(backend: Backend, *arrays: Any) -> list[Any]:
            def one(own: list[Any]) -> list[Any]:
                merged = (a if b is None else b for a, b in zip(arrays, own, strict=True))
                return self.function(backend.beside(size), *merged)

            own = [a if b else None for a, b in zip(arrays, batched, strict=True)]
            return backend.map_chains(one, own)

        shapes = tuple(a.update(shape=(size, *a.shape)) for a in self.shapes)
        return dataclasses.replace(self, function=every_chain, shapes=shapes)


def anywhere(function: Callable[..., T], like: T, is_short: bool, *arguments: Any) -> T:
    """`function(backend, *arguments)`, whose result has the shapes and types of `like`.

    If it `is_short`, a CPU compiles all its steps and chains as one unit.
    """
    (arrays, given), (results, found) = jax.tree.flatten(arguments), jax.tree.flatten(like)

    def flat(backend: Backend, *arrays: Any) -> list[Any]:
        return jax.tree.leaves(function(backend, *jax.tree.unflatten(given, arrays)))

    shapes = tuple(jax.core.ShapedArray(a.shape, a.dtype) for a in results)
    work = _Work(flat, shapes, is_short, jax.config.jax_enable_x64)  # type: ignore[attr-defined]
    run = jax.custom_jvp(_batchable(work, devices.is_forced()))
    run.defjvp(functools.partial(jax.jvp, lambda *arrays: flat(ARRAYS, *arrays)))
    return jax.tree.unflatten(found, run(*arrays))


def _batchable(work: _Work, forced: bool) -> Callable[..., list[Any]]:
    @jax.custom_batching.custom_vmap
    def run(*arrays: Any) -> list[Any]:
        return work(DENSE, *arrays) if forced else _KERNEL.bind(*arrays, work=work)

    @run.def_vmap
    def rule(size: int, batched: list[bool], *arrays: Any) -> tuple[list[Any], list[bool]]:
        if not any(batched):
            return run(*arrays), [False] * len(work.shapes)
        return _batchable(work.mapped(size, batched), forced)(*arrays), [True] * len(work.shapes)

    return lambda *arrays: run(*arrays)


def _lower_for_cpu(context: Any, *arrays: Any, work: _Work) -> Any:
    # A partitioner would put collectives inside a function, and an export may meet any jaxlib.
    module = context.module_context
    alone = getattr(module.axis_context, "num_devices", None) == 1
    safe = alone and not module.lowering_parameters.for_export and shield.is_possible()
    backend = GUEST if safe and one_function.is_available() else ARRAYS
    return _lower(backend, context, *arrays, work=work)


def _lower(backend: Backend, context: Any, *arrays: Any, work: _Work) -> Any:
    return mlir.lower_fun(functools.partial(work, backend))(context, *arrays)


_KERNEL = jax.extend.core.Primitive("dpslice_kernel")
_KERNEL.multiple_results = True
_KERNEL.def_impl(lambda *arrays, work: work(ARRAYS, *arrays))
_KERNEL.def_abstract_eval(lambda *arrays, work: work.shapes)
mlir.register_lowering(_KERNEL, functools.partial(_lower, DENSE))
mlir.register_lowering(_KERNEL, _lower_for_cpu, platform="cpu")


def unless_exported(check: Callable[..., Any], *arrays: Any) -> Any:
    """`check(*arrays)`, which calls the host and gives the first array. An export leaves it out."""
    return _CHECK.bind(*arrays, check=check)


def _lower_check(context: Any, *arrays: Any, check: Callable[..., Any]) -> Any:
    if context.module_context.lowering_parameters.for_export:
        return arrays[:1]
    return mlir.lower_fun(check, multiple_results=False)(context, *arrays)


_CHECK = jax.extend.core.Primitive("dpslice_check")
_CHECK.def_impl(lambda *arrays, check: check(*arrays))
_CHECK.def_abstract_eval(lambda *arrays, check: arrays[0])
mlir.register_lowering(_CHECK, _lower_check, cacheable=False)
