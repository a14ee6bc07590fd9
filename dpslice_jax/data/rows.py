"""The data as the kernels take it: padded, with the points on the last axis."""

import dataclasses
import math
from collections.abc import Callable
from typing import Annotated, Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dpslice_jax._backend import devices
from dpslice_jax._core import tiles
from dpslice_jax._core.records import STATIC, Record
from dpslice_jax._core.types import AnyArray, Data, float_type

A = TypeVar("A", bound=AnyArray)
# The key in `Cells.side` of the columns that are given, such as trials or covariates.
GIVEN = "given"


class Cells(NamedTuple):
    """Values together with what their rows bring. A family's `encode` may return one.

    The kernels pad, gather and shard the three alike, and hand them to the family's formulas.
    """

    values: Data  # (d, n), and 0 where not observed
    # A mask, which is (1, n) for whole rows. None means no missing values.
    observed: Annotated[Data, "d, n"] = None
    side: dict[str, Data] = {}  # noqa: RUF012  # columns that are not modelled, each (..., n)

    def kept(self, terms: Array) -> Array:
        """The terms, (d, n), with 0 at the missing values."""
        return terms if self.observed is None else jnp.where(self.observed, terms, 0)


def values_of(data: Array | Cells) -> Array:
    return data.values if isinstance(data, Cells) else data


def has_missing(data: Array | Cells) -> bool:
    return isinstance(data, Cells) and data.observed is not None


class Rows(Record):
    """The data, padded to whole batches. The padding is zero, unobserved, and has label -1."""

    data: Data  # `Cells`, or any pytree of arrays of shape (..., padded)
    # It is not static, so data of similar size shares a compiled kernel.
    n: Annotated[Array, "()"]
    # The points of all shards. The other fields are this shard's.
    total: Annotated[Array, "()"]
    batch: int = dataclasses.field(metadata=STATIC)
    axis: str | None = dataclasses.field(default=None, metadata=STATIC)  # of the shards
    shard: Any = None  # this one's number along that axis
    # Under a hierarchical process: each point's site, and each site's points. Both are padded.
    sites: Any = None
    site_sizes: Any = None
    # If the label-free move is made: (padded,) the points, with neighbours together.
    order: Any = None

    @classmethod
    def of(cls, data: Data) -> "Rows":
        n = num_points(data)
        size: Any = np.int32(n)
        batch, length = devices.padding(n, _width(data))
        padded = tiles.map_points(lambda a: _pad(a, length, 0), data)
        return cls(padded, size, size, batch)

    def at_sites(self, codes: np.ndarray) -> "Rows":
        sizes = np.bincount(codes, minlength=max(8, devices.bucket(int(codes.max()) + 1)))
        sites = _pad(codes.astype(np.int32), self.padded, 0)
        return self.replace(sites=sites, site_sizes=sizes.astype(np.int32))

    @property
    def num_sites(self) -> int:
        return 0 if self.sites is None else len(self.site_sizes)

    def cells(self, labels: Array) -> Array:
        """Each point's place in a flat table of (slot, site), and a negative one on the padding."""
        return labels * self.num_sites + self.sites

    @property
    def padded(self) -> int:
        return num_points(self.data)

    @property
    def width(self) -> int:
        return _width(self.data)

    def average(self, function: Callable[[Data], Array]) -> Array:
        """Over the points, of a function whose result has them on its last axis."""
        values = function(self.data).astype(float_type())
        live = jnp.broadcast_to(jnp.arange(self.padded) < self.n, values.shape)
        return jnp.sum(jnp.where(live, values, 0), axis=-1) / jnp.asarray(self.n, values.dtype)

    def pad_labels(self, labels: A) -> A:
        return self.pad(labels, -1)

    def pad(self, array: A, fill: int) -> A:
        return _pad(array, self.padded, fill)


def num_points(data: Data) -> int:
    return jax.tree.leaves(data)[0].shape[-1]


def _width(data: Data) -> int:
    """The values in one point, with its share of any that the points have together."""
    return sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(data)) // num_points(data)


def _pad(array: A, length: int, fill: int) -> A:
    widths = [(0, 0)] * (array.ndim - 1) + [(0, length - array.shape[-1])]
    pad: Any = np.pad if isinstance(array, np.ndarray) else jnp.pad
    return pad(array, widths, constant_values=fill)
