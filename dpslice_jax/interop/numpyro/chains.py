"""The chains of `GrowingMCMC`, as a job for the driver."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dpslice_jax._backend import Backend, devices, settings
from dpslice_jax._core import tiles
from dpslice_jax.inference import growth
from dpslice_jax.inference.driver import Progress
from dpslice_jax.inference.placement import place
from dpslice_jax.inference.recording import within
from dpslice_jax.interop.numpyro.faults import FINE, OVERFLOW, raise_fault
from dpslice_jax.interop.numpyro.transition import DRAWN, DPSliceState
from dpslice_jax.samplers.state import Draw, Info, Trace, with_capacity
from dpslice_jax.streams import Stream


@dataclasses.dataclass(frozen=True)
class Recording:
    """A transition as the compiled loop takes it. Any fault stops the loop, as an overflow does."""

    step: Callable[[Backend, DPSliceState], DPSliceState]
    record: Callable[[DPSliceState], Any]

    def is_short(self, model: None) -> bool:
        return False

    def recorded(
        self, backend: Backend, model: None, stream: Stream, state: DPSliceState
    ) -> tuple[DPSliceState, Trace, Draw]:
        """The state has its own key, and its draw is one pytree with no slots to trim."""
        moved, nothing = self.step(backend, state), cast(Any, None)
        alpha = functools.reduce(jnp.maximum, [own.alpha for own in moved.processes.values()])
        info = Info(moved.fault != FINE, jnp.int32(0), moved.needed, nothing)
        trace = Trace(info, alpha, {}, {}, {"fault": moved.fault})
        return moved, trace, Draw(self.record(moved), nothing, nothing)


class Chains:
    limit = growth.MOST_COMPONENTS

    def __init__(self, kernel: Recording, states: DPSliceState, kept: np.ndarray) -> None:
        self.states, self.kept, self.shape = states, kept, (len(states.fault), len(kept))
        self.placement = place(Stream(np.zeros(2, np.uint32)), kernel, None, len(states.fault))
        self.slowest = self.placement.slowest
        self._records: Any = None

    @property
    def capacity(self) -> int:
        return self.states.capacity

    def advance(self, first: int, most: int) -> Progress:
        self.states, chunk = self.placement.next_chunk(self.states, first, most, self.kept)
        done, found = int(chunk.done), chunk.draws.labels
        old = () if self._records is None else (self._records,)
        self._records = jax.tree.map(functools.partial(_room, self.shape), found, *old)
        places, wanted = within(self.kept, first, done)
        for whole, part in zip(*map(jax.tree.leaves, (self._records, found)), strict=True):
            whole[:, places] = part[: len(wanted)].swapaxes(0, 1)
        if not chunk.overflow:
            return Progress(done)
        info, alpha, *_, faults = jax.tree.map(lambda a: a[done], chunk.traces)
        needed = int(np.max(info.num_components * info.overflow))
        if faults["fault"].max() != OVERFLOW:
            raise_fault(self.capacity, faults["fault"].max(), needed)
        return Progress(done, needed, float(alpha.max()))

    def grow(self, capacity: int) -> None:
        def widen(atoms: np.ndarray) -> np.ndarray:
            extra = tiles.num_slots(capacity) - atoms.shape[1]
            return np.pad(atoms, [(0, 0), (0, extra), (0, 0)], constant_values=settings.blank())

        state = jax.device_get(self.states)
        drawn = {name: (labels, widen(a)) for name, (labels, a) in state.z[DRAWN].items()}
        self.states = state._replace(
            z=state.z | {DRAWN: drawn},
            processes={k: with_capacity(own, capacity) for k, own in state.processes.items()},
            fault=np.full_like(state.fault, FINE),
        )

    def records(self) -> Any:
        """Each (chain, draw, ...)."""
        if self._records is None:
            self.advance(0, 0)  # for their shapes
        return self._records


def _room(leading: tuple[int, int], like: Array, old: np.ndarray | None = None) -> np.ndarray:
    """For all of a run's records. Those from before growth get NaN in the slots that they lack."""
    shape = (*leading, *like.shape[2:])
    if old is None:
        return devices.aligned(shape, like.dtype)
    widths = [(0, extra) for extra in np.subtract(shape, old.shape)]
    fill = settings.blank() if old.dtype.kind == "f" else 0
    return np.pad(old, widths, constant_values=fill) if np.any(widths) else old
