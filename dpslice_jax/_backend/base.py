"""The operations whose best form differs between a CPU and an accelerator."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, Protocol, TypeVar

import jax
from jax import Array

from dpslice_jax._backend.algebra import Algebra
from dpslice_jax._core.types import Atom, Data, Statistics

T = TypeVar("T")
# Uniforms for some points: `(their numbers, a turn)`. Each turn gives new ones.
Uniforms = Callable[[Array, Array | int], Array]


class Padded(Protocol):
    """What the operations need of the data. `Rows` is the one such type."""

    @property
    def data(self) -> Data: ...
    @property
    def n(self) -> Array: ...
    @property
    def batch(self) -> int: ...
    @property
    def padded(self) -> int: ...
    @property
    def width(self) -> int: ...


class Formulas(Protocol):
    """What they need of a family."""

    def log_density(self, atom: Atom, data: Data) -> Array: ...
    def log_penalty(self, atom: Atom) -> Array: ...
    def statistics(self, data: Data, member: Array) -> Statistics: ...
    def combine(self, first: Statistics, second: Statistics) -> Statistics: ...
    def empty_statistics(self, data: Data) -> Statistics: ...


class Backend(abc.ABC):
    """Every backend gives results of the same shapes and the same law, so steps can mix them."""

    algebra: ClassVar[Algebra]
    # How many points of a point-by-point sweep choose at once.
    window: ClassVar[int]

    def jit(self, function: Callable[..., Any], **options: Any) -> Any:
        """`jax.jit`, for a function that runs kernels on this backend."""
        return jax.jit(function, **options)

    def compile(self, step: Callable[..., T], *arguments: Any) -> T:
        """`step(backend, *arguments)`, as one unit of work, which must use that backend."""
        return step(self, *arguments)

    def apart(self, function: Callable[..., T], slot: Array, *arguments: Any) -> T:
        """`function(*arguments)`, for arguments that were picked out of a slot."""
        return function(*arguments)

    def quietly(self) -> "Backend":
        """For steps that run a NumPyro model, which is no slower here than under NumPyro."""
        return self

    def compile_loop(self, loop: Callable[..., T], rows: Padded, *arguments: Any) -> T:
        """The same for a loop over a kernel of few steps, if one unit would be faster."""
        return loop(self, *arguments)

    @abc.abstractmethod
    def map_chains(self, function: Callable[..., T], *chains: Any) -> T:
        """`function` of each chain. The arguments and the result have a leading axis of chains."""

    @abc.abstractmethod
    def summarise(
        self, family: Formulas, rows: Padded, labels: Array, slots: int
    ) -> tuple[Statistics, Array]:
        """Each slot's statistics, and the number of slots in use."""

    @abc.abstractmethod
    def fill(self, value: Callable[[Array, Array], Array], labels: Array) -> tuple[Array, Array]:
        """A positive `value(points' numbers, their labels)` for every point, and the least."""

    @abc.abstractmethod
    def allocate_under_slices(
        self,
        uniforms: Uniforms,
        family: Formulas,
        rows: Padded,
        atoms: Atom,
        extent: Array,
        weights: Array,
        slices: Array,
    ) -> tuple[Array, Atom]:
        """Give each point a slot whose weight reaches its slice, in proportion to the likelihood.

        Returns the labels, with -1 on the padding, and the atoms in the order of those labels.
        """

    @abc.abstractmethod
    def allocate_by_weight(
        self,
        uniforms: Uniforms,
        family: Formulas,
        rows: Padded,
        atoms: Atom,
        extent: Array,
        log_weights: Array,
    ) -> Array:
        """Give each point a slot below `extent`, in proportion to weight times likelihood."""

    @abc.abstractmethod
    def for_slots(
        self,
        value: Callable[[Array, T], T],
        slot_of: Callable[[Array], Array],
        count: Array,
        tree: T,
    ) -> T:
        """Set each of the slots `slot_of(0)` to `slot_of(count - 1)` to `value(it, its entry)`."""

    @abc.abstractmethod
    def fold_slots(self, step: Callable[[Array, T], T], extent: Array, carry: T) -> T:
        """Run a light `step(slot, carry)` on each slot below `extent`, in order."""

    @abc.abstractmethod
    def largest_first(self, values: Array, extent: Array) -> tuple[Array, Array]:
        """The slots in order of their values, and each slot's place in that order.

        The values are zero from `extent` on. They are compared in float32, and ties stay in order.
        """

    @abc.abstractmethod
    def gather(self, data: Data, index: Array) -> Data:
        """The data of some points."""

    @abc.abstractmethod
    def scatter(self, array: Array, index: Array, values: Array, wanted: Array) -> Array:
        """Set `array[index] = values` where `wanted`. Those indices are distinct."""

    @abc.abstractmethod
    def running_count(self, mask: Array) -> Array:
        """The cumulative sum of a mask, in int32."""

    @abc.abstractmethod
    def stage_size(self, rows: Padded) -> int:
        """The most points in one stage of a sequential proposal: a power of two."""
