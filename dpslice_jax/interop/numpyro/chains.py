"""The chains of `GrowingMCMC`: on a CPU's cores, or side by side on an accelerator."""

import concurrent.futures
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from dpslice_jax._backend import Backend, choose, devices, programs, settings
from dpslice_jax._core import tiles
from dpslice_jax.inference import growth
from dpslice_jax.inference.driver import Progress
from dpslice_jax.inference.recording import within
from dpslice_jax.interop.numpyro.faults import FINE, OVERFLOW, raise_fault
from dpslice_jax.interop.numpyro.transition import DRAWN, DPSliceState
from dpslice_jax.samplers.state import with_capacity

# A call has at most this many iterations, and this many labels in all.
LONGEST_CALL, CALL_LABELS = 500, 2**19


def run_call(
    step: Callable[[Backend, DPSliceState], DPSliceState],
    record: Callable[[DPSliceState], Any],
    backend: Backend,
    states: DPSliceState,
    length: Array,
) -> tuple[Array, DPSliceState, Any]:
    """Some iterations of some chains, and their records. All stop before one that has a fault."""
    own, record, number = backend.beside(len(states.fault)), jax.jit(record), len(states.fault)
    # A single chain runs without its leading axis, which XLA would copy the state to put back.
    each = backend.map_chains if number > 1 else lambda function, state: function(state)

    def advance(carry: tuple[Array, DPSliceState, Any]) -> tuple[Array, DPSliceState, Any]:
        done, old, records = carry
        states = each(functools.partial(step, own), old)
        fine = jnp.all(states.fault == FINE)
        if number > 1:
            old = old._replace(fault=states.fault, needed=states.needed)
            states = tiles.choose(fine, states, old)
        return done + fine, states, tiles.put(records, done, each(record, states))

    first = states if number > 1 else tiles.at(states, 0)
    empty = tiles.zeros(jax.eval_shape(functools.partial(each, record), first), _longest(states))
    done, last, records = lax.while_loop(
        lambda c: (c[0] < length) & jnp.all(c[1].fault == FINE),
        advance,
        (jnp.int32(0), first, empty),
    )
    if number > 1:
        return done, last, records
    return done, jax.tree.map(lambda a: a[None], last), jax.tree.map(lambda a: a[:, None], records)


class Chains:
    """A job for the driver. `call` is `run_call` with its functions."""

    limit = growth.MOST_COMPONENTS

    def __init__(self, call: Callable[..., Any], states: DPSliceState, kept: np.ndarray) -> None:
        self.call, self.kept, number = call, kept, len(states.fault)
        size = number if devices.is_accelerator() else 1
        # The chains of one call. A batch may be ahead of those that had to grow.
        self.batches = [
            jax.tree.map(lambda a, i=i: a[i : i + size], states) for i in range(0, number, size)
        ]
        self.done = [0] * len(self.batches)
        self.shape, self.size = (number, len(kept)), size
        self._records: Any = None
        self._room_for = 0  # the capacity that the records have slots for

    @property
    def capacity(self) -> int:
        return self.batches[0].capacity

    @property
    def states(self) -> DPSliceState:
        return jax.tree.map(lambda *a: np.concatenate(a), *self.batches)

    def advance(self, first: int, most: int) -> Progress:
        # Compiled here, since JAX's settings, such as x64, do not reach other threads.
        program = programs.program(choose(), self.call, self.batches[0], np.int32(0))

        if self._room_for < self.capacity:
            _, self.batches[0], empty = program(self.batches[0], np.int32(0))
            old = () if self._records is None else (self._records,)
            self._records = jax.tree.map(functools.partial(_room, self.shape), empty, *old)
            self._room_for = self.capacity

        def run(i: int) -> None:
            while self.done[i] < first + most:
                length = np.int32(min(first + most - self.done[i], _longest(self.batches[i])))
                done, self.batches[i], records = program(self.batches[i], length)
                places, wanted = within(self.kept, self.done[i], int(done))
                chains = slice(i * self.size, (i + 1) * self.size)
                for whole, part in zip(
                    *map(jax.tree.leaves, (self._records, records)), strict=True
                ):
                    whole[chains, places] = np.asarray(part)[wanted].swapaxes(0, 1)
                self.done[i] += int(done)
                if int(done) < length:
                    return

        with concurrent.futures.ThreadPoolExecutor(devices.cores()) as pool:
            list(pool.map(run, range(len(self.batches))))
        fault, needed = np.concatenate([(b.fault, b.needed) for b in self.batches], axis=1)
        done = min(*self.done, first + most) - first
        if fault.max() == FINE:
            return Progress(done)
        if fault.max() != OVERFLOW:
            raise_fault(self.capacity, fault.max(), needed.max())
        alpha = max(np.max(chain.alpha) for chain in self.states.processes.values())
        return Progress(done, int(needed.max()), float(alpha))

    def grow(self, capacity: int) -> None:
        def widen(atoms: np.ndarray) -> np.ndarray:
            extra = tiles.num_slots(capacity) - atoms.shape[1]
            return np.pad(atoms, [(0, 0), (0, extra), (0, 0)], constant_values=settings.blank())

        for i, state in enumerate(jax.device_get(self.batches)):
            drawn = {name: (labels, widen(a)) for name, (labels, a) in state.z[DRAWN].items()}
            self.batches[i] = state._replace(
                z=state.z | {DRAWN: drawn},
                processes={k: with_capacity(own, capacity) for k, own in state.processes.items()},
                fault=np.full_like(state.fault, FINE),
            )

    def slowest(self, seconds: float) -> float:
        return seconds

    def records(self) -> Any:
        """Each (chain, draw, ...)."""
        if self._records is None:
            self.advance(0, 0)  # for their shapes
        return self._records


def _longest(states: DPSliceState) -> int:
    labels = sum(chain.labels.shape[1] for chain in states.processes.values())
    return max(1, min(LONGEST_CALL, CALL_LABELS // labels))


def _room(leading: tuple[int, int], like: Array, old: np.ndarray | None = None) -> np.ndarray:
    """For all of a run's records. Those from before growth get NaN in the slots that they lack."""
    shape = (*leading, *like.shape[2:])
    if old is None:
        return np.zeros(shape, like.dtype)
    widths = [(0, gap) for gap in np.subtract(shape, old.shape)]
    fill = settings.blank() if old.dtype.kind == "f" else 0
    return np.pad(old, widths, constant_values=fill) if np.any(widths) else old
