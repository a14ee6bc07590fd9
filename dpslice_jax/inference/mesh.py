"""Running chains on a mesh of devices, in one process or in several."""

import itertools
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from dpslice_jax._backend import Backend, choose, devices, programs
from dpslice_jax.data.rows import Rows
from dpslice_jax.inference.chunk import Chunk, RawChunk, run_chunk
from dpslice_jax.inference.layout import CHAINS, DATA, Layout
from dpslice_jax.inference.placement import Placement, joined, kept_in_a_call
from dpslice_jax.samplers.kernel import Kernel
from dpslice_jax.samplers.state import Draw, Model, State
from dpslice_jax.streams import Stream


class MeshPlacement(Placement):
    """The host holds every chain's state, with the labels of this process's rows."""

    def __init__(self, root: Stream, kernel: Kernel, model: Model, layout: Layout) -> None:
        self.kernel, self.layout, self.n = kernel, layout, int(model.rows.n)
        sizes = np.zeros(layout.shards, np.int32)
        for held, n in zip(layout.holdings, layout.gather(self.n), strict=True):
            sizes[list(held)] = np.diff(np.arange(len(held) + 1) * n // len(held))
        self.total = int(sizes.sum(dtype=int))
        if self.total >= 2**31:
            raise ValueError("Points are counted in int32. Use fewer than 2^31 of them.")
        ends = itertools.pairwise([0, *np.cumsum(sizes[layout.own])])
        # Which of this process's points each of its shards has.
        self.parts = {int(k): slice(*both) for k, both in zip(layout.own, ends, strict=True)}
        batch, self.padded = devices.padding(int(sizes.max()), model.rows.width)
        self.backend, self._programs = choose(layout.mesh.local_devices[0]), {}

        self.root, family, process = self._put((root, model.family, model.process))
        rows = model.rows.replace(
            data=jax.tree.map(lambda a: self._spread(a, 0), model.rows.data),
            n=self._put(sizes, DATA),
            total=self._put(np.int32(self.total)),
            batch=batch,
            axis=DATA if layout.shards > 1 else None,
            order=self._put(model.rows.order),
        )
        self.model = Model(rows, family, process)

    def slowest(self, seconds: float) -> float:
        return self.layout.largest(seconds)

    def most_kept(self, states: State) -> int:
        return int(
            self.layout.gather(min(super().most_kept(states), self._in_a_call(states))).min()
        )

    def call(self, chains: np.ndarray, states: State, *span: Any) -> tuple[Any, tuple[Any, ...]]:
        """The program for these chains, and its arguments on the mesh."""
        own = jax.tree.map(lambda a: a[chains], states)
        numbers, rest = self._put((chains, own.replace(labels=None, places=None)), CHAINS)
        places = None if own.places is None else self._spread(own.places, 0, CHAINS)
        own = rest.replace(labels=self._spread(own.labels, -1, CHAINS), places=places)
        arguments = self.root, numbers, own, self.model, *self._put(span)
        if states.capacity not in self._programs:
            self._programs[states.capacity] = programs.program(
                self.backend,
                _on_mesh,
                *arguments,
                mesh=self.layout.mesh,
                kernel=self.kernel,
                most_kept=self._in_a_call(states),
            )
        return self._programs[states.capacity], arguments

    def _run(self, states: State, first: int, length: int, keep: np.ndarray) -> tuple[State, Chunk]:
        number, kept, size = len(states.labels), int(keep.sum()), self._together(states)

        def run(start: int) -> tuple[State, RawChunk]:
            # The last chain is repeated to fill the mesh.
            chains = np.minimum(np.arange(start, start + size, dtype=np.int32), number - 1)
            program, arguments = self.call(chains, states, np.int32(first), np.int32(length), keep)
            moved, chunk = program(*arguments)
            labels = np.full((size, states.labels.shape[1]), -1, np.int32)
            drawn = np.empty((kept, size, self.n), chunk.draws.labels.dtype)
            self._collect(moved.labels, labels)
            self._collect(chunk.draws.labels, drawn)
            draws = chunk.draws._replace(labels=drawn)
            places = None
            if states.places is not None:
                places = np.zeros((size, *states.places.shape[1:]), states.places.dtype)
                self._collect(moved.places, places)
            found = moved.replace(labels=labels, places=places), chunk._replace(draws=draws)
            return jax.tree.map(np.asarray, found)

        moved, chunk = joined([*map(run, range(0, number, size))], kept)
        traces, draws = jax.tree.map(lambda a: a[:, :number], (chunk.traces, chunk.draws))
        return jax.tree.map(lambda a: a[:number], moved), chunk._replace(traces=traces, draws=draws)

    def _together(self, states: State) -> int:
        """The chains in one call. On a CPU each device has one, so that any mesh rounds alike."""
        if not devices.is_accelerator(self.layout.mesh.local_devices[0]):
            return self.layout.chains
        return len(states.labels) + -len(states.labels) % self.layout.chains

    def _in_a_call(self, states: State) -> int:
        one_shard = states.replace(labels=np.broadcast_to(0, (1, self.padded)))
        # Every process must compile for the same number.
        return kept_in_a_call(
            one_shard, self._together(states) * max(map(len, self.layout.holdings))
        )

    def _spread(self, array: Any, fill: int, *axes: str) -> jax.Array:
        """On the mesh, with each shard's points and its padding along the last axis."""
        pieces: dict[int, np.ndarray] = {}
        for shard, part in self.parts.items():
            pieces[shard] = devices.aligned((*array.shape[:-1], self.padded), array.dtype)
            pieces[shard][..., : part.stop - part.start] = array[..., part]
            pieces[shard][..., part.stop - part.start :] = fill

        def piece(index: Any) -> np.ndarray:
            return pieces[self._shard(index)][index[:-1]]

        spec = PartitionSpec(*axes, *[None] * (array.ndim - 1 - len(axes)), DATA)
        return jax.make_array_from_callback(
            (*array.shape[:-1], self.padded * self.layout.shards),
            NamedSharding(self.layout.mesh, spec),
            piece,
        )

    def _collect(self, array: jax.Array, into: np.ndarray) -> None:
        """The other way, for as much of the first axis as there is room for."""
        for piece in array.addressable_shards:
            part = self.parts[self._shard(piece.index)]
            own = np.asarray(piece.data)[: len(into), ..., : part.stop - part.start]
            into[(*piece.index[:-1], part)] = own

    def _shard(self, index: Any) -> int:
        return (index[-1].start or 0) // self.padded

    def _put(self, tree: Any, *axes: str) -> Any:
        """Arrays that every process has in full, sharded along their first axes."""
        sharding = NamedSharding(self.layout.mesh, PartitionSpec(*axes))
        return jax.tree.map(
            lambda a: jax.make_array_from_callback(a.shape, sharding, a.__getitem__),
            jax.tree.map(np.asarray, tree),
        )


def _on_mesh(
    backend: Backend,
    root: Stream,
    chains: Any,
    states: State,
    model: Model,
    *span: Any,
    mesh: Mesh,
    **static: Any,
) -> tuple[State, RawChunk]:
    # Every process needs the results of every chain.
    gathers = mesh.is_multi_process and mesh.shape[CHAINS] > 1

    def on_one_device(root: Stream, chains: Any, states: State, model: Model, *span: Any) -> Any:
        rows = model.rows.replace(n=model.rows.n[0], shard=lax.axis_index(DATA))
        model = model._replace(rows=rows)
        states, chunk = run_chunk(backend, root, chains, states, model, *span, **static)

        def every_chain(tree: Any, axis: int) -> Any:
            return lax.all_gather(tree, CHAINS, axis=axis, tiled=True) if gathers else tree

        ends = every_chain((chunk.done[None], chunk.overflow[None]), 0)
        return every_chain(states, 0), RawChunk(*ends, *every_chain((chunk.traces, chunk.draws), 1))

    same, axis = PartitionSpec(), None if gathers else CHAINS
    inputs = same, PartitionSpec(CHAINS), _state_specs(states, CHAINS), _model_specs(model)
    specs: Any = PartitionSpec(axis), PartitionSpec(None, axis), PartitionSpec(None, axis, DATA)
    first, second, of_labels = specs
    chunk = RawChunk(first, first, second, Draw(of_labels, second, second))
    return jax.shard_map(
        on_one_device,
        mesh=mesh,
        in_specs=(*inputs, *_same(span)),
        out_specs=(_state_specs(states, axis), chunk),
        check_vma=False,
    )(root, chains, states, model, *span)


def _same(tree: Any) -> Any:
    return jax.tree.map(lambda _: PartitionSpec(), tree)


def _state_specs(states: State, chains: str | None) -> State:
    specs = jax.tree.map(lambda _: PartitionSpec(chains), states)
    places = None if states.places is None else PartitionSpec(chains, None, DATA)
    return specs.replace(labels=PartitionSpec(chains, DATA), places=places)


def _model_specs(model: Model) -> Model:
    data = jax.tree.map(lambda a: PartitionSpec(*[None] * (a.ndim - 1), DATA), model.rows.data)
    rows: Rows = _same(model.rows).replace(data=data, n=PartitionSpec(DATA))
    return _same(model)._replace(rows=rows)
