"""Groups of columns that are independent within a cluster, each with its own likelihood."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from dpslice_jax._backend.algebra import Algebra
from dpslice_jax._core.types import Atom, Data, Statistics
from dpslice_jax.data.rows import Rows
from dpslice_jax.families.maths.base import (
    Conjugate,
)
from dpslice_jax.families.maths.charts import Joined
from dpslice_jax.streams import Stream


class Parts(NamedTuple):
    count: Array  # type: ignore[assignment]  # () int32
    parts: tuple[Statistics, ...]


class Product(Conjugate):
    parts: tuple[Conjugate, ...]
    columns: tuple[tuple[int, ...], ...]
    prefixes: tuple[str, ...]  # of each part's parameters

    def named(self) -> dict[str, Any]:
        return self._prefixed(part.named() for part in self.parts)

    def using(self, algebra: Algebra) -> Self:
        return self.unchecked(
            **self.fields() | {"parts": self._each("using", [algebra] * len(self.parts))}
        )

    def replace(self, **changes: Any) -> Self:
        def changed(prefix: str, part: Conjugate) -> Conjugate:
            names = [name for name in part.named() if prefix + name in changes]
            return part.replace(**{name: changes.pop(prefix + name) for name in names})

        parts = tuple(map(changed, self.prefixes, self.parts))
        return super().replace(**{"parts": parts} | changes)

    def log_density(self, atom: Atom, data: Data) -> Array:
        return self._total("log_density", atom, data)

    def log_penalty(self, atom: Atom) -> Array:
        return self._total("log_penalty", atom)

    def log_refund(self, atom: Atom, data: Data) -> Array | float:
        return sum(self._each("log_refund", atom, data))

    def has_latent_gaps(self, data: Data) -> bool:
        return any(self._each("has_latent_gaps", data))

    def completed(self, stream: Stream, atom: Atom, data: Data) -> Data:
        return self._each("completed", stream.split(len(self.parts)), atom, data)

    @property
    def has_weighted_statistics(self) -> bool:
        return any(part.has_weighted_statistics for part in self.parts)

    def statistics(self, data: Data, member: Array) -> Parts:
        return _parts(self._each("statistics", data, [member] * len(data)))

    def combine(self, first: Parts, second: Parts) -> Parts:
        return _parts(self._each("combine", first.parts, second.parts))

    def remove(self, whole: Parts, part: Parts) -> Parts:
        return _parts(self._each("remove", whole.parts, part.parts))

    def draw_atom(self, stream: Stream, statistics: Parts) -> Atom:
        return self._each("draw_atom", stream.split(len(self.parts)), statistics.parts)

    def log_likelihood(self, atom: Atom, statistics: Parts) -> Array:
        return self._total("log_likelihood", atom, statistics.parts)

    def log_marginal(self, statistics: Parts) -> Array:
        return self._total("log_marginal", statistics.parts)

    def log_predictive(self, statistics: Parts, data: Data) -> Array:
        return self._total("log_predictive", statistics.parts, data)

    def log_join(self, statistics: Parts, data: Data) -> Array:
        return self._total("log_join", statistics.parts, data)

    def log_guess(self, statistics: Parts, data: Data) -> Array:
        return self._total("log_guess", statistics.parts, data)

    def predictor(self, statistics: Parts) -> Any:
        return self._each("predictor", statistics.parts)

    def log_fit(self, predictor: Any, data: Data, member: Array) -> Array:
        return self._total("log_fit", predictor, data, [member] * len(data))

    def chart(self, rows: Rows) -> Joined | None:
        charts = self._each("chart", [dataclasses.replace(rows, data=own) for own in rows.data])
        return Joined(charts) if all(charts) else None

    def hyper_evidence(self, atom: Atom) -> dict[str, tuple[Array, Array]]:
        return self._prefixed(self._each("hyper_evidence", atom))

    def draw_point(self, stream: Stream, atom: Atom, given: Data) -> Array:
        pieces = self._each("draw_point", stream.split(len(self.parts)), atom, given)
        return jnp.concatenate(pieces)[self._order()]

    def draw_gaps(self, stream: Stream, atom: Atom, point: Data) -> Array:
        pieces = self._each("draw_gaps", stream.split(len(self.parts)), atom, point)
        return jnp.concatenate(pieces)[self._order()]

    def marginal(self, columns: np.ndarray) -> Self:
        kept = list(self._kept(columns))
        place = list(columns).index
        return self.unchecked(
            parts=tuple(
                self.parts[i] if own is None else self.parts[i].marginal(own) for i, own in kept
            ),
            columns=tuple(
                tuple(place(j) for j in self.columns[i] if j in columns) for i, _ in kept
            ),
            prefixes=tuple(self.prefixes[i] for i, _ in kept),
        )

    def marginal_atom(self, atom: Atom, columns: np.ndarray) -> Atom:
        return tuple(
            atom[i] if own is None else self.parts[i].marginal_atom(atom[i], own)
            for i, own in self._kept(columns)
        )

    def _kept(self, columns: np.ndarray) -> Iterator[tuple[int, np.ndarray | None]]:
        """The parts with some of these columns, and which of their own, or None for all."""
        for i, group in enumerate(self.columns):
            if len(own := np.flatnonzero(np.isin(group, columns))):
                yield i, own if len(own) < len(group) else None

    def _order(self) -> np.ndarray:
        """Puts the parts' columns, laid end to end, back in the table's order, each once."""
        return np.unique(np.concatenate(self.columns), return_index=True)[1]

    def _each(self, method: str, *arguments: Any) -> tuple[Any, ...]:
        rows = zip(self.parts, *arguments, strict=True)
        return tuple(getattr(part, method)(*own) for part, *own in rows)

    def _total(self, method: str, *arguments: Any) -> Array:
        return functools.reduce(jnp.add, self._each(method, *arguments))

    def _prefixed(self, dicts: Any) -> dict[str, Any]:
        pairs = zip(self.prefixes, dicts, strict=True)
        return {prefix + name: value for prefix, own in pairs for name, value in own.items()}


def _parts(parts: tuple[Statistics, ...]) -> Parts:
    return Parts(parts[0].count, parts)
