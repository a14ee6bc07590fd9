"""Matching each draw's clusters to those of a point estimate, by the points that they share."""

from typing import NamedTuple

import numpy as np

from dpslice_jax.inference.draws import Draws


class Matches(NamedTuple):
    """Pairs of a draw's cluster and an estimate's, in the order of the draws' clusters."""

    drawn: np.ndarray
    estimated: np.ndarray
    shared: np.ndarray  # how many points the two have in common
    share: np.ndarray  # of the drawn cluster, which its pairs divide among them


def match(draws: Draws, table: np.ndarray) -> Matches:
    """Two clusters match if either has most of its points in the other. Ties all count.

    So where a draw cuts an estimate's cluster up, every piece matches it, and where a draw joins
    two, both match. `table` holds the overlap of each cluster of the draws with each estimated.
    """
    best_in_draw = np.maximum.reduceat(table, draws.offsets[:-1])[draws.draw_of_cluster]
    matched = (table == table.max(axis=1, keepdims=True)) | (table == best_in_draw)
    drawn, estimated = np.nonzero(matched)
    shared = table[drawn, estimated]
    weight = np.maximum(shared, 1e-9)  # a cluster may have none of this process's rows
    return Matches(drawn, estimated, shared, weight / np.bincount(drawn, weight)[drawn])


def through_groups(matches: Matches, group_of: np.ndarray, counts: np.ndarray) -> Matches:
    """From matches of drawn groups to matches of the clusters in them, which have these sizes."""
    begins, ends = (np.searchsorted(matches.drawn, group_of, side) for side in ("left", "right"))
    drawn = np.repeat(np.arange(len(group_of)), ends - begins)
    pair = np.arange(len(drawn)) + (ends - np.cumsum(ends - begins))[drawn]
    part = counts / np.bincount(group_of, counts)[group_of]
    _, estimated, shared, share = (a[pair] for a in matches)
    return Matches(drawn, estimated, shared * part[drawn], share)
