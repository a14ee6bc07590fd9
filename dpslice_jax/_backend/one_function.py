"""Compiling a step of a kernel into one function on a CPU.

XLA's CPU runtime calls each fused operation on its own, at about a microsecond a call. That
is most of an iteration at small n, and nearly all of a point-by-point sweep. XLA can instead
emit a call and everything in it as one function, which also compiles sooner. It does so
itself only for tiny loops, so `call` asks for it with the attribute that XLA's own pass sets.

Such a function cannot hold a general scatter, a sort, a collective or a library routine.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.extend.core
import jax.numpy as jnp
import jaxlib
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata

from dpslice_jax._backend import reductions
from dpslice_jax._backend.fusion import once
from dpslice_jax._core.caller import warn

T = TypeVar("T")

# The attribute is not a documented interface, and XLA aborts on what it cannot emit. So it
# is used only on these releases, and only for these primitives.
RELEASES = ("0.10", "0.11", "0.12")
_PRIMITIVES = """
    abs add add_any and argmax argmin bitcast_convert_type broadcast_in_dim ceil clamp closed_call
    complex imag real cospi sinpi polynomial
    concatenate cond convert_element_type copy cos cumsum custom_jvp_call custom_vjp_call
    custom_vmap_call digamma div dot_general dynamic_slice dynamic_update_slice empty2 eq erf
    erf_inv erfc eval_jaxpr exp expm1 floor gather ge gt integer_pow iota is_finite jit le lgamma
    log log1p logistic lt max min mul ne neg not or pad population_count pow random_bits
    random_fold_in random_gamma random_split random_unwrap random_wrap reduce reduce_and reduce_max
    reduce_min reduce_or reduce_sum rem remat2 reshape rev round rsqrt scan select_n shift_left
    shift_right_arithmetic shift_right_logical sign sin slice split sqrt square squeeze stack
    stop_gradient sub tanh tile transpose unstack while xor
"""
# A step with one of these compiles the parts between them, so nothing is lost.
_COLLECTIVES = {"all_gather", "pmax", "pmin"}
# The enclosing jit needs these, which other devices ignore. XLA holds back to 256-bit vectors
# by default. The other two keep threads and libraries out of the function.
OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,dot-library-rewriter,library-rewriter,"
    "tree_reduction_rewriter",
    "xla_cpu_experimental_ynn_fusion_type": "",
}
_warned: set[str] = set()


class PerformanceWarning(UserWarning):
    """A run is several times slower than it could be. Its draws are still exact."""


class PrefersLibrary(Exception):
    """Raised in tracing a step that is faster with XLA's library routines than as one function."""


class Unsupported(Exception):
    """The step has primitives that one function cannot hold."""

    def __init__(self, primitives: set[str]) -> None:
        self.primitives = sorted(primitives)
        self.has_collectives = bool(primitives & _COLLECTIVES)


def is_available() -> bool:
    if jaxlib.__version__.startswith(tuple(f"{release}." for release in RELEASES)):
        return True
    warn_once(
        "release",
        f"dpslice_jax has fast CPU kernels for jaxlib {RELEASES[0]} to {RELEASES[-1]}, but this is "
        f"{jaxlib.__version__}. The draws are still exact, but sampling takes several times as "
        f"long. Upgrade dpslice_jax, or run: pip install 'jax=={RELEASES[-1]}.*'",
    )
    return False


def warn_once(cause: str, message: str) -> None:
    # Python's own filter forgets whenever any library touches the filters.
    if cause not in _warned:
        _warned.add(cause)
        warn(message, PerformanceWarning)


def call(
    function: Callable[..., T], arguments: tuple[Any, ...], name: str, in_users_jit: bool = False
) -> T:
    """`function(*arguments)` as one function, under no vmap.

    The jit around it must have `OPTIONS`, unless it is the user's.
    """
    given = {id(leaf) for leaf in jax.tree.leaves(arguments)}
    found: dict[str, Any] = {}

    def new_values() -> list[Any]:
        # What the function only hands on stays outside it, where it is not copied.
        found["leaves"], found["structure"] = jax.tree.flatten(function(*arguments))
        return [leaf for leaf in found["leaves"] if id(leaf) not in given]

    traced = jax.make_jaxpr(new_values)()
    if primitives := unsupported(traced.jaxpr, in_users_jit):
        raise Unsupported(primitives)
    jaxpr = reductions.kept_from_libraries(traced.jaxpr) if in_users_jit else traced.jaxpr

    def body(inputs: list[Any]) -> list[Any]:
        outputs = jax.core.eval_jaxpr(jaxpr, inputs)
        # XLA 0.10 aborts if an input turns out unused. A square is never 2 modulo 2**32, but
        # XLA does not know that, so this uses them all and changes nothing.
        total = sum((_first_word(a) for a in inputs if a.size), jnp.int32(0))
        never = once(total * total == 2)
        return [_unless(never, jnp.asarray(a)) for a in outputs]

    body.__name__ = name  # for profiles
    outputs = []
    if traced.jaxpr.outvars:
        # Without the barrier, XLA would copy a constant input inside, and leave it unused.
        outputs = jax.jit(body)(lax.optimization_barrier(traced.consts))
        outputs = set_xla_metadata(outputs, xla_cpu_small_call="true", inlineable="false")
    new = iter(outputs)
    leaves = [leaf if id(leaf) in given else next(new) for leaf in found["leaves"]]
    return jax.tree.unflatten(found["structure"], leaves)


def _unless(never: Any, array: Any) -> Any:
    """The array, made to depend on a flag that is false. A large one is not copied."""
    if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        return lax.select(never, jnp.zeros_like(array), array)
    if array.size <= 64:
        # The other value must differ from any constant, or XLA drops the choice.
        return lax.select(never, jnp.full_like(array, array == 0), array)
    corner = array[(slice(1),) * array.ndim]
    return lax.dynamic_update_slice(array, _unless(never, corner), (0,) * array.ndim)


def _first_word(array: Any) -> Any:
    if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    return array.ravel()[0].astype(jnp.int32)


def _vanishes(equation: Any) -> bool:
    if equation.primitive.name == "scatter":  # to a single place, it is a plain write
        return math.prod(equation.invars[1].aval.shape[:-1]) == 1
    if equation.primitive.name == "reshard":  # which JAX adds within a shard, and then drops
        mesh = equation.outvars[0].aval.sharding.mesh
        return mesh.empty or mesh.are_all_axes_manual
    return False


def unsupported(jaxpr: Any, in_users_jit: bool = False) -> set[str]:
    """The primitives of a traced function that cannot be part of one function."""
    names, pending, seen = set(), [jaxpr], set()
    while pending:
        for equation in pending.pop().eqns:
            if not _vanishes(equation):
                names.add(equation.primitive.name)
            for inner in jax.extend.core.jaxprs_in_params(equation.params):
                if id(inner) not in seen:
                    seen.add(id(inner))
                    pending.append(inner)
    return names - (set(_PRIMITIVES.split()) - (reductions.UNSAFE if in_users_jit else set()))
