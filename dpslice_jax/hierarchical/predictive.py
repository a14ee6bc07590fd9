"""Each site's own measure, under a hierarchical process.

Given a draw, G0 has Dirichlet weights by the tables. Given G0, a site's weights are Dirichlet too:
its rows in each cluster, plus alpha times that cluster's weight in G0.
"""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse

from dpslice_jax.data.tables import Table
from dpslice_jax.inference.blocks import POINT_BLOCK, log_sums
from dpslice_jax.posterior.intervals import Interval
from dpslice_jax.posterior.matching import Matches
from dpslice_jax.posterior.predictive import (
    Components,
    Odds,
    Predictive,
    dirichlet_weights,
)

BLOCK_VALUES = 2**22


class SitePredictive(Predictive):
    """The law of a new row at `site`. With none, at each row's own if it has one, and else G0's."""

    def __init__(self, *fit: Any) -> None:
        super().__init__(*fit)
        assert self.table.sites
        self.sites = self.table.sites
        self.alpha = self.draws.per_kept(self.draws.alpha).astype(float)
        # The last entry here, as the last column of `counts`, stands for a new site.
        self.sizes = np.bincount(self.sites.codes, minlength=len(self.sites.labels) + 1)
        self.shared = self.occupied, self.new
        if self.site is not None:
            self.occupied, new = (a[:, 0] for a in self._chances(np.array([self.site])))
            with np.errstate(divide="ignore"):
                self.log_new = np.log(new)

    @functools.cached_property
    def counts(self) -> Any:
        """The rows of each cluster at each site, sparse. An empty last row is cluster -1."""
        codes, number, found = self.sites.codes, len(self.sizes), []
        rows = slice(None) if self.site is None else np.flatnonzero(codes == self.site)
        for first, labels in zip(self.draws.offsets, self.draws.label_rows(), strict=False):
            cells = np.bincount(labels[rows].astype(int) * number + codes[rows])
            (used,) = np.nonzero(cells)
            found.append([cells[used], first + used // number, used % number])
        values, *places = np.concatenate(found, axis=1, dtype=np.int32)
        return scipy.sparse.csr_array((values, places), shape=(len(self.draws.counts) + 1, number))

    def log_joint(self, rows: Table, matches: Matches, most: int | None = None) -> np.ndarray:
        if not self._is_by_row(rows):
            return super().log_joint(rows, matches, most)
        used, parts = self._used(most), []
        old = self._matched(matches, used[self.draws.draw_of_cluster])
        new = self.base(np.random.default_rng(0), used, rows, pooled=True)
        for data, shift, codes, index in self._site_blocks(rows):
            occupied, fresh = self._chances(codes)
            with np.errstate(divide="ignore"):
                of_new = (
                    new.log_at(data, np.log(fresh)[:, index])
                    if self.learned
                    else new.log_at(data) + np.log(np.average(fresh, 0, used))[index]
                )
                of_old = old.log_at(
                    data, np.log(occupied).astype(np.float32)[matches.drawn][:, index]
                )
            parts.append(np.concatenate([of_old, of_new])[:, : len(shift)] + shift)
        return np.concatenate(parts, axis=1).T

    def log_density_draws(self, rng: np.random.Generator, rows: Table) -> Iterator[np.ndarray]:
        if not self._is_by_row(rows):
            yield from super().log_density_draws(rng, rows)
            return
        (parts, order), draws = self.components(rng), len(self.new)
        back = np.argsort(order)  # which puts each draw's rest last
        owners = parts.owners[back][:-draws]
        atoms = self.with_fresh(rng, owners[len(self.occupied) :])
        broken = self._atoms(atoms, np.ones(len(owners)), owners, draws)
        unbroken = self.base(rng, np.ones(draws), rows, pooled=False)
        for data, shift, codes, index in self._site_blocks(rows):
            own = self._draw_log_weights(rng, parts, codes)[back][:, index]
            logs = broken.log_at(data, own[:-draws]), unbroken.log_at(data, own[-draws:])
            yield np.logaddexp(*logs)[:, : len(shift)] + shift

    def break_sticks(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        weights, owners, left = super().break_sticks(rng)
        if self.site is None:
            return weights, owners, left
        parts, order = self.sorted(weights, owners, left)
        own = np.exp(self._draw_log_weights(rng, parts, np.array([self.site])))[
            np.argsort(order), 0
        ]
        return own[: len(weights)], owners, own[len(weights) :]

    def log_weights_at(
        self, rng: np.random.Generator, parts: Components, rows: Table
    ) -> np.ndarray:
        if rows.sites is None or self.site is not None:
            return super().log_weights_at(rng, parts, rows)
        codes, index = np.unique(rows.sites.codes, return_inverse=True)
        return self._draw_log_weights(rng, parts, codes)[:, index]

    def odds_without_own_row(self) -> Odds:
        draws = self.draws
        shared, rest = dirichlet_weights(np.random.default_rng(0), draws)
        pull, alone = shared * self.alpha[draws.draw_of_cluster], draws.counts == 1

        def odds(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            own = draws.clusters_of(rows)
            weights = self.counts[:, self.sites.codes[rows]].toarray()[:-1].astype(float)
            at_home = own, np.arange(len(rows))
            weights[at_home] -= 1
            weights += pull[:, None]
            weights[at_home] *= ~alone[own]
            opening = (self.alpha * rest)[:, None] + np.where(alone[own], pull[own], 0)
            with np.errstate(divide="ignore"):
                return np.log(weights), np.add.reduceat(weights, draws.offsets[:-1]), opening

        return odds

    def weights(self, matches: Matches, level: float) -> Interval:
        """Of each estimated cluster at each site, (sites, clusters)."""
        rng, found = np.random.default_rng(0), []
        shared = dirichlet_weights(rng, self.draws)[0] * self.alpha[self.draws.draw_of_cluster]
        pull = self._pooled(matches) @ np.append(shared, 0)
        for codes, counts in self._by_cluster(matches):
            own = counts + pull.reshape(*counts.shape[:2], 1)
            total = (self.alpha[:, None] + self.sizes[codes])[:, None]
            drawn = rng.beta(np.maximum(own, 1e-300), np.maximum(total - own, 1e-300))
            found.append([np.mean(own / total, axis=0), *Interval.of(drawn, level)[1:]])
        return Interval(*np.concatenate(found, axis=2).swapaxes(1, 2))

    def presence(self, matches: Matches) -> np.ndarray:
        """The share of draws in which a row of the site is in the cluster, (sites, clusters)."""
        blocks = self._by_cluster(matches)
        return np.concatenate([np.mean(counts > 0, axis=0).T for _, counts in blocks])

    def _pooled(self, matches: Matches) -> Any:
        """The matrix that takes the draws' clusters to (draw, estimated cluster), flat."""
        number = matches.estimated.max() + 1
        cells = self.draws.draw_of_cluster[matches.drawn] * number + matches.estimated
        shape = len(self.new) * number, self.counts.shape[0]
        return scipy.sparse.csr_array((matches.share, (cells, matches.drawn)), shape=shape)

    def _by_cluster(self, matches: Matches) -> Iterator[tuple[Any, Any]]:
        """Some sites, and their rows in each estimated cluster, (draw, clusters, sites)."""
        counts, number = (self._pooled(matches) @ self.counts).tocsc(), len(self.sizes) - 1
        step = max(1, BLOCK_VALUES // counts.shape[0])
        for codes in np.split(np.arange(number), range(step, number, step)):
            yield codes, counts[:, codes].toarray().reshape(len(self.new), -1, len(codes))

    def _chances(self, codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """As `occupied` and `new`, with a column for each of these sites."""
        owners, totals = self.draws.draw_of_cluster, self.alpha[:, None] + self.sizes[codes]
        own = self.counts[:, codes].toarray()[:-1] / len(self.alpha)
        occupied = (own + (self.alpha[owners] * self.shared[0])[:, None]) / totals[owners]
        return occupied, (self.alpha * self.shared[1])[:, None] / totals

    def _draw_log_weights(
        self, rng: np.random.Generator, parts: Components, codes: Any
    ) -> np.ndarray:
        """At each of these sites, (components, sites), given the components of G0."""
        pull = np.maximum(self.alpha[parts.owners] * parts.weights, 1e-300)
        shapes = self.counts[parts.clusters][:, codes].toarray() + pull[:, None]
        # In logs, since at a new site every Gamma draw of a small shape may underflow.
        logs = np.log(rng.gamma(shapes + 1)) - rng.standard_exponential(shapes.shape) / shapes
        owners = parts.owners - parts.owners[0]
        return logs - log_sums(logs, owners)[owners]

    def _is_by_row(self, rows: Table) -> bool:
        return self.site is None and rows.sites is not None

    def _site_blocks(self, rows: Table) -> Iterator[tuple[Any, ...]]:
        """As `blocks`, with each one's sites, and which of those each padded point has."""
        assert rows.sites
        for i, (data, shift) in enumerate(self.blocks(rows)):
            own = rows.sites.codes.take(i * POINT_BLOCK + np.arange(POINT_BLOCK), mode="clip")
            yield data, shift, *np.unique(own, return_inverse=True)
