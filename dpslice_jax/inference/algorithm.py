"""The slice sampler as a BlackJAX algorithm, for users who write their own loop."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp

from dpslice_jax import streams
from dpslice_jax._backend import Backend, anywhere, devices, settings
from dpslice_jax._backend.portable import manual_axes, varying
from dpslice_jax._core.arguments import count
from dpslice_jax._core.parameters import is_traced
from dpslice_jax._core.types import float_type
from dpslice_jax.inference.layout import Layout
from dpslice_jax.inference.methods import Method
from dpslice_jax.inference.model import check_start, checked_process, read_observations
from dpslice_jax.inference.preparation import prepare
from dpslice_jax.inference.starts import checked_labels, renumbered
from dpslice_jax.inference.users_code import jit_while_unchanged
from dpslice_jax.samplers.kernel import Kernel, Step
from dpslice_jax.samplers.process import Process
from dpslice_jax.samplers.state import Info, Model, State, initial_state

if TYPE_CHECKING:
    from blackjax.base import SamplingAlgorithm


@settings.standard()
def slice_sampler(
    data: Any,
    family: Any = None,
    alpha: Any = None,
    capacity: int = 128,
    *,
    split_merge: bool = False,
    num_warmup: int = 0,
    process: Process | None = None,
    moves: Sequence[Step] | None = None,
    observed_as: Mapping[Any, Any] | None = None,
) -> "SamplingAlgorithm":
    """Algorithm 2 of Franzolini and Gaffi, as a BlackJAX `SamplingAlgorithm`.

    Use it to put the sampler in your own `scan` or `vmap`; otherwise use `dp.sample`.
    `init(labels, key)` gives a state, and `step(key, state)` a new state and an info.

    Check `info.overflow`. When it is set the state has not moved: call `dp.grow` and
    repeat the step with the same key. A chain that ignores it is biased.

    Args:
        data: As for `dp.sample`. It may be traced if it has no missing values, and the family's
            parameters are given.
        family: As for `dp.sample`. Its parameters may be traced.
        alpha: As for `dp.sample`. It may be traced.
        capacity: How many components the state has slots for. `init` raises it to fit its
            labels, unless they are traced; then the first step overflows.
        split_merge: Whether each step also makes the moves of `dp.sample`, such as splits.
        num_warmup: How many steps tune the moves, for `Custom` or on many rows. Discard them.
        process: As for `dp.sample`. Its parameters may be traced.
        moves: As for `dp.sample`.
        observed_as: As for `dp.sample`. The data then cannot be traced.

    Returns:
        A BlackJAX `SamplingAlgorithm`. Its `init` gives a `results.State`, and its `step` gives
        that and a `results.Info`.

    Example:
        >>> import jax
        >>> import dpslice_jax as dp
        >>> data = dp.datasets.galaxies()
        >>> sampler = dp.slice_sampler(data)
        >>> state = sampler.init([0] * len(data), None)
        >>> keys = jax.random.split(jax.random.key(0), 100)
        >>> state, infos = jax.lax.scan(lambda s, key: sampler.step(key, s), state, keys)
        >>> bool(infos.overflow.any())
        False
    """
    process = checked_process(alpha, process)
    table = read_observations(data, family, process, observed_as)
    problem = prepare(table, family, process, Layout())
    method = Method("slice", None, split_merge, moves)
    kernel, model = method.kernel(problem.prepared.model, Layout())
    given = model.family, model.rows.data, model.process
    # JAX remembers nothing of a new function, so the user's moves are traced as they are now.
    function = functools.partial(_step) if moves else _step
    jitted = jit_while_unchanged(function, *given, static_argnames=("kernel", "forced"))
    advance = functools.partial(
        jitted,
        log_jacobian=problem.log_jacobian,
        kernel=kernel,
        forced=devices.is_forced(),
    )
    num_warmup = count("num_warmup", num_warmup, least=0)
    return as_algorithm(model, len(table.values), capacity, advance, num_warmup)


def as_algorithm(
    model: Model,
    n: int,
    capacity: int,
    advance: Callable[[jax.Array, State, Model], Any],
    num_warmup: int = 0,
) -> "SamplingAlgorithm":
    from blackjax.base import SamplingAlgorithm  # here, since it is slow to import

    capacity = count("capacity", capacity)
    if not is_traced(model):
        with jax.ensure_compile_time_eval():
            model = jax.device_put(model)

    @settings.standard()
    def init(position: Any, rng_key: Any = None) -> State:
        if is_traced(position):
            if position.shape != (n,):
                raise ValueError(
                    f"labels has shape {position.shape}. Give one for each of {n} points."
                )
            labels = jnp.unique(position, return_inverse=True, size=n)[1].astype(jnp.int32)
            wanted = capacity
        else:
            labels = renumbered(checked_labels("labels", position, [(n,)]))
            check_start(model.process, int(labels.max()) + 1, "labels")
            wanted = max(capacity, int(labels.max()) + 1)
        # The first step draws everything but the labels, so the key only says where chains differ.
        axes = manual_axes((position, rng_key, model))
        axes = jax.sharding.get_abstract_mesh().manual_axes if rng_key is None else axes
        state = initial_state(labels, model, wanted, num_warmup)
        return varying(jax.tree.map(jnp.asarray, state), axes)

    @settings.standard()
    def step(rng_key: jax.Array, state: State) -> Any:
        return advance(rng_key, state, model)

    return SamplingAlgorithm(init, step)


def _step(
    key: jax.Array, state: State, model: Model, log_jacobian: float, kernel: Kernel, forced: bool
) -> tuple[State, Info]:
    """`forced` keeps what was traced for one backend from serving another."""

    def one(backend: Backend, *arguments: Any) -> tuple[State, Info]:
        return kernel(backend, *arguments)[:2]

    number = jnp.int32(0)
    like = state, Info(jnp.array(False), number, number, jnp.zeros((), float_type()))
    state, info = anywhere(one, like, kernel.is_short(model), streams.from_key(key), state, model)
    return state, info._replace(log_likelihood=info.log_likelihood + log_jacobian)
