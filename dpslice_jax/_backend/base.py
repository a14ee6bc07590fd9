"""The operations whose best form differs between a CPU and an accelerator."""

import abc
from collections.abc import Callable
from typing import Annotated, Any, ClassVar, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from dpslice_jax._backend.algebra import Algebra
from dpslice_jax._backend.exponential import rough_log
from dpslice_jax._core import tiles
from dpslice_jax._core.types import Atom, Data, Statistics

T = TypeVar("T")


class Uniforms(Protocol):
    """Random numbers addressed by point, so that padding and batches cannot change them."""

    def at(self, ids: Array, turn: Array | int = 0) -> Array:
        """One for each of these points. Each turn gives new ones."""

    def pairs(self, ids: Array) -> tuple[Array, Array]:
        """Two for each, in float32 for the price of one."""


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
    @property
    def sites(self) -> Array: ...


class Tails(NamedTuple):
    """Makes Student's t of a Normal's log odds."""

    df: Annotated[Array, "()"]
    dimension: int
    first: int  # from this term on, they add up to minus half a squared distance

    def bent(self, quadratic: Array) -> tuple[Array, Array]:
        """What takes the place of that sum, and its slope in it, well enough for a force."""
        ratio, power = 1 + jnp.maximum(quadratic * (-2 / self.df), 0), self.df + self.dimension
        return -power / 2 * rough_log(ratio), power / self.df / ratio


class Formulas(Protocol):
    """What they need of a family."""

    def log_density(self, atom: Atom, data: Data) -> Array: ...
    def log_penalty(self, atom: Atom) -> Array: ...
    def log_penalty_waived(self, atom: Atom, data: Data) -> Array | float: ...
    def statistics(self, data: Data, member: Array) -> Statistics: ...
    def combine(self, first: Statistics, second: Statistics) -> Statistics: ...
    def empty_statistics(self, data: Data) -> Statistics: ...


class Backend(abc.ABC):
    """Every backend gives results of the same shapes and the same law, so steps can mix them."""

    algebra: ClassVar[Algebra]
    # How many points of a point-by-point sweep choose at once.
    window: ClassVar[int]
    # How many sticks are broken at once.
    sticks: ClassVar[int] = tiles.TILE
    # Whether a loop's usual trips are made before its first test.
    is_eager: ClassVar[bool] = False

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

    def beside(self, chains: int) -> "Backend":
        """The backend for one of so many chains in a `map_chains`."""
        return self

    def agreed(self, uniform: Array) -> Array:
        """A uniform that only decides whether a move is made, so that chains may share it."""
        return uniform

    def for_tiles(
        self, extent: Array, body: Callable[[Array, int, T], T], carry: T, of_slots: Any
    ) -> T:
        """Run `body(start, width, carry)` on tiles that cover the slots below `extent`.

        `of_slots` is the pytree that it works on, (slots, ...). It must do no harm past the extent.
        """
        return tiles.for_tiles(extent, lambda start, c: body(start, tiles.TILE, c), carry)

    def sweep_sizes(self, rows: Padded, most: int) -> tuple[int, int]:
        """The points that a collapsed sweep scores at once, and how many of `most` it visits."""
        return 128, most

    def take_turns(self, left: Callable[[T], Array], turn: Callable[[bool, T], T], carry: T) -> T:
        """Run `turn(whether it may be costly, carry)` while `left` is positive.

        A turn must do no harm after that. One that may not be costly can leave its work to a later.
        """
        return lax.while_loop(
            lambda c: tiles.across_chains(left(c)) > 0, lambda c: turn(True, c), carry
        )

    def in_either_order(
        self, flag: Array, one: Callable[[T], T], other: Callable[[Array, T], T], carry: T
    ) -> T:
        """`one` and then `other` if the flag is set, and else the other way round.

        `other` is told whether its result is wanted, and need do no work if not.
        """
        carry = one(tiles.choose(flag, carry, other(~flag, carry)))
        return tiles.choose(flag, other(flag, carry), carry)

    def permuted(self, tree: T, order: Array, extent: Array) -> T:
        """The slots in an order from `largest_first`, which leaves those from `extent` on alone."""
        return tiles.take(tree, order)

    def log_sum(self, logs: Callable[[Any], Array], terms: Any, count: Array) -> Array:
        """The log of the sum of `exp(logs(term))` over the first so many terms. NaN counts as 0."""
        found = jax.vmap(logs)(terms)
        live = (tiles.slots_from(0, len(found)) < count)[:, None] & ~jnp.isnan(found)
        return jax.nn.logsumexp(jnp.where(live, found, -jnp.inf), axis=0)

    def sum_slots(self, rows: Array, extent: Array) -> Array:
        """The sum of the rows, (slots, points), below `extent`."""
        return self.fold_slots(lambda k, c: c + tiles.at(rows, k), extent, jnp.zeros_like(rows[0]))

    def max_slots(self, rows: Array, extent: Array, least: Array) -> Array:
        return self.fold_slots(lambda k, top: jnp.maximum(tiles.at(rows, k), top), extent, least)

    def find_slots(self, masses: Array, extent: Array, first: Array, target: Array) -> Array:
        """Where each point's sum of masses passes its target, or -1 if `first` alone does.

        The sum runs from the last slot down, since those are light and uniforms are finest near 0.
        """

        def passed(turn: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            (below, chosen), slot = carry, jnp.maximum(extent - 1 - turn, 0)
            mass = tiles.at(masses, slot)
            reached = jnp.where((below < target) & (mass > 0), slot, len(masses))
            return below + mass, jnp.minimum(reached, chosen)

        start = first, jnp.full(len(first), len(masses), jnp.int32)
        chosen = self.fold_slots(passed, extent, start)[1]
        return jnp.where(chosen < len(masses), chosen, -1)

    @abc.abstractmethod
    def map_chains(self, function: Callable[..., T], *chains: Any) -> T:
        """`function` of each chain. The arguments and the result have a leading axis of chains."""

    @abc.abstractmethod
    def summarise(
        self, family: Formulas, rows: Padded, labels: Array, slots: int
    ) -> tuple[Statistics, Array]:
        """Each slot's statistics, and the number of slots in use."""

    @abc.abstractmethod
    def draw_slices(
        self, uniforms: Uniforms, rows: Padded, weights: Array, labels: Array
    ) -> tuple[Array, Array]:
        """A uniform share of each point's weight, infinite on the padding, and the least."""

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
    ) -> tuple[Array, Array]:
        """Give each point a slot below `extent`, in proportion to weight times likelihood.

        The weights are (slots,), or (slots, sites) if the rows have sites. It returns the labels,
        and the log of each point's sum of those products.
        """

    @abc.abstractmethod
    def expected_sums(
        self,
        features: Callable[[Data], list[Array]],
        rows: Padded,
        background: Array,
        coefficients: Array,
        near: Array,
        extent: Array,
        tails: Tails | None = None,
    ) -> tuple[Array, Array]:
        """Each slot's sums of 1 and of the features, weighted by its share of each point.

        A slot below `extent` has the log odds of its coefficients times those same terms, and all
        else has each point's `background`. It also returns the log of each point's total odds.

        `near` is (slots, boxes), for equal runs of the points. Where it is false, the slot's odds
        are too small to matter, and may be taken as 0. With `tails`, the sums are still the
        gradient of the log totals in the coefficients.
        """

    @abc.abstractmethod
    def for_slots(
        self,
        value: Callable[[Array, T], T],
        slot_of: Callable[[Array], Array],
        count: Array,
        tree: T,
        most: int,
    ) -> T:
        """Set each of the slots `slot_of(0)` to `slot_of(count - 1)` to `value(it, its entry)`.

        `count` is never above `most`.
        """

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
    def rank(self, codes: Array, n: Array, size: int) -> tuple[Array, Array]:
        """How often each of 0 to `size - 1` occurs among the first n codes, and for each of those
        codes how many equal ones come before it."""

    @abc.abstractmethod
    def running_count(self, counts: Array) -> Array:
        """The cumulative sum of a mask, or of small counts, in int32."""

    @abc.abstractmethod
    def staged_order(
        self, uniforms: Uniforms, rows: Padded, member: Array, size: Array
    ) -> "StagedOrder":
        """A random order of the `size` points in a mask. A size of 0 skips them all."""


class Stage(NamedTuple):
    """Some points that take their turn together."""

    ids: Array
    live: Array  # bool; the others only fill up the arrays
    take: Callable[[Any], Any]  # their part of a pytree of (..., padded) arrays


class Visited(NamedTuple):
    place: Annotated[Array, "()"]  # how far along the order
    marks: Annotated[Array, "padded"]  # bool
    carry: Any


class StagedOrder(Protocol):
    """An order of some points, for a proposal that takes them in stages of growing size.

    The order and its stages depend on nothing but those points and the uniforms.
    """

    @property
    def end(self) -> Array:
        """The last place."""

    def advance(
        self,
        backend: Backend,
        visit: Callable[[Stage, Any], tuple[Array, Any]],
        known: Callable[[Any], Array],
        so_far: Visited,
        limit: Array,
    ) -> Visited:
        """Go on to the place `limit`. `visit` gives a stage's marks, and the carry after it.

        `known(carry)` is how many points the proposal has learned from.
        """
