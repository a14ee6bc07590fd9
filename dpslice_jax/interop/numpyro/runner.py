"""`GrowingMCMC`: NumPyro's `MCMC`, with slots made for as many components as a chain needs."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.infer import MCMC
from numpyro.util import is_prng_key, nested_attrgetter

from dpslice_jax._backend import choose
from dpslice_jax._core import tiles
from dpslice_jax.inference import growth
from dpslice_jax.inference.driver import Progress, drive, progress_bar
from dpslice_jax.inference.recording import within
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
    draws. On a CPU it is also faster than `MCMC`. Its chains run one after another, so
    `chain_method`, `progress_rate` and `jit_model_args` are accepted but change nothing.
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
        postprocess_fn: Callable[..., Any] | None = None,
        chain_method: str = "sequential",
        progress_rate: int | None = None,
        jit_model_args: bool = False,
    ) -> None:
        if not isinstance(sampler, DPSlice):
            raise TypeError("GrowingMCMC runs a DPSlice kernel. Pass DPSlice(model).")
        if chain_method not in ("sequential", "parallel", "vectorized"):
            raise ValueError(
                f"GrowingMCMC cannot use chain_method={chain_method!r}. Leave it out, or use MCMC."
            )
        super().__init__(
            sampler,
            num_warmup=num_warmup,
            num_samples=num_samples,
            num_chains=num_chains,
            thinning=thinning,
            postprocess_fn=postprocess_fn,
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
        sizes = {np.shape(a)[:1] for a in [keys, *jax.tree.leaves(init_params)]}
        if sizes != {(self.num_chains,)}:
            raise ValueError("A batch of keys, and init_params, need a leading axis of num_chains.")
        joint = Joint(self.sampler.model, args, kwargs)
        self.sampler.prepare(joint, self.num_warmup)
        states = [self.sampler.begin(key, _chain(init_params, i)) for i, key in enumerate(keys)]
        first, last = self._collection_params["lower"], self._collection_params["upper"]
        if self._warmup_state is not None:
            first, last, warm = 0, self.num_samples, self._warmup_state
            states = [warm] if self.num_chains == 1 else [_chain(warm, i) for i in range(len(keys))]
            states = [state._replace(rng_key=key) for state, key in zip(states, keys, strict=True)]

        advance = self._compiled(joint, tuple(extra_fields))
        kept = np.arange(
            first + (last - first) % self.thinning + self.thinning - 1, last, self.thinning
        )
        chains = [_Chain(advance, state, kept) for state in states]
        with progress_bar(last * len(chains), self.progress_bar) as bar:
            for chain in chains:
                drive(chain, 0, last, bar)

        records, capacity = [c.records() for c in chains], max(c.capacity for c in chains)
        for chain in chains:
            chain.grow(capacity)
        ends = [chain.state for chain in chains]
        self._last_state = jax.tree.map(lambda *a: jnp.stack(a), *ends) if ends[1:] else ends[0]
        self._states = jax.tree.map(lambda *a: jnp.asarray(np.stack(_padded(a))), *records)
        self._states_flat = None
        self._set_collection_params()

    def _compiled(self, joint: Joint, extra_fields: tuple[str, ...]) -> Callable[..., Any]:
        purpose = self.sampler.begin, extra_fields  # which is new whenever the model is
        if self._advance[0] == purpose:
            return self._advance[1]
        backend = choose()
        postprocess = self.postprocess_fn or self.sampler.postprocess_fn(joint.args, joint.kwargs)
        dropped = {name.removeprefix("~z.") for name in extra_fields if name.startswith("~z.")}
        fields = ["diverging", *(name for name in extra_fields if not name.startswith("~"))]

        @jax.jit
        def record(state: DPSliceState) -> dict[str, Any]:
            sites = {k: v for k, v in postprocess(state.z).items() if k not in dropped}
            return {name: _getter(name)(state) for name in fields} | {"z": sites}

        def step(carry: tuple[Array, DPSliceState, Any]) -> tuple[Array, DPSliceState, Any]:
            done, state, records = carry
            state = self.sampler.step(joint, state, backend)
            return done + (state.fault == FINE), state, tiles.put(records, done, record(state))

        def advance(state: DPSliceState, length: Array) -> tuple[Array, DPSliceState, Any]:
            start = jnp.int32(0), state, tiles.zeros(jax.eval_shape(record, state), _chunk(state))
            return lax.while_loop(lambda c: (c[0] < length) & (c[1].fault == FINE), step, start)

        self._advance = purpose, backend.jit(advance)
        return self._advance[1]

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_advance": (None, None)}


class _Chain:
    """One chain, as a job for the driver."""

    limit = growth.MOST_COMPONENTS

    def __init__(self, chunk: Callable[..., Any], state: DPSliceState, kept: np.ndarray) -> None:
        self.chunk, self.state, self.kept = chunk, state, kept
        self.parts: list[Any] = []

    @property
    def capacity(self) -> int:
        return max(chain.capacity for chain in self.state.processes.values())

    def advance(self, first: int, most: int) -> Progress:
        done, self.state, records = self.chunk(self.state, np.int32(min(most, _chunk(self.state))))
        _, wanted = within(self.kept, first, int(done))
        self.parts.append(jax.tree.map(lambda a: a[wanted], jax.device_get(records)))
        if self.state.fault == FINE:
            return Progress(int(done))
        if self.state.fault != OVERFLOW:
            raise_fault(self.capacity, self.state.fault, self.state.needed)
        alpha = max(float(chain.alpha) for chain in self.state.processes.values())
        return Progress(int(done), int(self.state.needed), alpha)

    def grow(self, capacity: int) -> None:
        def widen(atoms: Array) -> Array:
            extra = tiles.num_slots(capacity) - len(atoms)
            return jnp.pad(atoms, [(0, extra), (0, 0)], constant_values=jnp.nan)

        z, chains = self.state.z, self.state.processes
        self.state = self.state._replace(
            z=z | {DRAWN: {name: (labels, widen(a)) for name, (labels, a) in z[DRAWN].items()}},
            processes={name: with_capacity(chain, capacity) for name, chain in chains.items()},
            fault=jnp.int32(FINE),
        )

    def slowest(self, seconds: float) -> float:
        return seconds

    def records(self) -> Any:
        if not self.parts:
            self.advance(0, 0)  # for their shapes
        return jax.tree.map(lambda *a: np.concatenate(_padded(a)), *self.parts)


def _getter(name: str) -> Callable[[DPSliceState], Any]:
    def get(state: DPSliceState) -> Any:
        try:
            return nested_attrgetter(name)(state)
        except (KeyError, TypeError, IndexError):
            raise ValueError(
                f"extra_fields asks for {name!r}, which the state does not have. Give a field of "
                "NUTS's state, such as 'num_steps', or 'z.' and the name of a latent site."
            ) from None

    return get


def _chunk(state: DPSliceState) -> int:
    labels = sum(len(chain.labels) for chain in state.processes.values())
    return max(1, min(LONGEST_CHUNK, CHUNK_LABELS // labels))


def _chain(tree: Any, index: int) -> Any:
    return jax.tree.map(lambda a: a[index], tree)


def _padded(arrays: tuple[np.ndarray, ...]) -> list[np.ndarray]:
    """Draws from before and after growth, with NaN in the slots that the earlier ones lack."""
    most = np.max([a.shape for a in arrays], axis=0)

    def pad(array: np.ndarray) -> np.ndarray:
        widths = [(0, 0), *((0, gap) for gap in (most - array.shape)[1:])]
        return np.pad(array, widths, constant_values=np.nan if array.dtype.kind == "f" else 0)

    return [pad(array) for array in arrays]
