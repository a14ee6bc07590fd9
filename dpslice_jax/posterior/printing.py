"""What a printed posterior says."""

import collections

from dpslice_jax._core import display
from dpslice_jax.families.maths.base import is_pairwise
from dpslice_jax.inference import diagnostics
from dpslice_jax.posterior.fit import Fit
from dpslice_jax.posterior.readiness import summarised

# The number of groups comes from this many draws, or fewer or none if H cubed is large.
SUMMARY_DRAWS, SUMMARY_WORK = 200, 2**25
SHOWN_COLUMNS = 30


def parts_of(fit: Fit) -> list[display.Part]:
    (n, d), (chains, draws) = fit.table.values.shape, fit.partitions.num_clusters.shape
    heading = (
        f"Posterior of a {fit.draws.process.title} of {type(fit.family).__name__}. "
        f"Data: {n:,} by {d:,}. Draws: {chains} by {draws:,}, with labels for "
        f"{len(fit.draws.kept):,} in each chain."
    )
    summary = summarised(fit)
    state = "Partly converged" if any(summary.converged_for.values()) else "Not converged"
    heading += f" {'Converged' if summary.converged else state}"
    heading += f" in {fit.draws.num_iterations:,} iterations." if fit.draws.num_iterations else "."
    parts = summary._parts()
    affordable = min(SUMMARY_DRAWS, SUMMARY_WORK // int(fit.partitions.num_clusters.max()) ** 3)
    if fit.groups is not None:
        heading += " Each cluster below is a group."
    elif affordable and len(fit.draws.kept) and not is_pairwise(fit.family):
        numbers = fit.grouped(affordable).partitions.num_clusters
        parts.insert(
            2 + bool(summary.size_probabilities),
            diagnostics.count_table("groups", diagnostics.shares_of(numbers)),
        )
    return [heading, *[_reading(fit)] * (not is_pairwise(fit.family)), *parts]


def _reading(fit: Fit) -> str:
    """How each column was read."""
    table, roles = fit.table, collections.defaultdict(list)
    shown = fit.support.names(table.names) if fit.support else table.names
    for j, missing in enumerate(table.count_missing(0)):
        notes = [f"{missing:,} missing"] * int(0 < missing < len(table.values))
        role, name = fit.family.column_role(j), shown[j]
        if fit.support and fit.support.levels(j):
            role, name = "ordered levels", table.names[j]
        elif table.bounds and (ends := table.bounds[j]) is not None:
            notes.append(f"{(ends[:, 0] < ends[:, 1]).sum():,} censored")
        elif table.errors and table.errors[j] is not None:
            notes.append("with errors")
        roles[role].append(f"{name} ({', '.join(notes)})" if notes else name)
    sentences = []
    for role, names in roles.items():
        more = f" and {len(names) - SHOWN_COLUMNS:,} more" * (len(names) > SHOWN_COLUMNS)
        sentences.append(f"Read as {role}: {', '.join(names[:SHOWN_COLUMNS])}{more}.")
    if sites := table.sites:
        sentences.append(f"Sites: {len(sites.labels):,}{f', by {sites.name}' * bool(sites.name)}.")
    return " ".join(sentences)
