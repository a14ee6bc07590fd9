"""`GrowingMCMC`: NumPyro's `MCMC`, with room made for as many components as a chain needs."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.infer import MCMC
from numpyro.util import is_prng_key

from dpslice_jax._backend import one_function as native
from dpslice_jax._core import tiles
from dpslice_jax.inference import growth
from dpslice_jax.inference.driver import progress_bar
from dpslice_jax.interop.numpyro.joint import Joint
from dpslice_jax.interop.numpyro.kernel import (
    DRAWN,
    FINE,
    OVERFLOW,
    DPSlice,
    DPSliceState,
    raise_fault,
)
from dpslice_jax.samplers.state import with_capacity

# A chunk has at most this many iterations, and this many labels in all.
LONGEST_CHUNK, CHUNK_LABELS = 500, 2**19


class GrowingMCMC(MCMC):
    """As NumPyro's `MCMC`, for a `DPSlice` kernel, with no limit on the components.

    When an iteration overflows, it doubles the capacity and repeats that iteration from the
    same state: the same key, and the same NUTS adaptation. So the capacity never changes the
    draws. On a CPU it is also faster than `MCMC`. Its chains run one after another.
    """

    def __init__(
        self,
        sampler: DPSlice,
        *,
        num_warmup: int,
        num_samples: int,
        num_chains: int = 1,
        thinning: int = 1,
        progress_bar: bool = True,
    ) -> None:
        if not isinstance(sampler, DPSlice):
            raise TypeError("GrowingMCMC runs a DPSlice kernel. Pass DPSlice(model).")
        super().__init__(
            sampler,
            num_warmup=num_warmup,
            num_samples=num_samples,
            num_chains=num_chains,
            thinning=thinning,
            chain_method="sequential",
            progress_bar=progress_bar,
        )
        self._advance: Any = (None, None)  # what the compiled chunk is for, and the chunk

    def run(
        self,
        rng_key: Array,
        *args: Any,
        extra_fields: Any = (),
        init_params: Any = None,
        **kwargs: Any,
    ) -> None:
        """As `MCMC.run`."""
        self._args, self._kwargs = args, kwargs
        keys = rng_key[None] if self.num_chains == 1 else rng_key
        if is_prng_key(keys):
            keys = jax.random.split(keys, self.num_chains)
        if self.num_chains == 1:
            init_params = jax.tree.map(lambda a: jnp.asarray(a)[None], init_params)
        states = [
            self.sampler.init(key, self.num_warmup, _chain(init_params, i), args, kwargs)
            for i, key in enumerate(keys)
        ]
        first, last = self._collection_params["lower"], self._collection_params["upper"]
        if self._warmup_state is not None:
            first, last, warm = 0, self.num_samples, self._warmup_state
            states = [warm] if self.num_chains == 1 else [_chain(warm, i) for i in range(len(keys))]
            states = [state._replace(rng_key=key) for state, key in zip(states, keys, strict=True)]

        advance = self._compiled(Joint(self.sampler.model, args, kwargs), tuple(extra_fields))
        kept = np.arange(
            first + (last - first) % self.thinning + self.thinning - 1, last, self.thinning
        )
        with progress_bar(last * len(states), self.progress_bar) as bar:
            states, records = zip(*(_run(advance, s, last, kept, bar) for s in states), strict=True)  # type: ignore[assignment]

        capacity = max(_capacity(state) for state in states)
        grown = [_grown(state, capacity) for state in states]
        self._last_state = (
            grown[0] if len(grown) == 1 else jax.tree.map(lambda *a: jnp.stack(a), *grown)
        )
        self._states = jax.tree.map(lambda *a: jnp.asarray(np.stack(_padded(a))), *records)
        self._states_flat = None
        self._set_collection_params()

    def _compiled(self, joint: Joint, extra_fields: tuple[str, ...]) -> Callable[..., Any]:
        purpose = self.sampler._begin, extra_fields  # which is new whenever the arguments are
        if self._advance[0] == purpose:
            return self._advance[1]
        postprocess = self.sampler.postprocess_fn(joint.args, joint.kwargs)
        dropped = {name.removeprefix("~z.") for name in extra_fields if name.startswith("~z.")}
        fields = ["diverging", *(name for name in extra_fields if not name.startswith("~"))]

        @jax.jit
        def record(state: DPSliceState) -> dict[str, Any]:
            sites = {k: v for k, v in postprocess(state.z).items() if k not in dropped}
            return {name: operator.attrgetter(name)(state) for name in fields} | {"z": sites}

        def step(carry: tuple[Array, DPSliceState, Any]) -> tuple[Array, DPSliceState, Any]:
            done, state, records = carry
            with native.allowed():
                state = self.sampler.step(joint, state)
            return done + (state.fault == FINE), state, tiles.put(records, done, record(state))

        def advance(state: DPSliceState, length: Array) -> tuple[Array, DPSliceState, Any]:
            start = jnp.int32(0), state, tiles.zeros(jax.eval_shape(record, state), _chunk(state))
            return lax.while_loop(lambda c: (c[0] < length) & (c[1].fault == FINE), step, start)

        self._advance = purpose, jax.jit(advance, compiler_options=native.OPTIONS)
        return self._advance[1]

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_advance": (None, None)}


def _run(
    advance: Callable[..., Any], state: DPSliceState, total: int, kept: np.ndarray, bar: Any
) -> tuple[DPSliceState, Any]:
    first = 0
    parts: list[Any] = []
    while first < total or not parts:
        done, state, records = advance(state, np.int32(min(_chunk(state), total - first)))
        wanted = kept[(first <= kept) & (kept < first + int(done))] - first
        parts.append(
            jax.tree.map(
                functools.partial(np.take, indices=wanted, axis=0), jax.device_get(records)
            )
        )
        first += int(done)
        bar.update(int(done))
        fault = int(state.fault)
        if fault == OVERFLOW:
            alpha = max(float(chain.alpha) for chain in state.processes.values())
            capacity = growth.next_capacity(
                _capacity(state), int(state.needed), growth.MOST_COMPONENTS, alpha
            )
            state = _grown(state, capacity)._replace(fault=jnp.int32(FINE))
        elif fault != FINE:
            raise_fault(_capacity(state), state.fault, state.needed)
    return state, jax.tree.map(lambda *a: np.concatenate(_padded(a)), *parts)


def _chunk(state: DPSliceState) -> int:
    labels = sum(len(chain.labels) for chain in state.processes.values())
    return max(1, min(LONGEST_CHUNK, CHUNK_LABELS // labels))


def _chain(tree: Any, index: int) -> Any:
    return jax.tree.map(lambda a: a[index], tree)


def _capacity(state: DPSliceState) -> int:
    return max(chain.capacity for chain in state.processes.values())


def _grown(state: DPSliceState, capacity: int) -> DPSliceState:
    def widen(atoms: Array) -> Array:
        return jnp.pad(
            atoms, [(0, tiles.num_slots(capacity) - len(atoms)), (0, 0)], constant_values=jnp.nan
        )

    drawn = {name: (labels, widen(atoms)) for name, (labels, atoms) in state.z[DRAWN].items()}
    chains = {name: with_capacity(chain, capacity) for name, chain in state.processes.items()}
    return state._replace(z=state.z | {DRAWN: drawn}, processes=chains)


def _padded(arrays: tuple[np.ndarray, ...]) -> list[np.ndarray]:
    """Draws from before and after growth, with NaN in the slots that the earlier ones lack."""
    most = np.max([a.shape for a in arrays], axis=0)

    def pad(array: np.ndarray) -> np.ndarray:
        widths = [(0, 0), *((0, gap) for gap in (most - array.shape)[1:])]
        return np.pad(array, widths, constant_values=np.nan if array.dtype.kind == "f" else 0)

    return [pad(array) for array in arrays]
