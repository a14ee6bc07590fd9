"""Compiling a whole step of a kernel into one function on a CPU.

XLA's CPU runtime calls each fused operation on its own, at about a microsecond a call. That
is most of an iteration at small n, and nearly all of a point-by-point sweep. XLA can instead
emit a call and everything in it as one function, which also compiles sooner. It does so
itself only for tiny loops, so `call` asks for it with the attribute that XLA's own pass sets.

Such a function cannot hold a general scatter, a sort or a library routine. Code that needs one asks
`active()`, and uses a plain loop if it is true.
"""

import contextlib
import contextvars
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax
import jax.extend.core
import jax.numpy as jnp
import jaxlib
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata

P = ParamSpec("P")
T = TypeVar("T")

# The attribute is not a documented interface, and XLA aborts on what it cannot emit. So it
# is used only on these releases, and only for these primitives.
_RELEASES = ("0.10.", "0.12.")
_PRIMITIVES = """
    abs add add_any and argmax argmin bitcast_convert_type broadcast_in_dim ceil clamp closed_call
    concatenate cond convert_element_type copy cos cumsum custom_jvp_call custom_vmap_call digamma
    div dot_general dynamic_slice dynamic_update_slice empty2 eq erf erf_inv erfc exp expm1 floor
    gather ge gt integer_pow iota is_finite jit le lgamma log log1p logistic lt max min mul ne neg
    not or pad population_count pow random_bits random_fold_in random_gamma random_split
    random_unwrap random_wrap reduce reduce_and reduce_max reduce_min reduce_or reduce_sum rem
    remat2 reshape rev round rsqrt scan select_n shift_left shift_right_arithmetic
    shift_right_logical sign sin slice split sqrt square squeeze stack stop_gradient sub tanh tile
    transpose unstack while xor
"""
# The enclosing jit needs these, which other devices ignore. XLA holds back to 256-bit vectors
# by default. The other two keep threads and libraries out of the function.
OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,dot-library-rewriter,library-rewriter,"
    "tree_reduction_rewriter",
    "xla_cpu_experimental_ynn_fusion_type": "",
}
if not jaxlib.__version__.startswith(_RELEASES):
    OPTIONS.clear()  # another release may not know them
_allowed = contextvars.ContextVar("allowed", default=False)
_active = contextvars.ContextVar("active", default=False)


def available() -> bool:
    return jax.default_backend() == "cpu" and jaxlib.__version__.startswith(_RELEASES)


def allowed() -> contextlib.AbstractContextManager[None]:
    """Let `call` take effect. Use it while tracing a jit with `OPTIONS`, and not under vmap."""
    return _setting(_allowed, available())


def active() -> bool:
    """Whether the code now being traced will be part of one function."""
    return _active.get()


def call(function: Callable[..., T], *arguments: Any) -> T:
    """`function(*arguments)`, as one function if that is allowed and its primitives permit."""
    if active() or not _allowed.get():
        return function(*arguments)
    with _setting(_active, True):
        traced, shapes = jax.make_jaxpr(lambda: function(*arguments), return_shape=True)()
    if unsupported(traced.jaxpr):
        return function(*arguments)

    def body(inputs: list[Any]) -> list[Any]:
        outputs = jax.core.eval_jaxpr(traced.jaxpr, inputs)
        # XLA 0.10 aborts if an input turns out unused. A square is never 2 modulo 2**32, but
        # XLA does not know that, so this uses them all and changes nothing.
        total = sum((_first_word(a) for a in inputs if a.size), jnp.int32(0))
        return [_unless(total * total == 2, a) for a in outputs]

    body.__name__ = getattr(function, "__name__", "whole")  # for profiles
    # Without the barrier, XLA would copy a constant input into the function, and leave it unused.
    outputs = jax.jit(body)(lax.optimization_barrier(traced.consts))
    outputs = set_xla_metadata(outputs, xla_cpu_small_call="true", inlineable="false")
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def whole(function: Callable[P, T]) -> Callable[P, T]:
    """Mark a step of a kernel, so that it is always run through `call`."""

    @functools.wraps(function)
    def marked(*arguments: P.args, **keywords: P.kwargs) -> T:
        return call(functools.wraps(function)(functools.partial(function, **keywords)), *arguments)

    return marked


def _unless(never: Any, array: Any) -> Any:
    """The array, made to depend on a flag that is false. A large one is not copied."""
    if array.size <= 64:
        return lax.select(never, jnp.zeros_like(array), array)
    corner = array[(slice(1),) * array.ndim]
    return lax.dynamic_update_slice(array, _unless(never, corner), (0,) * array.ndim)


def _first_word(array: Any) -> Any:
    if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    return array.ravel()[0].astype(jnp.int32)


@contextlib.contextmanager
def _setting(variable: contextvars.ContextVar[bool], value: bool) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def unsupported(jaxpr: Any) -> set[str]:
    """The primitives of a traced function that cannot be part of one function."""
    names, pending, seen = set(), [jaxpr], set()
    while pending:
        for equation in pending.pop().eqns:
            name = equation.primitive.name
            # XLA turns a scatter to a single place into a plain write.
            if name != "scatter" or math.prod(equation.invars[1].aval.shape[:-1]) != 1:
                names.add(name)
            for inner in jax.extend.core.jaxprs_in_params(equation.params):
                if id(inner) not in seen:
                    seen.add(id(inner))
                    pending.append(inner)
    return names - set(_PRIMITIVES.split())
