"""The chains of `GrowingMCMC`: on a CPU's cores, or side by side on an accelerator."""

import concurrent.futures
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from dpslice_jax._backend import Backend, choose, devices, programs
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
        self.parts: list[list[Any]] = [[] for _ in self.batches]

    @property
    def capacity(self) -> int:
        return self.batches[0].capacity

    @property
    def states(self) -> DPSliceState:
        return jax.tree.map(lambda *a: np.concatenate(a), *self.batches)

    def advance(self, first: int, most: int) -> Progress:
        # Compiled here, since JAX's settings, such as x64, do not reach other threads.
        program = programs.program(choose(), self.call, self.batches[0], np.int32(0))

        def run(i: int) -> None:
            while not self.parts[i] or self.done[i] < first + most:
                length = np.int32(min(first + most - self.done[i], _longest(self.batches[i])))
                done, self.batches[i], records = program(self.batches[i], length)
                _, wanted = within(self.kept, self.done[i], int(done))
                self.parts[i].append(jax.tree.map(lambda a, w=wanted: np.asarray(a)[w], records))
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
            return np.pad(atoms, [(0, 0), (0, extra), (0, 0)], constant_values=np.nan)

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
        if not self.parts[0]:
            self.advance(0, 0)  # for their shapes
        each = [jax.tree.map(functools.partial(_joined, 0), *parts) for parts in self.parts]
        return jax.tree.map(lambda *a: _joined(1, *a).swapaxes(0, 1), *each)


def _longest(states: DPSliceState) -> int:
    labels = sum(chain.labels.shape[1] for chain in states.processes.values())
    return max(1, min(LONGEST_CALL, CALL_LABELS // labels))


def _joined(axis: int, *arrays: np.ndarray) -> np.ndarray:
    """Records from before and after growth, with NaN in the slots that the earlier ones lack."""
    most = np.max([a.shape for a in arrays], axis=0)

    def pad(array: np.ndarray) -> np.ndarray:
        widths = [(0, 0), (0, 0), *((0, gap) for gap in (most - array.shape)[2:])]
        fill = np.nan if array.dtype.kind == "f" else 0
        return np.pad(array, widths, constant_values=fill) if np.any(widths) else array

    return np.concatenate([pad(array) for array in arrays], axis)
