"""Accepting or rejecting any proposed partition, for a conjugate family."""

import jax.numpy as jnp
from jax import Array

from dpslice_jax import streams
from dpslice_jax._core import tiles
from dpslice_jax._core.types import float_type
from dpslice_jax.samplers import evidence
from dpslice_jax.samplers.clusters import recounted
from dpslice_jax.samplers.iteration import Iteration
from dpslice_jax.samplers.kernel import Tally


def metropolis(
    stream: streams.Stream, it: Iteration, labels: Array, log_proposal_ratio: Array | float = 0.0
) -> tuple[Iteration, Tally]:
    """Finish a move with the Metropolis-Hastings test of the partition that these labels give.

    It works out the ratio of the posteriors, with the weights and the atoms integrated out.

    Args:
        stream: One that the proposal did not use.
        it: The iteration, as the move found it.
        labels: Like `it.clusters.labels`, with -1 on the padding. `it.clusters.number` is the first
            label that is not in use.
        log_proposal_ratio: The log chance of proposing the way back, less that of the way there.

    Returns:
        The iteration with the proposed or the old clusters, and a `Tally`.

    Example:
        >>> from dpslice_jax import streams
        >>> from dpslice_jax.extend import metropolis, move
        >>> @move
        ... def swap(stream, it):  # two points trade clusters, which is symmetric
        ...     for_points, for_test = stream.split(2)
        ...     (i, j), old = streams.index(for_points, it.rows.n, (2,)), it.clusters.labels
        ...     return metropolis(for_test, it, old.at[i].set(old[j]).at[j].set(old[i]))
        >>> import dpslice_jax as dp
        >>> from dpslice_jax.extend import check_enumeration
        >>> family = dp.families.KnownVarianceNormal()
        >>> bool(check_enumeration(0, [-1.0, 0.2, 1.5], family, moves=[swap]))
        True
    """
    proposed = recounted(it, it.family, labels, None)
    after, before = (
        evidence.log_marginal(it.conjugate, own.clusters.statistics, own.clusters.number)
        for own in (proposed, it)
    )
    log_ratio = after - before + _log_prior_ratio(it, proposed) + log_proposal_ratio
    accepted = jnp.log(streams.uniform(stream)) < log_ratio
    clusters = tiles.choose(accepted, proposed.clusters, it.clusters)
    return it.replace(clusters=clusters, overflow=proposed.overflow), Tally(
        jnp.array(True), accepted
    )


def _log_prior_ratio(it: Iteration, proposed: Iteration) -> Array:
    """As the urn builds a partition, it opens a cluster beside each number below H, and joins one
    of each size below that cluster's. What both partitions do cancels before it is summed."""
    urn, steps = it.prior.urn(it), tiles.slots_from(1, it.rows.padded)

    def passed(counts: Array) -> Array:
        return jnp.sum(counts[:, None] > steps[None], axis=0, dtype=float_type())

    old, new, sizes = it.clusters, proposed.clusters, steps.astype(float_type())
    joins = passed(new.counts) - passed(old.counts)
    openings = passed(new.number[None]) - passed(old.number[None])
    terms = (joins, jnp.log(urn.join_weight(sizes))), (openings, urn.log_open_weight(sizes))
    return jnp.sum(jnp.stack([jnp.where(times != 0, times * logs, 0) for times, logs in terms]))
